//! How evenly a video's frames reach the screen.

use std::rc::Rc;
use std::time::Duration;

use super::cadence::{Cadence, PAUSE};
use crate::frame::paint_node::{ContentType, PaintNode, Picture};

/// Frames are not counted for this long after a start, a pause or a modeset, while the player finds its pace.
const RUN_IN: Duration = Duration::from_secs(1);

pub struct Playback {
    pub name: Rc<str>,
    /// Frames that were committed and never shown.
    pub dropped: u64,
    /// Vblanks for which a frame has stayed beyond the whole number that is its share.
    pub repeated: u64,
    pub(in crate::frame) layer: u64,
    pub(super) content_type: ContentType,
    pub(super) is_fifo: bool,
    pub(super) cadence: Cadence,
    /// When a repaint last found a new frame.
    pub(super) last_change: Duration,
    latest: u64,
    /// The number of the frame on screen, and the time of its vblank.
    shown: Option<(u64, Duration)>,
    counts_from: Duration,
}

impl Playback {
    /// Updates the playback of `node`, or starts it if `known` is another layer's.
    pub(in crate::frame) fn follow(known: &mut Option<Self>, node: Option<&PaintNode>, now: Duration) {
        known.take_if(|known| node.is_none_or(|node| node.layer.id != known.layer));
        let Some(node) = node else { return };
        let Picture { number, time, is_fifo } = node.picture;
        let playback = known.get_or_insert_with(|| Self {
            name: node.name.clone(),
            dropped: 0,
            repeated: 0,
            layer: node.layer.id,
            content_type: node.content_type,
            is_fifo,
            cadence: Cadence::default(),
            last_change: Duration::ZERO,
            latest: number,
            shown: None,
            counts_from: now,
        });
        if std::mem::replace(&mut playback.content_type, node.content_type) != node.content_type {
            playback.cadence = Cadence::default();
        }
        playback.is_fifo = is_fifo;
        playback.cadence.add(number, time);
        if std::mem::replace(&mut playback.latest, number) != number {
            playback.last_change = now;
        }
    }

    /// Frames a second, unless it is paused.
    pub fn rate(&self, now: Duration) -> Option<f64> {
        let mean = || self.cadence.mean_period(usize::MAX).filter(|period| !period.is_zero());
        let rate = self.cadence.estimate().map(|rate| rate.hertz).or_else(|| Some(mean()?.as_secs_f64().recip()));
        rate.filter(|_| now <= self.last_change + PAUSE)
    }

    pub(in crate::frame) fn restart_counts(&mut self, now: Duration) {
        self.dropped = 0;
        self.repeated = 0;
        self.counts_from = now + RUN_IN;
    }

    /// Records that `nodes` have reached the screen. `refresh` is the time between vblanks, unless that varies.
    pub(in crate::frame) fn presented(&mut self, nodes: &[PaintNode], vblank: Duration, refresh: Option<Duration>) {
        let Some(node) = nodes.iter().find(|node| node.layer.id == self.layer) else { return };
        let number = node.picture.number;
        if self.shown.is_some_and(|(shown, _)| shown >= number) {
            return;
        }
        let Some((previous, since)) = self.shown.replace((number, vblank)) else { return };
        if vblank < self.counts_from || self.cadence.span() < RUN_IN {
            return;
        }
        let frames = number - previous;
        self.dropped += frames - 1;
        if let Some((refresh, period)) = refresh.zip(self.cadence.mean_period(usize::MAX)) {
            // The tenth allows for the error of the mean.
            let share = ((period.div_duration_f64(refresh) + 0.1) as u64).max(1);
            let vblanks = vblank.saturating_sub(since).div_duration_f64(refresh).round() as u64;
            self.repeated += vblanks.saturating_sub(share.saturating_mul(frames));
        }
    }
}
