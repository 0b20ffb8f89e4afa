//! Chooses and opens the display device.

use std::os::unix::fs::FileTypeExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow, bail, ensure};

use super::window::{self, Window};
use crate::config::ModeRequest;
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{Clock, Device, Error};
use crate::frame::Card;
use crate::seat::{CardMonitor, Session, display_cards};

pub const DEFAULT_PROFILE: &str = "generic";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Backend {
    /// window on a desktop, kms on a text console with a display, and else virtual
    #[default]
    Auto,
    /// A real display controller
    Kms,
    /// A model of one, with no screen
    Virtual,
    /// A model of one, in a window on a Wayland or X11 desktop
    Window,
    /// A Vulkan driver's own VK_KHR_display, with everything composited
    Vulkan,
}

#[derive(Clone, Debug, clap::Args)]
pub struct DeviceArgs {
    /// What drives the display
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    pub backend: Backend,
    /// A card for the kms backend, such as /dev/dri/card0. The compositor takes several [default: all of the seat]
    #[arg(long, value_name = "PATH")]
    pub device: Vec<PathBuf>,
    /// The controller that the virtual and window backends model: a built-in name, a profile, or the output of `drm_info -j`
    #[arg(long, value_name = "NAME|FILE", conflicts_with = "device", long_help = profile_help())]
    pub profile: Option<PathBuf>,
    /// The mode, in place of the display's preferred one. One that it does not list is made from CVT timings
    #[arg(long, value_name = "WxH[@HZ]")]
    pub mode: Option<ModeRequest>,
}

pub fn profile_help() -> String {
    let names = Profile::built_in_names().collect::<Vec<_>>().join(", ");
    format!("The controller to model: a profile file, the output of `drm_info -j`, or one of {names}")
}

pub struct Opened {
    /// The first card with a display plugged in or, if none has one, the first card.
    pub card: Card,
    /// For the kms backend: that card's path, and the other cards that the compositor is to drive.
    pub path: Option<PathBuf>,
    pub others: Vec<Card>,
    /// For the virtual backend.
    pub profile: Option<Profile>,
    pub session: Option<Session>,
    pub window: Option<Window>,
}

impl Opened {
    fn new(card: Card) -> Self {
        Self { card, path: None, others: Vec::new(), profile: None, session: None, window: None }
    }
}

/// Whether the caller only reads the device's capabilities, or also drives its displays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Query,
    Drive,
}

impl DeviceArgs {
    pub fn profile(&self) -> &Path {
        self.profile.as_deref().unwrap_or(Path::new(DEFAULT_PROFILE))
    }

    pub fn open(&self, purpose: Purpose) -> Result<Opened> {
        let is_nested = window::has_host() && purpose == Purpose::Drive;
        match (self.backend, self.device.first(), &self.profile) {
            (Backend::Kms, _, Some(_)) => bail!("--profile is for the virtual backend, not for kms"),
            (Backend::Virtual, Some(_), _) => bail!("--device is for the kms backend, not for virtual"),
            (Backend::Window, Some(_), _) => bail!("--device is for the kms backend, not for window"),
            (Backend::Vulkan, None, None) => open_vulkan(purpose),
            (Backend::Vulkan, ..) => bail!("--device and --profile are not for the vulkan backend"),
            (Backend::Kms, ..) | (Backend::Auto, Some(_), _) => self.open_kms(purpose),
            (Backend::Window, ..) if purpose == Purpose::Drive => self.open_virtual(Some(Window::open()?), ""),
            (Backend::Auto, ..) if is_nested => match Window::open() {
                Ok(window) => self.open_virtual(Some(window), ", as another session has the screen"),
                Err(error) => self.open_virtual(None, &format!(", as window failed: {error:#}")),
            },
            (Backend::Virtual | Backend::Window, ..) | (Backend::Auto, _, Some(_)) => self.open_virtual(None, ""),
            (Backend::Auto, None, None) if display_cards().is_empty() => {
                self.open_virtual(None, ", as there is no display device")
            }
            (Backend::Auto, None, None) => match self.open_kms(purpose) {
                // An unsupported card stays an error. Falling back to `virtual` would leave the screen frozen.
                Err(error) if !is_unsupported(&error) => {
                    self.open_virtual(None, &format!(", as kms failed: {error:#}"))
                }
                opened => opened,
            },
        }
    }

    fn open_virtual(&self, window: Option<Window>, why: &str) -> Result<Opened> {
        let profile = Profile::load(self.profile())?;
        let (device, controller) = VirtualController::open(&profile, Clock::monotonic())?;
        let backend = if window.is_some() { "window" } else { "virtual" };
        tracing::info!("backend {backend}, profile {}{why}", profile.name());
        let card = Card { device, controller: Some(controller), node: None };
        Ok(Opened { profile: Some(profile), window, ..Opened::new(card) })
    }

    fn open_kms(&self, purpose: Purpose) -> Result<Opened> {
        let mut paths: Vec<PathBuf> = Vec::new();
        for path in &self.device {
            let found = path.metadata().with_context(|| format!("cannot open {}", path.display()))?;
            ensure!(found.file_type().is_char_device(), "{} is not a device; cards are in /dev/dri", path.display());
            if paths.iter().all(|other| Card::node_at(other) != Card::node_at(path)) {
                paths.push(path.clone());
            }
        }
        let named = (!paths.is_empty()).then(|| paths.clone());
        // A query needs no seat, and so leaves the VT as it is.
        let monitor = (purpose == Purpose::Drive).then(CardMonitor::new);
        let paths = named.clone().unwrap_or_else(display_cards);
        let mut error = anyhow!("there is no display device in /dev/dri; `--backend virtual` needs none");
        ensure!(!paths.is_empty(), error);
        let mut session = monitor.map(|monitor| Session::open(named, monitor?)).transpose()?;
        let query = |path: &Path| Ok(Card { device: Device::open(path)?, controller: None, node: Card::node_at(path) });
        let mut cards = Vec::new();
        for path in &paths {
            match session.as_mut().map_or_else(|| query(path), |session| session.cards.open(path)) {
                Ok(card) => cards.push((card, path)),
                Err(cause) => {
                    if paths.len() > 1 {
                        tracing::warn!("{} is passed over: {cause:#}", path.display());
                    }
                    error = cause;
                }
            }
        }
        cards.sort_by_key(|(card, _)| card.device.displays().is_empty());
        if purpose == Purpose::Query {
            cards.truncate(1);
        }
        for (card, path) in &cards {
            tracing::info!("backend kms, {} ({})", path.display(), card.device.info().driver);
        }
        let mut cards = cards.into_iter();
        let (card, path) = cards.next().ok_or(error)?;
        Ok(Opened {
            path: Some(path.clone()),
            others: cards.map(|(card, _)| card).collect(),
            session,
            ..Opened::new(card)
        })
    }
}

fn is_unsupported(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::InitializationFailed(_)))
}

fn open_vulkan(purpose: Purpose) -> Result<Opened> {
    let device = Device::open_vulkan()?;
    tracing::info!("backend vulkan ({})", device.info().driver);
    // The Vulkan driver opens the display itself, so the libseat session is needed only for input devices.
    let wants_input = purpose == Purpose::Drive && !window::has_host();
    let seat = || {
        let session = CardMonitor::new().and_then(|monitor| Session::open(Some(Vec::new()), monitor));
        session.inspect_err(|error| tracing::warn!("there will be no input: {error:#}")).ok()
    };
    Ok(Opened {
        session: wants_input.then(seat).flatten(),
        ..Opened::new(Card { device, controller: None, node: None })
    })
}
