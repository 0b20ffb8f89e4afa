//! Adds to Smithay's `zwp_virtual_keyboard_v1`: tracks held keys and focus changes, and copies keymaps.

use std::fs::File;
use std::io::{self, Write as _};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt as _;

use rustix::fs::{MemfdFlags, memfd_create};
use smithay::reexports::wayland_protocols_misc::zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_v1::ZwpVirtualKeyboardV1;
use smithay::reexports::wayland_server::Resource as _;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;

/// Real keymaps take under a tenth of this.
const MAX_KEYMAP_BYTES: u32 = 1 << 20;
const MAX_HELD_KEYS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Held {
    Key(u32),
    Modifiers,
}

#[derive(Default)]
pub struct VirtualKeyboards {
    /// The surface that had the keyboard focus at the last request.
    last_focus: Option<WlSurface>,
    held: Vec<(ZwpVirtualKeyboardV1, Held)>,
}

impl VirtualKeyboards {
    /// Records the keyboard focus, and returns whether it has changed since the last virtual keyboard request.
    pub fn focus_has_moved(&mut self, focus: Option<WlSurface>) -> bool {
        let last = std::mem::replace(&mut self.last_focus, focus);
        last.is_some() && last != self.last_focus
    }

    pub fn note(&mut self, keyboard: &ZwpVirtualKeyboardV1, key: Held, is_pressed: bool) {
        self.held.retain(|(other, held)| (other, *held) != (keyboard, key));
        if is_pressed && self.held.len() < MAX_HELD_KEYS {
            self.held.push((keyboard.clone(), key));
        }
    }

    /// What keyboards were holding when they were destroyed.
    pub fn take_stuck(&mut self) -> impl Iterator<Item = Held> {
        self.held.extract_if(.., |(keyboard, _)| !keyboard.is_alive()).map(|(_, key)| key)
    }
}

/// Copies a keymap to our own memfd, and returns that with its size. Smithay maps the file, and would crash if it were
/// shorter than `size`. It also drops the last byte as the terminating NUL, which wvkbd does not send.
pub fn copy_keymap(fd: OwnedFd, size: u32) -> io::Result<(OwnedFd, u32)> {
    if !(1..=MAX_KEYMAP_BYTES).contains(&size) {
        return Err(io::Error::other(format!("it must have from 1 to {MAX_KEYMAP_BYTES} bytes")));
    }
    let mut text = vec![0; size as usize];
    let mut copy = File::from(memfd_create("keymap", MemfdFlags::CLOEXEC)?);
    File::from(fd).read_exact_at(&mut text, 0)?;
    text.truncate(text.iter().position(|&byte| byte == 0).unwrap_or(text.len()));
    text.push(0);
    copy.write_all(&text).map(|()| (copy.into(), text.len() as u32))
}
