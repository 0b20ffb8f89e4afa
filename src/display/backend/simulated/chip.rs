//! The virtual controller's `Backend`: it checks commits as the kernel would, and simulates vblanks and page flips.

use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::rules::{CrtcFacts, Facts, Rule};
use super::{Capture, Counts, Fault, Flaw, Profile, flaws};
use crate::display::backend::{
    Backend, BackendEvent, Commit, CommitKind, Connector, Framebuffer, Hardware, PlaneState,
};
use crate::display::clock::{Clock, Vblank};
use crate::display::error::{Errno, Error, Result};
use crate::display::lock;
use crate::display::mode::Timings;
use crate::display::pixels::{Buffer, Extent, Format, Modifier, Usage};
use crate::display::signal::Signal;

/// The state of a CRTC that is on.
#[derive(Clone, Debug)]
struct ActiveState {
    connector: u32,
    timings: Timings,
    planes: Vec<PlaneState>,
    deep_color: bool,
    signal: Signal,
}

#[derive(Debug, Default)]
struct Crtc {
    /// What the last commit asked for.
    committed: Option<ActiveState>,
    /// What is being scanned out.
    shown: Option<ActiveState>,
    /// The serial of the commit that has not flipped yet, and when it will.
    flip: Option<(u64, Vblank)>,
    /// A reference vblank in the current mode. Later ones are a whole number of refresh periods after it.
    anchor: Vblank,
    requested_vblank: Option<Vblank>,
    variable_refresh: bool,
}

#[derive(Debug, Default)]
struct Faults {
    rules: Vec<Rule>,
    lost_flips: u32,
    instant_flips: bool,
    master_revoked: bool,
    out_of_memory: bool,
    dirty_memory: bool,
    unplugged: bool,
    flaws: Vec<Flaw>,
    /// With [`Flaw::StaleImports`]: the buffer that was allocated last, whose import is our own.
    allocated: Option<Buffer>,
}

impl Faults {
    fn check_memory(&self, operation: &str) -> Result<()> {
        if self.out_of_memory { Err(Error::System(operation.to_owned(), Errno::ENOMEM)) } else { Ok(()) }
    }
}

#[derive(Debug)]
pub(crate) struct Chip {
    profile: Profile,
    clock: Clock,
    crtcs: Vec<Crtc>,
    faults: Faults,
    counts: Counts,
    events: Vec<BackendEvent>,
    /// Each framebuffer holds a clone, so the reference count tells how many there are.
    framebuffers: Arc<()>,
}

impl Crtc {
    fn last_vblank(&self, now: Duration) -> Option<Vblank> {
        Some(self.anchor.latest_at(now, self.committed.as_ref()?.timings.period()))
    }

    fn next_vblank(&self, now: Duration) -> Option<Vblank> {
        Some(self.anchor.next_after(now, self.committed.as_ref()?.timings.period()))
    }

    /// When a commit made now would flip. With variable refresh, that is at once if a period has passed since the last
    /// flip.
    fn next_flip(&self, now: Duration) -> Option<Vblank> {
        let next = self.next_vblank(now)?;
        let earliest = self.next_vblank(self.anchor.time)?.time;
        Some(if self.variable_refresh { Vblank { time: earliest.max(now), ..next } } else { next })
    }
}

impl Chip {
    /// Also returns the hardware description as a driver would report it, before `Hardware::normalize`.
    pub fn new(profile: &Profile, clock: Clock) -> (Self, Hardware) {
        let mut profile = profile.clone();
        let hardware = profile.hardware.clone();
        profile.hardware.normalize();
        let chip = Self {
            crtcs: (0..hardware.crtc_count).map(|_| Crtc::default()).collect(),
            profile,
            clock,
            faults: Faults::default(),
            counts: Counts::default(),
            events: Vec::new(),
            framebuffers: Arc::new(()),
        };
        (chip, hardware)
    }

    pub fn capture(&self, connector: &Connector) -> Result<Capture> {
        match self.crtcs.iter().filter_map(|crtc| crtc.shown.as_ref()).find(|active| active.connector == connector.id) {
            Some(active) => {
                let mut planes = active.planes.clone();
                for &flaw in &self.faults.flaws {
                    flaws::apply(flaw, &mut planes);
                }
                Capture::new(active.timings.extent(), &planes)
            }
            None => Capture::new(connector.modes[0].extent(), &[]),
        }
    }

