//! One acquired display: what it shows, the commit in flight, and the presents that wait.
//!
//! KMS allows one commit in flight for each CRTC, and cannot take one back. Presents therefore wait in the
//! [`Queue`] until the last flip has completed, and a mailbox present until shortly before its vblank.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::time::Duration;

use super::events::{FLIP_TIMEOUT, Flight, MAILBOX_LEAD, MODESET_TIMEOUT, PREDICTION_LIFE};
use super::line_memory::LineMemory;
use super::queue::{Pending, Queue, Ticket};
use super::state::{Screen, Shown};
use crate::display::backend::{Backend, Commit, CommitKind, Connector, Hardware, PlaneState};
use crate::display::clock::Vblank;
use crate::display::error::{Errno, Error, Result};
use crate::display::fence::Fence;
use crate::display::mode::Mode;
use crate::display::present::Event;
use crate::display::present_mode::PresentMode;
use crate::display::properties::Display;

/// What a scanout borrows from its device for one call.
pub(crate) struct Context<'a> {
    pub backend: &'a mut dyn Backend,
    pub hardware: &'a Hardware,
    pub events: &'a mut VecDeque<Event>,
    pub serial: &'a mut u64,
    pub line_memory: &'a mut LineMemory,
    pub now: Duration,
}

impl Context<'_> {
    fn discard(&mut self, tickets: impl IntoIterator<Item = Ticket>) {
        self.events.extend(tickets.into_iter().map(|ticket| Event::Discarded { id: ticket.id }));
    }

    /// Passes a commit to the driver, unless its quirks say that it would go wrong.
    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        let Hardware { quirks, planes, .. } = self.hardware;
        let fault = |state: &PlaneState| quirks.fault(state, planes[state.plane].features.kind);
        if let Some(fault) = commit.planes.iter().find_map(fault) {
            tracing::debug!("a commit is kept from the driver, as {fault}");
            return Err(Errno::EINVAL);
        }
        let line_memory = self.line_memory.after(self.hardware, commit).ok_or(Errno::ENOSPC)?;
        let fence = self.backend.commit(commit)?;
        if commit.kind != CommitKind::Test {
            *self.line_memory = line_memory;
        }
        Ok(fence)
    }
}

#[derive(Debug)]
pub(crate) struct Scanout {
    display: Display,
    connector: u32,
    deep_color: bool,
    pub crtc: usize,
    /// As last committed or, while the power is off, as it will be restored.
    pub screen: Screen,
    pub is_powered: bool,
    pub variable_refresh: bool,
    /// The hardware is known to be running `screen.mode`.
    pub(super) is_lit: bool,
    pub(super) flight: Option<Flight>,
    pub(super) queue: Queue,
    pub(super) last_vblank: Option<Vblank>,
    /// The last flip that waited for a vblank.
    pub(super) last_synced: Option<Vblank>,
    /// The counter in the driver's last flip event.
    pub(super) last_sequence: Option<u32>,
    /// When the picture last changed.
    pub(super) last_update: Duration,
    /// A first-pixel-out event that the driver cannot deliver.
    pub(super) estimated_first_pixel: Option<Vblank>,
}

impl Scanout {
    pub fn new(display: Display, connector: &Connector, crtc: usize) -> Self {
        Self {
            display,
            connector: connector.id,
            deep_color: connector.deep_color,
            crtc,
            screen: Screen::default(),
            is_powered: true,
            variable_refresh: false,
            is_lit: false,
            flight: None,
            queue: Queue::default(),
            last_vblank: None,
            last_synced: None,
            last_sequence: None,
            last_update: Duration::ZERO,
            estimated_first_pixel: None,
        }
    }

    /// The mode that the display will be in once the queue is empty.
    pub fn final_mode(&self) -> Option<Mode> {
        self.queue.as_slice().last().map(|pending| pending.mode).or(self.screen.mode)
    }

    /// The screen as it will be once the queue is empty.
    pub fn final_screen(&self, hardware: &Hardware) -> Result<Screen> {
        self.screen.after(self.queue.as_slice(), hardware)
    }

    /// Every plane that shows something, or is about to.
    pub fn planes_in_use(&self) -> u64 {
        let leaving = self.flight.iter().flat_map(|flight| &flight.replaced.planes);
        let coming = self.queue.as_slice().iter().flat_map(|pending| &pending.updates);
        self.screen.planes.iter().chain(leaving).chain(coming).fold(0, |planes, shown| planes | shown.bit())
    }

    /// Asks the driver about the screen that `pending` would end in.
    pub fn test(&self, pending: &Pending, cx: &mut Context<'_>) -> Result<()> {
        let screen = self.screen.after(self.queue.as_slice().iter().chain([pending]), cx.hardware)?;
        self.send(&screen, CommitKind::Test, cx).map(drop)
    }

