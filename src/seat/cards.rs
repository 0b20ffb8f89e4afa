//! The seat's display devices, which may come and go.

use std::os::fd::{AsFd as _, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use calloop::generic::Generic;
use calloop::{Interest, LoopHandle, Mode, PostAction};
use smithay::backend::udev::{all_gpus, primary_gpu};
use smithay::reexports::udev::{EventType, MonitorBuilder, MonitorSocket};

use super::manager::{ADVICE, Manager};
use crate::display::Device;
use crate::frame::Card;

pub struct Cards {
    manager: Manager,
    /// The cards to use. `None` is all of the seat.
    named: Option<Vec<PathBuf>>,
    /// The `dev_t` of each open card, and the descriptor by whose number libseat knows it.
    open: Vec<(Option<u64>, OwnedFd)>,
}

/// The DRM devices of our seat that have connectors, the one that showed the boot console first.
pub fn display_cards() -> Vec<PathBuf> {
    let seat = &std::env::var("XDG_SEAT").unwrap_or_else(|_| "seat0".to_owned());
    let has_connectors = |card: &PathBuf| {
        let name = card.file_name().unwrap_or_default().to_string_lossy();
        let mut entries = std::fs::read_dir(Path::new("/sys/class/drm").join(&*name)).into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().starts_with(&format!("{name}-")))
    };
    let mut cards: Vec<PathBuf> = all_gpus(seat).unwrap_or_default().into_iter().filter(has_connectors).collect();
    let primary = primary_gpu(seat).ok().flatten();
    cards.sort_by_key(|card| Some(card) != primary.as_ref());
    cards
}

impl Cards {
    pub(super) fn new(manager: Manager, named: Option<Vec<PathBuf>>) -> Self {
        Self { manager, named, open: Vec::new() }
    }

    /// Whether any card of the seat may take the place of one that has gone.
    pub fn takes_any(&self) -> bool {
        self.named.is_none()
    }

    /// The cards that are wanted, present and not yet open.
    pub fn unopened(&self) -> Vec<PathBuf> {
        let mut paths = self.named.clone().unwrap_or_else(display_cards);
        paths.retain(|path| path.exists() && !self.is_open(path));
        paths
    }

    /// The `dev_t` and the descriptor of each open card.
    pub fn descriptors(&self) -> impl Iterator<Item = (Option<u64>, BorrowedFd<'_>)> {
        self.open.iter().map(|(node, fd)| (*node, fd.as_fd()))
    }

    pub fn is_open(&self, path: &Path) -> bool {
        let node = Card::node_at(path);
        self.open.iter().any(|(own, _)| *own == node)
    }

    pub fn open(&mut self, path: &Path) -> Result<Card> {
        let advice = || format!("the seat does not give us {}. {ADVICE}", path.display());
        let fd = self.manager.open(path).with_context(advice)?;
        let node = Card::node_at(path);
        let device = fd.try_clone().map_err(anyhow::Error::from).and_then(|own| Ok(Device::from_fd(own)?));
        self.open.push((node, fd));
        let device =
            device.inspect_err(|_| self.close(node)).with_context(|| format!("cannot use {}", path.display()))?;
        Ok(Card { device, controller: None, node })
    }

    pub fn close(&mut self, node: Option<u64>) {
        for (_, fd) in self.open.extract_if(.., |(own, _)| *own == node) {
            self.manager.close(fd);
        }
    }
}

/// Hears when udev announces a card or a connector. Only then will logind open the card for us. Make it before the
/// first call of [`display_cards`], so that no card is missed.
pub struct CardMonitor(MonitorSocket);

impl CardMonitor {
    pub fn new() -> Result<Self> {
        let listen = || MonitorBuilder::new()?.match_subsystem("drm")?.listen();
        listen().map(Self).context("cannot listen to udev")
    }

    pub(super) fn watch<D>(
        self,
        event_loop: &LoopHandle<'static, D>,
        on_added: impl Fn(&mut D) + 'static,
    ) -> Result<()> {
        let on_event = move |_, monitor: &mut calloop::generic::NoIoDrop<MonitorSocket>, data: &mut D| {
            if monitor.iter().filter(|event| event.event_type() == EventType::Add).count() > 0 {
                on_added(data);
            }
            Ok(PostAction::Continue)
        };
        event_loop
            .insert_source(Generic::new(self.0, Interest::READ, Mode::Level), on_event)
            .map_err(|error| error.error)?;
        Ok(())
    }
}
