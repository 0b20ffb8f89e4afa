//! All windows: their stacking order, their parents, and where a new one opens.
//!
//! Opening, raising or closing a window touches only that window, its parents and their dialogs.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};
use smithay::utils::{Logical, Point};

use super::event::SurfaceId;
use super::monitors::Monitors;
use super::window::{Parent, Window, centred};
use crate::config::Config;

/// How far a new window is moved when another already has its place, and how many places are tried.
const CASCADE_STEP: i32 = 32;
const CASCADE_PLACES: i32 = 8;
/// The limit on walks along `xdg_toplevel` parents. It also keeps a cycle of parents from hanging us.
const MAX_DIALOG_DEPTH: usize = 32;

struct Entry<S> {
    window: Window,
    parent: Option<S>,
    /// These two are values of `Windows::clock`. A window that was raised later lies higher.
    raised_at: u64,
    activated_at: u64,
}

pub(super) struct Windows<S> {
    entries: HashMap<S, Entry<S>>,
    /// The mapped windows, by `Entry::raised_at`.
    stack: BTreeMap<u64, S>,
    children: HashMap<S, HashSet<S>>,
    /// How many windows have each `Window::floating_at`.
    positions: HashMap<(i32, i32), usize>,
    /// The windows that may need a configure.
    changed: HashSet<S>,
    clock: u64,
}

