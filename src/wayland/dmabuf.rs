//! `zwp_linux_dmabuf_v1`, and its feedback.

use std::sync::Arc;

use anyhow::{Result, ensure};
use foldhash::HashMap;
use overplane::display::{Buffer, Extent, Format, Modifier, PlaneLayout};
use smithay::backend::allocator::dmabuf::{Dmabuf, WeakDmabuf};
use smithay::backend::allocator::{self, Buffer as _};
use smithay::reexports::wayland_protocols::wp::linux_dmabuf::zv1::server::{
    zwp_linux_buffer_params_v1::{Error, Request as Parameter, ZwpLinuxBufferParamsV1},
    zwp_linux_dmabuf_feedback_v1::{TrancheFlags, ZwpLinuxDmabufFeedbackV1},
    zwp_linux_dmabuf_v1::{Request, ZwpLinuxDmabufV1},
};
use smithay::reexports::wayland_server::protocol::wl_buffer::WlBuffer;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::compositor::with_states;
use smithay::wayland::dmabuf::{
    DmabufData, DmabufFeedbackBuilder, DmabufFeedbackData, DmabufGlobal, DmabufGlobalData, DmabufHandler,
    DmabufParamsData, DmabufState, ImportNotifier, SurfaceDmabufFeedbackState,
};

use super::quota::{Charge, Quota, bytes_of};
use super::vetted;
use crate::compositor::Compositor;
use crate::frame::ClientBuffer;
use crate::render::known_formats;

pub(super) struct Dmabufs {
    state: DmabufState,
    early: DmabufGlobal,
    display_node: Option<u64>,
    /// All can be composited, so that no buffer is ever left without a way to the screen.
    formats: Vec<(Format, Modifier)>,
    /// The default feedback and the display's device, if there are devices to name.
    feedback: Option<(DmabufFeedbackBuilder, u64)>,
    imported: HashMap<WeakDmabuf, (Arc<ClientBuffer>, [Option<Charge>; 2])>,
}

fn for_smithay(formats: &[(Format, Modifier)]) -> impl Iterator<Item = allocator::Format> {
    formats.iter().filter_map(|(format, modifier)| {
        Some(allocator::Format { code: format.0.try_into().ok()?, modifier: modifier.0.into() })
    })
}

impl Dmabufs {
    /// A global's formats are fixed, so until the GPU has started there is another, with linear buffers. If its
    /// clients ask for feedback, that waits for the GPU and has everything.
    pub fn new(handle: &DisplayHandle, display_node: Option<u64>) -> Result<Self> {
        let (mut state, formats): (_, Vec<_>) =
            (DmabufState::new(), known_formats().map(|format| (format, Modifier::LINEAR)).collect());
        let feedback = DmabufFeedbackBuilder::new(display_node.unwrap_or(0), for_smithay(&formats)).build()?;
        let early = state.create_global_with_default_feedback::<Compositor>(handle, &feedback);
        Ok(Self { state, early, formats, display_node, feedback: None, imported: HashMap::default() })
    }

    /// Offers what the GPU, which has the DRM device `gpu_node`, can read.
    pub fn complete(
        &mut self,
        handle: &DisplayHandle,
        formats: Vec<(Format, Modifier)>,
        gpu_node: Option<u64>,
    ) -> Result<()> {
        self.state.disable_global::<Compositor>(handle, &self.early);
        if let Some(node) = gpu_node.or(self.display_node) {
            let builder = DmabufFeedbackBuilder::new(node, for_smithay(&formats));
            let feedback = builder.clone().build()?;
            self.state.set_default_feedback(&self.early, &feedback);
            self.state.create_global_with_default_feedback::<Compositor>(handle, &feedback);
            self.feedback = Some((builder, self.display_node.unwrap_or(node)));
        } else {
            self.state.create_global::<Compositor>(handle, for_smithay(&formats));
        }
        self.formats = formats;
        Ok(())
    }

    pub fn content(&self, dmabuf: &Dmabuf) -> Option<Arc<ClientBuffer>> {
        self.imported.get(&dmabuf.weak()).map(|(content, _)| content.clone())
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
    fn import_dmabuf(&mut self, dmabuf: &Dmabuf) -> Result<ClientBuffer> {
        let (format, modifier) = (Format(dmabuf.format().code as u32), Modifier(dmabuf.format().modifier.into()));
        ensure!(self.wayland.dmabuf.formats.contains(&(format, modifier)), "{modifier} {format} was not offered");
        let extent = Extent::new(dmabuf.size().w.try_into()?, dmabuf.size().h.try_into()?);
        self.outputs.renderer.check_source(format, modifier, extent)?;
        let layouts = dmabuf.offsets().zip(dmabuf.strides()).map(|(offset, stride)| PlaneLayout { offset, stride });
        let fds = dmabuf.handles().map(|fd| fd.try_clone_to_owned().map(Arc::new)).collect::<Result<Vec<_>, _>>()?;
        let content = ClientBuffer::new(Buffer::new(extent, format, modifier, fds.into_iter().zip(layouts))?, false);
        let can_wait = self.outputs.renderer.ready().is_none() && content.source.is_mappable();
        if !can_wait {
            self.outputs.renderer.wait()?.try_reading(&content.source)?;
        }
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
                let (wayland, planes) = (&mut self.wayland, dmabuf.num_planes() as u64);
                let charges = [
                    wayland.charge(notifier.client(), Quota::Descriptors, planes),
                    wayland.charge(notifier.client(), Quota::BufferBytes, bytes_of(content.buffer())),
                ];
                wayland.dmabuf.imported.insert(dmabuf.weak(), (Arc::new(content), charges));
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

fn vet_feedback(state: &mut Compositor, _: &ZwpLinuxDmabufV1, request: Request) -> Option<Request> {
    if matches!(request, Request::GetDefaultFeedback { .. } | Request::GetSurfaceFeedback { .. }) {
        state.await_gpu();
    }
    Some(request)
}

fn vet_parameters(
    state: &mut Compositor,
    parameters: &ZwpLinuxBufferParamsV1,
    request: Parameter,
) -> Option<Parameter> {
    // Smithay would panic as it printed some of them.
    if let Parameter::Create { format, .. } | Parameter::CreateImmed { format, .. } = request
        && known_formats().all(|known| known.0 != format)
    {
        parameters.post_error(Error::InvalidFormat, format!("the format {format:#x} was not offered"));
        return None;
    }
    // Any other request hands the descriptors on, or closes them.
    let is_addition = matches!(request, Parameter::Add { .. });
    state.wayland.tally(parameters, Quota::Descriptors, |count| if is_addition { count + 1 } else { 0 });
    Some(request)
}

delegate_global_dispatch!(Compositor: [ZwpLinuxDmabufV1: DmabufGlobalData] => DmabufState);
vetted!(ZwpLinuxDmabufV1: DmabufData => DmabufState, vet_feedback);
vetted!(ZwpLinuxBufferParamsV1: DmabufParamsData => DmabufState, vet_parameters);
delegate_dispatch!(Compositor: [ZwpLinuxDmabufFeedbackV1: DmabufFeedbackData] => DmabufState);
delegate_dispatch!(Compositor: [WlBuffer: Dmabuf] => DmabufState);
