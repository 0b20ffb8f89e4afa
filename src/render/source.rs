//! Sources: the buffers that a renderer draws from.

use std::any::Any;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::display::{Buffer, Errno, Error, Modifier};

pub struct Source {
    pub buffer: Buffer,
    /// What a renderer keeps for it, such as its import into Vulkan.
    pub(super) renderer_state: Mutex<Option<Box<dyn Any + Send>>>,
    error: OnceLock<SourceError>,
    is_display_only: AtomicBool,
}

/// Why a source cannot be shown.
#[derive(Clone, Copy)]
pub enum SourceError {
    /// Its client has truncated it, or it was never readable.
    Unreadable,
    NoMemory,
}

impl Source {
    pub fn new(buffer: Buffer) -> Self {
        Self {
            buffer,
            renderer_state: Mutex::default(),
            error: OnceLock::new(),
            is_display_only: AtomicBool::new(false),
        }
    }

    /// Whether only a plane can show it. The renderer draws a flat placeholder instead.
    pub fn is_display_only(&self) -> bool {
        self.is_display_only.load(Ordering::Relaxed)
    }

    pub fn mark_display_only(&self) {
        self.is_display_only.store(true, Ordering::Relaxed);
    }

    pub fn error(&self) -> Option<SourceError> {
        self.error.get().copied()
    }

    /// Whether the CPU can read it. This only maps it, because a read of a dma-buf would wait for the client's
    /// rendering.
    pub fn is_mappable(&self) -> bool {
        self.buffer.modifier() == Modifier::LINEAR && (!self.buffer.is_dma_buf() || self.buffer.host_pages(0).is_some())
    }

    pub fn set_error(&self, error: SourceError) {
        self.error.get_or_init(|| error);
    }

    /// Records that the CPU has failed to read it.
    pub fn set_read_error(&self, error: &Error) {
        let is_out_of_memory = matches!(error, Error::System(_, Errno::ENOMEM));
        self.set_error(if is_out_of_memory { SourceError::NoMemory } else { SourceError::Unreadable });
    }
}
