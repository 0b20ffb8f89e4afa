//! Keeps a picture on screen until a program has drawn: the boot splash, or the last picture of that program's
//! predecessor.
//!
//! A frozen picture can mislead. So each hold has its end, and a session lock ends them all.

use std::time::Duration;

use foldhash::HashMap;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Client, DisplayHandle, Resource as _};

use super::programs::{RunId, Supervisor};
use crate::display::Display;
use crate::frame::{Outputs, PaintNode};
use crate::shell::{Projection, Shell, SurfaceTree};
use crate::wayland::Surfaces;
use crate::xwayland::X11Windows;

/// A program may close its window before it ends, or may only be hiding it, as a reversing camera does. Its picture is
/// held for longer than this only if it has ended by then.
const GRACE: Duration = Duration::from_millis(500);
/// Once a successor has drawn on one output, it has this long to draw on the others.
const CATCH_UP: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Holds {
    /// The displays that still show what the previous DRM master left, each with the end of its hold.
    splashes: Vec<(Display, Duration)>,
    /// The mapped trees that have been on screen, by the layer id of their root.
    trees: HashMap<u64, KnownTree>,
    pictures: Vec<HeldPicture>,
}

struct KnownTree {
    root: WlSurface,
    /// `None` unless it is a supervised program's.
    owner: Option<(RunId, Client)>,
}

struct HeldPicture {
    display: Display,
    projection: Projection,
    run: RunId,
    client: Client,
    nodes: Vec<PaintNode>,
    /// It lies beneath the trees with these root ids, and beneath all that are newer than `newest`.
    above: Vec<u64>,
    newest: u64,
    /// When to look whether the program has ended.
    grace_end: Option<Duration>,
    end: Duration,
}

/// What [`Holds::note_trees`] needs of the compositor.
pub struct Desktop<'a> {
    pub shell: &'a Shell<WlSurface>,
    pub surfaces: &'a mut Surfaces,
    pub outputs: &'a Outputs,
    pub x11_windows: &'a X11Windows,
    pub handle: &'a DisplayHandle,
}

impl Holds {
    /// Leaves the outputs that show another program's picture alone, for at most `duration`.
    pub fn keep_splashes(&mut self, outputs: &mut Outputs, duration: Duration) {
        let end = outputs.now() + duration;
        for output in &mut outputs.list {
            if output.take_over_gently() && !duration.is_zero() {
                self.splashes.push((output.mode.display(), end));
            }
        }
    }

    pub fn has_splash(&self, display: Display) -> bool {
        self.splashes.iter().any(|&(own, _)| own == display)
    }

    pub fn is_held(&self, display: Display) -> bool {
        self.has_splash(display) || self.pictures.iter().any(|picture| picture.display == display)
    }

    pub fn has_picture_of(&self, program: u64) -> bool {
        self.pictures.iter().any(|picture| picture.run.program == program)
    }

    pub fn deadline(&self) -> Option<Duration> {
        let pictures = self.pictures.iter().map(|picture| picture.grace_end.unwrap_or(picture.end).min(picture.end));
        self.splashes.iter().map(|&(_, end)| end).chain(pictures).min()
    }

    /// Ends the holds whose time is up, and returns whether there were any.
    pub fn expire(&mut self, supervisor: &Supervisor, outputs: &Outputs, handle: &DisplayHandle) -> bool {
        let now = outputs.now();
        let before = self.splashes.len() + self.pictures.len();
        self.splashes.retain(|&(display, end)| now < end && outputs.is_showing(display));
        self.pictures.retain_mut(|picture| {
            let is_hiding = picture.grace_end.take_if(|end| *end <= now).is_some()
                && supervisor.is_running(picture.run)
                && picture.client.get_credentials(handle).is_ok();
            now < picture.end && !is_hiding && supervisor.hold_of(picture.run.program).is_some()
        });
        self.splashes.len() + self.pictures.len() < before
    }

