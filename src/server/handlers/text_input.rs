//! `zwp_text_input_v3` and `zwp_input_method_v2`: text fields, and the on-screen keyboard that types into them.
//!
//! Smithay serves the input method's keyboard grab. The rest is [`crate::wayland::InputMethod`].

use smithay::reexports::wayland_protocols::wp::text_input::zv3::server::zwp_text_input_manager_v3::{
    Request as TextManagerRequest, ZwpTextInputManagerV3,
};
use smithay::reexports::wayland_protocols::wp::text_input::zv3::server::zwp_text_input_v3::ZwpTextInputV3;
use smithay::reexports::wayland_protocols_misc::zwp_input_method_v2::server::{
    zwp_input_method_keyboard_grab_v2::ZwpInputMethodKeyboardGrabV2 as KeyboardGrab,
    zwp_input_method_manager_v2::{self as manager, ZwpInputMethodManagerV2 as Manager},
    zwp_input_method_v2::{Request, ZwpInputMethodV2 as InputMethod},
    zwp_input_popup_surface_v2::ZwpInputPopupSurfaceV2 as Popup,
};
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{
    Client, Dispatch, DisplayHandle, Resource as _, delegate_dispatch, delegate_global_dispatch,
};
use smithay::utils::{Logical, Rectangle, SERIAL_COUNTER};
use smithay::wayland::compositor::{get_role, give_role};
use smithay::wayland::input_method::{
    INPUT_POPUP_SURFACE_ROLE, InputMethodHandler, InputMethodKeyboardGrab, InputMethodKeyboardUserData,
    InputMethodManagerGlobalData, InputMethodManagerState, InputMethodPopupSurfaceUserData, InputMethodSeat as _,
    InputMethodUserData, PopupSurface,
};

use super::macros::{Init, global, requests};
use crate::server::state::Compositor;
use crate::wayland::is_privileged;

/// The data of an input method that came while another was there, and of its objects. They do nothing.
pub struct Unavailable;

pub(super) fn create_globals(handle: &DisplayHandle) {
    handle.create_global::<Compositor, ZwpTextInputManagerV3, ()>(1, ());
    InputMethodManagerState::new::<Compositor, _>(handle, is_privileged);
}

/// Suspends the input method's keyboard grab while the session is locked. The input method would otherwise get the
/// password, and one that has hung would keep it from the locker.
pub(super) fn update_keyboard_grab(state: &mut Compositor) {
    let keyboard = state.keyboard.clone();
    if state.shell.is_locked() {
        if let Some(grab) = keyboard.with_grab(|_, grab| grab.downcast_ref::<InputMethodKeyboardGrab>().cloned()) {
            state.input_method.suspended_grab = grab;
            keyboard.unset_grab(state);
        }
    } else if let Some(grab) = state.input_method.suspended_grab.take()
        && state.wl_seat.input_method().keyboard_grabbed()
    {
        keyboard.set_grab(state, grab, SERIAL_COUNTER.next_serial());
    }
}

/// Smithay never learns of a popup, so it calls none of these.
impl InputMethodHandler for Compositor {
    fn new_popup(&mut self, _: PopupSurface) {}

    fn dismiss_popup(&mut self, _: PopupSurface) {}

    fn popup_repositioned(&mut self, _: PopupSurface) {}

    fn parent_geometry(&self, _: &WlSurface) -> Rectangle<i32, Logical> {
        Rectangle::default()
    }
}

/// The popup is placed after the dispatch.
fn damage_popup(state: &mut Compositor) {
    if state.input_method.has_popup() {
        state.damage();
    }
}

global!(ZwpTextInputManagerV3);
requests!(ZwpTextInputManagerV3: () => |state, _, request, (), init| {
    if let TextManagerRequest::GetTextInput { id, .. } = request {
        state.input_method.add_text_input(init.init(id, ()));
    }
});
requests!(
    ZwpTextInputV3: () => |state, resource, request, (), _| {
        state.input_method.handle_request(resource, request);
        damage_popup(state);
    },
    |state: &mut Compositor, resource, _| {
        state.input_method.remove_text_input(resource);
        damage_popup(state);
    }
);

