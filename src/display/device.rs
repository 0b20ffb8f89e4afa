//! The device, through which a program reaches displays, planes and presents.

use std::fmt;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::backend::kms;
use super::backend::{Backend, Hardware};
use super::clock::{Clock, Vblank};
use super::commit::controller::Controller;
use super::error::{Error, Result, Vuid};
use super::image::Image;
use super::lock;
use super::mode::{Mode, ModeParameters};
use super::pixels::{Buffer, Extent, Format, Modifier, Usage};
use super::plane::{PlaneCapabilities, PlaneProperties};
use super::poller::{Interests, Poller};
use super::present::{Event, Present, PresentId, Queued};
use super::properties::{Display, DisplayProperties, PowerState};
use super::signal::Signal;
use super::surface::{Surface, SurfaceCreateInfo};

/// A display controller. Clones are the same device, and any thread may use one.
///
/// It has no thread of its own. Queued presents are committed in [`Device::dispatch`], [`Device::wait`] and
/// [`Swapchain::acquire`](super::Swapchain::acquire); in an event loop, call `dispatch` whenever the device's
/// descriptor is readable.
#[derive(Clone)]
#[doc(alias("card", "VkPhysicalDevice"))]
pub struct Device(Arc<Shared>);

struct Shared {
    #[cfg(feature = "compositor")]
    id: u32,
    state: Mutex<(Controller, Interests)>,
    poller: Poller,
    clock: Clock,
    info: DeviceInfo,
}

/// The properties of a device that do not depend on a display or plane.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// The name of the kernel driver, or of the virtual controller's profile.
    pub driver: String,
    /// The smallest buffer that it takes.
    pub min_image_extent: Extent,
    /// The largest buffer that it takes.
    pub max_image_extent: Extent,
    /// Whether scanout is known to be coherent with the CPU's caches. If not, a buffer in ordinary shared memory may
    /// still import, but can show stale pixels.
    pub is_coherent: bool,
}

