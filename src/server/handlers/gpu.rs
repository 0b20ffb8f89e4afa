//! Updates the dma-buf formats and the explicit sync global once Vulkan has started.

use super::syncobj;
use crate::display::Modifier;
use crate::render::VulkanRenderer;
use crate::server::state::Compositor;

/// Waits for the renderer if it has yet to start, and tells clients what it can read.
pub fn await_gpu(state: &mut Compositor) {
    // If Vulkan failed to start, `Outputs::check` ends the event loop with that error after this dispatch.
    if !state.dmabuf_feedback.has_gpu() && state.outputs.renderer.wait().is_ok() {
        announce_formats(state);
    }
}

/// Tells clients what the renderer can read and what the cards can show, wherever that has changed.
pub fn announce_formats(state: &mut Compositor) {
    state.dmabuf_feedback.set_cards(&state.outputs);
    // This runs again once Vulkan has started.
    let Some(renderer) = state.outputs.renderer.ready() else { return };
    let mut formats = renderer.source_formats();
    // The virtual controller reads buffers with the CPU.
    let is_virtual = state.outputs.cards.iter().any(|card| card.controller.is_some());
    formats.retain(|&(_, modifier)| !is_virtual || modifier == Modifier::LINEAR);
    let vulkan = state.outputs.renderer.vulkan();
    // Device 0 does not exist, which makes Mesa draw in software.
    let main_device = vulkan.and_then(|vulkan| if vulkan.lacks_modifiers() { Some(0) } else { vulkan.node() });
    if let Err(error) =
        state.dmabuf_feedback.set_readable(formats, main_device, state.quotas.clients(), &state.surfaces)
    {
        tracing::warn!("dma-buf feedback lacks the GPU's formats: {error}");
    }
    offer_explicit_sync(state, vulkan.and_then(VulkanRenderer::node));
}

/// Creates the explicit sync global, unless it exists or the GPU with this `dev_t` cannot serve it.
pub fn offer_explicit_sync(state: &mut Compositor, gpu: Option<u64>) {
    if !state.protocols.has_explicit_sync {
        state.protocols.has_explicit_sync = syncobj::create_global(&state.display_handle, gpu);
    }
}
