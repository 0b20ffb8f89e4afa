//! The clipboard, the primary selection, and drag and drop. The data goes from client to client.

use std::os::fd::{AsFd as _, OwnedFd};

use smithay::input::Seat;
use smithay::reexports::wayland_protocols::ext::data_control::v1::server::{
    ext_data_control_device_v1::ExtDataControlDeviceV1 as ExtDevice,
    ext_data_control_manager_v1::ExtDataControlManagerV1 as ExtManager,
    ext_data_control_source_v1::ExtDataControlSourceV1 as ExtSource,
};
use smithay::reexports::wayland_protocols::wp::primary_selection::zv1::server::{
    zwp_primary_selection_device_manager_v1::ZwpPrimarySelectionDeviceManagerV1 as PrimaryManager,
    zwp_primary_selection_device_v1::{self as primary, ZwpPrimarySelectionDeviceV1 as PrimaryDevice},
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
    ServerDndGrabHandler, clear_data_device_selection, set_data_device_selection,
};
use smithay::wayland::selection::primary_selection::{
    PrimaryDeviceManagerGlobalData, PrimaryDeviceUserData, PrimarySelectionHandler, PrimarySelectionState,
    PrimarySourceUserData, clear_primary_selection, set_primary_selection,
};
use smithay::wayland::selection::{
    SelectionHandler, SelectionSource, SelectionTarget, ext_data_control as ext, wlr_data_control as wlr,
};

use super::macros::delegate_filtered;
use crate::server::input::held_press;
use crate::server::state::Compositor;
use crate::wayland::is_privileged;
use crate::wayland::selection::Source;

/// The limit on one source's MIME types. The focused client is sent them all at once, and libwayland would disconnect
/// that client if they overflowed its socket buffer.
const MAX_TYPE_BYTES: u64 = 32 << 10;

impl SelectionHandler for Compositor {
    type SelectionUserData = Source;

    fn new_selection(&mut self, target: SelectionTarget, _: Option<SelectionSource>, _: Seat<Self>) {
        self.selections.replace(target, None);
    }

    fn send_selection(&mut self, _: SelectionTarget, mime_type: String, fd: OwnedFd, _: Seat<Self>, source: &Source) {
        source.send(mime_type, fd.as_fd());
    }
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
        Request::SetSelection { source: Some(source), .. } => {
            (!offer_if_unfocused(state, Source::Clipboard(source.clone()), device)).then_some(request)
        }
        _ => Some(request),
    }
}

fn filter_primary(
    state: &mut Compositor,
    device: &PrimaryDevice,
    request: primary::Request,
) -> Option<primary::Request> {
    let primary::Request::SetSelection { source: Some(source), .. } = &request else { return Some(request) };
    (!offer_if_unfocused(state, Source::Primary(source.clone()), device)).then_some(request)
}

/// Makes `source` the selection if its client lacks the keyboard focus, where Smithay would ignore it. Returns whether
/// it did. A sandboxed client needs the focus; any other could use data-control anyway.
fn offer_if_unfocused(state: &mut Compositor, source: Source, device: &impl Resource) -> bool {
    let has_focus = state.keyboard.current_focus().is_some_and(|focus| focus.id().same_client_as(&device.id()));
    if has_focus || !device.client().as_ref().is_some_and(is_privileged) {
        return false;
    }
    let mime_types = state.selections.mime_types.get(&source.id()).cloned().unwrap_or_default();
    state.selections.replace(source.target(), Some(source.clone()));
    match source.target() {
        SelectionTarget::Clipboard => {
            set_data_device_selection(&state.display_handle, &state.wl_seat, mime_types, source)
        }
        SelectionTarget::Primary => set_primary_selection(&state.display_handle, &state.wl_seat, mime_types, source),
    }
    true
}

fn remove_source(state: &mut Compositor, source: &impl Resource) {
    match state.selections.remove(&source.id()) {
        Some(SelectionTarget::Clipboard) => clear_data_device_selection(&state.display_handle, &state.wl_seat),
        Some(SelectionTarget::Primary) => clear_primary_selection(&state.display_handle, &state.wl_seat),
        None => {}
    }
}

fn keep_mime_type(state: &mut Compositor, source: &impl Resource, mime_type: &str) {
    state.selections.mime_types.entry(source.id()).or_default().push(mime_type.to_owned());
    charge_mime_type(state, source, mime_type);
}

fn charge_mime_type(state: &mut Compositor, source: &impl Resource, mime_type: &str) {
    if state.quotas.grow_list(source, size_of::<String>() + mime_type.len()) > MAX_TYPE_BYTES {
        let cause = format!("a source may have at most {MAX_TYPE_BYTES} bytes of MIME types");
        state.quotas.post_no_memory(source.client(), &cause);
    }
}

/// Hands the manager and the source of a selection protocol to Smithay, and calls `$on_offer` for each MIME type.
macro_rules! selection {
    ($state:ty, $manager:ty: $global:ty, $own:ty; $source:ty: $data:ty, $on_offer:ident) => {
        delegate_global_dispatch!(Compositor: [$manager: $global] => $state);
        delegate_dispatch!(Compositor: [$manager: $own] => $state);
        delegate_filtered!($source: $data => $state, |state, source, request| {
            type Request = <$source as Resource>::Request;
            if let Request::Offer { mime_type } = &request {
                $on_offer(state, source, mime_type);
            }
            Some(request)
        }, remove_source);
    };
}

selection!(DataDeviceState, WlDataDeviceManager: (), (); WlDataSource: DataSourceUserData, keep_mime_type);
delegate_filtered!(WlDataDevice: DataDeviceUserData => DataDeviceState, filter_data_device);
selection!(
    PrimarySelectionState, PrimaryManager: PrimaryDeviceManagerGlobalData, ();
    PrimarySource: PrimarySourceUserData, keep_mime_type
);
delegate_filtered!(PrimaryDevice: PrimaryDeviceUserData => PrimarySelectionState, filter_primary);
selection!(
    wlr::DataControlState, WlrManager: wlr::DataControlManagerGlobalData, wlr::DataControlManagerUserData;
    WlrSource: wlr::DataControlSourceUserData, charge_mime_type
);
delegate_dispatch!(Compositor: [WlrDevice: wlr::DataControlDeviceUserData] => wlr::DataControlState);
selection!(
    ext::DataControlState, ExtManager: ext::ExtDataControlManagerGlobalData, ext::ExtDataControlManagerUserData;
    ExtSource: ext::ExtDataControlSourceUserData, charge_mime_type
);
delegate_dispatch!(Compositor: [ExtDevice: ext::ExtDataControlDeviceUserData] => ext::DataControlState);
