//! The relay between text inputs and the input method, and that one's popup, which lies beside the text cursor.
//!
//! Smithay's relay is not used. It serves only the first text input of a client, keeps the input method active when
//! the enabled one is destroyed, and drops every request that comes before the input method does.

use foldhash::HashMap;
use smithay::reexports::wayland_protocols::wp::text_input::zv3::server::zwp_text_input_v3::{
    self as text_input, ChangeCause, ContentHint, ContentPurpose, ZwpTextInputV3,
};
use smithay::reexports::wayland_protocols_misc::zwp_input_method_v2::server::zwp_input_method_v2::ZwpInputMethodV2;
use smithay::reexports::wayland_protocols_misc::zwp_input_method_v2::server::zwp_input_popup_surface_v2::ZwpInputPopupSurfaceV2;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource as _, WEnum};
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::input_method::InputMethodKeyboardGrab;

use super::surfaces::Surfaces;
use crate::shell::{Shell, SurfaceTree};

#[derive(Default)]
pub struct InputMethod {
    resource: Option<ZwpInputMethodV2>,
    /// Its keyboard grab, while the session is locked.
    pub suspended_grab: Option<InputMethodKeyboardGrab>,
    text_inputs: HashMap<ObjectId, TextInput>,
    /// The surface with the keyboard focus. The text inputs of its client have entered it.
    focus: Option<WlSurface>,
    /// The text input that is enabled, and its committed state.
    enabled: Option<(ZwpTextInputV3, TextInputState)>,
    popup: Option<(ZwpInputPopupSurfaceV2, WlSurface)>,
    /// Where the popup was last told that the text cursor is, relative to itself.
    sent: Option<Rectangle<i32, Logical>>,
}

struct TextInput {
    resource: ZwpTextInputV3,
    /// The serial of `done` is the number of commits.
    commits: u32,
    /// Whether `enable` or `disable` has come since the last commit.
    enables: Option<bool>,
    pending: TextInputState,
}

#[derive(Clone, Default)]
struct TextInputState {
    /// The text, and the offsets of its cursor and its anchor.
    surrounding: Option<(String, u32, u32)>,
    cause: Option<ChangeCause>,
    content_type: Option<(ContentHint, ContentPurpose)>,
    cursor: Rectangle<i32, Logical>,
}

/// The text inputs.
impl InputMethod {
    pub fn add_text_input(&mut self, resource: ZwpTextInputV3) {
        if let Some(focus) = self.focus.as_ref().filter(|focus| can_enter(&resource, focus)) {
            resource.enter(focus);
        }
        let own = TextInput { resource, commits: 0, enables: None, pending: TextInputState::default() };
        self.text_inputs.insert(own.resource.id(), own);
    }

    pub fn remove_text_input(&mut self, resource: &ZwpTextInputV3) {
        self.text_inputs.remove(&resource.id());
        self.disable(resource);
    }

    /// Follows the keyboard focus. Smithay's keyboard has deactivated the input method if that has changed.
    pub fn set_focus(&mut self, focus: Option<WlSurface>) {
        if focus == self.focus {
            return;
        }
        let former = std::mem::replace(&mut self.focus, focus);
        self.enabled = None;
        for own in self.text_inputs.values_mut() {
            own.enables = None;
            if let Some(former) = former.as_ref().filter(|former| can_enter(&own.resource, former)) {
                own.resource.leave(former);
            }
            if let Some(focus) = self.focus.as_ref().filter(|focus| can_enter(&own.resource, focus)) {
                own.resource.enter(focus);
            }
        }
    }

    /// Hints, purposes and causes that the protocol does not define are ignored.
    pub fn handle_request(&mut self, resource: &ZwpTextInputV3, request: text_input::Request) {
        use text_input::Request;
        let Some(own) = self.text_inputs.get_mut(&resource.id()) else { return };
        match request {
            Request::Enable => {
                own.enables = Some(true);
                own.pending = TextInputState::default();
            }
            Request::Disable => own.enables = Some(false),
            Request::SetSurroundingText { text, cursor, anchor } => {
                own.pending.surrounding = Some((text, cursor.cast_unsigned(), anchor.cast_unsigned()));
            }
            Request::SetTextChangeCause { cause: WEnum::Value(cause) } => own.pending.cause = Some(cause),
            Request::SetContentType { hint: WEnum::Value(hint), purpose: WEnum::Value(purpose) } => {
                own.pending.content_type = Some((hint, purpose));
            }
            Request::SetCursorRectangle { x, y, width, height } => {
                let [x, y, width, height] = [x, y, width.max(0), height.max(0)].map(|n| n.clamp(-1 << 20, 1 << 20));
                own.pending.cursor = Rectangle::new((x, y).into(), (width, height).into());
            }
            Request::Commit => {
                own.commits = own.commits.wrapping_add(1);
                let (enables, state) = (own.enables.take(), own.pending.clone());
                own.pending.cause = None;
                self.commit(resource, enables, state);
            }
            _ => {}
        }
    }

