//! Selections that are set by a client without the keyboard focus.
//!
//! The protocols allow that, but Smithay ignores it. So we offer such a source as if it were our own, and pass each
//! request for its data on.

use std::os::fd::BorrowedFd;

use foldhash::HashMap;
use smithay::reexports::wayland_protocols::wp::primary_selection::zv1::server::zwp_primary_selection_source_v1::ZwpPrimarySelectionSourceV1;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::backend::ObjectId;
use smithay::reexports::wayland_server::protocol::wl_data_source::WlDataSource;
use smithay::wayland::selection::SelectionTarget;

#[derive(Clone, PartialEq)]
pub enum Source {
    Clipboard(WlDataSource),
    Primary(ZwpPrimarySelectionSourceV1),
}

#[derive(Default)]
pub struct Selections {
    /// What each source that could become a [`Source`] has offered.
    pub mime_types: HashMap<ObjectId, Vec<String>>,
    /// The sources that we offer now, by `SelectionTarget`.
    offered: [Option<Source>; 2],
}

impl Source {
    pub fn id(&self) -> ObjectId {
        match self {
            Self::Clipboard(source) => source.id(),
            Self::Primary(source) => source.id(),
        }
    }

    pub fn target(&self) -> SelectionTarget {
        match self {
            Self::Clipboard(_) => SelectionTarget::Clipboard,
            Self::Primary(_) => SelectionTarget::Primary,
        }
    }

    pub fn send(&self, mime_type: String, fd: BorrowedFd<'_>) {
        match self {
            Self::Clipboard(source) => source.send(mime_type, fd),
            Self::Primary(source) => source.send(mime_type, fd),
        }
    }
}

impl Selections {
    /// Call this for every new selection, with its source if we offer that. It cancels the one that we offered before.
    pub fn replace(&mut self, target: SelectionTarget, source: Option<Source>) {
        let old = std::mem::replace(&mut self.offered[target as usize], source.clone());
        match old.filter(|old| Some(old) != source.as_ref()) {
            Some(Source::Clipboard(old)) => old.cancelled(),
            Some(Source::Primary(old)) => old.cancelled(),
            None => {}
        }
    }

    /// Forgets a destroyed source. Returns the selection that it was, if any.
    pub fn remove(&mut self, id: &ObjectId) -> Option<SelectionTarget> {
        self.mime_types.remove(id);
        self.offered.iter_mut().find_map(|own| own.take_if(|source| source.id() == *id)).map(|source| source.target())
    }
}
