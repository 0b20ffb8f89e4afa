//! Slides two translucent squares over a gradient. The display controller blends them; nothing is redrawn.

mod common;

use std::time::Duration;

use overplane::display::{AlphaMode, Extent, Format, PlaneUpdate, Present, SurfaceCreateInfo};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let device = common::open()?;
    let (mode, [bottom, middle, top]) = common::first_display(&device)?;

    let background = device.allocate(mode.extent(), Format::XRGB8888)?;
    background.buffer().paint(|_, y| 255 * y / mode.extent().height)?;
    let mut updates = vec![PlaneUpdate::new(device.create_surface(SurfaceCreateInfo::new(mode, bottom))?, background)];
    for (plane, half_transparent) in [(middle, 0x8080_0000), (top, 0x8000_8000)] {
        let mut info = SurfaceCreateInfo::new(mode, plane);
        info.alpha_mode = AlphaMode::PerPixelPremultiplied;
        info.image_extent = Extent::new(256, 256);
        let square = device.allocate(info.image_extent, Format::ARGB8888)?;
        square.buffer().paint(|_, _| half_transparent)?;
        updates.push(PlaneUpdate::new(device.create_surface(info)?, square));
    }

    for frame in 0..60 {
        updates[1].dst.x = 4 * frame;
        updates[2].dst.y = 4 * frame;
        device.present(Present::new(mode, updates.clone()))?;
        device.wait(Duration::from_secs(5))?;
    }
    println!("Showed 60 frames on three planes.");
    Ok(())
}
