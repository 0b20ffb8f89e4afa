//! `wp_linux_drm_syncobj_v1`.

use std::os::fd::AsFd as _;
use std::sync::Arc;

use smithay::reexports::wayland_protocols::wp::linux_drm_syncobj::v1::server::{
    wp_linux_drm_syncobj_manager_v1 as manager, wp_linux_drm_syncobj_surface_v1 as synced,
    wp_linux_drm_syncobj_timeline_v1::WpLinuxDrmSyncobjTimelineV1 as TimelineResource,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, Weak};

use self::manager::WpLinuxDrmSyncobjManagerV1 as Manager;
use self::synced::{Error, Request, WpLinuxDrmSyncobjSurfaceV1 as SyncobjSurface};
use super::macros::{Init, global, requests, surface_of};
use crate::server::state::Compositor;
use crate::wayland::syncobj::{PendingPoints, SyncPoint, SyncobjDevice, Timeline};

/// Creates the global if the DRM device with this `dev_t` supports syncobj eventfds. Returns whether it did.
pub(super) fn create_global(handle: &DisplayHandle, device: Option<u64>) -> bool {
    device.and_then(SyncobjDevice::open).map(|node| handle.create_global::<Compositor, Manager, _>(1, node)).is_some()
}

global!(Manager, Arc<SyncobjDevice>, |_, _| (), |_| true);
requests!(Manager: Arc<SyncobjDevice> => create);
requests!(SyncobjSurface: Weak<WlSurface> => set_point);
requests!(TimelineResource: Arc<Timeline>);

fn create(
    state: &mut Compositor,
    manager: &Manager,
    request: manager::Request,
    node: &Arc<SyncobjDevice>,
    init: &mut Init<'_>,
) {
    match request {
        manager::Request::GetSurface { id, surface } => {
            let resource = init.init(id, surface.downgrade());
            if state.surfaces.get_mut(&surface).is_some_and(|own| own.sync_points.resource.replace(resource).is_some())
            {
                manager.post_error(manager::Error::SurfaceExists, "the surface has explicit sync already");
            }
        }
        manager::Request::ImportTimeline { id, fd } => match node.import_timeline(fd.as_fd()) {
            Ok(timeline) => _ = init.init(id, Arc::new(timeline)),
            Err(error) => manager.post_error(manager::Error::InvalidTimeline, format!("not a timeline: {error}")),
        },
        _ => {}
    }
}

fn set_point(
    state: &mut Compositor,
    resource: &SyncobjSurface,
    request: Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    let point = |timeline: &TimelineResource, high: u32, low: u32| {
        Some(SyncPoint(timeline.data::<Arc<Timeline>>()?.clone(), u64::from(high) << 32 | u64::from(low)))
    };
    let change = |own: &mut PendingPoints| match &request {
        Request::SetAcquirePoint { timeline, point_hi, point_lo } => {
            own.acquire = point(timeline, *point_hi, *point_lo)
        }
        Request::SetReleasePoint { timeline, point_hi, point_lo } => {
            own.release = point(timeline, *point_hi, *point_lo)
        }
        _ => *own = PendingPoints::default(),
    };
    match surface_of(state, surface) {
        Some(own) => change(&mut own.sync_points),
        None if matches!(request, Request::Destroy) => {}
        None => resource.post_error(Error::NoSurface, "the surface is gone"),
    }
}
