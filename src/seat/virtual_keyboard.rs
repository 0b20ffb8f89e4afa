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
use smithay::reexports::wayland_server::protocol::wl_keyboard::KeyState;
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{Resource as _, delegate_dispatch, delegate_global_dispatch};
use smithay::wayland::virtual_keyboard::{
    VirtualKeyboardManagerGlobalData, VirtualKeyboardManagerState, VirtualKeyboardUserData,
};

use super::serial;
use crate::server::Compositor;
use crate::wayland::vetted;

/// Real keymaps take under a tenth of this.
const MAX_KEYMAP_BYTES: u32 = 1 << 20;
const MAX_HELD_KEYS: usize = 256;

#[derive(Default)]
pub(super) struct Typing {
    /// The surface that was last typed into.
    reader: Option<WlSurface>,
    held: Vec<(Keyboard, u32)>,
}

impl Compositor {
    /// Smithay sends a keymap only when it differs from the last, which a client that is newer has never had.
    fn prepare_to_type(&mut self) {
        let (keyboard, focus) = (self.input.keyboard.clone(), self.input.keyboard.current_focus());
        let former = std::mem::replace(&mut self.input.typing.reader, focus.clone());
        if former.is_some() && former != focus {
            let modifiers = keyboard.modifier_state();
            // It has been loaded before.
            let _ = self.configure_keyboard();
            keyboard.set_modifier_state(modifiers);
        }
    }

    /// Releases what keyboards that are gone were holding, or the client would repeat it for ever.
    fn finish_typing(&mut self) {
        let (time, input) = (self.milliseconds(), &mut self.input);
        let reader = input.keyboard.current_focus().and_then(|focus| focus.client());
        for (_, key) in input.typing.held.extract_if(.., |(keyboard, _)| !keyboard.is_alive()) {
            let listeners = reader.iter().flat_map(|client| input.keyboard.client_keyboards(client));
            listeners.for_each(|listener| listener.key(serial().into(), time, key, KeyState::Released));
        }
    }
}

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
    compositor.prepare_to_type();
    if let Request::Key { key, state, .. } = request {
        let held = &mut compositor.input.typing.held;
        held.retain(|(own, held)| (own, *held) != (keyboard, key));
        held.extend((state == 1 && held.len() < MAX_HELD_KEYS).then(|| (keyboard.clone(), key)));
    }
    let Request::Keymap { format, fd, size } = request else { return Some(request) };
    let refuse = |error: &io::Error| keyboard.post_error(Error::NoKeymap, format!("cannot read the keymap: {error}"));
    Some(Request::Keymap { format, fd: copy_keymap(fd, size).inspect_err(refuse).ok()?, size })
}

delegate_global_dispatch!(Compositor: [Manager: VirtualKeyboardManagerGlobalData] => VirtualKeyboardManagerState);
delegate_dispatch!(Compositor: [Manager: ()] => VirtualKeyboardManagerState);
vetted!(Keyboard: VirtualKeyboardUserData<Compositor> => VirtualKeyboardManagerState, vet, |state: &mut Compositor, _| state.finish_typing());