    /// Call this before a repaint, if the trees may have changed. It holds the picture of each program whose last
    /// window has gone.
    pub fn note_trees(&mut self, trees: &[SurfaceTree<WlSurface>], supervisor: &Supervisor, desktop: Desktop<'_>) {
        if desktop.shell.is_locked() {
            *self = Self::default();
        }
        if desktop.shell.is_locked() || !supervisor.has_programs() {
            return self.trees.clear();
        }
        let Desktop { shell, surfaces, outputs, x11_windows, handle } = desktop;
        let now = outputs.now();
        for root in trees.iter().map(|tree| &tree.root) {
            let Some(id) = surfaces.get(root).map(|state| state.layer_id) else { continue };
            if self.trees.contains_key(&id) || !shell.is_mapped(root) {
                continue;
            }
            let run_of = |client: &Client| {
                supervisor.run_of(x11_windows.pid_of(root).or_else(|| Some(client.get_credentials(handle).ok()?.pid))?)
            };
            let owner = root.client().and_then(|client| Some((run_of(&client)?, client)));
            for picture in &mut self.pictures {
                if owner.as_ref().is_some_and(|(run, _)| run.program == picture.run.program) {
                    picture.end = picture.end.min(now + CATCH_UP);
                }
            }
            self.trees.insert(id, KnownTree { root: root.clone(), owner });
        }

        let gone: HashMap<u64, KnownTree> = self.trees.extract_if(|_, tree| !shell.is_mapped(&tree.root)).collect();
        for (run, client) in gone.values().filter_map(|tree| tree.owner.as_ref()) {
            let is_its = |tree: &KnownTree| tree.program() == Some(run.program);
            let is_needless = self.trees.values().any(is_its) || self.has_picture_of(run.program);
            let Some(hold) = supervisor.hold_of(run.program).filter(|_| !is_needless) else { continue };
            let is_own = |node: &&PaintNode| gone.get(&node.root_id).is_some_and(is_its);
            for output in &outputs.list {
                let display = output.mode.display();
                let shown = &output.shown.nodes;
                let nodes: Vec<PaintNode> = shown.iter().filter(is_own).cloned().collect();
                let Some(projection) = shell.monitors().projection(display).filter(|_| !nodes.is_empty()) else {
                    continue;
                };
                self.pictures.push(HeldPicture {
                    display,
                    projection,
                    run: *run,
                    client: client.clone(),
                    nodes,
                    above: shown.iter().rev().take_while(|node| !is_own(node)).map(|node| node.root_id).collect(),
                    newest: surfaces.new_layer_id(),
                    grace_end: Some(now + GRACE),
                    end: now + hold,
                });
            }
        }
    }

    /// Adds the display's held pictures to its clients' nodes. Returns false if it is to keep its splash instead.
    pub fn apply(&mut self, display: Display, projection: Projection, nodes: &mut Vec<PaintNode>) -> bool {
        self.splashes.retain(|&(own, _)| own != display || nodes.iter().all(|node| node.layer.is_cursor));
        self.pictures.retain(|picture| {
            let is_successor = |node: &PaintNode| {
                self.trees.get(&node.root_id).and_then(KnownTree::program) == Some(picture.run.program)
            };
            picture.display != display || picture.projection == projection && !nodes.iter().any(is_successor)
        });
        for picture in self.pictures.iter().filter(|picture| picture.display == display) {
            let is_above = |node: &PaintNode| {
                node.layer.is_cursor || node.root_id > picture.newest || picture.above.contains(&node.root_id)
            };
            let place = nodes.iter().position(is_above).unwrap_or(nodes.len());
            nodes.splice(place..place, picture.nodes.iter().cloned());
        }
        !self.has_splash(display)
    }
}

impl KnownTree {
    fn program(&self) -> Option<u64> {
        Some(self.owner.as_ref()?.0.program)
    }
}
