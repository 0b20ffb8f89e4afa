//! Shows a grey ramp in eight bits, flips to ten without a modeset, and flips back.

mod common;

use std::time::Duration;

use overplane::display::{Error, Format, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo};

const TIMEOUT: Duration = Duration::from_secs(5);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = common::open()?;
    let (mode, [plane]) = common::first_display(&device)?;
    let show_ramp = |swapchain: &Swapchain, bits: u32| {
        let next = swapchain.acquire(TIMEOUT)?;
        next.image.buffer().paint(|x, _| (x << bits) / mode.extent().width * (1 | 1 << bits | 1 << (2 * bits)))?;
        swapchain.present(next, None)?;
        device.wait(TIMEOUT).map(|_| println!("Showing {bits} bits."))
    };

    let surface = device.create_surface(SurfaceCreateInfo::new(mode, plane))?;
    let standard = Swapchain::new(&device, surface, SwapchainCreateInfo::new(Format::XRGB8888))?;
    show_ramp(&standard, 8)?;
    match standard.nonstandard(Format::XRGB2101010, 1) {
        Ok(deep) => {
            show_ramp(&deep, 10)?;
            drop(deep);
            device.wait(TIMEOUT)?;
            println!("Back in 8 bits.");
        }
        Err(refusal @ Error::FormatNotSupported(_)) => println!("Staying in 8 bits: {refusal}."),
        Err(error) => return Err(error.into()),
    }
    Ok(())
}
