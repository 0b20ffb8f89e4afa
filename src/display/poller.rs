//! One descriptor that is readable whenever a device has something to do.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use super::error::{Error, Result};
use super::fence::{Fence, wait_readable};

pub(super) struct Poller {
    /// An epoll set of the backend's descriptors and the fences.
    pub sources: OwnedFd,
    /// An epoll set of `sources` and the timer.
    all: OwnedFd,
    timer: OwnedFd,
}

/// What a [`Poller`] waits for at the moment.
#[derive(Default)]
pub(super) struct Interests {
    /// The timer is not used, because the program asks `Device::deadline` instead.
    pub is_timed_by_caller: bool,
    deadline: Option<Duration>,
    fences: Vec<(Fence, OwnedFd)>,
}

impl Poller {
    pub fn new(sources: &[BorrowedFd<'_>]) -> Result<Self> {
        let create = || {
            let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
            let sources = any_of(sources)?;
            rustix::io::Result::Ok(Self { all: any_of(&[sources.as_fd(), timer.as_fd()])?, sources, timer })
        };
        create().map_err(Error::system("set up polling for the display device"))
    }

    /// Makes the descriptor readable from `deadline` on. A new deadline clears the old one.
    pub fn wake_at(&self, interests: &mut Interests, deadline: Option<Duration>) {
        if std::mem::replace(&mut interests.deadline, deadline) != deadline {
            // `timerfd_settime` disarms the timer for a time of zero, so a deadline of zero becomes one nanosecond.
            let time = deadline.and_then(|time| time.max(Duration::from_nanos(1)).try_into().ok()).unwrap_or_default();
            let timer = Itimerspec { it_interval: Timespec::default(), it_value: time };
            if let Err(error) = rustix::time::timerfd_settime(&self.timer, TimerfdTimerFlags::ABSTIME, &timer) {
                tracing::error!("cannot set the display timer: {error}");
            }
        }
    }

    /// Makes the descriptor readable once `fence` signals, until [`Poller::forget_signalled`].
    pub fn watch(&self, interests: &mut Interests, fence: &Fence) -> Result<()> {
        // epoll refuses to add a descriptor twice, and several presents may share a fence, so add a duplicate.
        let fd = fence.as_fd().try_clone_to_owned().map_err(Error::system("duplicate a fence"))?;
        epoll::add(&self.sources, &fd, EventData::new_u64(0), EventFlags::IN)
            .map_err(Error::system("watch a fence"))?;
        interests.fences.push((fence.clone(), fd));
        Ok(())
    }

    /// Sleeps until a source is readable. The timer is left out: it stays expired while the program has events to read,
    /// and the caller would spin.
    pub fn wait_for_sources(&self, timeout: Duration) {
        wait_readable(self.sources.as_fd(), timeout);
    }

    pub fn forget_signalled(&self, interests: &mut Interests) {
        for (_, fd) in interests.fences.extract_if(.., |(fence, _)| fence.is_signalled()) {
            let _ = epoll::delete(&self.sources, &fd);
        }
    }
}

impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.all.as_fd()
    }
}

fn any_of(fds: &[BorrowedFd<'_>]) -> rustix::io::Result<OwnedFd> {
    let epoll = epoll::create(epoll::CreateFlags::CLOEXEC)?;
    for fd in fds {
        epoll::add(&epoll, fd, EventData::new_u64(0), EventFlags::IN)?;
    }
    Ok(epoll)
}
