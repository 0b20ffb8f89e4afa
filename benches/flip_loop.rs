//! The least that any compositor can spend on a frame: two buffers that take turns on a card's primary plane.
//!
//! `flip_loop CARD` prints the CPU time per flip at 1920x1080. It needs the card to itself.

use std::error::Error;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use drm::buffer::DrmFourcc;
use drm::control::{Device as _, PageFlipFlags};
use rustix::time::{ClockId, clock_gettime};

const FLIPS: usize = 120;
const RUNS: usize = 5;

struct Card(File);

impl AsFd for Card {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Card {}
impl drm::control::Device for Card {}

fn cpu_milliseconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 * 1e3 + time.tv_nsec as f64 / 1e6
}

fn main() -> Result<(), Box<dyn Error>> {
    let Some(path) = std::env::args().skip(1).find(|argument| !argument.starts_with('-')) else {
        println!("flip_loop needs a card, such as /dev/dri/card0. benches/peers runs it in the lab.");
        return Ok(());
    };
    let card = Card(File::options().read(true).write(true).open(path)?);
    let resources = card.resource_handles()?;
    let connectors = resources.connectors().iter().filter_map(|&handle| card.get_connector(handle, true).ok());
    let mut modes = connectors
        .filter_map(|each| Some((each.handle(), *each.modes().iter().find(|mode| mode.size() == (1920, 1080))?)));
    let ((connector, mode), &crtc) = modes.next().zip(resources.crtcs().first()).ok_or("no display has 1920x1080")?;
    let new = || card.create_dumb_buffer((1920, 1080), DrmFourcc::Xrgb8888, 32);
    let (mut front, mut back) = (new()?, new()?);
    let framebuffers = [card.add_framebuffer(&front, 24, 32)?, card.add_framebuffer(&back, 24, 32)?];
    // As a client's are. Otherwise a driver may gather their pages anew for each flip.
    let _mappings = [card.map_dumb_buffer(&mut front)?, card.map_dumb_buffer(&mut back)?];
    card.set_crtc(crtc, Some(framebuffers[1]), (0, 0), &[connector], Some(mode))?;

    let mut costs = [0.0; RUNS];
    for cost in &mut costs {
        let start = cpu_milliseconds();
        for &framebuffer in framebuffers.iter().cycle().take(FLIPS) {
            card.page_flip(crtc, framebuffer, PageFlipFlags::EVENT, None)?;
            card.receive_events()?;
        }
        *cost = (cpu_milliseconds() - start) / FLIPS as f64;
    }
    costs.sort_by(f64::total_cmp);
    println!("Bare flip loop: {:.2} ±{:.2} ms of CPU per frame", costs[RUNS / 2], (costs[RUNS - 1] - costs[0]) / 2.0);
    Ok(())
}