    /// Commits a present at once if nothing stands before it, and queues it otherwise. Returns the out-fence.
    pub fn present(
        &mut self,
        mut pending: Pending,
        wants_fence: bool,
        is_tested: bool,
        cx: &mut Context<'_>,
    ) -> Result<Option<Fence>> {
        let mut own_fence = None;
        if let Some(ticket) = pending.tickets.first_mut().filter(|_| wants_fence) {
            let (fence, signaller) = Fence::pending()?;
            (own_fence, ticket.out_fence) = (Some(fence), Some(signaller));
        }
        if pending.present_mode == PresentMode::Mailbox && !self.variable_refresh {
            let vblank = self.next_vblank(cx.now + MAILBOX_LEAD, cx);
            pending.latch = vblank.map_or(Duration::ZERO, |vblank| vblank.time.saturating_sub(MAILBOX_LEAD));
        }
        let is_idle = self.is_powered && self.flight.is_none() && self.queue.as_slice().is_empty();
        if is_idle && pending.latch <= cx.now && pending.is_ready() {
            return Ok(self.commit(&mut [pending], wants_fence, cx)?.or(own_fence));
        }
        if !is_tested {
            self.test(&pending, cx)?;
        }
        let replaced = self.queue.push(pending);
        cx.discard(replaced);
        self.advance(cx);
        Ok(own_fence)
    }

    /// Does whatever is due: ends the flight, and starts the next.
    pub fn advance(&mut self, cx: &mut Context<'_>) {
        if let Some(vblank) = self.estimated_first_pixel.take_if(|vblank| vblank.time <= cx.now) {
            cx.events.push_back(Event::FirstPixelOut { display: self.display, vblank });
        }
        self.land(cx);
        if !self.is_powered {
            return self.skip_ready(cx);
        }
        while self.flight.is_none() {
            // A refresh takes the next vblank whatever waits, so whatever waits must go with it.
            let must_refresh = self.is_lit && self.screen.planes.iter().any(Shown::refreshes_continuously);
            let mut due = self.queue.take_due(if must_refresh { Duration::MAX } else { cx.now });
            if due.is_empty() && !must_refresh {
                return;
            }
            let mut result = self.commit(&mut due, false, cx);
            if result.is_err() && due.len() > 1 {
                // These presents were never tested together. The oldest goes alone.
                self.queue.restore(due.split_off(1));
                result = self.commit(&mut due, false, cx);
            }
            if let Err(error) = result {
                let Some(failed) = due.pop() else { return };
                self.queue.forget_damage();
                cx.events.extend(
                    failed.tickets.into_iter().map(|ticket| Event::Failed { id: ticket.id, error: error.clone() }),
                );
            }
        }
    }

    /// When [`Scanout::advance`] next has something to do that no event or fence announces.
    pub fn deadline(&self) -> Option<Duration> {
        let flip = self.flight.as_ref().map(|flight| flight.deadline).or_else(|| self.queue.next_latch());
        flip.into_iter().chain(self.estimated_first_pixel.map(|vblank| vblank.time)).min()
    }

    /// Turns the CRTC off. The configuration is kept, and presents go on changing it unseen.
    pub fn power_off(&mut self, cx: &mut Context<'_>) -> Result<()> {
        self.send(&Screen::default(), CommitKind::Blocking, cx)?;
        self.is_powered = false;
        self.forget_hardware(cx);
        self.skip_ready(cx);
        Ok(())
    }

    /// Takes all planes off in one commit. Otherwise the kernel takes each off as its framebuffer is removed, and vc4
    /// can lack the memory for the states in between.
    pub fn clear(&mut self, cx: &mut Context<'_>) {
        let blank = Screen { mode: self.screen.mode, planes: Vec::new() };
        if self.is_lit && self.screen.planes.len() > 1 && self.send(&blank, CommitKind::Blocking, cx).is_err() {
            // Some CRTCs cannot run without a plane. If this fails too, the device is no longer ours.
            let _ = self.power_off(cx);
        }
    }

    /// Puts the configuration on the hardware from scratch.
    pub fn power_on(&mut self, cx: &mut Context<'_>) -> Result<()> {
        if !self.is_lit && self.flight.is_none() && self.screen.mode.is_some() {
            self.commit(&mut [], false, cx)?;
        }
        self.is_powered = true;
        Ok(())
    }

    /// Stops assuming anything about the hardware, and stops waiting for its flip. The next commit is a modeset.
    pub fn forget_hardware(&mut self, cx: &mut Context<'_>) {
        cx.discard(self.flight.take().into_iter().flat_map(|flight| flight.tickets));
        (self.is_lit, self.last_vblank, self.last_synced) = (false, None, None);
    }

    /// Discards the queue.
    pub fn discard_queue(&mut self, cx: &mut Context<'_>) {
        self.skip_ready(cx);
        cx.discard(self.queue.take_all().into_iter().flat_map(|pending| pending.tickets));
    }

