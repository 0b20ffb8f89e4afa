//! `wl_compositor` and `wl_subcompositor`: what a commit does.

use std::cell::RefCell;
use std::rc::Rc;

use calloop::{Interest, RegistrationToken};
use overplane::display::{AlphaMode, BufferSpace, Extent, Format, Rect};
use overplane::plan::Layer;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_callback::WlCallback;
use smithay::reexports::wayland_server::protocol::wl_compositor::WlCompositor;
use smithay::reexports::wayland_server::protocol::wl_region::WlRegion;
use smithay::reexports::wayland_server::protocol::wl_subcompositor::WlSubcompositor;
use smithay::reexports::wayland_server::protocol::wl_subsurface::{self, WlSubsurface};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{
    Client, DataInit, Dispatch, DisplayHandle, Resource, delegate_dispatch, delegate_global_dispatch,
};
use smithay::utils::{Logical, Point, Rectangle, Size};
use smithay::wayland::alpha_modifier::AlphaModifierSurfaceCachedState;
use smithay::wayland::compositor::{
    self, BufferAssignment, CompositorClientState, CompositorHandler, CompositorState, RegionAttributes,
    RegionUserData, SubsurfaceCachedState, SubsurfaceUserData, SurfaceAttributes, SurfaceData, SurfaceUserData,
    with_states,
};
use smithay::wayland::dmabuf::get_dmabuf;
use smithay::wayland::presentation::{PresentationFeedbackCachedState, PresentationFeedbackCallback};
use smithay::wayland::viewporter::{ViewportCachedState, ensure_viewport_valid};

use super::ClientState;
use super::buffer::Attached;
use super::color::ColorState;
use super::view::{View, transform_of};
use crate::compositor::Compositor;
use crate::render::{DamageLog, Region};

/// The current state of a `wl_surface`.
#[derive(Default)]
pub struct Surface {
    pub(super) layer_id: u64,
    pub(super) picture: Option<Picture>,
    pub(super) damage: Rc<RefCell<DamageLog<BufferSpace>>>,
    /// Where a subsurface lies on its parent.
    pub(super) position: Point<i32, Logical>,
    pub(super) input_region: Option<RegionAttributes>,
    pub(super) frame_callbacks: Vec<WlCallback>,
    pub(super) feedback: Vec<PresentationFeedbackCallback>,
    pub(super) commits: u64,
    /// Event sources that wait for the fences of buffers that it has committed.
    waits: Vec<RegistrationToken>,
}

/// A surface's buffer, and how it is shown.
pub(super) struct Picture {
    pub buffer: Rc<Attached>,
    /// All but its place on screen.
    pub layer: Layer,
    pub size: Size<i32, Logical>,
    pub opaque: Option<Rectangle<i32, Logical>>,
}

impl Surface {
    /// Its size, if it has a buffer.
    pub fn size(&self) -> Option<Size<i32, Logical>> {
        Some(self.picture.as_ref()?.size)
    }

    fn update(&mut self, buffer: Option<Rc<Attached>>, states: &SurfaceData) {
        let mut attributes = states.cached_state.get::<SurfaceAttributes>();
        let attributes = attributes.current();
        let damage = std::mem::take(&mut attributes.damage);
        self.commits += 1;
        self.input_region.clone_from(&attributes.input_region);
        self.frame_callbacks.append(&mut attributes.frame_callbacks);
        let feedback =
            std::mem::take(&mut states.cached_state.get::<PresentationFeedbackCachedState>().current().callbacks);
        std::mem::replace(&mut self.feedback, feedback).into_iter().for_each(PresentationFeedbackCallback::discarded);

        let previous = self.picture.take().map(|picture| (picture.layer.format, picture.layer.extent));
        let Some(buffer) = buffer else { return };
        let (pixels, transform) = (buffer.content.buffer(), transform_of(attributes.buffer_transform));
        let (format, extent) = (pixels.format(), pixels.extent());
        if !ensure_viewport_valid(states, View::natural_size(extent, transform, attributes.buffer_scale)) {
            return;
        }
        let viewport = *states.cached_state.get::<ViewportCachedState>().current();
        let view = View::new(extent, transform, buffer.is_upside_down, attributes.buffer_scale, viewport);
        let damage: Region<BufferSpace> = match previous == Some((format, extent)) {
            true => {
                damage.iter().filter_map(|damage| view.damage_in_buffer(damage).intersection(extent.into())).collect()
            }
            false => Region::from_iter([Rect::from(extent)]),
        };
        self.damage.borrow_mut().record(damage);

        let color = *states.cached_state.get::<ColorState>().current();
        let opaque = attributes.opaque_region.as_ref().and_then(|region| view.largest_opaque(region));
        let mut layer = Layer::new(self.layer_id, format, extent);
        (layer.modifier, layer.src, layer.transform) = (pixels.modifier(), view.src, view.transform);
        layer.alpha =
            states.cached_state.get::<AlphaModifierSurfaceCachedState>().current().multiplier_f32().unwrap_or(1.0);
        layer.color_encoding = color.encoding.unwrap_or(layer.color_encoding);
        if opaque.is_some_and(|opaque| opaque.size == view.size) {
            layer.pixel_alpha = AlphaMode::Opaque;
        } else if color.is_straight {
            layer.pixel_alpha = AlphaMode::PerPixel;
        }
        // Backgrounds and letterboxes are one pixel, stretched.
        let is_8_bit = matches!(format.without_alpha(), Format::XRGB8888 | Format::XBGR8888);
        layer.is_black =
            extent == Extent::new(1, 1) && is_8_bit && pixels.read(0, |bytes, _| bytes[..3] == [0; 3]) == Ok(true);
        self.picture = Some(Picture { buffer, layer, size: view.size, opaque });
    }
}