    fn commit(&mut self, resource: &ZwpTextInputV3, enables: Option<bool>, state: TextInputState) {
        let has_entered = self.focus.as_ref().is_some_and(|focus| can_enter(resource, focus));
        let is_accepted = match &self.enabled {
            Some((enabled, _)) => enabled == resource,
            None => has_entered && enables.is_some(),
        };
        if enables == Some(false) {
            self.disable(resource);
        } else if is_accepted {
            self.enabled = Some((resource.clone(), state));
            self.send_state(enables.is_some());
        }
    }

    fn disable(&mut self, resource: &ZwpTextInputV3) {
        if self.enabled.take_if(|(enabled, _)| enabled == resource).is_some()
            && let Some(method) = &self.resource
        {
            method.deactivate();
            method.done();
        }
    }
}

/// The input method.
impl InputMethod {
    pub fn is_present(&self) -> bool {
        self.resource.is_some()
    }

    /// One that comes while a text input is enabled is activated at once.
    pub fn set_resource(&mut self, resource: Option<ZwpInputMethodV2>) {
        self.resource = resource;
        self.send_state(true);
    }

    /// The text input that gets what the input method types, and the serial for its `done`.
    pub fn enabled(&self) -> Option<(&ZwpTextInputV3, u32)> {
        let (resource, _) = self.enabled.as_ref()?;
        Some((resource, self.text_inputs.get(&resource.id())?.commits))
    }

    fn send_state(&self, activates: bool) {
        let (Some(method), Some((_, state))) = (&self.resource, &self.enabled) else { return };
        if activates {
            method.activate();
        }
        if let Some((text, cursor, anchor)) = state.surrounding.clone() {
            method.surrounding_text(text, cursor, anchor);
        }
        if let Some(cause) = state.cause {
            method.text_change_cause(cause);
        }
        if let Some((hint, purpose)) = state.content_type {
            method.content_type(hint, purpose);
        }
        method.done();
    }
}

/// The popup, such as a list of candidates.
impl InputMethod {
    pub fn has_popup(&self) -> bool {
        self.popup.is_some()
    }

    pub fn set_popup(&mut self, popup: Option<(ZwpInputPopupSurfaceV2, WlSurface)>, shell: &mut Shell<WlSurface>) {
        self.sent = None;
        if let Some((_, old)) = std::mem::replace(&mut self.popup, popup) {
            shell.remove(&old);
        }
    }

    /// Puts the popup under the text cursor, or above it if there is no room.
    pub fn place_popup(&mut self, surfaces: &Surfaces, shell: &mut Shell<WlSurface>) {
        let Some((popup, surface)) = &self.popup else { return };
        let Some((position, cursor)) = self.place(surface, surfaces, shell).filter(|_| popup.is_alive()) else {
            return shell.remove(surface);
        };
        shell.place_unmanaged(SurfaceTree::new(surface.clone(), position, "input method".into()));
        let cursor = Rectangle::new(cursor.loc - position, cursor.size);
        if self.sent.replace(cursor) != Some(cursor) {
            popup.text_input_rectangle(cursor.loc.x, cursor.loc.y, cursor.size.w, cursor.size.h);
        }
    }

    /// The popup's position and the text cursor's rectangle, on the desktop. `None` if either is not shown.
    fn place(
        &self,
        popup: &WlSurface,
        surfaces: &Surfaces,
        shell: &Shell<WlSurface>,
    ) -> Option<(Point<i32, Logical>, Rectangle<i32, Logical>)> {
        let size = surfaces.get(popup)?.size()?;
        let mut cursor = self.enabled.as_ref()?.1.cursor;
        cursor.loc += shell.trees().iter().find(|tree| Some(&tree.root) == self.focus.as_ref())?.position;
        let monitors = shell.monitors();
        let room = monitors.at(monitors.clamp(cursor.loc.to_f64())?)?.usable;
        let end = room.loc + room.size;
        let below = cursor.loc.y + cursor.size.h;
        let y = if size.h <= end.y - below { below } else { cursor.loc.y.saturating_sub(size.h) };
        let x = cursor.loc.x.min(end.x.saturating_sub(size.w));
        Some((Point::from((x.max(room.loc.x), y.max(room.loc.y))), cursor))
    }
}

/// A surface that is destroyed, or whose client is going, must not be named in an event (see [`super::wire`]).
fn can_enter(text_input: &ZwpTextInputV3, surface: &WlSurface) -> bool {
    surface.client().is_some() && surface.id().same_client_as(&text_input.id())
}