impl Device {
    /// Opens a KMS device such as `/dev/dri/card0`.
    ///
    /// Anyone who may open it can list displays and planes. Only the DRM master can test and present. The first program
    /// to open the card becomes master; where a seat manager opens it, use [`Device::from_fd`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = File::options().read(true).write(true).open(path);
        Self::from_fd(file.map_err(Error::system(format_args!("open {}", path.display())))?.into())
    }

    /// Takes over an open KMS device, or a DRM lease of some of its displays and planes.
    pub fn from_fd(fd: OwnedFd) -> Result<Self> {
        let (backend, hardware) = kms::open(fd)?;
        Self::new(backend, hardware, Clock::monotonic())
    }

    /// As `from_fd`, but it takes the driver at its word.
    #[cfg(all(test, feature = "compositor"))]
    pub(crate) fn without_quirks(fd: OwnedFd) -> Result<Self> {
        let (backend, hardware) = kms::open(fd)?;
        Self::new(backend, Hardware { quirks: &super::backend::quirks::Quirks::NONE, ..hardware }, Clock::monotonic())
    }

    /// Opens the first display that a Vulkan driver offers through its own `VK_KHR_display`.
    ///
    /// It has one opaque plane that covers the screen, and only the modes that the driver lists.
    #[cfg(feature = "vulkan")]
    pub fn open_vulkan() -> Result<Self> {
        let (backend, hardware) = super::backend::vulkan::open()?;
        Self::new(backend, hardware, Clock::monotonic())
    }

    pub(super) fn new(backend: Box<dyn Backend>, hardware: Hardware, clock: Clock) -> Result<Self> {
        let poller = Poller::new(&backend.event_fds())?;
        let info = DeviceInfo {
            driver: hardware.driver.clone(),
            min_image_extent: hardware.min_framebuffer,
            max_image_extent: hardware.max_framebuffer,
            is_coherent: hardware.is_coherent,
        };
        let controller = Controller::new(backend, hardware, clock.clone())?;
        Ok(Self(Arc::new(Shared {
            #[cfg(feature = "compositor")]
            id: controller.id,
            state: Mutex::new((controller, Interests::default())),
            poller,
            clock,
            info,
        })))
    }

    /// The driver and its limits.
    pub fn info(&self) -> &DeviceInfo {
        &self.0.info
    }

    /// Whether `display` is one of this device's.
    #[cfg(feature = "compositor")]
    pub(crate) fn has_display(&self, display: Display) -> bool {
        self.0.id == display.device
    }

    /// Whether `image` was allocated or imported by this device.
    #[cfg(feature = "compositor")]
    pub(crate) fn has_image(&self, image: &Image) -> bool {
        self.0.id == image.device()
    }

    /// The clock of its timestamps and timeouts.
    pub fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// The displays that are connected.
    pub fn displays(&self) -> Vec<DisplayProperties> {
        self.with(|controller| {
            let connected = controller.heads.iter().filter(|head| head.connector.is_connected);
            connected.map(|head| controller.display_properties(head)).collect()
        })
    }

    /// A display's built-in modes, the preferred one first.
    pub fn modes(&self, display: Display) -> Result<Vec<Mode>> {
        self.with(|controller| {
            Ok(controller
                .connected(display)?
                .connector
                .modes
                .iter()
                .map(|&timings| Mode { display, timings })
                .collect())
        })
    }

    /// The mode in which the previous DRM master has left a display on, until we change anything.
    #[cfg(feature = "compositor")]
    pub(crate) fn inherited_mode(&self, display: Display) -> Option<Mode> {
        self.with(|controller| {
            let head = controller.connected(display).ok().filter(|head| head.is_untouched())?;
            Some(Mode { display, timings: head.connector.current_timings? })
        })
    }

    /// A mode with these parameters: a built-in one if there is one, or else CVT timings that pass a test commit.
    ///
    /// The pixel clock is in whole kilohertz, so the rate of a small mode may be off by some millihertz. The test
    /// commit checks the controller and the link, but cannot tell whether the monitor will sync.
    pub fn create_mode(&self, display: Display, parameters: ModeParameters) -> Result<Mode> {
        parameters.validate()?;
        match self.modes(display)?.into_iter().find(|mode| mode.parameters() == parameters) {
            Some(built_in) => Ok(built_in),
            None => self.with(|controller| controller.test_custom_mode(display, parameters)),
        }
    }

    /// Every plane of the device. A plane's index is its place in this list.
    pub fn planes(&self) -> Vec<PlaneProperties> {
        self.with(|controller| {
            let planes = (0..).zip(&controller.hardware.planes).map(|(index, plane)| PlaneProperties {
                current_display: controller.user_of(index).map(|head| head.display),
                current_stack_index: controller.stack_indices[index as usize],
                kms_id: plane.id,
                features: plane.features.clone(),
            });
            planes.collect()
        })
    }

    /// The displays that a plane can be used with, one at a time.
    pub fn supported_displays(&self, plane_index: u32) -> Result<Vec<Display>> {
        self.with(|controller| {
            let plane = controller.plane(plane_index, Vuid::QueriedPlaneIndex)?;
            Ok(controller.heads.iter().filter(|head| head.can_use(plane)).map(|head| head.display).collect())
        })
    }

    /// Whether a plane is free for `display`: no other display shows something on it, or is about to.
    pub fn is_plane_available(&self, plane_index: u32, display: Display) -> bool {
        self.with(|controller| {
            let is_free = |head| {
                controller.check_can_use(plane_index, head).is_ok()
                    && controller.other_user_of(plane_index, head).is_none()
            };
            controller.connected(display).is_ok_and(is_free)
        })
    }

    /// What a plane can do in a mode. The first call finds the ranges with some dozens of test commits.
    pub fn plane_capabilities(&self, mode: Mode, plane_index: u32) -> Result<PlaneCapabilities> {
        self.with(|controller| controller.plane_capabilities(mode, plane_index))
    }

    /// Takes a display for this program, as `vkAcquireDrmDisplayEXT`. The first present does so too.
    pub fn acquire_display(&self, display: Display) -> Result<()> {
        self.with(|controller| controller.acquire(display)).map_err(|error| match error {
            Error::NotMaster => Error::InitializationFailed(error.to_string()),
            other => other,
        })
    }

    /// Turns a display off, discards its queued presents and frees its planes, as `vkReleaseDisplayEXT`.
    pub fn release_display(&self, display: Display) -> Result<()> {
        self.with(|controller| controller.release(display))
    }

    /// Call this on getting the device back after a VT switch. Another DRM master may have changed anything, so
    /// connectors are read again, and each display's next present is a modeset that sets all its planes.
    #[doc(alias = "vt_switch")]
    pub fn resume(&self) -> Result<()> {
        self.with(|controller| {
            // This comes first, so that the next present is a modeset even if we cannot become DRM master yet.
            controller.for_each_pipe(|pipe, cx| {
                pipe.invalidate_state(cx);
                pipe.discard_queue(cx);
            });
            controller.backend.become_master()?;
            controller.for_each_pipe(|pipe, cx| {
                if !pipe.is_powered
                    && let Err(error) = pipe.power_off(cx)
                {
                    tracing::warn!("cannot turn a display off again: {error}");
                }
            });
            controller.rescan()
        })
    }

    /// Turns a display on or off. It comes back with the latest presented images, even if presented while it was off.
    #[doc(alias("dpms", "vkDisplayPowerControlEXT"))]
    pub fn set_power(&self, display: Display, state: PowerState) -> Result<()> {
        self.with(|controller| {
            controller.acquire(display)?;
            controller.process_events()?;
            controller.with_pipe(display, |pipe, cx| match state {
                PowerState::On => pipe.power_on(cx),
                PowerState::Off | PowerState::Suspend => pipe.power_off(cx),
            })
        })
    }

    /// Sets variable refresh (VRR): the display delays its vblank for a late frame, up to a limit of its own. The
    /// mode's refresh rate is then the maximum. The setting lasts until the display is released.
    ///
    /// After a change the next present is a modeset, as some drivers need that.
    #[doc(alias("vrr", "VRR_ENABLED", "adaptive_sync"))]
    pub fn set_variable_refresh(&self, display: Display, is_variable: bool) -> Result<()> {
        self.with(|controller| {
            let connector = &controller.connected(display)?.connector;
            if is_variable && !connector.variable_refresh {
                return Err(Error::Unsupported(format!("{} has no variable refresh", connector.name)));
            }
            controller.acquire(display)?;
            controller.with_pipe(display, |pipe, cx| {
                if std::mem::replace(&mut pipe.variable_refresh, is_variable) != is_variable {
                    pipe.invalidate_state(cx);
                }
                Ok(())
            })
        })
    }

    /// Sets what an acquired display is told about its pixels, until it is released. After a change the next present
    /// is a modeset.
    #[doc(hidden)]
    pub fn set_signal(&self, display: Display, signal: Signal) -> Result<()> {
        self.with(|controller| {
            controller.with_pipe(display, |pipe, cx| {
                if std::mem::replace(&mut pipe.signal, signal) != signal {
                    pipe.invalidate_state(cx);
                }
                Ok(())
            })
        })
    }

    /// Asks for one [`Event::FirstPixelOut`] at the next vblank of a display that is on.
    #[doc(alias("request_vblank", "vkRegisterDisplayEventEXT"))]
    pub fn register_first_pixel_out(&self, display: Display) -> Result<()> {
        self.with(|controller| controller.with_pipe(display, |pipe, cx| pipe.register_first_pixel_out(cx)))
    }

    /// The vblank counter and the time of the latest vblank; `None` unless our presents have turned the display on.
    pub fn last_vblank(&self, display: Display) -> Option<Vblank> {
        self.with(|controller| controller.with_pipe(display, |pipe, cx| Ok(pipe.last_vblank(cx)))).ok()?
    }

    /// Predicts the first vblank after `time`; `None` until the display has flipped in its mode.
    pub fn next_vblank(&self, display: Display, time: Duration) -> Option<Vblank> {
        self.with(|controller| controller.with_pipe(display, |pipe, cx| Ok(pipe.next_vblank(time, cx)))).ok()?
    }

    /// Checks a configuration for one plane. Nothing changes on screen until it is presented to.
    pub fn create_surface(&self, info: SurfaceCreateInfo) -> Result<Surface> {
        self.with(|controller| controller.create_surface(info))
    }

    /// Allocates a linear, zeroed image for the CPU to draw into. For a series of frames, use a swapchain.
    pub fn allocate(&self, extent: Extent, format: Format) -> Result<Image> {
        self.with(|controller| controller.allocate(extent, format, &[Modifier::LINEAR], Usage::Cpu))
    }

    /// Makes existing memory ready for scanout, without a copy.
    ///
    /// Ordinary shared memory must be whole pages of one `memfd` that is sealed against shrinking; see also
    /// [`DeviceInfo::is_coherent`].
    pub fn import(&self, buffer: &Buffer) -> Result<Image> {
        self.with(|controller| controller.import(buffer.clone()))
    }

    /// Asks the driver whether it would take `present` after those already queued. Changes nothing.
    #[doc(alias("TEST_ONLY", "test_commit"))]
    pub fn test(&self, present: &Present) -> Result<()> {
        self.with(|controller| {
            let pending = controller.validate_present(present, PresentId(0))?;
            controller.with_pipe(present.mode.display, |pipe, cx| pipe.test(&pending, cx))
        })
    }

    /// Queues an atomic update of one display. An [`Event`] reports the outcome.
    ///
    /// It blocks only during a modeset, and never for a fence.
    #[doc(alias("atomic_commit", "page_flip", "vkQueuePresentKHR"))]
    pub fn present(&self, present: Present) -> Result<Queued> {
        self.with_interests(|controller, interests| {
            let id = PresentId(controller.presents);
            let pending = controller.validate_present(&present, id)?;
            for fence in &pending.fences {
                self.0.poller.watch(interests, fence)?;
            }
            controller.acquire(present.mode.display)?;
            if controller.deadline().is_some() {
                // A flip may have completed since the last dispatch.
                controller.process_events()?;
            }
            let out_fence = controller.with_pipe(present.mode.display, |pipe, cx| {
                pipe.present(pending, present.out_fence, present.tested, cx)
            })?;
            controller.presents += 1;
            for (index, update) in present.updates.iter().enumerate() {
                controller.stack_indices[update.surface.info.plane_index as usize] = update.surface.stack_index;
                if let Some(acquisition) = &update.image.acquisition {
                    acquisition.presented(present.present_modes.as_ref().map(|modes| modes[index]));
                }
            }
            Ok(Queued { id, out_fence })
        })
    }

    /// Handles page flips, commits the presents that are due, and returns the new events. Only a modeset blocks it.
    ///
    /// Of the events that have gone unread, only the hotplugs and the last 1,024 are kept.
    pub fn dispatch(&self) -> Result<Vec<Event>> {
        self.with_interests(|controller, interests| {
            self.0.poller.forget_signalled(interests);
            controller.process_events()?;
            Ok(controller.events.drain(..).collect())
        })
    }

    /// Like [`Device::dispatch`], but blocks for up to `timeout` until there is an event.
    pub fn wait(&self, timeout: Duration) -> Result<Vec<Event>> {
        let take = |controller: &mut Controller| {
            Ok((!controller.events.is_empty()).then(|| controller.events.drain(..).collect()))
        };
        Ok(self.block_on(timeout, take)?.unwrap_or_default())
    }

    /// Processes events and queued presents until `poll` returns a value or `timeout` has passed.
    pub(super) fn block_on<T>(
        &self,
        timeout: Duration,
        mut poll: impl FnMut(&mut Controller) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        /// Another thread may read the event that we wait for, and then no descriptor wakes us. This bounds the delay.
        const LONGEST_SLEEP: Duration = Duration::from_millis(5);
        let clock = self.clock();
        let end = clock.now().saturating_add(timeout);
        loop {
            let (value, deadline) = self.with_interests(|controller, interests| {
                self.0.poller.forget_signalled(interests);
                controller.process_events()?;
                Ok((poll(controller)?, controller.deadline()))
            })?;
            if value.is_some() || clock.now() >= end {
                return Ok(value);
            }
            let sleep = end.saturating_sub(clock.now()).min(LONGEST_SLEEP);
            if clock.is_manual() {
                match deadline {
                    Some(deadline) => clock.advance_to(deadline.min(end)),
                    // No event is due, and a manual clock cannot be advanced beyond `u64::MAX` nanoseconds.
                    None if end.as_nanos() > u64::MAX.into() => return Ok(None),
                    None => clock.advance_to(end),
                }
            } else {
                self.0.poller.wait_for_sources(deadline.map_or(sleep, |at| sleep.min(at.saturating_sub(clock.now()))));
            }
        }
    }

    pub(super) fn with<T>(&self, action: impl FnOnce(&mut Controller) -> T) -> T {
        self.with_interests(|controller, _| action(controller))
    }

    /// Runs `action` under the lock, then sets the timer, if it is in use, for when there is work.
    fn with_interests<T>(&self, action: impl FnOnce(&mut Controller, &mut Interests) -> T) -> T {
        let (controller, interests) = &mut *lock(&self.0.state);
        let result = action(controller, interests);
        if !interests.is_timed_by_caller {
            self.0.poller.wake_at(interests, self.deadline_of(controller));
        }
        result
    }

    /// When [`Device::dispatch`] must be called even if the descriptor is not readable.
    ///
    /// From the first call on, the descriptor no longer becomes readable at that time. That saves a caller who sleeps
    /// with a timeout anyway from the two `timerfd_settime` calls of each page flip.
    #[cfg(feature = "compositor")]
    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.with_interests(|controller, interests| {
            interests.is_timed_by_caller = true;
            self.0.poller.wake_at(interests, None);
            self.deadline_of(controller)
        })
    }

    /// The descriptor to poll for a caller of [`Device::deadline`].
    #[cfg(feature = "compositor")]
    pub(crate) fn untimed_fd(&self) -> BorrowedFd<'_> {
        self.0.poller.sources.as_fd()
    }

    /// Whether an unscaled RGB plane that the driver has accepted can move about the screen without a test commit.
    #[cfg(feature = "compositor")]
    pub(crate) fn ignores_position(&self) -> bool {
        self.with(|controller| controller.hardware.quirks.ignores_position)
    }

    fn deadline_of(&self, controller: &Controller) -> Option<Duration> {
        let timer = || controller.deadline().filter(|_| !self.0.clock.is_manual());
        if controller.events.is_empty() { timer() } else { Some(Duration::ZERO) }
    }
}

impl AsFd for Device {
    /// Readable when [`Device::dispatch`] has work to do. Advancing a manual clock does not make it readable.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.poller.as_fd()
    }
}

impl fmt::Debug for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Device").field(self.info()).finish()
    }
}
