//! The clipboard, the primary selection, and drag and drop. The data goes from client to client.

use smithay::input::Seat;
use smithay::reexports::wayland_protocols::ext::data_control::v1::server::{
    ext_data_control_device_v1::ExtDataControlDeviceV1 as ExtDevice,
    ext_data_control_manager_v1::ExtDataControlManagerV1 as ExtManager,
    ext_data_control_source_v1::ExtDataControlSourceV1 as ExtSource,
};
use smithay::reexports::wayland_protocols::wp::primary_selection::zv1::server::{
    zwp_primary_selection_device_manager_v1::ZwpPrimarySelectionDeviceManagerV1 as PrimaryManager,
    zwp_primary_selection_device_v1::ZwpPrimarySelectionDeviceV1 as PrimaryDevice,
    zwp_primary_selection_source_v1::ZwpPrimarySelectionSourceV1 as PrimarySource,
};
use smithay::reexports::wayland_protocols_wlr::data_control::v1::server::{
    zwlr_data_control_device_v1::ZwlrDataControlDeviceV1 as WlrDevice,
    zwlr_data_control_manager_v1::ZwlrDataControlManagerV1 as WlrManager,
    zwlr_data_control_source_v1::ZwlrDataControlSourceV1 as WlrSource,
};
use smithay::reexports::wayland_server::protocol::wl_data_device::{Request, WlDataDevice};
use smithay::reexports::wayland_server::protocol::wl_data_device_manager::WlDataDeviceManager;
use smithay::reexports::wayland_server::protocol::wl_data_source::WlDataSource;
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
use smithay::wayland::selection::{SelectionHandler, ext_data_control as ext, wlr_data_control as wlr};

use super::quota::{Quota, run_out_of_memory};
use super::{Wayland, is_privileged, vetted};
use crate::server::Compositor;

/// Another client is sent them all at once, and would be dropped if they overfilled its socket.
const MAX_TYPE_BYTES: u64 = 32 << 10;

pub(super) struct Selections {
    clipboard: DataDeviceState,
    primary: PrimarySelectionState,
    wlr_control: wlr::DataControlState,
    ext_control: ext::DataControlState,
}

impl Selections {
    pub fn new(handle: &DisplayHandle) -> Self {
        let primary = PrimarySelectionState::new::<Compositor>(handle);
        Self {
            clipboard: DataDeviceState::new::<Compositor>(handle),
            wlr_control: wlr::DataControlState::new::<Compositor, _>(handle, Some(&primary), is_privileged),
            ext_control: ext::DataControlState::new::<Compositor, _>(handle, Some(&primary), is_privileged),
            primary,
        }
    }
}

impl Wayland {
    fn tally_type(&self, source: &impl Resource, mime_type: &str) {
        self.tally(source, Quota::ListBytes, |bytes| bytes + (size_of::<String>() + mime_type.len()) as u64);
        if self.tallied(source) > MAX_TYPE_BYTES {
            run_out_of_memory(
                &self.handle,
                source.client(),
                &format!("a source may have at most {MAX_TYPE_BYTES} bytes of MIME types"),
            );
        }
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

impl wlr::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &wlr::DataControlState {
        &self.wayland.selections.wlr_control
    }
}

impl ext::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &ext::DataControlState {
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

/// Hands the manager and the source of a selection protocol to Smithay, and counts the source's MIME types.
macro_rules! selection {
    ($state:ty, $manager:ty: $global:ty, $own:ty; $source:ty: $data:ty) => {
        delegate_global_dispatch!(Compositor: [$manager: $global] => $state);
        delegate_dispatch!(Compositor: [$manager: $own] => $state);
        vetted!($source: $data => $state, |state, source, request| {
            type Request = <$source as Resource>::Request;
            if let Request::Offer { mime_type } = &request {
                state.wayland.tally_type(source, mime_type);
            }
            Some(request)
        });
    };
}

selection!(DataDeviceState, WlDataDeviceManager: (), (); WlDataSource: DataSourceUserData);
vetted!(WlDataDevice: DataDeviceUserData => DataDeviceState, vet_drag);
selection!(PrimarySelectionState, PrimaryManager: PrimaryDeviceManagerGlobalData, (); PrimarySource: PrimarySourceUserData);
delegate_dispatch!(Compositor: [PrimaryDevice: PrimaryDeviceUserData] => PrimarySelectionState);
selection!(
    wlr::DataControlState, WlrManager: wlr::DataControlManagerGlobalData, wlr::DataControlManagerUserData;
    WlrSource: wlr::DataControlSourceUserData
);
delegate_dispatch!(Compositor: [WlrDevice: wlr::DataControlDeviceUserData] => wlr::DataControlState);
selection!(
    ext::DataControlState, ExtManager: ext::ExtDataControlManagerGlobalData, ext::ExtDataControlManagerUserData;
    ExtSource: ext::ExtDataControlSourceUserData
);
delegate_dispatch!(Compositor: [ExtDevice: ext::ExtDataControlDeviceUserData] => ext::DataControlState);