impl<S: SurfaceId> Windows<S> {
    pub fn new() -> Self {
        Self {
            entries: HashMap::default(),
            stack: BTreeMap::new(),
            children: HashMap::default(),
            positions: HashMap::default(),
            changed: HashSet::default(),
            clock: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, surface: &S) -> Option<&Window> {
        Some(&self.entries.get(surface)?.window)
    }

    /// The mapped windows, bottom first.
    pub fn stack(&self) -> impl DoubleEndedIterator<Item = (&S, &Window)> {
        self.stack.values().filter_map(|surface| Some((surface, self.get(surface)?)))
    }

    /// The mapped window that was activated longest ago.
    pub fn least_recent(&self) -> Option<&S> {
        self.stack.values().min_by_key(|&surface| self.entries.get(surface).map(|entry| entry.activated_at))
    }

    /// `surface` must not be a window yet, and `window` must be unmapped and have no position.
    pub fn insert(&mut self, surface: S, window: Window) {
        self.clock += 1;
        self.entries.insert(surface, Entry { window, parent: None, raised_at: self.clock, activated_at: 0 });
    }

    /// Returns whether it was a window.
    pub fn remove(&mut self, surface: &S) -> bool {
        self.set_parent(surface, None);
        self.update(surface, |window| *window = Window::default());
        self.changed.remove(surface);
        self.entries.remove(surface).is_some()
    }

    /// Every change to a window must go through this, which keeps `stack`, `positions` and `changed` up to date.
    pub fn update<T>(&mut self, surface: &S, change: impl FnOnce(&mut Window) -> T) -> Option<T> {
        let Entry { window, raised_at, .. } = self.entries.get_mut(surface)?;
        let was_mapped = window.is_mapped;
        let old_position = window.floating_at;
        let result = change(window);
        if window.is_mapped && !was_mapped {
            self.stack.insert(*raised_at, surface.clone());
        } else if was_mapped && !window.is_mapped {
            self.stack.remove(raised_at);
        }
        if window.floating_at != old_position {
            if let Some(new) = window.floating_at {
                *self.positions.entry(new.into()).or_default() += 1;
            }
            if let Some(old) = old_position
                && let Some(count @ 2..) = self.positions.remove(&old.into())
            {
                self.positions.insert(old.into(), count - 1);
            }
        }
        self.changed.insert(surface.clone());
        Some(result)
    }

    pub fn apply_config(&mut self, config: &Config) {
        let mut surfaces: Vec<S> = self.entries.keys().cloned().collect();
        // Parents lie lower than their dialogs, which follow them.
        surfaces.sort_by_key(|surface| self.entries.get(surface).map(|entry| entry.raised_at));
        for surface in &surfaces {
            self.update(surface, |window| window.apply_config(config));
            self.follow_parent(surface);
        }
    }

    pub fn mark_changed(&mut self, surface: &S) {
        self.changed.insert(surface.clone());
    }

    pub fn mark_all_changed(&mut self) {
        self.changed.extend(self.entries.keys().cloned());
    }

    /// The windows that have been updated or marked since the last call, bottom first.
    pub fn take_changed(&mut self) -> Vec<S> {
        let mut changed: Vec<S> = std::mem::take(&mut self.changed).into_iter().collect();
        changed.sort_by_key(|surface| self.entries.get(surface).map(|entry| entry.raised_at));
        changed
    }

    pub fn set_parent(&mut self, surface: &S, parent: Option<S>) {
        let Some(entry) = self.entries.get_mut(surface) else { return };
        if let Some(old) = std::mem::replace(&mut entry.parent, parent.clone())
            && let Some(siblings) = self.children.get_mut(&old)
        {
            siblings.remove(surface);
            if siblings.is_empty() {
                self.children.remove(&old);
            }
        }
        if let Some(parent) = parent {
            self.children.entry(parent).or_default().insert(surface.clone());
        }
        self.follow_parent(surface);
    }

    /// Tells a window whether it is a dialog, and where its parent lies.
    fn follow_parent(&mut self, surface: &S) {
        let parent = self.entries.get(surface).and_then(|entry| entry.parent.as_ref());
        let parent = parent.map_or(Parent::None, |parent| self.get(parent).map_or(Parent::Unframed, Window::as_parent));
        self.update(surface, |window| window.parent = parent);
    }

    /// Maps a window. A dialog opens over the middle of its parent, and any other window in the middle of its monitor.
    pub fn map(&mut self, surface: &S, monitors: &Monitors) {
        let Some(Entry { window, parent, .. }) = self.entries.get(surface) else { return };
        let parent = parent.as_ref().and_then(|parent| self.get(parent)).filter(|parent| parent.is_mapped);
        let monitor = parent.unwrap_or(window).monitor(monitors);
        let position = monitor.map(|monitor| {
            let around = parent.and_then(|parent| parent.area(monitors).intersection(monitor.usable));
            let middle = centred(window.committed.geometry.size, around.unwrap_or(monitor.usable)) - monitor.area().loc;
            if parent.is_some() { middle } else { self.cascade(middle) }
        });
        let display = parent.and(monitor).map(|monitor| monitor.display());
        self.update(surface, |window| {
            window.is_mapped = true;
            window.display = display.or(window.display);
            window.floating_at = window.floating_at.or(position.filter(|_| window.floats()));
        });
    }

    /// The first place that no window has, on a diagonal from `start`.
    fn cascade(&self, start: Point<i32, Logical>) -> Point<i32, Logical> {
        let mut places =
            (0..CASCADE_PLACES).map(|step| start + Point::from((step * CASCADE_STEP, step * CASCADE_STEP)));
        places.find(|&place| !self.positions.contains_key(&place.into())).unwrap_or(start)
    }

    /// Raises a window with its parents beneath it and its dialogs above. Returns the window that should have the
    /// keyboard, which is a modal dialog if there is one.
    pub fn raise(&mut self, surface: &S) -> S {
        let is_own = |member: &S| self.ancestry(member).any(|ancestor| ancestor == surface);
        let mut family = self.descendants(self.ancestry(surface).last().unwrap_or(surface));
        family.sort_by_cached_key(|member| {
            (is_own(member), self.ancestry(member).count(), self.entries.get(member).map(|entry| entry.raised_at))
        });
        let is_modal = |member: &S| self.get(member).is_some_and(|window| window.is_mapped && window.is_modal);
        let focus = family.iter().rfind(|member| is_own(member) && is_modal(member)).unwrap_or(surface).clone();

        for member in family {
            let Some(entry) = self.entries.get_mut(&member) else { continue };
            self.clock += 1;
            if let Some(member) = self.stack.remove(&std::mem::replace(&mut entry.raised_at, self.clock)) {
                self.stack.insert(self.clock, member);
            }
        }
        for activated in [surface, &focus] {
            if let Some(entry) = self.entries.get_mut(activated) {
                entry.activated_at = self.clock;
            }
        }
        focus
    }

    /// A window, its parent, and so on.
    fn ancestry<'a>(&'a self, surface: &'a S) -> impl Iterator<Item = &'a S> {
        std::iter::successors(Some(surface), |&child| self.entries.get(child)?.parent.as_ref()).take(MAX_DIALOG_DEPTH)
    }

    /// A window, its dialogs, theirs and so on, each once.
    fn descendants(&self, root: &S) -> Vec<S> {
        let mut found = Vec::new();
        let mut generation = vec![root];
        for _ in 0..MAX_DIALOG_DEPTH {
            found.extend(generation.iter().copied().cloned());
            let children = generation.iter().filter_map(|&parent| self.children.get(parent)).flatten();
            generation = children.filter(|&child| child != root).collect();
        }
        found
    }
}
