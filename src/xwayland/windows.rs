//! The compositor's side of X11 windows: it puts their surfaces in the shell, and sends the shell's decisions back.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::sync::mpsc::Sender;

use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource as _};
use smithay::utils::Rectangle;
use x11rb::protocol::xproto::Window;

use super::messages::{Command, Placement, Properties, Report};
use crate::display::Display;
use crate::shell::{Shell, SurfaceTree, WindowCommit, layer_name};
use crate::wayland::Surfaces;

#[derive(Default)]
pub struct X11Windows {
    /// Xwayland as a Wayland client, and the channel to its window manager.
    connection: Option<(Client, Sender<Command>)>,
    /// In the order in which they were mapped.
    entries: Vec<Entry>,
    /// What the window manager was last told.
    focus: Option<Window>,
    stack: Vec<Window>,
}

#[derive(Default)]
struct Entry {
    id: Window,
    properties: Properties,
    /// What the shell knows of them.
    applied: Option<Properties>,
    /// The id of a surface that Xwayland has announced, and that we have yet to see.
    surface_id: Option<u32>,
    surface: Option<WlSurface>,
    /// The parent that the shell knows of.
    parent: Option<WlSurface>,
    committed: Option<WindowCommit>,
    placement: Option<Placement>,
    owes_pong: Rc<Cell<bool>>,
}

/// A mapped window, for the supervisor to watch.
pub struct X11Window {
    id: Window,
    commands: Sender<Command>,
    owes_pong: Weak<Cell<bool>>,
}

impl X11Window {
    pub fn is_alive(&self) -> bool {
        self.owes_pong.strong_count() > 0
    }

    /// Sends a ping, unless the last one is unanswered. Returns whether it did.
    pub fn ping(&self) -> bool {
        self.owes_pong.upgrade().is_some_and(|owes| !owes.replace(true))
            && self.commands.send(Command::Ping(self.id)).is_ok()
    }
}

impl PartialEq for X11Window {
    fn eq(&self, other: &Self) -> bool {
        self.owes_pong.ptr_eq(&other.owes_pong)
    }
}

