//! `zwp_linux_dmabuf_v1`, and its feedback.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use overplane::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::allocator::{self, Buffer as _};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::zwp_linux_dmabuf_feedback_v1::TrancheFlags;
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::wayland::compositor::with_states;
use smithay::wayland::dmabuf::{
    DmabufFeedbackBuilder, DmabufGlobal, DmabufHandler, DmabufState, ImportNotifier, SurfaceDmabufFeedbackState,
};

use crate::compositor::Compositor;
use crate::frame::{ClientBuffer, Outputs};

pub(super) struct Dmabufs {
    state: DmabufState,
    /// All can be composited, so that no buffer is ever left without a way to the screen.
    formats: Vec<(Format, Modifier)>,
    /// The default feedback and the display's device, if there are devices to name.
    feedback: Option<(DmabufFeedbackBuilder, u64)>,
    imported: HashMap<WeakDmabuf, Arc<ClientBuffer>>,
}

fn for_smithay(formats: &[(Format, Modifier)]) -> impl Iterator<Item = allocator::Format> {
    formats.iter().filter_map(|(format, modifier)| {
        Some(allocator::Format { code: format.0.try_into().ok()?, modifier: modifier.0.into() })
    })
}

impl Dmabufs {
    pub fn new(handle: &DisplayHandle, outputs: &Outputs, display_node: Option<u64>) -> Result<Self> {
        let mut formats = outputs.renderer.source_formats();
        // The virtual controller reads buffers with the CPU.
        formats.retain(|&(_, modifier)| outputs.controller.is_none() || modifier == Modifier::LINEAR);
        let main_node = outputs.renderer.node().or(display_node);
        let feedback = main_node
            .map(|node| (DmabufFeedbackBuilder::new(node, for_smithay(&formats)), display_node.unwrap_or(node)));
        let mut state = DmabufState::new();
        match &feedback {
            Some((default, _)) => {
                state.create_global_with_default_feedback::<Compositor>(handle, &default.clone().build()?)
            }
            None => state.create_global::<Compositor>(handle, for_smithay(&formats)),
        };
        Ok(Self { state, formats, feedback, imported: HashMap::new() })
    }

    pub fn content(&self, dmabuf: &Dmabuf) -> Option<Arc<ClientBuffer>> {
        self.imported.get(&dmabuf.weak()).cloned()
    }

    pub fn forget_destroyed(&mut self) {
        self.imported.retain(|dmabuf, _| !dmabuf.is_gone());
    }

    /// Tells a surface's client which formats would get it scanned out; none for the default feedback.
    pub fn offer(&self, surface: &WlSurface, mut scanout: Vec<(Format, Modifier)>) {
        let Some((default, node)) = &self.feedback else { return };
        scanout.retain(|pair| self.formats.contains(pair));
        with_states(surface, |states| {
            let Some(listeners) = SurfaceDmabufFeedbackState::from_states(states) else { return };
            match default
                .clone()
                .add_preference_tranche(*node, Some(TrancheFlags::Scanout), for_smithay(&scanout))
                .build()
            {
                Ok(feedback) => listeners.set_feedback(&feedback),
                Err(error) => tracing::warn!("cannot send dma-buf feedback: {error}"),
            }
        });
    }
}

impl Compositor {
    fn import_dmabuf(&self, dmabuf: &Dmabuf) -> Result<ClientBuffer> {
        let (format, modifier) = (Format(dmabuf.format().code as u32), Modifier(dmabuf.format().modifier.into()));
        ensure!(self.wayland.dmabuf.formats.contains(&(format, modifier)), "{modifier} {format} was not offered");
        let extent = Extent::new(dmabuf.size().w.try_into()?, dmabuf.size().h.try_into()?);
        ensure!(extent.width.max(extent.height) <= self.outputs.renderer.max_side(), "{extent} is too large");
        let layouts = dmabuf.offsets().zip(dmabuf.strides()).map(|(offset, stride)| PlaneLayout { offset, stride });
        let fds = dmabuf.handles().map(|fd| fd.try_clone_to_owned().map(Arc::new)).collect::<Result<Vec<_>, _>>()?;
        let content = ClientBuffer::new(Buffer::new(extent, format, modifier, fds.into_iter().zip(layouts))?, false);
        ensure!(self.outputs.renderer.can_read(&content.source), "neither the GPU nor the CPU can read it");
        Ok(content)
    }
}

impl DmabufHandler for Compositor {
    fn dmabuf_state(&mut self) -> &mut DmabufState {
        &mut self.wayland.dmabuf.state
    }

    fn dmabuf_imported(&mut self, _: &DmabufGlobal, dmabuf: Dmabuf, notifier: ImportNotifier) {
        self.wayland.dmabuf.forget_destroyed();
        match self.import_dmabuf(&dmabuf) {
            Ok(content) => {
                self.wayland.dmabuf.imported.insert(dmabuf.weak(), Arc::new(content));
                // This fails only if the client has gone.
                let _ = notifier.successful::<Self>();
            }
            Err(error) => {
                tracing::warn!("a client's dma-buf was refused: {error:#}");
                notifier.failed();
            }
        }
    }
}

smithay::delegate_dmabuf!(Compositor);
