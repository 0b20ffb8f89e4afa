//! The input method's popup, such as a list of candidates, which lies beside the text cursor.

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::{Logical, Point, Rectangle};
use smithay::wayland::input_method::{InputMethodKeyboardGrab, PopupSurface};

use super::surfaces::Surfaces;
use crate::shell::{Shell, SurfaceTree};

#[derive(Default)]
pub struct InputMethod {
    /// A client is the seat's input method.
    pub is_present: bool,
    /// Its keyboard grab, while the session is locked.
    pub suspended_grab: Option<InputMethodKeyboardGrab>,
    popup: Option<PopupSurface>,
    /// Where the popup was last told that the text cursor is, relative to itself.
    sent: Option<Rectangle<i32, Logical>>,
}

impl InputMethod {
    pub fn show_popup(&mut self, popup: Option<PopupSurface>, shell: &mut Shell<WlSurface>) {
        self.sent = None;
        if let Some(old) = std::mem::replace(&mut self.popup, popup) {
            shell.remove(old.wl_surface());
        }
    }

    /// Call this when Smithay has sent the popup the text cursor's rectangle. That one is relative to the window.
    pub fn resend_rectangle(&mut self) {
        self.sent = None;
    }

    /// Puts the popup under the text cursor, or above it if there is no room.
    pub fn place_popup(&mut self, surfaces: &Surfaces, shell: &mut Shell<WlSurface>) {
        let Some(popup) = &self.popup else { return };
        let Some((position, cursor)) = place(popup, surfaces, shell).filter(|_| popup.alive()) else {
            return shell.remove(popup.wl_surface());
        };
        shell.place_unmanaged(SurfaceTree::new(popup.wl_surface().clone(), position, "input method".into()));
        let cursor = Rectangle::new(cursor.loc - position, cursor.size);
        if self.sent.replace(cursor) != Some(cursor) {
            popup.surface_role.text_input_rectangle(cursor.loc.x, cursor.loc.y, cursor.size.w, cursor.size.h);
        }
    }
}

/// The popup's position and the text cursor's rectangle, on the desktop. `None` if either surface is not shown.
fn place(
    popup: &PopupSurface,
    surfaces: &Surfaces,
    shell: &Shell<WlSurface>,
) -> Option<(Point<i32, Logical>, Rectangle<i32, Logical>)> {
    let size = surfaces.get(popup.wl_surface())?.size()?;
    let parent = &popup.get_parent()?.surface;
    let mut cursor = popup.text_input_rectangle();
    cursor.loc += shell.trees().iter().find(|tree| tree.root == *parent)?.position;
    let monitors = shell.monitors();
    let room = monitors.at(monitors.clamp(cursor.loc.to_f64())?)?.usable;
    let end = room.loc + room.size;
    let below = cursor.loc.y + cursor.size.h;
    let y = if size.h <= end.y - below { below } else { cursor.loc.y.saturating_sub(size.h) };
    let x = cursor.loc.x.min(end.x.saturating_sub(size.w));
    Some((Point::from((x.max(room.loc.x), y.max(room.loc.y))), cursor))
}