impl X11Windows {
    pub fn connect(&mut self, client: Client, commands: Sender<Command>) {
        self.connection = Some((client, commands));
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    /// Ends Xwayland.
    pub fn stop(&self) {
        self.send(Command::Stop);
    }

    /// Call this when Xwayland has ended.
    pub fn disconnect(&mut self, shell: &mut Shell<WlSurface>) {
        for mut entry in std::mem::take(self).entries {
            entry.detach(shell);
        }
    }

    /// Takes note of a report. Returns a new managed window, with the id of its process.
    pub fn handle(&mut self, report: Report, shell: &mut Shell<WlSurface>) -> Option<(i32, X11Window)> {
        match report {
            Report::Window(id, properties) if self.entry(id).is_none() => {
                let owes_pong = Rc::default();
                let window = X11Window {
                    id,
                    commands: self.connection.as_ref()?.1.clone(),
                    owes_pong: Rc::downgrade(&owes_pong),
                };
                let opened = properties.position.is_none().then_some((properties.pid, window));
                self.entries.push(Entry { id, properties, owes_pong, ..Entry::default() });
                return opened;
            }
            Report::Window(id, properties) => self.entry(id)?.properties = properties,
            Report::Surface(id, surface_id) => {
                let entry = self.entry(id)?;
                entry.detach(shell);
                entry.surface_id = Some(surface_id);
            }
            Report::Unmapped(id) => {
                self.entries.extract_if(.., |entry| entry.id == id).next()?.detach(shell);
                // X11 drops the focus with the window, even if that is mapped again at once.
                self.focus.take_if(|focus| *focus == id);
            }
            Report::Pong(id) => self.entry(id)?.owes_pong.set(false),
            Report::Started | Report::Ended => {}
        }
        None
    }

    pub fn close(&self, surface: &WlSurface) {
        if let Some(id) = self.id_of(surface) {
            self.send(Command::Close(id));
        }
    }

    /// Tells the shell what has changed. New windows open on `display`. Returns whether there are any windows.
    pub fn update_shell(
        &mut self,
        shell: &mut Shell<WlSurface>,
        surfaces: &Surfaces,
        display: Option<Display>,
        handle: &DisplayHandle,
    ) -> bool {
        let Some(client) = self.connection.as_ref().map(|(client, _)| client.clone()) else { return false };
        for index in 0..self.entries.len() {
            let entry = &self.entries[index];
            // If this window's messages are late, its surface's id may be another window's by now.
            let announced = entry.surface_id.and_then(|id| client.object_from_protocol_id(handle, id).ok());
            let new = announced.filter(|surface| self.id_of(surface).is_none());
            let entry = &mut self.entries[index];
            if entry.surface.as_ref().is_some_and(|surface| !surface.is_alive()) {
                entry.detach(shell);
            }
            if let Some(surface) = new {
                if entry.properties.position.is_none() {
                    shell.add_window(&surface, display);
                }
                entry.surface = Some(surface);
                entry.surface_id = None;
            }
            self.update_parent(index, shell);
            self.entries[index].update_shell(shell, surfaces);
        }
        // A parent that was mapped after its dialog has only now got its surface.
        for index in 0..self.entries.len() {
            self.update_parent(index, shell);
        }
        !self.entries.is_empty()
    }

    /// A dialog that names no mapped window belongs to the last one that its process had opened before it.
    fn update_parent(&mut self, index: usize, shell: &mut Shell<WlSurface>) {
        let Entry { id, properties, .. } = &self.entries[index];
        let is_named = |other: &&Entry| Some(other.id) == properties.parent && other.id != *id;
        let is_sibling = |other: &&Entry| other.properties.pid == properties.pid && other.properties.position.is_none();
        let find = || self.entries.iter().find(is_named).or_else(|| self.entries[..index].iter().rfind(is_sibling));
        let is_managed_dialog = properties.is_dialog && properties.position.is_none();
        let parent = is_managed_dialog.then(find).flatten().and_then(|parent| parent.surface.clone());
        let entry = &mut self.entries[index];
        if let Some(surface) = entry.surface.as_ref().filter(|_| entry.parent != parent) {
            entry.parent.clone_from(&parent);
            shell.set_window_parent(surface, parent);
        }
    }

    /// Makes X11's places, stacking and focus those of the shell. Xwayland needs them to find the window under the
    /// pointer, and toolkits to keep their menus on screen.
    pub fn follow_shell(&mut self, shell: &Shell<WlSurface>) {
        let mut commands = Vec::new();
        for entry in &mut self.entries {
            let Some((position, state)) = entry.surface.as_ref().and_then(|surface| shell.placement_of(surface)) else {
                continue;
            };
            let placement = Placement {
                position,
                size: state.size,
                is_fullscreen: state.is_fullscreen,
                is_maximized: state.is_maximized,
            };
            if entry.placement.replace(placement) != Some(placement) {
                commands.push(Command::Place(entry.id, placement));
            }
        }
        let stack: Vec<Window> = shell.trees().iter().filter_map(|tree| self.id_of(&tree.root)).collect();
        if stack != self.stack {
            self.stack.clone_from(&stack);
            commands.push(Command::Restack(stack));
        }
        let focus = shell.keyboard_focus().and_then(|surface| self.id_of(surface));
        if std::mem::replace(&mut self.focus, focus) != focus {
            commands.push(Command::Focus(focus));
        }
        for command in commands {
            self.send(command);
        }
    }

    /// The process of the X11 window that has this surface.
    pub fn pid_of(&self, surface: &WlSurface) -> Option<i32> {
        Some(self.entries.iter().find(|entry| entry.surface.as_ref() == Some(surface))?.properties.pid)
    }

    fn entry(&mut self, id: Window) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.id == id)
    }

    fn id_of(&self, surface: &WlSurface) -> Option<Window> {
        Some(self.entries.iter().find(|entry| entry.surface.as_ref() == Some(surface))?.id)
    }

    /// If the window manager has ended, we are about to hear of it.
    fn send(&self, command: Command) {
        if let Some((_, commands)) = &self.connection {
            let _ = commands.send(command);
        }
    }
}

impl Entry {
    fn detach(&mut self, shell: &mut Shell<WlSurface>) {
        if let Some(surface) = self.surface.take() {
            shell.remove(&surface);
        }
        self.applied = None;
        self.parent = None;
        self.committed = None;
    }

    fn update_shell(&mut self, shell: &mut Shell<WlSurface>, surfaces: &Surfaces) {
        let Some(surface) = &self.surface else { return };
        let new = &self.properties;
        if self.applied.as_ref() != Some(new) {
            let old = self.applied.replace(new.clone()).unwrap_or_default();
            if let Some(position) = new.position {
                let name = format!("{} popup", layer_name(&new.class, "X11"));
                return shell.place_unmanaged(SurfaceTree::new(surface.clone(), position, name.into()));
            }
            shell.rename_window(surface, new.class.clone(), new.title.clone());
            shell.set_modal(surface, new.is_modal);
            shell.change_window(surface, |window| {
                window.is_dialog = new.is_dialog;
                // Only a change counts, or a new title would undo the user's own choice.
                if old.wants_fullscreen != new.wants_fullscreen {
                    window.wants_fullscreen = new.wants_fullscreen;
                }
                if old.wants_maximized != new.wants_maximized {
                    window.wants_maximized = new.wants_maximized;
                }
            });
        }
        // X11 has no acknowledgements: a window has the state that its manager gives it.
        let Some((_, state)) = shell.placement_of(surface) else { return };
        let size = surfaces.get(surface).and_then(|state| state.size());
        let commit = WindowCommit {
            has_buffer: size.is_some(),
            geometry: Rectangle::from_size(size.unwrap_or_default()),
            is_fullscreen: state.is_fullscreen,
            is_maximized: state.is_maximized,
            min_size: new.min_size,
            max_size: new.max_size,
            ..WindowCommit::default()
        };
        if self.committed.replace(commit) != Some(commit) {
            shell.commit_window(surface, commit);
        }
    }
}