    pub fn signal(&self, connector: u32) -> Option<Signal> {
        let mut shown = self.crtcs.iter().filter_map(|crtc| crtc.shown.as_ref());
        Some(shown.find(|active| active.connector == connector)?.signal)
    }

    pub fn set_connected(&mut self, connector: &str, is_connected: bool) -> Result<()> {
        let mut usable = self.profile.connectors.iter_mut().filter(|each| !each.modes.is_empty());
        let missing = || Error::Unsupported(format!("the profile has no connector {connector} with modes"));
        usable.find(|each| each.name == connector).ok_or_else(missing)?.is_connected = is_connected;
        self.events.push(BackendEvent::Hotplug);
        Ok(())
    }

    pub fn inject(&mut self, fault: Fault) -> Result<()> {
        match fault {
            Fault::Refuse(formula, errno) => {
                let rule = Rule::new(&formula, errno, "an injected fault".to_owned(), false, &self.profile.groups);
                self.faults.rules.push(rule.map_err(Error::Parse)?);
            }
            Fault::LoseFlipEvent => self.faults.lost_flips += 1,
            Fault::InstantFlips => self.faults.instant_flips = true,
            Fault::OutOfMemory => self.faults.out_of_memory = true,
            Fault::DirtyMemory => self.faults.dirty_memory = true,
            Fault::Misdraw(flaw) => self.faults.flaws.push(flaw),
            Fault::Unplug => {
                self.faults.unplugged = true;
                self.events.push(BackendEvent::Hotplug);
            }
            Fault::RevokeMaster => {
                self.faults.master_revoked = true;
                for crtc in &mut self.crtcs {
                    let anchor = crtc.last_vblank(self.clock.now()).unwrap_or(crtc.anchor);
                    *crtc = Crtc { anchor, ..Crtc::default() };
                }
            }
        }
        Ok(())
    }

    pub fn clear_faults(&mut self) {
        self.faults = Faults::default();
    }

    pub fn counts(&self) -> Counts {
        Counts { framebuffers: Arc::strong_count(&self.framebuffers) as u64 - 1, ..self.counts }
    }

    /// Completes the page flips and sends the vblank events that are due by now.
    pub fn catch_up(&mut self) {
        let now = self.clock.now();
        for (index, crtc) in self.crtcs.iter_mut().enumerate() {
            if let Some((serial, Vblank { sequence, time })) = crtc.flip.take_if(|(_, due)| due.time <= now) {
                crtc.shown.clone_from(&crtc.committed);
                if crtc.variable_refresh && time > crtc.anchor.time {
                    crtc.anchor = Vblank { sequence, time };
                }
                self.counts.flips += 1;
                match self.faults.lost_flips.checked_sub(1) {
                    Some(left) => self.faults.lost_flips = left,
                    None => self.events.push(BackendEvent::PageFlip { serial, sequence: sequence as u32, time }),
                }
            }
            if let Some(vblank) = crtc.requested_vblank.take_if(|due| due.time <= now) {
                self.events.push(BackendEvent::Vblank { crtc: index, vblank });
            }
        }
    }

    fn commit(&mut self, commit: &Commit<'_>) -> Result<(), Errno> {
        self.catch_up();
        let kept = self.crtcs[commit.crtc].committed.as_ref().filter(|_| !commit.allow_modeset);
        let proposed = commit.timings.map(|timings| ActiveState {
            connector: commit.connector,
            timings,
            planes: commit.planes.to_vec(),
            deep_color: kept.map_or(commit.deep_color, |active| active.deep_color),
            signal: kept.map_or(commit.signal, |active| active.signal),
        });
        let verdict = self.check(commit, proposed.as_ref());
        if commit.kind == CommitKind::Test {
            self.counts.test_commits += 1;
            return verdict;
        }
        verdict.inspect_err(|_| self.counts.refused_commits += 1)?;
        self.counts.commits += 1;

        let now = self.clock.now();
        let crtc = &mut self.crtcs[commit.crtc];
        let setup = |active: &ActiveState| (active.timings, active.signal);
        if crtc.committed.as_ref().map(setup) != proposed.as_ref().map(setup) {
            self.counts.modesets += 1;
            crtc.anchor = Vblank { time: now, ..crtc.last_vblank(now).unwrap_or(crtc.anchor) };
        }
        crtc.committed = proposed;
        if commit.allow_modeset {
            crtc.variable_refresh = commit.variable_refresh;
        }
        match commit.kind {
            CommitKind::Flip { serial, .. } if self.faults.instant_flips => {
                crtc.flip = Some((serial, Vblank { sequence: 0, time: now }));
            }
            CommitKind::Flip { serial, is_async: true, .. } => {
                self.counts.torn_flips += 1;
                crtc.flip = crtc.last_vblank(now).map(|vblank| (serial, vblank));
            }
            CommitKind::Flip { serial, .. } => crtc.flip = crtc.next_flip(now).map(|vblank| (serial, vblank)),
            CommitKind::Blocking | CommitKind::Test => {
                crtc.shown = crtc.committed.clone();
                crtc.flip = None;
            }
        }
        self.catch_up();
        Ok(())
    }

