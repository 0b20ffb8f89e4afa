//! Input devices that the kernel takes for real ones.

use std::fs::File;
use std::io::Write as _;
use std::os::fd::AsRawFd as _;

const EV_KEY: u16 = 1;
const EV_REL: u16 = 2;
const EV_ABS: u16 = 3;
const BTN_LEFT: u16 = 0x110;
const BTN_TOUCH: u16 = 0x14a;

const UI_SET_EVBIT: libc::Ioctl = 0x4004_5564;
const UI_SET_KEYBIT: libc::Ioctl = 0x4004_5565;
const UI_SET_RELBIT: libc::Ioctl = 0x4004_5566;
const UI_SET_ABSBIT: libc::Ioctl = 0x4004_5567;
const UI_SET_PROPBIT: libc::Ioctl = 0x4004_556e;
const UI_DEV_CREATE: libc::Ioctl = 0x5501;

/// A keyboard and a mouse.
pub struct Hands(File);

/// A touchscreen of 1000 by 1000 steps.
pub struct Finger(File);

fn create(abilities: impl IntoIterator<Item = (libc::Ioctl, u16)>) -> File {
    let mut file = File::options().write(true).open("/dev/uinput").unwrap();
    let (mut setup, limits) =
        (vec![0; size_of::<libc::uinput_user_dev>()], std::mem::offset_of!(libc::uinput_user_dev, absmax));
    setup[..5].copy_from_slice(b"hands");
    setup[limits..][..8].copy_from_slice([999_i32.to_ne_bytes(); 2].as_flattened());
    file.write_all(&setup).unwrap();
    for (request, code) in abilities.into_iter().chain([(UI_SET_EVBIT, EV_KEY), (UI_DEV_CREATE, 0)]) {
        // SAFETY: These requests take a number, or nothing.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), request, libc::c_ulong::from(code)) }, 0);
    }
    assert!(std::process::Command::new("udevadm").arg("settle").status().unwrap().success());
    file
}

/// Writes each as a `struct input_event`, and then the empty one that ends a report.
fn report(file: &mut File, events: &[(u16, u16, i32)]) {
    const TIME_BYTES: usize = std::mem::offset_of!(libc::input_event, type_);
    let bytes = |&(kind, code, value): &(u16, u16, i32)| {
        [&[0; TIME_BYTES][..], &kind.to_ne_bytes(), &code.to_ne_bytes(), &value.to_ne_bytes()].concat()
    };
    file.write_all(&events.iter().chain([&(0, 0, 0)]).flat_map(bytes).collect::<Vec<u8>>()).unwrap();
}

impl Hands {
    pub fn new() -> Self {
        let mouse = [(UI_SET_EVBIT, EV_REL), (UI_SET_RELBIT, 0), (UI_SET_RELBIT, 1), (UI_SET_KEYBIT, BTN_LEFT)];
        Self(create(mouse.into_iter().chain((1..128).map(|key| (UI_SET_KEYBIT, key)))))
    }

    /// Presses the keys one after another, and then lets them all go.
    pub fn chord(&mut self, keys: &[u16]) {
        for (key, is_down) in keys.iter().map(|&key| (key, 1)).chain(keys.iter().rev().map(|&key| (key, 0))) {
            report(&mut self.0, &[(EV_KEY, key, is_down)]);
        }
    }

    /// Presses a key and the left button, and keeps them down.
    pub fn hold(&mut self, key: u16) {
        report(&mut self.0, &[(EV_KEY, key, 1), (EV_KEY, BTN_LEFT, 1)]);
    }

    pub fn nudge(&mut self) {
        report(&mut self.0, &[(EV_REL, 0, 10), (EV_REL, 1, 10)]);
    }
}

impl Finger {
    pub fn new() -> Self {
        const INPUT_PROP_DIRECT: u16 = 1;
        let axes = [(UI_SET_EVBIT, EV_ABS), (UI_SET_ABSBIT, 0), (UI_SET_ABSBIT, 1)];
        Self(create(axes.into_iter().chain([(UI_SET_KEYBIT, BTN_TOUCH), (UI_SET_PROPBIT, INPUT_PROP_DIRECT)])))
    }

    pub fn hold(&mut self, x: i32, y: i32) {
        report(&mut self.0, &[(EV_ABS, 0, x), (EV_ABS, 1, y), (EV_KEY, BTN_TOUCH, 1)]);
    }

    pub fn tap(&mut self, x: i32, y: i32) {
        self.hold(x, y);
        report(&mut self.0, &[(EV_KEY, BTN_TOUCH, 0)]);
    }
}
