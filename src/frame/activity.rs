//! Measures how often each layer changes and moves.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;

use super::paint_node::PaintNode;
use crate::display::{OutputSpace, Rect};
use crate::plan::Activity;

/// A rate is the mean over this many events.
const WINDOW: usize = 8;
/// A rate is zero once there has been no event for this long.
const IDLE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct ActivityMeter {
    records: HashMap<u64, Record>,
    frames: u64,
}

struct Record {
    version: u64,
    dst: Rect<OutputSpace>,
    /// The number of the last frame that contained the layer.
    frame: u64,
    updates: Events,
    moves: Events,
}

/// The times of the latest updates or moves, newest first, each with the fraction of the buffer that it changed.
#[derive(Default)]
struct Events(VecDeque<(Duration, f32)>);

impl ActivityMeter {
    /// Sets the activity of each node. It is called once a frame, so ten commits between two frames are one update.
    pub fn measure(&mut self, nodes: &mut [PaintNode], now: Duration) {
        self.frames += 1;
        for node in nodes {
            let version = node.version;
            let dst = node.layer.dst;
            let frame = self.frames;
            let new = || Record { version, dst, frame, updates: Events::default(), moves: Events::default() };
            let record = self.records.entry(node.layer.id).or_insert_with(new);
            if record.version != version {
                let whole = Rect::from(node.layer.extent);
                let changed = node.damage.borrow().since(Some(record.version), whole).area();
                record.updates.push(now, changed as f32 / whole.area() as f32);
            }
            if record.dst != dst {
                record.moves.push(now, 1.0);
            }
            node.layer.activity =
                Activity::new(record.updates.rate(now), record.updates.mean_share(), record.moves.rate(now));
            record.version = version;
            record.dst = dst;
            record.frame = frame;
        }
        self.records.retain(|_, record| record.frame == self.frames);
    }

    /// Whether the layer was in the last frame.
    pub fn contains(&self, layer: u64) -> bool {
        self.records.contains_key(&layer)
    }
}

impl Events {
    fn push(&mut self, now: Duration, share: f32) {
        self.0.truncate(WINDOW - 1);
        self.0.push_front((now, share));
    }

    fn rate(&self, now: Duration) -> f32 {
        let (Some(&(last, _)), Some(&(first, _))) = (self.0.front(), self.0.back()) else { return 0.0 };
        let intervals = self.0.len() as u32 - 1;
        let idle = now.saturating_sub(last);
        if last == first || idle > IDLE {
            return 0.0;
        }
        // The gap since the last event counts only beyond two mean intervals, so that jitter does not lower the rate.
        let span = last - first;
        intervals as f32 / (span + idle.saturating_sub(span * 2 / intervals)).as_secs_f32()
    }

    fn mean_share(&self) -> f32 {
        self.0.iter().map(|(_, share)| share).sum::<f32>() / self.0.len().max(1) as f32
    }
}
