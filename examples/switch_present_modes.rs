//! Presents as fast as it can in each mode that the plane offers, on one swapchain, and counts what is shown.

mod common;

use std::time::Duration;

use overplane::display::{Error, Event, Format, SurfaceCreateInfo, Swapchain, SwapchainCreateInfo};

const FRAMES: usize = 30;
const TIMEOUT: Duration = Duration::from_secs(5);

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = common::open()?;
    let (mode, [plane]) = common::first_display(&device)?;

    let mut info = SwapchainCreateInfo::new(Format::XRGB8888);
    info.present_modes = device.plane_capabilities(mode, plane)?.features.present_modes();
    info.present_modes.retain(|mode| !mode.is_shared());
    let swapchain = Swapchain::new(&device, device.create_surface(SurfaceCreateInfo::new(mode, plane))?, info.clone())?;

    for present_mode in info.present_modes {
        let start = device.clock().now();
        for frame in 0..FRAMES {
            let next = swapchain.acquire(TIMEOUT)?;
            next.image.buffer().write(0, |bytes, stride| bytes[..32 * stride].fill(8 * frame as u8))?;
            swapchain.present(next, Some(present_mode))?;
        }
        let mut events = Vec::new();
        while events.len() < FRAMES {
            let more = device.wait(TIMEOUT)?;
            if more.is_empty() {
                return Err(Error::Timeout.into());
            }
            events.extend(more);
        }
        let shown = events.iter().filter(|event| matches!(event, Event::Presented { .. })).count();
        println!("{present_mode}: {shown} of {FRAMES} shown in {:.0?}", device.clock().now() - start);
    }
    Ok(())
}
