//! The backend for real hardware: atomic KMS, with buffers from GBM.
//!
//! It only translates between the `Backend` trait and ioctls. `display::commit` decides what to commit, and when.

mod buffers;
pub(crate) mod card;
pub(super) mod discover;
mod events;
pub(super) mod object;
mod pipeline;
pub(crate) mod replies;
mod request;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use drm::{ClientCapability, Device as _};
use foldhash::HashMap;

use self::buffers::Buffers;
use self::card::Card;
use self::discover::Objects;
use self::events::Uevents;
use self::request::{PropertyCache, Request};
use crate::display::backend::{
    Backend, BackendEvent, Commit, CommitKind, Connector, Framebuffer, Hardware, PlaneSettings,
};
use crate::display::clock::Vblank;
use crate::display::error::{Errno, Error, Result};
use crate::display::pixels::{Buffer, Extent, Format, Modifier, Usage};

/// Takes over an open card, or a DRM lease.
pub(crate) fn open(fd: OwnedFd) -> Result<(Box<dyn Backend>, Hardware)> {
    let card = Card::new(fd);
    let driver = card.get_driver().map_err(|_| Error::InitializationFailed("this is not a DRM device".to_owned()))?;
    let driver = driver.name().to_string_lossy().into_owned();
    let advice = if driver == "nouveau" { "; boot with nouveau.atomic=1" } else { "" };
    card.set_client_capability(ClientCapability::Atomic, true)
        .map_err(|_| Error::InitializationFailed(format!("this {driver} device has no atomic mode setting{advice}")))?;
    // The drivers of virtual machines hide their cursor plane unless this capability is set. Other drivers refuse it.
    let _ = card.set_client_capability(ClientCapability::CursorPlaneHotspot, true);

    let read = || {
        let objects = Objects::read(&card)?;
        io::Result::Ok((discover::hardware(&card, &driver, &objects)?, objects))
    };
    let (hardware, objects) = read().map_err(Error::system(format_args!("read the planes of {driver}")))?;
    let uevents = Uevents::new(card.as_fd()).inspect_err(|error| tracing::warn!("no hotplug events: {error}")).ok();
    let cache = request::crtc_links(&objects);
    let backend = Kms {
        buffers: Buffers::new(card.clone()),
        usual_signals: request::usual_signals(&objects),
        card,
        objects,
        cache,
        configured: HashMap::default(),
        uevents,
        uses_pipelines: false,
        may_be_stale: false,
        is_gone: false,
    };
    Ok((Box::new(backend), hardware))
}

/// All that decides a plane's properties, other than its framebuffer, fence and damage.
type PlaneConfig = (usize, PlaneSettings, Format);

struct Kms {
    card: Card,
    objects: Objects,
    cache: PropertyCache,
    /// The planes of each CRTC's last commit, by the CRTC's index, as far as `cache` holds them.
    configured: HashMap<usize, Vec<PlaneConfig>>,
    usual_signals: PropertyCache,
    /// The client capability for colour pipelines is on.
    uses_pipelines: bool,
    /// Another program may have been DRM master since `cache` was filled.
    may_be_stale: bool,
    is_gone: bool,
    buffers: Buffers,
    uevents: Option<Uevents>,
}

impl Kms {
    fn reload_state(&mut self) -> io::Result<()> {
        self.objects = self.read_objects()?;
        self.cache = request::crtc_links(&self.objects);
        self.configured.clear();
        self.may_be_stale = false;
        Ok(())
    }

    fn read_objects(&mut self) -> io::Result<Objects> {
        self.use_pipelines(false)?;
        Objects::read(&self.card)
    }

    fn use_pipelines(&mut self, is_used: bool) -> io::Result<()> {
        if self.uses_pipelines != is_used {
            pipeline::set_capability(&self.card, is_used)?;
            self.uses_pipelines = is_used;
        }
        Ok(())
    }

    /// Fails if the device is gone. `ENODEV` from a commit does not prove that, as some drivers refuse a configuration
    /// with it, so this asks for the driver's version.
    fn check_presence(&mut self) -> Result<()> {
        self.is_gone |= self.card.get_driver().is_err_and(|error| Errno::of(error) == Errno::ENODEV);
        if self.is_gone { Err(Error::DeviceLost) } else { Ok(()) }
    }

    /// If the previous DRM master left the connector on another CRTC, this turns that off in a commit of its own.
    /// `DRM_MODE_PAGE_FLIP_EVENT` applies to every CRTC in a commit, and the kernel refuses it for one that is inactive
    /// before and after.
    fn leave_previous_crtc(&mut self, commit: &Commit<'_>) -> io::Result<()> {
        let is_real_modeset = commit.allow_modeset && matches!(commit.kind, CommitKind::Flip { .. });
        if !is_real_modeset {
            return Ok(());
        }
        let Some(crtc) = request::previous_crtc(&self.objects, &self.cache, commit) else { return Ok(()) };
        self.try_commit(&Commit { kind: CommitKind::Test, ..*commit })?;
        self.try_commit(&Commit { crtc, timings: None, planes: &[], kind: CommitKind::Blocking, ..*commit }).map(drop)
    }

