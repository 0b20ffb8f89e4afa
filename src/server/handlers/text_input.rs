//! `zwp_text_input_v3` and `zwp_input_method_v2`: text fields, and the on-screen keyboard that types into them.

use smithay::reexports::wayland_protocols::wp::text_input::zv3::server::zwp_text_input_manager_v3::{
    self, ZwpTextInputManagerV3,
};
use smithay::reexports::wayland_protocols::wp::text_input::zv3::server::zwp_text_input_v3::{self, ZwpTextInputV3};
use smithay::reexports::wayland_protocols_misc::zwp_input_method_v2::server::{
    zwp_input_method_keyboard_grab_v2::ZwpInputMethodKeyboardGrabV2 as KeyboardGrab,
    zwp_input_method_manager_v2::{self as manager, ZwpInputMethodManagerV2 as Manager},
    zwp_input_method_v2::{Request, ZwpInputMethodV2 as InputMethod},
    zwp_input_popup_surface_v2::ZwpInputPopupSurfaceV2 as Popup,
};
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{
    Client, Dispatch, DisplayHandle, Resource as _, WEnum, delegate_dispatch, delegate_global_dispatch,
};
use smithay::utils::{Logical, Rectangle, SERIAL_COUNTER};
use smithay::wayland::input_method::{
    InputMethodHandler, InputMethodKeyboardGrab, InputMethodKeyboardUserData, InputMethodManagerGlobalData,
    InputMethodManagerState, InputMethodPopupSurfaceUserData, InputMethodSeat as _, InputMethodUserData, PopupSurface,
};
use smithay::wayland::text_input::{TextInputManagerState, TextInputSeat as _, TextInputUserData};

use super::macros::{Init, delegate_filtered, requests};
use crate::server::state::Compositor;
use crate::wayland::is_privileged;

/// The data of an input method that came while another was there, and of its objects. They do nothing.
pub struct Unavailable;

pub(super) fn create_globals(handle: &DisplayHandle) {
    TextInputManagerState::new::<Compositor>(handle);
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

/// Smithay calls these with its lock held, so they only take note. The popup is placed after the dispatch.
impl InputMethodHandler for Compositor {
    fn new_popup(&mut self, popup: PopupSurface) {
        self.input_method.show_popup(Some(popup), &mut self.shell);
        self.damage();
    }

    fn dismiss_popup(&mut self, _: PopupSurface) {
        self.input_method.show_popup(None, &mut self.shell);
        self.damage();
    }

    fn popup_repositioned(&mut self, _: PopupSurface) {
        self.input_method.resend_rectangle();
        self.damage();
    }

    fn parent_geometry(&self, _: &WlSurface) -> Rectangle<i32, Logical> {
        Rectangle::default()
    }
}

/// Smithay would panic at a value that it does not know.
fn filter_text_input(
    _: &mut Compositor,
    _: &ZwpTextInputV3,
    mut request: zwp_text_input_v3::Request,
) -> Option<zwp_text_input_v3::Request> {
    use zwp_text_input_v3::Request::{SetContentType, SetCursorRectangle, SetTextChangeCause};
    match &mut request {
        SetTextChangeCause { cause: WEnum::Unknown(_) }
        | SetContentType { hint: WEnum::Unknown(_), .. }
        | SetContentType { purpose: WEnum::Unknown(_), .. } => return None,
        SetCursorRectangle { x, y, width, height } => {
            for number in [x, y, width, height] {
                *number = (*number).clamp(-1 << 20, 1 << 20);
            }
        }
        _ => {}
    }
    Some(request)
}

/// At every new text input, whoever makes it, Smithay sends `enter` to the focused client's first one. If that is not the
/// new one, it has had its `enter`, so we hide the focus meanwhile.
impl Dispatch<ZwpTextInputManagerV3, ()> for Compositor {
    fn request(
        state: &mut Self,
        client: &Client,
        resource: &ZwpTextInputManagerV3,
        request: zwp_text_input_manager_v3::Request,
        (): &(),
        handle: &DisplayHandle,
        init: &mut Init<'_>,
    ) {
        let text_input = state.wl_seat.text_input().clone();
        let focus = text_input.focus();
        let mut has_entered = false;
        text_input.with_focused_text_input(|_, _| has_entered = true);
        text_input.set_focus(focus.clone().filter(|_| !has_entered));
        <TextInputManagerState as Dispatch<_, _, Self>>::request(state, client, resource, request, &(), handle, init);
        text_input.set_focus(focus);
    }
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
            manager::Request::GetInputMethod { input_method, .. } if state.input_method.is_present => {
                init.init(input_method, Unavailable).unavailable();
            }
            manager::Request::GetInputMethod { .. } => {
                state.input_method.is_present = true;
                <InputMethodManagerState as Dispatch<_, _, Self>>::request(
                    state,
                    client,
                    resource,
                    request,
                    &(),
                    handle,
                    init,
                );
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
        <InputMethodManagerState as Dispatch<_, _, Self>>::request(
            state, client, resource, request, data, handle, init,
        );
        update_keyboard_grab(state);
    }

    fn destroyed(state: &mut Self, client: ClientId, resource: &InputMethod, data: &InputMethodUserData<Self>) {
        state.input_method.show_popup(None, &mut state.shell);
        state.input_method.is_present = false;
        // Smithay ends the grab only with the grab's own object.
        state.input_method.suspended_grab = None;
        state.keyboard.clone().unset_grab(state);
        state.damage();
        // Smithay sends `leave` to the focused text input. If its client is the one that is going, that event would
        // abort the process (see `wayland::wire`).
        let text_input = state.wl_seat.text_input().clone();
        if text_input.focus().is_some_and(|focus| focus.client().is_none()) {
            text_input.set_focus(None);
        }
        <InputMethodManagerState as Dispatch<_, _, Self>>::destroyed(state, client, resource, data);
    }
}

requests!(InputMethod: Unavailable => |_, _, request, _, init| match request {
    Request::GetInputPopupSurface { id, .. } => _ = init.init(id, Unavailable),
    Request::GrabKeyboard { keyboard } => _ = init.init(keyboard, Unavailable),
    _ => {}
});
requests!(Popup: Unavailable);
requests!(KeyboardGrab: Unavailable);

delegate_global_dispatch!(Compositor: [ZwpTextInputManagerV3: ()] => TextInputManagerState);
delegate_filtered!(ZwpTextInputV3: TextInputUserData => TextInputManagerState, filter_text_input);
delegate_global_dispatch!(Compositor: [Manager: InputMethodManagerGlobalData] => InputMethodManagerState);
delegate_dispatch!(Compositor: [KeyboardGrab: InputMethodKeyboardUserData<Compositor>] => InputMethodManagerState);
delegate_filtered!(
    Popup: InputMethodPopupSurfaceUserData => InputMethodManagerState,
    |_, _, request| Some(request),
    |state: &mut Compositor, _| state.damage()
);
