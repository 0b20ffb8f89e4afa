//! A keyboard and mouse that the kernel takes for real ones.

use std::fs::File;
use std::io::Write as _;
use std::os::fd::AsRawFd as _;

const EV_KEY: u16 = 1;
const EV_REL: u16 = 2;
const BTN_LEFT: u16 = 0x110;

pub struct Hands(File);

impl Hands {
    pub fn new() -> Self {
        const UI_SET_EVBIT: libc::Ioctl = 0x4004_5564;
        const UI_SET_KEYBIT: libc::Ioctl = 0x4004_5565;
        const UI_SET_RELBIT: libc::Ioctl = 0x4004_5566;
        const UI_DEV_CREATE: libc::Ioctl = 0x5501;
        let mut file = File::options().write(true).open("/dev/uinput").unwrap();
        let mut setup = vec![0; size_of::<libc::uinput_user_dev>()];
        setup[..5].copy_from_slice(b"hands");
        file.write_all(&setup).unwrap();
        let abilities = [
            (UI_SET_EVBIT, EV_KEY),
            (UI_SET_EVBIT, EV_REL),
            (UI_SET_RELBIT, 0),
            (UI_SET_RELBIT, 1),
            (UI_SET_KEYBIT, BTN_LEFT),
        ];
        for (request, code) in
            abilities.into_iter().chain((1..100).map(|key| (UI_SET_KEYBIT, key))).chain([(UI_DEV_CREATE, 0)])
        {
            // SAFETY: These requests take a number, or nothing.
            assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), request, libc::c_ulong::from(code)) }, 0);
        }
        assert!(std::process::Command::new("udevadm").arg("settle").status().unwrap().success());
        Self(file)
    }

    /// Presses the keys one after another, and then lets them all go.
    pub fn chord(&mut self, keys: &[u16]) {
        for (key, is_down) in keys.iter().map(|&key| (key, 1)).chain(keys.iter().rev().map(|&key| (key, 0))) {
            self.send(EV_KEY, key, is_down);
        }
    }

    pub fn nudge(&mut self) {
        (0..2).for_each(|axis| self.send(EV_REL, axis, 10));
    }

    /// Writes a `struct input_event`, and the empty one that ends a report.
    fn send(&mut self, kind: u16, code: u16, value: i32) {
        let event = [&[0; 16][..], &kind.to_ne_bytes(), &code.to_ne_bytes(), &value.to_ne_bytes(), &[0; 24]];
        self.0.write_all(&event.concat()).unwrap();
    }
}
