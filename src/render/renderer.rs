//! What the rest of the compositor asks of a renderer.

use std::any::Any;
use std::time::Duration;

use anyhow::Result;

use super::damage::Region;
use super::source::Source;
use super::visibility::Step;
use crate::display::{Buffer, Fence, Format, Modifier, OutputSpace};

pub trait Renderer {
    /// The longest side of a buffer that it can read.
    fn max_side(&self) -> u32;

    /// The formats that it can read, each with every modifier that it can read it in. Linear always works.
    fn source_formats(&self) -> Vec<(Format, Modifier)>;

    /// The modifiers with which it can draw in `format`; none if it cannot.
    fn target_modifiers(&self, format: Format) -> Vec<Modifier>;

    /// Whether it draws into dma-bufs itself. If not, its targets must be mappable.
    fn imports_dma_bufs(&self) -> bool;

    /// Imports `source`, or marks it as display-only if it cannot be read. Fails if the cause may be transient.
    fn try_import(&self, source: &Source) -> Result<()>;

    /// Redraws `damage`, which must lie in the target. `needs_alpha` is set if the target's plane blends by its alpha
    /// channel.
    ///
    /// If it returns a fence, the work is not done yet, and the sources must stay unchanged until the fence signals.
    fn render(
        &mut self,
        target: &mut Target,
        steps: &[Step<'_>],
        damage: &Region<OutputSpace>,
        needs_alpha: bool,
    ) -> Result<Option<Fence>>;
}

/// A buffer to composite into.
pub struct Target {
    pub(super) buffer: Buffer,
    pub(super) is_cached: bool,
    /// Whatever is drawn into it is tinted magenta.
    pub is_tinted: bool,
    /// A frame that takes longer than this is late. Only a buffer that cannot be truncated may have one.
    pub time_limit: Option<Duration>,
    /// What a renderer keeps for it from one frame to the next.
    pub(super) renderer_state: Option<Box<dyn Any>>,
}

impl Target {
    /// `is_cached` is false if the CPU maps the buffer write-combined.
    pub fn new(buffer: &Buffer, is_cached: bool) -> Self {
        Self { buffer: buffer.clone(), is_cached, is_tinted: false, time_limit: None, renderer_state: None }
    }
}