    /// Whether a present in `mode` would find the hardware running it.
    pub fn is_lit_in(&self, mode: Mode) -> bool {
        self.is_lit && self.screen.mode == Some(mode) && self.final_mode() == Some(mode)
    }

    /// Discards the presents whose images are ready, keeping their effect on the configuration.
    fn skip_ready(&mut self, cx: &mut Context<'_>) {
        let batches = std::iter::from_fn(|| Some(self.queue.take_due(Duration::MAX)).filter(|due| !due.is_empty()));
        for pending in batches.flatten() {
            if let Ok(screen) = self.screen.after([&pending], cx.hardware) {
                self.screen = screen;
            }
            cx.discard(pending.tickets);
        }
    }

    /// Sends `presents` as one commit. Their tickets are taken only if it succeeds.
    fn commit(&mut self, presents: &mut [Pending], out_fence: bool, cx: &mut Context<'_>) -> Result<Option<Fence>> {
        let mut screen = self.screen.after(&*presents, cx.hardware)?;
        let is_modeset = self.needs_modeset(&screen, cx.hardware);
        if is_modeset && cx.hardware.quirks.has_fixed_layout {
            // The kernel skips a modeset to the mode that is already set, so the CRTC goes off in between.
            self.send(&screen, CommitKind::Test, cx)?;
            self.send(&Screen::default(), CommitKind::Blocking, cx)?;
            self.forget_hardware(cx);
        }
        for shown in screen.planes.iter_mut().filter(|_| is_modeset) {
            // What the planes showed before is not known, so neither is what has changed.
            (shown.state.is_updated, shown.state.damage) = (true, Vec::new());
        }
        let is_late = self
            .next_vblank(self.last_update, cx)
            .is_some_and(|vblank| vblank.time <= cx.now || self.last_update + PREDICTION_LIFE < cx.now);
        let tears = |pending: &Pending| {
            let wants_to = pending.present_mode == PresentMode::Immediate
                || pending.present_mode == PresentMode::FifoRelaxed && is_late;
            wants_to && pending.updates.iter().all(|shown| cx.hardware.planes[shown.state.plane].features.async_flip)
        };
        let may_tear = !is_modeset && !presents.is_empty() && presents.iter().all(tears);

        *cx.serial += 1;
        let serial = *cx.serial;
        let flip = |is_async: bool| CommitKind::Flip { serial, is_async, out_fence: out_fence && !is_async };
        // An asynchronous flip may change nothing but framebuffers. Anything more waits for the vblank.
        let is_async = may_tear && self.send(&screen, flip(true), cx).is_ok();
        let result = if is_async { Ok(None) } else { self.send(&screen, flip(false), cx) };
        if is_modeset && result.is_ok() || matches!(result, Err(Error::NotMaster)) {
            self.forget_hardware(cx);
        }
        let fence = result?;

        self.is_lit = true;
        self.flight = Some(Flight {
            serial,
            tickets: presents.iter_mut().flat_map(|pending| pending.tickets.drain(..)).collect(),
            replaced: std::mem::replace(&mut self.screen, screen),
            is_async,
            committed: cx.now,
            deadline: cx.now + if is_modeset { MODESET_TIMEOUT } else { FLIP_TIMEOUT },
            flip: None,
        });
        Ok(fence)
    }

    fn needs_modeset(&self, screen: &Screen, hardware: &Hardware) -> bool {
        let changes_layout = hardware.quirks.has_fixed_layout && !screen.layouts().eq(self.screen.layouts());
        !self.is_lit || screen.mode != self.screen.mode || screen.mode.is_none() || changes_layout
    }

    fn send(&self, screen: &Screen, kind: CommitKind, cx: &mut Context<'_>) -> Result<Option<Fence>> {
        let states = screen.planes.iter().map(|shown| &shown.state);
        let planes: Vec<PlaneState> = states.filter(|state| !state.visible.is_empty()).cloned().collect();
        let commit = Commit {
            crtc: self.crtc,
            connector: self.connector,
            timings: screen.mode.map(|mode| mode.timings),
            planes: &planes,
            allow_modeset: self.needs_modeset(screen, cx.hardware),
            variable_refresh: self.variable_refresh,
            deep_color: self.deep_color,
            kind,
        };
        let mut result = cx.commit(&commit);
        // The hubs in docks share one link among their displays, and not every driver lowers the depth by itself.
        if commit.allow_modeset && commit.deep_color && matches!(result, Err(Errno::EINVAL | Errno::ENOSPC)) {
            result = cx.commit(&Commit { deep_color: false, ..commit });
        }
        match result {
            Ok(fence) => Ok(fence.map(Fence::from_sync_file)),
            Err(Errno::EACCES) => Err(Error::NotMaster),
            Err(errno) => Err(Error::Refused(errno)),
        }
    }
}
