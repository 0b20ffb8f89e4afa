//! Measures how often each layer changes and moves.

use std::collections::VecDeque;
use std::time::Duration;

use crate::display::{OutputSpace, Rect};
use crate::plan::Activity;
use foldhash::HashMap;

use super::PaintNode;

/// A rate is the mean over this many events, and zero once there has been none for this long.
const WINDOW: usize = 8;
const IDLE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct ActivityMeter {
    records: HashMap<u64, Record>,
    frames: u64,
}

struct Record {
    version: u64,
    dst: Rect<OutputSpace>,
    /// The last frame that it was in.
    frame: u64,
    updates: Events,
    moves: Events,
}

/// When things happened, each with the share of the buffer that it changed.
#[derive(Default)]
struct Events(VecDeque<(Duration, f32)>);

impl ActivityMeter {
    /// Sets the activity of each item. It counts frames, so that ten commits between two of them are one update.
    pub fn measure(&mut self, items: &mut [PaintNode], now: Duration) {
        self.frames += 1;
        for item in items {
            let (version, dst, frame) = (item.version(), item.layer.dst, self.frames);
            let new = || Record { version, dst, frame, updates: Events::default(), moves: Events::default() };
            let record = self.records.entry(item.layer.id).or_insert_with(new);
            if record.version != version {
                let whole = Rect::from(item.layer.extent);
                let changed = item.damage.borrow().since(Some(record.version), whole).area();
                record.updates.note(now, changed as f32 / whole.area() as f32);
            }
            if record.dst != dst {
                record.moves.note(now, 1.0);
            }
            item.layer.activity =
                Activity::new(record.updates.rate(now), record.updates.mean_share(), record.moves.rate(now));
            (record.version, record.dst, record.frame) = (version, dst, frame);
        }
        self.records.retain(|_, record| record.frame == self.frames);
    }

    pub fn knows(&self, layer: u64) -> bool {
        self.records.contains_key(&layer)
    }
}

impl Events {
    fn note(&mut self, now: Duration, share: f32) {
        self.0.truncate(WINDOW - 1);
        self.0.push_front((now, share));
    }

    fn rate(&self, now: Duration) -> f32 {
        let (Some(&(last, _)), Some(&(first, _))) = (self.0.front(), self.0.back()) else { return 0.0 };
        let (intervals, silence) = (self.0.len() as u32 - 1, now.saturating_sub(last));
        if last == first || silence > IDLE {
            return 0.0;
        }
        // Silence counts against the rate once it is longer than two of the usual gaps.
        let span = last - first;
        intervals as f32 / (span + silence.saturating_sub(span * 2 / intervals)).as_secs_f32()
    }

    fn mean_share(&self) -> f32 {
        self.0.iter().map(|(_, share)| share).sum::<f32>() / self.0.len().max(1) as f32
    }
}
