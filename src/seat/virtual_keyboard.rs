//! `zwp_virtual_keyboard_v1`. Its keys go to the focused client, and never to the bindings.

use std::fs::File;
use std::io::{self, Write as _};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt as _;

use rustix::fs::{MemfdFlags, memfd_create};
use smithay::reexports::wayland_protocols_misc::zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1 as Manager;
use smithay::reexports::wayland_protocols_misc::zwp_virtual_keyboard_v1::server::zwp_virtual_keyboard_v1::{
    Error, Request, ZwpVirtualKeyboardV1 as Keyboard,
};
use smithay::reexports::wayland_server::{Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::virtual_keyboard::{
    VirtualKeyboardManagerGlobalData, VirtualKeyboardManagerState, VirtualKeyboardUserData,
};

use crate::compositor::Compositor;
use crate::wayland::vetted;

/// Real keymaps take under a tenth of this.
const MAX_KEYMAP_BYTES: u32 = 1 << 20;

/// Smithay maps the client's file, and would crash if that were shorter than claimed. It gets a copy.
fn copy_keymap(fd: OwnedFd, size: u32) -> io::Result<OwnedFd> {
    if !(1..=MAX_KEYMAP_BYTES).contains(&size) {
        return Err(io::Error::other(format!("it must have from 1 to {MAX_KEYMAP_BYTES} bytes")));
    }
    let (mut text, mut copy) = (vec![0; size as usize], File::from(memfd_create("keymap", MemfdFlags::CLOEXEC)?));
    File::from(fd).read_exact_at(&mut text, 0)?;
    copy.write_all(&text).map(|()| copy.into())
}

fn vet(compositor: &mut Compositor, keyboard: &Keyboard, request: Request) -> Option<Request> {
    compositor.note_input();
    let Request::Keymap { format, fd, size } = request else { return Some(request) };
    let refuse = |error: &io::Error| keyboard.post_error(Error::NoKeymap, format!("cannot read the keymap: {error}"));
    Some(Request::Keymap { format, fd: copy_keymap(fd, size).inspect_err(refuse).ok()?, size })
}

delegate_global_dispatch!(Compositor: [Manager: VirtualKeyboardManagerGlobalData] => VirtualKeyboardManagerState);
delegate_dispatch!(Compositor: [Manager: ()] => VirtualKeyboardManagerState);
vetted!(Keyboard: VirtualKeyboardUserData<Compositor> => VirtualKeyboardManagerState, vet);