    fn check(&self, commit: &Commit<'_>, proposed: Option<&ActiveState>) -> Result<(), Errno> {
        let refuse = |errno: Errno, why: &str| {
            tracing::trace!("the virtual controller refuses with {errno}: {why:?}");
            Err(errno)
        };
        if self.faults.unplugged {
            return refuse(Errno::ENODEV, "it is gone");
        }
        if self.faults.master_revoked {
            return refuse(Errno::EACCES, "the caller is not the master");
        }
        let crtc = &self.crtcs[commit.crtc];
        let before = crtc.committed.as_ref();
        let is_async = matches!(commit.kind, CommitKind::Flip { is_async: true, .. });
        if before.map(|active| active.timings) != commit.timings && !commit.allow_modeset {
            return refuse(Errno::EINVAL, "a modeset is needed but not allowed");
        }
        let Some(proposed) = proposed else { return Ok(()) };
        if is_async && !before.is_some_and(|before| self.only_flips(&before.planes, commit.planes)) {
            return refuse(Errno::EINVAL, "an asynchronous flip changes more than framebuffers");
        }
        if commit.planes.iter().any(|state| state.rects.dst.width.max(state.rects.dst.height) > i32::MAX as u32) {
            return refuse(Errno::EINVAL, "a size is out of its property's range");
        }
        let others =
            self.crtcs.iter().filter(|other| !std::ptr::eq(*other, crtc)).filter_map(|other| other.committed.as_ref());
        for state in commit.planes {
            let plane = &self.profile.hardware.planes[state.plane];
            let buffer = &state.framebuffer.buffer;
            let dst = state.rects.dst;
            if others.clone().any(|active| active.planes.iter().any(|theirs| theirs.plane == state.plane)) {
                return refuse(Errno::EINVAL, "a plane is on another CRTC");
            }
            if !plane.supports_crtc(commit.crtc) || !plane.features.lists(buffer.format(), buffer.modifier()) {
                return refuse(Errno::EINVAL, "a plane does not take this CRTC or format");
            }
            let fits = |start: i32, side: u32| i32::try_from(side).is_ok_and(|side| start.checked_add(side).is_some());
            if !(fits(dst.x, dst.width) && fits(dst.y, dst.height)) {
                return refuse(Errno::ERANGE, "a destination overflows");
            }
        }

        let mut facts = Facts {
            proposed: [proposed].into_iter().chain(others).map(|active| self.facts(active)).collect(),
            shown: self.crtcs.iter().filter_map(|crtc| crtc.shown.as_ref()).map(|active| self.facts(active)).collect(),
        };
        facts.proposed[0].is_async = is_async;
        facts.proposed[0].is_test = commit.kind == CommitKind::Test;
        let mut rules = self.profile.rules.iter().chain(&self.faults.rules);
        if let Some(rule) = rules.find(|rule| rule.refuses(&facts, &facts.proposed[0])) {
            return refuse(rule.errno, &rule.why);
        }
        if crtc.flip.is_some() && matches!(commit.kind, CommitKind::Flip { .. }) && !commit.allow_modeset {
            return refuse(Errno::EBUSY, "the last commit has not flipped");
        }
        Ok(())
    }

    fn only_flips(&self, before: &[PlaneState], after: &[PlaneState]) -> bool {
        let flips = |(old, new): (&PlaneState, &PlaneState)| {
            let is_allowed = !new.is_updated || self.profile.hardware.planes[new.plane].features.async_flip;
            old.plane == new.plane && old.settings == new.settings && is_allowed
        };
        before.len() == after.len() && before.iter().zip(after).all(flips)
    }