/// The client's one input method that is not [`Unavailable`]. Smithay does not return the object that it creates.
fn find_input_method(client: &Client, handle: &DisplayHandle) -> Option<InputMethod> {
    let mut objects = Vec::new();
    handle.backend_handle().with_all_objects_for(client.id(), |object| objects.push(object)).ok()?;
    let mut methods = objects.into_iter().filter_map(|object| InputMethod::from_id(handle, object).ok());
    methods.find(|method| method.data::<Unavailable>().is_none())
}

/// A seat has one input method. Smithay would answer a second by telling the first that it is unavailable.
impl Dispatch<Manager, ()> for Compositor {
    fn request(
        state: &mut Self,
        client: &Client,
        resource: &Manager,
        request: manager::Request,
        (): &(),
        handle: &DisplayHandle,
        init: &mut Init<'_>,
    ) {
        match request {
            manager::Request::GetInputMethod { input_method, .. } if state.input_method.is_present() => {
                init.init(input_method, Unavailable).unavailable();
            }
            manager::Request::GetInputMethod { .. } => {
                <InputMethodManagerState as Dispatch<_, _, Self>>::request(
                    state,
                    client,
                    resource,
                    request,
                    &(),
                    handle,
                    init,
                );
                state.input_method.set_resource(find_input_method(client, handle));
            }
            _ => {}
        }
    }
}

impl Dispatch<InputMethod, InputMethodUserData<Self>> for Compositor {
    fn request(
        state: &mut Self,
        client: &Client,
        resource: &InputMethod,
        request: Request,
        data: &InputMethodUserData<Self>,
        handle: &DisplayHandle,
        init: &mut Init<'_>,
    ) {
        match (request, state.input_method.enabled()) {
            (Request::CommitString { text }, Some((text_input, _))) => text_input.commit_string(Some(text)),
            (Request::SetPreeditString { text, cursor_begin, cursor_end }, Some((text_input, _))) => {
                text_input.preedit_string(Some(text), cursor_begin, cursor_end);
            }
            (Request::DeleteSurroundingText { before_length, after_length }, Some((text_input, _))) => {
                text_input.delete_surrounding_text(before_length, after_length);
            }
            (Request::Commit { .. }, Some((text_input, serial))) => text_input.done(serial),
            (Request::GetInputPopupSurface { id, surface }, _) => {
                let popup = init.init(id, ());
                let role = INPUT_POPUP_SURFACE_ROLE;
                if get_role(&surface) != Some(role) && give_role(&surface, role).is_err() {
                    // The protocol demands an error, and defines no code for it.
                    return resource.post_error(0_u32, "the surface has another role");
                }
                state.input_method.set_popup(Some((popup, surface)), &mut state.shell);
                state.damage();
            }
            (request @ Request::GrabKeyboard { .. }, _) => {
                <InputMethodManagerState as Dispatch<_, _, Self>>::request(
                    state, client, resource, request, data, handle, init,
                );
                update_keyboard_grab(state);
            }
            _ => {}
        }
    }

    fn destroyed(state: &mut Self, client: ClientId, resource: &InputMethod, data: &InputMethodUserData<Self>) {
        state.input_method.set_popup(None, &mut state.shell);
        state.input_method.set_resource(None);
        // Smithay ends the grab only with the grab's own object.
        state.input_method.suspended_grab = None;
        state.keyboard.clone().unset_grab(state);
        state.damage();
        <InputMethodManagerState as Dispatch<_, _, Self>>::destroyed(state, client, resource, data);
    }
}

requests!(InputMethod: Unavailable => |_, _, request, _, init| match request {
    Request::GetInputPopupSurface { id, .. } => _ = init.init(id, Unavailable),
    Request::GrabKeyboard { keyboard } => _ = init.init(keyboard, Unavailable),
    _ => {}
});
requests!(Popup: () => |_, _, _, (), _| (), |state, _, _| damage_popup(state));
requests!(Popup: Unavailable);
requests!(KeyboardGrab: Unavailable);

delegate_global_dispatch!(Compositor: [Manager: InputMethodManagerGlobalData] => InputMethodManagerState);
delegate_dispatch!(Compositor: [KeyboardGrab: InputMethodKeyboardUserData<Compositor>] => InputMethodManagerState);
// Smithay's handler of the input method requires this, though no such popup is ever made.
requests!(Popup: InputMethodPopupSurfaceUserData);
