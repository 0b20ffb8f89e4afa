//! Explicit sync, `wp_linux_drm_syncobj_v1`: a client says when its buffer will be drawn, and is told when it is free.
//!
//! Smithay's own never frees a timeline's handle.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};

use drm::control::{Device as _, syncobj};
use rustix::event::{EventfdFlags, eventfd};
use smithay::backend::drm::{DrmNode, NodeType};
use smithay::reexports::wayland_protocols::wp::linux_drm_syncobj::v1::server::{
    wp_linux_drm_syncobj_manager_v1 as manager, wp_linux_drm_syncobj_surface_v1 as synced,
    wp_linux_drm_syncobj_timeline_v1::WpLinuxDrmSyncobjTimelineV1 as TimelineResource,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, Weak};
use smithay::wayland::compositor::{Cacheable, SurfaceData, with_states};

use self::manager::WpLinuxDrmSyncobjManagerV1 as Manager;
use self::synced::{Error, Request, WpLinuxDrmSyncobjSurfaceV1 as Synced};
use super::{Init, global, requests};
use crate::server::Compositor;

pub struct Node(File);

pub struct Timeline {
    node: Arc<Node>,
    handle: syncobj::Handle,
}

#[derive(Clone)]
pub(super) struct SyncPoint(Arc<Timeline>, u64);

/// A point that is signalled when this is dropped, so that no way of losing a commit leaves its client waiting.
pub(super) struct Release(SyncPoint);

/// The release point of a committed buffer.
#[derive(Default)]
pub(super) struct CommittedRelease(pub Option<Release>);

/// What a surface has been given since its last commit.
#[derive(Default)]
struct Pending {
    resource: Option<Synced>,
    acquire: Option<SyncPoint>,
    release: Option<SyncPoint>,
}

impl AsFd for Node {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Node {}
impl drm::control::Device for Node {}

impl Drop for Timeline {
    fn drop(&mut self) {
        let _ = self.node.destroy_syncobj(self.handle);
    }
}

impl SyncPoint {
    /// A descriptor that is readable once the point has signalled.
    pub fn watch(&self) -> io::Result<OwnedFd> {
        let fd = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        self.0.node.syncobj_eventfd(self.0.handle, self.1, fd.as_fd(), false).map(|()| fd)
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        let SyncPoint(timeline, point) = &self.0;
        if let Err(error) = timeline.node.syncobj_timeline_signal(&[timeline.handle], &[*point]) {
            tracing::warn!("cannot signal a release point: {error}");
        }
    }
}

impl Cacheable for CommittedRelease {
    fn commit(&mut self, _: &DisplayHandle) -> Self {
        Self(self.0.take())
    }

    fn merge_into(self, into: &mut Self, _: &DisplayHandle) {
        into.0 = self.0.or(into.0.take());
    }
}

/// Offers the protocol if the DRM device with this number has timelines that can be waited for without blocking.
pub(super) fn create_global(handle: &DisplayHandle, device: u64) -> Option<()> {
    let path = DrmNode::from_dev_id(device).ok()?.dev_path_with_type(NodeType::Render)?;
    let node = Arc::new(Node(File::options().read(true).write(true).open(path).ok()?));
    SyncPoint(Arc::new(Timeline { handle: node.create_syncobj(false).ok()?, node: node.clone() }), 1).watch().ok()?;
    handle.create_global::<Compositor, Manager, _>(1, node);
    Some(())
}

fn with_pending<T: Default>(states: &SurfaceData, change: impl FnOnce(&mut Pending) -> T) -> T {
    states
        .data_map
        .get_or_insert_threadsafe(Mutex::<Pending>::default)
        .lock()
        .map(|mut own| change(&mut own))
        .unwrap_or_default()
}

/// Checks the points of a commit, and returns the one to wait for. `is_dma_buf` is of its new buffer, if it has one.
pub(super) fn commit_points(states: &SurfaceData, is_dma_buf: Option<bool>) -> Option<SyncPoint> {
    let (resource, acquire, release) =
        with_pending(states, |own| Some((own.resource.clone()?, own.acquire.take(), own.release.take())))?;
    let (error, cause) = match (is_dma_buf, acquire, release) {
        (None, None, None) => return None,
        (None, ..) => (Error::NoBuffer, "there are points but no buffer"),
        (Some(false), ..) => (Error::UnsupportedBuffer, "explicit sync needs a dma-buf"),
        (_, None, _) => (Error::NoAcquirePoint, "the buffer has no acquire point"),
        (_, _, None) => (Error::NoReleasePoint, "the buffer has no release point"),
        (_, Some(acquire), Some(release)) if Arc::ptr_eq(&acquire.0, &release.0) && release.1 <= acquire.1 => {
            (Error::ConflictingPoints, "the release point does not come after the acquire point")
        }
        (_, Some(acquire), Some(release)) => {
            states.cached_state.get::<CommittedRelease>().pending().0 = Some(Release(release));
            return Some(acquire);
        }
    };
    resource.post_error(error, cause);
    None
}

global!(Manager, Arc<Node>, |_, _| (), |_| true);
requests!(Manager: Arc<Node> => create);
requests!(Synced: Weak<WlSurface> => set_point);
requests!(TimelineResource: Arc<Timeline>);

fn create(_: &mut Compositor, manager: &Manager, request: manager::Request, node: &Arc<Node>, init: &mut Init<'_>) {
    match request {
        manager::Request::GetSurface { id, surface } => {
            let resource = init.init(id, surface.downgrade());
            if with_states(&surface, |states| with_pending(states, |own| own.resource.replace(resource).is_some())) {
                manager.post_error(manager::Error::SurfaceExists, "the surface has explicit sync already");
            }
        }
        manager::Request::ImportTimeline { id, fd } => match node.fd_to_syncobj(fd.as_fd(), false) {
            Ok(handle) => _ = init.init(id, Arc::new(Timeline { node: node.clone(), handle })),
            Err(error) => manager.post_error(manager::Error::InvalidTimeline, format!("not a timeline: {error}")),
        },
        _ => {}
    }
}

fn set_point(_: &mut Compositor, resource: &Synced, request: Request, surface: &Weak<WlSurface>, _: &mut Init<'_>) {
    let point = |timeline: &TimelineResource, high: u32, low: u32| {
        Some(SyncPoint(timeline.data::<Arc<Timeline>>()?.clone(), u64::from(high) << 32 | u64::from(low)))
    };
    let change = |own: &mut Pending| match &request {
        Request::SetAcquirePoint { timeline, point_hi, point_lo } => {
            own.acquire = point(timeline, *point_hi, *point_lo)
        }
        Request::SetReleasePoint { timeline, point_hi, point_lo } => {
            own.release = point(timeline, *point_hi, *point_lo)
        }
        _ => *own = Pending::default(),
    };
    match surface.upgrade() {
        Ok(surface) => with_states(&surface, |states| with_pending(states, change)),
        Err(_) if matches!(request, Request::Destroy) => {}
        Err(_) => resource.post_error(Error::NoSurface, "the surface is gone"),
    }
}