impl CompositorHandler for Compositor {
    fn compositor_state(&mut self) -> &mut CompositorState {
        &mut self.wayland.compositor
    }

    fn client_compositor_state<'a>(&self, client: &'a Client) -> &'a CompositorClientState {
        &client.get_data::<ClientState>().expect("every client is added by `add_client`").compositor
    }

    fn new_surface(&mut self, surface: &WlSurface) {
        let layer_id = self.wayland.new_layer_id();
        self.wayland.surfaces.insert(surface.clone(), Surface { layer_id, ..Surface::default() });
        compositor::add_pre_commit_hook(surface, |state: &mut Self, _, surface| state.wait_for_fences(surface));
    }

    fn commit(&mut self, surface: &WlSurface) {
        let wayland = &mut self.wayland;
        let assignment =
            with_states(surface, |states| states.cached_state.get::<SurfaceAttributes>().current().buffer.take());
        let buffer = match assignment {
            Some(BufferAssignment::NewBuffer(buffer)) => wayland.attach(buffer),
            Some(BufferAssignment::Removed) => None,
            None => wayland.surfaces.get(surface).and_then(|state| Some(state.picture.as_ref()?.buffer.clone())),
        };
        if let Some(state) = wayland.surfaces.get_mut(surface) {
            with_states(surface, |states| state.update(buffer, states));
        }
        // A subsurface's position is its parent's state, though Smithay keeps it with the subsurface's own.
        for child in compositor::get_children(surface) {
            let position =
                with_states(&child, |states| states.cached_state.get::<SubsurfaceCachedState>().pending().location);
            wayland.surfaces.entry(child).and_modify(|state| state.position = position);
        }
        self.shell_commit(surface);
        self.damage();
    }

    fn destroyed(&mut self, surface: &WlSurface) {
        if let Some(state) = self.wayland.surfaces.remove(surface) {
            state.feedback.into_iter().for_each(PresentationFeedbackCallback::discarded);
            state.waits.into_iter().for_each(|token| self.event_loop.remove(token));
        }
        self.damage();
    }
}

impl Compositor {
    /// Holds a commit back until the GPU has finished drawing its buffer, so that no frame ever waits for a client.
    fn wait_for_fences(&mut self, surface: &WlSurface) {
        let dmabuf =
            with_states(surface, |states| match &states.cached_state.get::<SurfaceAttributes>().pending().buffer {
                Some(BufferAssignment::NewBuffer(buffer)) => get_dmabuf(buffer).ok().cloned(),
                _ => None,
            });
        let Some((blocker, source)) = dmabuf.and_then(|dmabuf| dmabuf.generate_blocker(Interest::READ).ok()) else {
            return;
        };
        let (Some(client), Some(state)) = (surface.client(), self.wayland.surfaces.get_mut(surface)) else { return };
        let own_token = Rc::new(std::cell::Cell::new(None));
        let (token, waiting) = (own_token.clone(), surface.clone());
        let inserted = self.event_loop.insert_source(source, move |(), _, compositor| {
            let wayland = &mut compositor.wayland;
            wayland
                .surfaces
                .entry(waiting.clone())
                .and_modify(|state| state.waits.retain(|&each| Some(each) != token.get()));
            let handle = wayland.handle.clone();
            compositor.client_compositor_state(&client).blocker_cleared(compositor, &handle);
            Ok(())
        });
        if let Ok(token) = inserted {
            own_token.set(Some(token));
            state.waits.push(token);
            compositor::add_blocker(surface, blocker);
        }
    }
}

impl Dispatch<WlSubsurface, SubsurfaceUserData> for Compositor {
    fn request(
        state: &mut Self,
        client: &Client,
        resource: &WlSubsurface,
        request: wl_subsurface::Request,
        data: &SubsurfaceUserData,
        handle: &DisplayHandle,
        init: &mut DataInit<'_, Self>,
    ) {
        <CompositorState as Dispatch<_, _, Self>>::request(state, client, resource, request, data, handle, init);
    }

    /// A subsurface leaves the screen at once, with no commit. Smithay's own handler does not tell.
    fn destroyed(state: &mut Self, client: ClientId, resource: &WlSubsurface, data: &SubsurfaceUserData) {
        <CompositorState as Dispatch<_, _, Self>>::destroyed(state, client, resource, data);
        state.damage();
    }
}

delegate_global_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
delegate_global_dispatch!(Compositor: [WlSubcompositor: ()] => CompositorState);
delegate_dispatch!(Compositor: [WlCompositor: ()] => CompositorState);
delegate_dispatch!(Compositor: [WlSubcompositor: ()] => CompositorState);
delegate_dispatch!(Compositor: [WlSurface: SurfaceUserData] => CompositorState);
delegate_dispatch!(Compositor: [WlRegion: RegionUserData] => CompositorState);
delegate_dispatch!(Compositor: [WlCallback: ()] => CompositorState);
