//! What is on the desktop, in which order, and who has the keyboard.
//!
//! A request only changes what the shell remembers. [`Compositor::rearrange`] then derives every size, state and
//! the focus from that, so no order of requests can leave them at odds. From the bottom up there are:
//!
//! 1. background and bottom panels, which the layer shell's clients make;
//! 2. windows, by their rule's stacking and then by when they were raised, each under its popups;
//! 3. top and overlay panels, and then all panels' popups.
//!
//! A fullscreen window hides what is beneath it on its screen. While the session is locked there is only the lock.

mod drag;
mod lock;
mod panel;
mod popup;
mod stack;
mod window;
mod windows;

use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::ClientId;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::utils::SERIAL_COUNTER;
use smithay::wayland::compositor::get_parent;

pub use self::drag::{Edges, Hand};
pub use self::window::Window;
use crate::server::Compositor;

/// For how many windows, panels and popups one batch of requests may have the shell rearranged, in all.
const ALLOWANCE: usize = 512;

#[derive(Default)]
pub struct Shell {
    /// The one that was raised last comes last.
    windows: Vec<Window>,
    panels: Vec<panel::Panel>,
    /// Parents come before their children.
    popups: Vec<popup::Popup>,
    lock: Option<lock::Lock>,
    drag: Option<drag::Drag>,
    /// The window or panel that was last given the keyboard.
    chosen: Option<WlSurface>,
    /// What is left of [`ALLOWANCE`], during a batch.
    allowance: Option<usize>,
    /// It is to be rearranged after this batch.
    is_behind: bool,
}

impl Shell {
    /// The window, panel or lock surface that `surface` is a part of.
    pub fn root_of(&self, surface: &WlSurface) -> WlSurface {
        let parent = |surface: &WlSurface| get_parent(surface).or_else(|| self.popup(surface)?.parent());
        // Subsurfaces and popups each have a limit on depth, but one may be made the other's parent.
        std::iter::successors(Some(surface.clone()), parent).take(256).last().unwrap_or_else(|| surface.clone())
    }

    /// The window, panel or lock surface that the user is working in.
    pub fn active(&self) -> Option<&WlSurface> {
        if let Some(lock) = &self.lock {
            return lock.focus(self.chosen.as_ref());
        }
        let insistent =
            self.panels.iter().filter(|panel| panel.insists_on_keyboard()).max_by_key(|panel| panel.height());
        let mut windows = self.windows.iter().filter(|window| window.is_mapped).map(Window::surface);
        let panels = self.panels.iter().filter(|panel| panel.takes_keyboard()).map(panel::Panel::surface);
        let chosen = windows.clone().chain(panels).find(|&surface| Some(surface) == self.chosen.as_ref());
        insistent.map(panel::Panel::surface).or(chosen).or(windows.next_back())
    }

    fn population(&self) -> usize {
        self.windows.len() + self.panels.len() + self.popups.len()
    }

    fn window(&self, surface: &WlSurface) -> Option<&Window> {
        self.windows.iter().find(|window| window.surface() == surface)
    }

    fn window_mut(&mut self, surface: &WlSurface) -> Option<&mut Window> {
        self.windows.iter_mut().find(|window| window.surface() == surface)
    }
}

impl Compositor {
    /// Whether the user is working with this client.
    pub fn is_in_use(&self, client: &ClientId) -> bool {
        let active = self.shell.active().and_then(|surface| Some(surface.client()?.id()));
        [&active, &self.input.last_pressed].iter().any(|own| own.as_ref() == Some(client))
    }

    /// Gives the keyboard to whatever `surface` is a part of, if that takes it, and raises it if it is a window.
    pub fn activate(&mut self, surface: &WlSurface) {
        let shell = &mut self.shell;
        let root = shell.root_of(surface);
        if shell.is_locked() || shell.panel(&root).is_some_and(panel::Panel::takes_keyboard) {
            shell.chosen = Some(root);
        } else if shell.window(&root).is_some_and(|window| window.is_mapped) {
            shell.dismiss_menus(|owner| *owner != root);
            shell.chosen = Some(shell.raise(&root));
        }
        self.rearrange();
    }

    /// Brings sizes, states and the keyboard's focus in line with the stack, the screens and the config.
    pub fn rearrange(&mut self) {
        if self.shell.allowance == Some(0) {
            self.shell.is_behind = true;
            return;
        }
        self.shell.allowance = self.shell.allowance.map(|left| left.saturating_sub(self.shell.population()));
        self.shell.arrange_panels(&mut self.wayland);
        self.shell.lock.iter_mut().for_each(|lock| lock.arrange(&self.wayland));
        let active = self.shell.active().cloned();
        for window in &mut self.shell.windows {
            window.follow(&self.config);
            window.configure(Some(window.surface()) == active.as_ref(), false, &self.wayland);
        }
        self.shell.arrange_popups(&self.wayland);
        let focus = self.shell.menu().filter(|_| !self.shell.is_locked()).cloned().or(active);
        self.input.keyboard.clone().set_focus(self, focus, SERIAL_COUNTER.next_serial());
        self.damage();
    }

    /// Configures, maps or unmaps the surface that has just committed, if it has a role here.
    pub fn shell_commit(&mut self, surface: &WlSurface) {
        let has_buffer = self.wayland.surfaces.get(surface).is_some_and(|state| state.size().is_some());
        if self.shell.window(surface).is_some() {
            self.window_commit(surface, has_buffer);
        } else if self.shell.popup(surface).is_some() {
            self.popup_commit(surface, has_buffer);
        } else if self.shell.panel(surface).is_some() {
            self.panel_commit(surface, has_buffer);
        }
    }

    /// Forgets the role of a surface, if it has one here.
    pub fn forget(&mut self, surface: &WlSurface) {
        let shell = &mut self.shell;
        let before = shell.population();
        shell.dismiss_popups_of(surface);
        shell.windows.retain(|window| window.surface() != surface);
        shell.panels.retain(|panel| panel.surface() != surface);
        shell.popups.retain(|popup| popup.surface() != surface);
        if shell.population() != before || shell.is_locked() {
            shell.is_behind = true;
            // Now, while the surface may still be there to be told that the pointer has left it. But a client that is
            // being taken apart must be told nothing.
            if surface.client().is_some() && shell.allowance != Some(0) {
                self.catch_up();
            }
        }
    }

    /// Runs a batch of requests. Each has its effect at once, unless a crowd makes that so dear that they must share
    /// one rearrangement at the end.
    pub fn in_one_batch<T>(&mut self, dispatch: impl FnOnce(&mut Self) -> T) -> T {
        self.shell.allowance = Some(ALLOWANCE);
        let result = dispatch(self);
        self.shell.allowance = None;
        self.catch_up();
        result
    }

    fn catch_up(&mut self) {
        if std::mem::take(&mut self.shell.is_behind) {
            self.rearrange();
            self.follow_scene();
        }
    }
}