    fn facts<'a>(&'a self, active: &'a ActiveState) -> CrtcFacts<'a> {
        let Profile { hardware, groups, .. } = &self.profile;
        let planes = active
            .planes
            .iter()
            .map(|state| (state, hardware.planes[state.plane].features.kind, &*groups[state.plane]));
        let mut facts = CrtcFacts::new(active.timings, active.deep_color, planes);
        facts.is_hdr = active.signal.color.is_hdr();
        facts
    }
}

impl Backend for Arc<Mutex<Chip>> {
    fn connectors(&mut self) -> Result<Vec<Connector>> {
        Ok(lock(self).profile.connectors.clone())
    }

    fn allocate(&mut self, extent: Extent, format: Format, modifiers: &[Modifier], _: Usage) -> Result<Buffer> {
        let mut chip = lock(self);
        chip.faults.check_memory("allocate a buffer")?;
        chip.counts.allocations += 1;
        let buffer = Buffer::in_shared_memory_aligned(extent, format, chip.profile.row_alignment.max(64))?;
        if chip.faults.dirty_memory {
            for memory in buffer.memories() {
                memory.write(|bytes| bytes.fill(0xa5))?;
            }
        }
        chip.faults.allocated = chip.faults.flaws.contains(&Flaw::StaleImports).then(|| buffer.clone());
        Ok(match modifiers {
            [tiled, ..] if !modifiers.contains(&Modifier::LINEAR) => buffer.with_modifier(*tiled),
            _ => buffer,
        })
    }

    fn import(&mut self, buffer: &Buffer) -> Result<Framebuffer> {
        let chip = lock(self);
        chip.faults.check_memory("make a framebuffer")?;
        let alignment = chip.profile.row_alignment;
        // Shared memory must meet the rules of udmabuf, as with KMS. A buffer of several memory planes in sealed files
        // is exempt: it stands in for a dma-buf, whose planes may each have their own descriptor.
        if !buffer.memories().all(|memory| memory.is_stable) || buffer.planes().len() == 1 && !buffer.is_dma_buf() {
            buffer.udmabuf_pages()?;
        }
        if buffer.planes().any(|(_, layout)| layout.stride % alignment != 0) {
            let operation = format!("scan out rows that are not a multiple of {alignment} bytes");
            return Err(Error::System(operation, Errno::EINVAL));
        }
        let mut scanned = buffer.clone();
        let is_own = chip.faults.allocated.as_ref().is_some_and(|own| own.shares_memory_with(buffer));
        if chip.faults.flaws.contains(&Flaw::StaleImports) && !is_own {
            scanned = Buffer::in_shared_memory(buffer.extent(), buffer.format())?;
            scanned.copy_from(buffer, &[buffer.extent().into()])?;
        }
        Ok(Framebuffer { id: 0, buffer: scanned, _guard: Box::new(chip.framebuffers.clone()) })
    }

    fn commit(&mut self, commit: &Commit<'_>) -> Result<Option<OwnedFd>, Errno> {
        lock(self).commit(commit).map(|()| None)
    }

    fn events(&mut self, events: &mut Vec<BackendEvent>) -> Result<()> {
        let mut chip = lock(self);
        if chip.faults.unplugged {
            return Err(Error::DeviceLost);
        }
        chip.catch_up();
        events.append(&mut chip.events);
        Ok(())
    }

    fn last_vblank(&mut self, crtc: usize) -> Option<Vblank> {
        let chip = lock(self);
        chip.crtcs[crtc].last_vblank(chip.clock.now()).filter(|_| !chip.faults.instant_flips)
    }

    fn request_vblank(&mut self, crtc: usize) -> bool {
        let mut chip = lock(self);
        let next = chip.crtcs[crtc].next_vblank(chip.clock.now()).filter(|_| !chip.faults.instant_flips);
        chip.crtcs[crtc].requested_vblank = next;
        next.is_some()
    }

    fn become_master(&mut self) -> Result<()> {
        if lock(self).faults.master_revoked { Err(Error::NotMaster) } else { Ok(()) }
    }

    fn event_fds(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    fn deadline(&self) -> Option<Duration> {
        let chip = lock(self);
        let due = chip.crtcs.iter().flat_map(|crtc| [crtc.flip.map(|(_, due)| due), crtc.requested_vblank]).flatten();
        due.map(|vblank| vblank.time).chain(chip.events.first().map(|_| Duration::ZERO)).min()
    }
}
