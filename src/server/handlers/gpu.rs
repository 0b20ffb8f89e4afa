//! Updates the dma-buf formats and the explicit sync global once Vulkan has started.

use super::syncobj;
use crate::display::Modifier;
use crate::server::state::Compositor;

/// Waits for the renderer if it has yet to start, and tells clients what it can read.
pub fn await_gpu(state: &mut Compositor) {
    // If Vulkan failed to start, `Outputs::check` ends the event loop with that error after this dispatch.
    let Ok(renderer) = state.outputs.renderer.wait() else { return };
    if state.dmabuf_feedback.has_gpu() {
        return;
    }
    let mut formats = renderer.source_formats();
    // The virtual controller reads buffers with the CPU.
    formats.retain(|&(_, modifier)| state.outputs.controller.is_none() || modifier == Modifier::LINEAR);
    // Device 0 does not exist, which makes Mesa draw in software.
    let main_device = if renderer.lacks_modifiers() { Some(0) } else { renderer.node() };
    if let Err(error) =
        state.dmabuf_feedback.set_readable(formats, main_device, state.quotas.clients(), &state.surfaces)
    {
        tracing::warn!("dma-buf feedback lacks the GPU's formats: {error}");
    }
    if !state.protocols.has_explicit_sync {
        state.protocols.has_explicit_sync = syncobj::create_global(&state.display_handle, renderer.node());
    }
}
