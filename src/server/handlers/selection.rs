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
use smithay::reexports::wayland_server::{Resource, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::selection::data_device::{
    ClientDndGrabHandler, DataDeviceHandler, DataDeviceState, DataDeviceUserData, DataSourceUserData,
    ServerDndGrabHandler,
};
use smithay::wayland::selection::primary_selection::{
    PrimaryDeviceManagerGlobalData, PrimaryDeviceUserData, PrimarySelectionHandler, PrimarySelectionState,
    PrimarySourceUserData,
};
use smithay::wayland::selection::{SelectionHandler, ext_data_control as ext, wlr_data_control as wlr};

use super::macros::delegate_filtered;
use crate::server::input::held_press;
use crate::server::state::Compositor;
use crate::wayland::Quotas;

/// The limit on one source's MIME types. The focused client is sent them all at once, and libwayland would disconnect
/// that client if they overflowed its socket buffer.
const MAX_TYPE_BYTES: u64 = 32 << 10;

impl SelectionHandler for Compositor {
    type SelectionUserData = ();
}

impl DataDeviceHandler for Compositor {
    fn data_device_state(&self) -> &DataDeviceState {
        &self.protocols.data_device
    }
}

impl PrimarySelectionHandler for Compositor {
    fn primary_selection_state(&self) -> &PrimarySelectionState {
        &self.protocols.primary_selection
    }
}

impl wlr::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &wlr::DataControlState {
        &self.protocols.wlr_data_control
    }
}

impl ext::DataControlHandler for Compositor {
    fn data_control_state(&self) -> &ext::DataControlState {
        &self.protocols.ext_data_control
    }
}

impl ClientDndGrabHandler for Compositor {
    fn started(&mut self, _: Option<WlDataSource>, icon: Option<WlSurface>, _: Seat<Self>) {
        self.seat.cursor.drag_icon = icon.map(|icon| (icon, Default::default()));
        self.damage();
    }

    fn dropped(&mut self, _: Option<WlSurface>, _: bool, _: Seat<Self>) {
        self.seat.cursor.end_drag_and_drop();
        self.damage();
    }
}

impl ServerDndGrabHandler for Compositor {}

/// Smithay lets any client that guesses a press's serial start a drag with it, even a press on the lock screen.
fn filter_data_device(state: &mut Compositor, device: &WlDataDevice, request: Request) -> Option<Request> {
    match &request {
        Request::StartDrag { serial, source, .. } if held_press(state, device.id(), (*serial).into()).is_none() => {
            if let Some(source) = source.as_ref().filter(|source| source.version() >= 3) {
                source.cancelled();
            }
            None
        }
        _ => Some(request),
    }
}

fn charge_mime_type(quotas: &Quotas, source: &impl Resource, mime_type: &str) {
    if quotas.grow_list(source, size_of::<String>() + mime_type.len()) > MAX_TYPE_BYTES {
        let cause = format!("a source may have at most {MAX_TYPE_BYTES} bytes of MIME types");
        quotas.post_no_memory(source.client(), &cause);
    }
}

/// Hands the manager and the source of a selection protocol to Smithay, and counts the source's MIME types.
macro_rules! selection {
    ($state:ty, $manager:ty: $global:ty, $own:ty; $source:ty: $data:ty) => {
        delegate_global_dispatch!(Compositor: [$manager: $global] => $state);
        delegate_dispatch!(Compositor: [$manager: $own] => $state);
        delegate_filtered!($source: $data => $state, |state, source, request| {
            type Request = <$source as Resource>::Request;
            if let Request::Offer { mime_type } = &request {
                charge_mime_type(&state.quotas, source, mime_type);
            }
            Some(request)
        });
    };
}

selection!(DataDeviceState, WlDataDeviceManager: (), (); WlDataSource: DataSourceUserData);
delegate_filtered!(WlDataDevice: DataDeviceUserData => DataDeviceState, filter_data_device);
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
