//! The clipboard, the primary selection, and drag and drop. The data goes from client to client.

use smithay::input::Seat;
use smithay::reexports::wayland_protocols::wp::primary_selection::zv1::server::{
    zwp_primary_selection_device_manager_v1::ZwpPrimarySelectionDeviceManagerV1 as PrimaryManager,
    zwp_primary_selection_device_v1::ZwpPrimarySelectionDeviceV1 as PrimaryDevice,
    zwp_primary_selection_source_v1::{Request as PrimaryRequest, ZwpPrimarySelectionSourceV1 as PrimarySource},
};
use smithay::reexports::wayland_server::protocol::wl_data_device::{Request, WlDataDevice};
use smithay::reexports::wayland_server::protocol::wl_data_device_manager::WlDataDeviceManager;
use smithay::reexports::wayland_server::protocol::wl_data_source::{self, WlDataSource};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::selection::data_device::{
    ClientDndGrabHandler, DataDeviceHandler, DataDeviceState, DataDeviceUserData, DataSourceUserData,
    ServerDndGrabHandler, set_data_device_focus,
};
use smithay::wayland::selection::primary_selection::{
    PrimaryDeviceManagerGlobalData, PrimaryDeviceUserData, PrimarySelectionHandler, PrimarySelectionState,
    PrimarySourceUserData, set_primary_focus,
};
use smithay::wayland::selection::{SelectionHandler, ext_data_control, wlr_data_control};

use super::quota::Quota;
use super::{Wayland, is_privileged, vetted};
use crate::compositor::Compositor;

pub(super) struct Selections {
    clipboard: DataDeviceState,
    primary: PrimarySelectionState,
    wlr_control: wlr_data_control::DataControlState,
    ext_control: ext_data_control::DataControlState,
}

impl Selections {
    pub fn new(handle: &DisplayHandle) -> Self {
        let primary = PrimarySelectionState::new::<Compositor>(handle);
        Self {
            clipboard: DataDeviceState::new::<Compositor>(handle),
            wlr_control: wlr_data_control::DataControlState::new::<Compositor, _>(
                handle,
                Some(&primary),
                is_privileged,
            ),
            ext_control: ext_data_control::DataControlState::new::<Compositor, _>(
                handle,
                Some(&primary),
                is_privileged,
            ),
            primary,
        }
    }
}

impl Wayland {
    fn tally_type(&self, source: &impl Resource, mime_type: &str) {
        self.tally(source, Quota::ListBytes, |bytes| bytes + (size_of::<String>() + mime_type.len()) as u64);
    }

    /// Offers the selections to the client that has the keyboard.
    pub fn offer_selections(&self, seat: &Seat<Compositor>, focus: Option<&WlSurface>) {
        set_data_device_focus(&self.handle, seat, focus.and_then(Resource::client));
        set_primary_focus(&self.handle, seat, focus.and_then(Resource::client));
    }
}

impl SelectionHandler for Compositor {
    type SelectionUserData = ();
}

impl DataDeviceHandler for Compositor {
    fn data_device_state(&self) -> &DataDeviceState {
        &self.wayland.selections.clipboard
    }
}

impl PrimarySelectionHandler for Compositor {
    fn primary_selection_state(&self) -> &PrimarySelectionState {
        &self.wayland.selections.primary
    }
}

impl wlr_data_control::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &wlr_data_control::DataControlState {
        &self.wayland.selections.wlr_control
    }
}

impl ext_data_control::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &ext_data_control::DataControlState {
        &self.wayland.selections.ext_control
    }
}

impl ClientDndGrabHandler for Compositor {
    fn started(&mut self, _: Option<WlDataSource>, icon: Option<WlSurface>, _: Seat<Self>) {
        self.input.cursor.cargo = icon.map(|icon| (icon, Default::default()));
        self.damage();
    }

    fn dropped(&mut self, _: Option<WlSurface>, _: bool, _: Seat<Self>) {
        self.input.cursor.put_down();
        self.damage();
    }
}

impl ServerDndGrabHandler for Compositor {}

/// Smithay lets any client that guesses the serial of a press turn it into a drag, even a press on the lock.
fn vet_drag(state: &mut Compositor, device: &WlDataDevice, request: Request) -> Option<Request> {
    match &request {
        Request::StartDrag { serial, source, .. } if state.held_press(device.id(), (*serial).into()).is_none() => {
            source.iter().filter(|source| source.version() >= 3).for_each(WlDataSource::cancelled);
            None
        }
        _ => Some(request),
    }
}

delegate_global_dispatch!(Compositor: [WlDataDeviceManager: ()] => DataDeviceState);
delegate_dispatch!(Compositor: [WlDataDeviceManager: ()] => DataDeviceState);
vetted!(WlDataSource: DataSourceUserData => DataDeviceState, |state, source, request| {
    if let wl_data_source::Request::Offer { mime_type } = &request {
        state.wayland.tally_type(source, mime_type);
    }
    Some(request)
});
vetted!(WlDataDevice: DataDeviceUserData => DataDeviceState, vet_drag);
delegate_global_dispatch!(Compositor: [PrimaryManager: PrimaryDeviceManagerGlobalData] => PrimarySelectionState);
delegate_dispatch!(Compositor: [PrimaryManager: ()] => PrimarySelectionState);
delegate_dispatch!(Compositor: [PrimaryDevice: PrimaryDeviceUserData] => PrimarySelectionState);
vetted!(PrimarySource: PrimarySourceUserData => PrimarySelectionState, |state, source, request| {
    if let PrimaryRequest::Offer { mime_type } = &request {
        state.wayland.tally_type(source, mime_type);
    }
    Some(request)
});
smithay::delegate_data_control!(Compositor);
smithay::delegate_ext_data_control!(Compositor);