    fn try_commit(&mut self, commit: &Commit<'_>) -> io::Result<Option<OwnedFd>> {
        if self.may_be_stale {
            self.reload_state()?;
        }
        self.leave_previous_crtc(commit)?;
        self.use_pipelines(commit.planes.iter().any(|plane| plane.settings.color_conversion.is_some()))?;
        let configs = || commit.planes.iter().map(|state| (state.plane, state.settings, state.format()));
        let has_same_planes = !commit.allow_modeset
            && self.configured.get(&commit.crtc).is_some_and(|last| last.iter().copied().eq(configs()));
        let mut request = Request::new(&self.card, &self.objects, &self.cache);
        request.add_commit(commit, has_same_planes, &self.usual_signals)?;
        let mut out_fence: i32 = -1;
        let (mut flags, serial) = match commit.kind {
            CommitKind::Test => (drm_ffi::DRM_MODE_ATOMIC_TEST_ONLY, 0),
            CommitKind::Blocking => (0, 0),
            CommitKind::Flip { serial, is_async, out_fence: wants_fence } => {
                if wants_fence {
                    request.force(&self.objects.crtcs[commit.crtc], "OUT_FENCE_PTR", (&raw mut out_fence) as u64);
                }
                let tearing = if is_async { drm_ffi::DRM_MODE_PAGE_FLIP_ASYNC } else { 0 };
                (drm_ffi::DRM_MODE_ATOMIC_NONBLOCK | drm_ffi::DRM_MODE_PAGE_FLIP_EVENT | tearing, serial)
            }
        };
        if commit.allow_modeset {
            // The driver may add other CRTCs to a modeset. A non-blocking one fails with EBUSY if any of them has a
            // page flip pending.
            flags = flags & !drm_ffi::DRM_MODE_ATOMIC_NONBLOCK | drm_ffi::DRM_MODE_ATOMIC_ALLOW_MODESET;
        }
        let Request { values, blobs: _blobs, .. } = request;
        self.card.atomic(&values, flags, serial)?;
        if commit.kind != CommitKind::Test {
            self.cache.extend(values.into_iter().map(|(object, property, value)| ((object, property), value)));
            if commit.allow_modeset {
                // It may have turned another CRTC off.
                self.configured.clear();
            }
            if !has_same_planes {
                self.configured.insert(commit.crtc, configs().collect());
            }
        }
        // SAFETY: The kernel wrote a new descriptor there, or left the -1.
        Ok((out_fence >= 0).then(|| unsafe { OwnedFd::from_raw_fd(out_fence) }))
    }
}

impl Drop for Kms {
    fn drop(&mut self) {
        let mut request = Request::new(&self.card, &self.objects, &self.cache);
        if request.restore_signals(&self.usual_signals).is_ok() && !request.values.is_empty() {
            // This fails if we are not DRM master, and then the connectors are not ours to change.
            let _ = self.card.atomic(&request.values, drm_ffi::DRM_MODE_ATOMIC_ALLOW_MODESET, 0);
        }
    }
}

impl Backend for Kms {
    fn connectors(&mut self) -> Result<Vec<Connector>> {
        let mut read = || {
            let connectors = discover::connectors(&self.card)?;
            // Reread the connectors' properties. The kernel refuses a commit that names a removed connector.
            let now = self.read_objects()?.connectors;
            for gone in self.objects.connectors.iter().filter(|old| now.iter().all(|new| new.id != old.id)) {
                self.cache.retain(|&(object, _), _| object != gone.id);
            }
            self.objects.connectors = now;
            io::Result::Ok(connectors)
        };
        read().or_else(|error| self.check_presence().and(Err(Error::system("read the connectors")(error))))
    }

    fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], usage: Usage) -> Result<Buffer> {
        self.buffers.allocate(extent, format, modifiers, usage)
    }

    fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer> {
        self.buffers.import(buffer)
    }

    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        self.try_commit(commit).map_err(Errno::of).inspect_err(|&errno| {
            self.may_be_stale |= errno == Errno::EACCES;
            if errno == Errno::ENODEV {
                let _ = self.check_presence();
            }
        })
    }

    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()> {
        self.buffers.free_unused();
        let read = events::read(self.card.as_fd(), self.uevents.as_ref(), events).map_err(Errno::of);
        self.is_gone |= read == Err(Errno::ENODEV);
        if self.is_gone {
            return Err(Error::DeviceLost);
        }
        read.map_err(Error::system("read the display device's events"))
    }

    fn last_vblank(&mut self, crtc: usize) -> Option<Vblank> {
        self.card.last_vblank(self.objects.crtcs.get(crtc)?.id).ok().filter(|vblank| !vblank.time.is_zero())
    }

    fn request_vblank(&mut self, crtc: usize) -> bool {
        self.objects.crtcs.get(crtc).is_some_and(|object| self.card.request_vblank(object.id, crtc as u64).is_ok())
    }

    fn become_master(&mut self) -> Result<()> {
        self.may_be_stale = true;
        if !card::is_master(self.card.as_fd()) && self.card.acquire_master_lock().is_err() {
            return Err(Error::NotMaster);
        }
        self.reload_state().map_err(Error::system("read the state of the display device"))
    }

    fn deadline(&self) -> Option<Duration> {
        self.is_gone.then_some(Duration::ZERO)
    }

    fn event_fds(&self) -> Vec<BorrowedFd<'_>> {
        [self.card.as_fd()].into_iter().chain(self.uevents.as_ref().map(|uevents| uevents.socket.as_fd())).collect()
    }
}
