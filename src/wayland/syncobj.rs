//! Explicit sync with DRM syncobj timelines: acquire points that we wait for, and release points that we signal.
//!
//! Smithay's `wp_linux_drm_syncobj_v1` is not used, as it never frees a timeline's handle.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use drm::control::{Device as _, syncobj};
use rustix::event::EventfdFlags;
use smithay::backend::drm::{DrmNode, NodeType};
use smithay::reexports::wayland_protocols::wp::linux_drm_syncobj::v1::server::wp_linux_drm_syncobj_surface_v1::{
    Error, WpLinuxDrmSyncobjSurfaceV1 as SyncobjSurface,
};
use smithay::reexports::wayland_server::Resource as _;

pub struct SyncobjDevice(File);

pub struct Timeline {
    node: Arc<SyncobjDevice>,
    handle: syncobj::Handle,
}

#[derive(Clone)]
pub struct SyncPoint(pub Arc<Timeline>, pub u64);

/// A release point. It is signalled on drop, so that even a discarded commit does not leave its client waiting.
pub(super) struct ReleasePoint(SyncPoint);

/// The acquire and release points that have been set since a surface's last commit.
#[derive(Default)]
pub struct PendingPoints {
    pub resource: Option<SyncobjSurface>,
    pub acquire: Option<SyncPoint>,
    pub release: Option<SyncPoint>,
}

impl AsFd for SyncobjDevice {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for SyncobjDevice {}
impl drm::control::Device for SyncobjDevice {}

impl Drop for Timeline {
    fn drop(&mut self) {
        let _ = self.node.destroy_syncobj(self.handle);
    }
}

impl SyncPoint {
    /// A descriptor that is readable once the point has signalled.
    pub(super) fn eventfd(&self) -> io::Result<OwnedFd> {
        let fd = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        self.0.node.syncobj_eventfd(self.0.handle, self.1, fd.as_fd(), false).map(|()| fd)
    }
}

impl Drop for ReleasePoint {
    fn drop(&mut self) {
        let SyncPoint(timeline, point) = &self.0;
        if let Err(error) = timeline.node.syncobj_timeline_signal(&[timeline.handle], &[*point]) {
            tracing::warn!("cannot signal a release point: {error}");
        }
    }
}

impl SyncobjDevice {
    /// Opens the render node of the DRM device with this number, if its timelines can be waited for without blocking.
    pub fn open(number: u64) -> Option<Arc<Self>> {
        let path = DrmNode::from_dev_id(number).ok()?.dev_path_with_type(NodeType::Render)?;
        let node = Arc::new(Self(File::options().read(true).write(true).open(path).ok()?));
        let timeline = Timeline { handle: node.create_syncobj(false).ok()?, node: node.clone() };
        SyncPoint(Arc::new(timeline), 1).eventfd().ok()?;
        Some(node)
    }

    pub fn import_timeline(self: &Arc<Self>, fd: BorrowedFd<'_>) -> io::Result<Timeline> {
        Ok(Timeline { handle: self.fd_to_syncobj(fd, false)?, node: self.clone() })
    }
}

impl PendingPoints {
    /// Validates and takes a commit's acquire and release points. `is_dma_buf` is `None` if it attaches no buffer.
    pub(super) fn commit(&mut self, is_dma_buf: Option<bool>) -> Option<(SyncPoint, ReleasePoint)> {
        let resource = self.resource.as_ref()?;
        let (error, cause) = match (is_dma_buf, self.acquire.take(), self.release.take()) {
            (None, None, None) => return None,
            (None, ..) => (Error::NoBuffer, "there are points but no buffer"),
            (Some(false), ..) => (Error::UnsupportedBuffer, "explicit sync needs a dma-buf"),
            (_, None, _) => (Error::NoAcquirePoint, "the buffer has no acquire point"),
            (_, _, None) => (Error::NoReleasePoint, "the buffer has no release point"),
            (_, Some(acquire), Some(release)) if Arc::ptr_eq(&acquire.0, &release.0) && release.1 <= acquire.1 => {
                (Error::ConflictingPoints, "the release point does not come after the acquire point")
            }
            (_, Some(acquire), Some(release)) => return Some((acquire, ReleasePoint(release))),
        };
        resource.post_error(error, cause);
        None
    }
}
