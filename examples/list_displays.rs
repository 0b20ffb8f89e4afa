//! Lists each display with its preferred mode, and what each of its planes can do in that mode.

mod common;

fn main() -> overplane::display::Result<()> {
    let device = common::open()?;
    for display in device.displays() {
        let mode = device.modes(display.display)?[0];
        println!("{} ({}): {}", display.connector, display.name.as_deref().unwrap_or("no name"), mode.parameters());
        for index in 0..device.planes().len() as u32 {
            if device.supported_displays(index)?.contains(&display.display) {
                let plane = device.plane_capabilities(mode, index)?;
                let kind = plane.features.kind;
                let least = plane.min_dst_extent;
                let most = plane.max_dst_extent;
                println!("  plane {index}, {kind}: {least} to {most}, {:?}", plane.supported_alpha);
            }
        }
    }
    Ok(())
}
