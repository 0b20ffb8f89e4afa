//! The modesets with which an output follows its video, and the way back from one that is refused.

use std::time::Duration;

use super::Output;
use crate::display::{ColorDescription, Mode, Signal};
use crate::frame::paint_node::PaintNode;
use crate::frame::video::{Playback, fullscreen_node, largest_video};

/// How the commits of a film are paced, on an output that matches its rate.
#[derive(Clone, Copy)]
pub struct FilmPace {
    /// How long each frame should stay on screen, if that is known.
    pub frame_period: Option<Duration>,
    /// How soon after a commit its frame callbacks are sent. If they waited for the page flip, a 50 fps film that
    /// follows on a 24 Hz mode would be slowed to 24, and we could never tell.
    pub callback_delay: Duration,
}

impl Output {
    /// Changes the mode and the signal if the video among `nodes` calls for that, and tells each layer how its colours
    /// must be converted.
    pub(super) fn follow_video(&mut self, nodes: &mut [PaintNode], may_use_hdr: bool) {
        let now = self.now();
        let fullscreen = fullscreen_node(nodes);
        let film = fullscreen.filter(|_| self.matcher.is_some());
        Playback::follow(&mut self.playback, film.or_else(|| largest_video(nodes)), now);
        let playback = self.playback.as_mut().filter(|_| film.is_some());
        let mode = self.matcher.as_mut().map_or(self.mode, |matcher| matcher.update(playback, self.mode, now));
        let current = if may_use_hdr { self.color } else { ColorDescription::default() };
        let color = self.hdr.update(fullscreen.filter(|_| may_use_hdr), current, now);
        if (mode, color) != (self.mode, self.color) {
            self.before_modeset.get_or_insert((self.mode, self.color));
            self.switch_to(mode, color);
        }
        for PaintNode { layer, color, .. } in nodes {
            layer.color_conversion = color.conversion_to(self.color.space).filter(|_| !layer.is_black);
            layer.keeps_ten_bits |= color.is_hdr() && self.color.is_hdr();
        }
    }

    fn switch_to(&mut self, mode: Mode, color: ColorDescription) {
        let now = self.now();
        if self.mode != mode {
            self.repainter = None;
            if let Some(playback) = &mut self.playback {
                playback.restart_counts(now);
            }
        }
        self.mode = mode;
        self.color = color;
        self.keeps_depth = false;
        self.late = None;
        self.is_active = false;
    }

    pub(super) fn signal(&self) -> Signal {
        Signal { color: self.color, rgb_range: self.settings.rgb_range, keeps_depth: self.keeps_depth }
    }

    /// Returns whether the display shows another program's picture. If that is in our mode, the first frame will leave
    /// the link as it is too, and so be a plain page flip.
    pub fn take_over_gently(&mut self) -> bool {
        let inherited = self.card.device.inherited_mode(self.mode.display());
        self.keeps_depth = inherited == Some(self.mode);
        inherited.is_some()
    }

    /// Records that a frame has reached the screen, and so that any modeset for it has worked.
    pub(super) fn confirm_modeset(&mut self) {
        if self.before_modeset.take().is_some() {
            let range = if self.color.is_hdr() { self.color.space.transfer.to_string() } else { "SDR".to_owned() };
            tracing::info!("{}: {}, {}", self.properties.connector, self.mode.parameters(), range.to_uppercase());
            self.is_unannounced = true;
        }
    }

    /// If the refused frame was to change the mode or the signal, returns to those before it, and never tries that
    /// change again. Returns whether it did.
    pub(super) fn undo_modeset(&mut self, error: &anyhow::Error) -> bool {
        let Some((mode, color)) = self.before_modeset.take() else { return false };
        let connector = &self.properties.connector;
        match &mut self.matcher {
            Some(matcher) if self.mode != mode && self.mode != matcher.usual => {
                tracing::warn!(
                    "{connector} stays at {}, as {} is refused: {error:#}",
                    mode.parameters(),
                    self.mode.parameters()
                );
                matcher.refuse(self.mode);
            }
            _ if self.color != color && self.color.is_hdr() => {
                tracing::warn!("{connector} is refused {} and tone-maps it: {error:#}", self.color.space.transfer);
                self.hdr.refuse(self.color.space.transfer);
            }
            // The usual mode and SDR have worked before, so they are retried like any other frame.
            _ => {
                self.before_modeset = Some((mode, color));
                return false;
            }
        }
        self.switch_to(mode, color);
        self.is_unannounced = true;
        self.replan();
        true
    }

    /// When a film that has ended is to lose its mode or its signal.
    pub(super) fn modeset_deadline(&self) -> Option<Duration> {
        let deadlines = [self.matcher.as_ref().and_then(|matcher| matcher.deadline), self.hdr.deadline];
        deadlines.into_iter().flatten().min().filter(|_| self.is_powered)
    }

    /// Whether the display may be in HDR now.
    pub(in crate::frame) fn may_be_hdr(&self) -> bool {
        self.color.is_hdr() || self.before_modeset.is_some_and(|(_, color)| color.is_hdr())
    }

    /// The best colours that a fullscreen client can have shown as they are.
    pub fn best_color(&self) -> ColorDescription {
        self.hdr.best()
    }

    /// `None` unless this layer fills the output, and its frames or the vblanks are slower than usual.
    pub fn film_pace(&self, layer: u64) -> Option<FilmPace> {
        let matcher = self.matcher.as_ref().filter(|_| self.is_active)?;
        fullscreen_node(&self.shown.nodes).filter(|node| node.layer.id == layer)?;
        let pace = FilmPace {
            frame_period: matcher.frame_period(layer, self.mode),
            callback_delay: matcher.usual.period() / 2,
        };
        (pace.frame_period.is_some() || matcher.is_slow(self.mode.period())).then_some(pace)
    }
}
