//! The vendors' drivers, on the lab's boards.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;

use drm::control::Device as _;
use overplane::display::*;

use crate::board::{CARD, SilentKernel, board};
use crate::comparison::Comparison;
use crate::kernel::Kernel;
use crate::rig::{Readback, Rig, TIMEOUT};

#[test]
#[ignore = "needs a board"]
fn the_profile_has_the_drivers_planes_and_gives_its_verdicts() {
    let _kernel = SilentKernel::new();
    let comparison = match &*board() {
        "rpi4-dual" => Comparison::new(CARD, "rpi4", &["HDMI-A-2"]),
        board => Comparison::new(CARD, board, &[]),
    };
    comparison.assert_same_planes();
    comparison.assert_same_capabilities();
    let commits = std::env::var("COMMITS").map_or(1500, |count| count.parse().unwrap());
    let (accepted, refused) = comparison.assert_same_verdicts(commits);
    println!("{accepted} accepted, {refused} refused by the driver");
    assert!(accepted > commits / 10, "only {accepted} were accepted");
}

/// How many times the kernel turns a CRTC on during `action`, as it does in every modeset. Its debug log tells.
fn count_modesets(action: impl FnOnce()) -> usize {
    const DEBUG: &str = "/sys/module/drm/parameters/debug";
    const ATOMIC: &str = "0x10";
    let mut log = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg").unwrap();
    log.seek(SeekFrom::End(0)).unwrap();
    fs::write(DEBUG, ATOMIC).unwrap();
    action();
    fs::write(DEBUG, "0").unwrap();
    let mut record = [0; 8192];
    let records = std::iter::from_fn(|| {
        let length = log.read(&mut record).ok()?;
        Some(String::from_utf8_lossy(&record[..length]).into_owned())
    });
    records.filter(|record| record.contains("] enabling [CRTC:")).count()
}

#[test]
#[ignore = "needs a board"]
fn the_switch_to_ten_bits_and_back_makes_no_modeset() {
    let (device, kernel) = Kernel::open(CARD);
    let display = device.displays()[0].display;
    let mode = device.modes(display).unwrap()[0];
    let rig = Rig { device, display, mode, readback: Readback::Kernel(Kernel(kernel.0.try_clone().unwrap())) };
    let show = |swapchain: &Swapchain| {
        let id = swapchain.present(swapchain.acquire(TIMEOUT).unwrap(), None).unwrap().id;
        rig.outcomes(&[id])[0].unwrap();
    };
    let format_on_screen = || {
        let id = rig.device.planes()[rig.primary() as usize].kms_id;
        let plane = kernel.get_plane(drm::control::from_u32(id).unwrap()).unwrap();
        Format(kernel.get_planar_framebuffer(plane.framebuffer().unwrap()).unwrap().pixel_format() as u32)
    };

    let surface = rig.surface(rig.primary(), |_| ()).unwrap();
    let standard = Swapchain::new(&rig.device, surface, SwapchainCreateInfo::new(Format::XRGB8888)).unwrap();
    rig.device.set_power(display, PowerState::Off).unwrap();
    rig.device.set_power(display, PowerState::On).unwrap();
    assert_eq!(count_modesets(|| show(&standard)), 1);

    let deep = standard.nonstandard(Format::XRGB2101010, 1);
    if !["rpi4", "rpi4-dual", "rpi5", "am62"].contains(&&*board()) {
        return assert!(matches!(deep, Err(Error::FormatNotSupported(_))), "{deep:?}");
    }
    let modesets = count_modesets(|| {
        let deep = deep.unwrap();
        for (swapchain, format) in
            [(&*deep, Format::XRGB2101010), (&standard, Format::XRGB8888), (&*deep, Format::XRGB2101010)]
        {
            show(swapchain);
            assert_eq!(format_on_screen(), format);
        }
        drop(deep);
        rig.idle(3);
        assert_eq!(format_on_screen(), Format::XRGB8888);
    });
    assert_eq!(modesets, 0);
}
