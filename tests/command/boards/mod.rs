//! On the boards' own display drivers: `scripts/test boards`.

mod compositor;
mod scenes;

use overplane::display::{Device, Mode};

const LARGER_MODES: [&str; 6] =
    ["4096x2160@60", "3840x2160@60", "3840x2160@30", "2560x1440@60", "2048x1152@60", "1920x1200@60"];

/// 1080p, and then the first of the larger modes that the driver takes, if it takes one.
fn modes(device: &Device) -> Vec<Mode> {
    let mode = |name: &str| device.create_mode(device.displays()[0].display, name.parse().unwrap()).ok();
    let largest = LARGER_MODES.into_iter().find_map(mode);
    println!("The largest mode: {:?}", largest.map(|mode| mode.parameters().to_string()));
    [mode("1920x1080@60").unwrap()].into_iter().chain(largest).collect()
}
