//! What tells us what a display controller has really shown.

use std::fs::{self, File};
use std::io::{BufRead as _, BufReader};
use std::os::fd::{AsFd, BorrowedFd, FromRawFd as _, OwnedFd};
use std::os::unix::fs::OpenOptionsExt as _;
use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drm::buffer::{Buffer as _, DrmFourcc};
use drm::control::atomic::AtomicModeReq;
use drm::control::dumbbuffer::DumbBuffer;
use drm::control::{AtomicCommitFlags, Device as _, connector, crtc, framebuffer, property};
use drm::{ClientCapability, Device as _};
use rustix::event::{PollFd, PollFlags, poll};

use super::reference::{TIMEOUT, rgb_rows};
use crate::display::simulated::VirtualController;
use crate::display::{Extent, Fence, Mode};

/// The first checksums after they are turned on can be of an earlier frame, or of none.
const UNSETTLED_CHECKSUMS: usize = 2;

pub enum Witness {
    Model(VirtualController),
    /// A writeback connector, on the display's own CRTC.
    Writeback(Box<Writeback>),
    /// The file in debugfs that has a CRC of each frame.
    Checksums(PathBuf),
    Eye,
}

pub struct Writeback {
    card: Card,
    connector: connector::Handle,
    crtc: crtc::Handle,
    buffer: DumbBuffer,
    framebuffer: framebuffer::Handle,
}

struct Card(OwnedFd);

impl AsFd for Card {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Card {}
impl drm::control::Device for Card {}

impl Witness {
    /// The best that a card has for the display on this connector, which must be on.
    pub fn of_card(card: BorrowedFd<'_>, connector: u32, mode: Mode) -> Result<Self> {
        let card = Card(card.try_clone_to_owned()?);
        let connector = card.get_connector(drm::control::from_u32(connector).context("no connector")?, false)?;
        let crtc = connector.current_encoder().and_then(|encoder| card.get_encoder(encoder).ok()?.crtc());
        let Some(crtc) = crtc else { return Ok(Self::Eye) };
        let index = card.resource_handles()?.crtcs().iter().position(|&each| each == crtc).unwrap_or(0);
        let minor = rustix::fs::minor(rustix::fs::fstat(&card)?.st_rdev);
        if let Some(writeback) = Writeback::find(card, crtc, mode.extent()) {
            return Ok(Self::Writeback(Box::new(writeback)));
        }
        let folder = PathBuf::from(format!("/sys/kernel/debug/dri/{minor}/crtc-{index}/crc"));
        let checksums = Self::Checksums(folder.join("data"));
        let works = fs::write(folder.join("control"), "auto").is_ok() && checksums.checksum().is_ok();
        Ok(if works { checksums } else { Self::Eye })
    }

    pub fn name(&self) -> &'static str {
        match self {
            Self::Model(_) => "model",
            Self::Writeback(_) => "writeback",
            Self::Checksums(_) => "checksums",
            Self::Eye => "none",
        }
    }

    /// The top-left `extent` of what the display shows.
    pub(super) fn picture(&mut self, mode: Mode, extent: Extent) -> Result<Option<Vec<[u8; 3]>>> {
        match self {
            Self::Model(controller) => {
                let picture = controller.capture(mode.display())?.blend();
                let points = (0..extent.height).flat_map(|y| (0..extent.width).map(move |x| (x, y)));
                Ok(Some(points.map(|(x, y)| picture.rgb8(x, y)).collect()))
            }
            Self::Writeback(writeback) => {
                writeback.capture(extent).map(Some).context("the writeback connector has failed")
            }
            Self::Checksums(_) | Self::Eye => Ok(None),
        }
    }

    /// The file is opened each time, because the kernel logs an error if checksums pile up unread.
    pub(super) fn checksum(&self) -> Result<Option<String>> {
        let Self::Checksums(path) = self else { return Ok(None) };
        let mut reader = BufReader::new(File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?);
        let mut line = String::new();
        for _ in 0..=UNSETTLED_CHECKSUMS {
            let timeout = TIMEOUT.try_into().ok();
            let ready = poll(&mut [PollFd::new(reader.get_ref(), PollFlags::IN)], timeout.as_ref())?;
            ensure!(ready > 0, "the driver gives no checksums");
            line.clear();
            reader.read_line(&mut line)?;
        }
        // Each line begins with the number of its frame.
        Ok(line.split_once(' ').map(|(_, checksum)| checksum.to_owned()))
    }
}

impl Writeback {
    /// Some drivers, such as vc4, have one that needs a CRTC of its own. That is no witness of the display's.
    fn find(card: Card, crtc: crtc::Handle, extent: Extent) -> Option<Self> {
        card.set_client_capability(ClientCapability::WritebackConnectors, true).ok()?;
        let resources = card.resource_handles().ok()?;
        let is_usable = |info: &connector::Info| {
            let mut encoders = info.encoders().iter().filter_map(|&encoder| card.get_encoder(encoder).ok());
            info.interface() == connector::Interface::Writeback
                && encoders.any(|encoder| resources.filter_crtcs(encoder.possible_crtcs()).contains(&crtc))
        };
        let mut connectors = resources.connectors().iter().filter_map(|&handle| card.get_connector(handle, false).ok());
        let connector = connectors.find(is_usable)?.handle();
        let buffer = card.create_dumb_buffer((extent.width, extent.height), DrmFourcc::Xrgb8888, 32).ok()?;
        let framebuffer = card.add_framebuffer(&buffer, 24, 32).ok()?;
        let mut writeback = Self { card, connector, crtc, buffer, framebuffer };
        writeback.capture(Extent::default()).is_ok().then_some(writeback)
    }

    fn capture(&mut self, extent: Extent) -> Result<Vec<[u8; 3]>> {
        let mut fence = -1_i32;
        self.set(&[
            ("CRTC_ID", u32::from(self.crtc).into()),
            ("WRITEBACK_FB_ID", u32::from(self.framebuffer).into()),
            ("WRITEBACK_OUT_FENCE_PTR", &raw mut fence as u64),
        ])?;
        ensure!(fence >= 0, "the driver gave no fence");
        // SAFETY: The kernel has just written a new descriptor there.
        let fence = Fence::from_sync_file(unsafe { OwnedFd::from_raw_fd(fence) });
        ensure!(fence.wait(TIMEOUT), "it did not finish");
        let stride = self.buffer.pitch() as usize;
        Ok(rgb_rows(&self.card.map_dumb_buffer(&mut self.buffer)?, stride, extent))
    }

    fn set(&self, values: &[(&str, u64)]) -> Result<()> {
        let properties = self.card.get_properties(self.connector)?.as_hashmap(&self.card)?;
        let mut request = AtomicModeReq::new();
        for &(name, value) in values {
            let property = properties.get(name).with_context(|| format!("it has no {name}"))?;
            request.add_property(self.connector, property.handle(), property::Value::Unknown(value));
        }
        Ok(self.card.atomic_commit(AtomicCommitFlags::ALLOW_MODESET, request)?)
    }
}

impl Drop for Writeback {
    /// The buffer goes when the card is closed.
    fn drop(&mut self) {
        let _ = self.set(&[("CRTC_ID", 0)]);
    }
}
