//! Reads a window's ICCCM and EWMH properties.

use smithay::utils::{Logical, Point, Size};
use x11rb::errors::ReplyError;
use x11rb::properties::{WmClass, WmSizeHints};
use x11rb::protocol::res::{ClientIdMask, ClientIdSpec, ConnectionExt as _};
use x11rb::protocol::xproto::{Atom, AtomEnum, ConnectionExt as _, Window};
use x11rb::rust_connection::RustConnection;

use super::atoms::Atoms;
use super::messages::Properties;

/// No more of a property is read, in words of 32 bits.
const MAX_WORDS: u32 = 256;

pub(super) fn read(connection: &RustConnection, atoms: &Atoms, window: Window) -> Result<Properties, ReplyError> {
    let text = |name: Atom| {
        let value = connection.get_property(false, window, name, AtomEnum::ANY, 0, MAX_WORDS)?.reply()?.value;
        Ok::<_, ReplyError>(Some(String::from_utf8_lossy(&value).into_owned()).filter(|text| !text.is_empty()))
    };
    let size =
        |size: Option<(i32, i32)>| Size::<i32, Logical>::from(size.map_or((0, 0), |(w, h)| (w.max(0), h.max(0))));
    // A property of the wrong type or length counts as missing.
    let class = WmClass::get(connection, window)?.reply().ok().flatten();
    let hints = WmSizeHints::get_normal_hints(connection, window)?.reply().ok().flatten().unwrap_or_default();
    let states = words(connection, window, atoms._NET_WM_STATE)?;
    let types = words(connection, window, atoms._NET_WM_WINDOW_TYPE)?;
    let parent = words(connection, window, AtomEnum::WM_TRANSIENT_FOR.into())?.first().copied();
    let is_unmanaged = connection.get_window_attributes(window)?.reply()?.override_redirect;
    let geometry = connection.get_geometry(window)?.reply()?;
    // Unlike `_NET_WM_PID`, this comes from the kernel, and old programs have it too.
    let owner = ClientIdSpec { client: window, mask: ClientIdMask::LOCAL_CLIENT_PID };
    let ids = connection.res_query_client_ids(&[owner])?.reply()?.ids;
    Ok(Properties {
        class: class.map(|class| String::from_utf8_lossy(class.class()).into_owned()).unwrap_or_default(),
        title: text(atoms._NET_WM_NAME)?.or(text(AtomEnum::WM_NAME.into())?).unwrap_or_default(),
        is_dialog: parent.is_some() || types.contains(&atoms._NET_WM_WINDOW_TYPE_DIALOG),
        parent,
        is_modal: states.contains(&atoms._NET_WM_STATE_MODAL),
        wants_fullscreen: states.contains(&atoms._NET_WM_STATE_FULLSCREEN),
        wants_maximized: states.contains(&atoms._NET_WM_STATE_MAXIMIZED_VERT),
        min_size: size(hints.min_size),
        max_size: size(hints.max_size),
        position: is_unmanaged.then(|| Point::from((geometry.x.into(), geometry.y.into()))),
        pid: ids.first().and_then(|id| id.value.first()).map_or(0, |pid| pid.cast_signed()),
    })
}

/// A property that is a list of atoms or windows.
pub(super) fn words(connection: &RustConnection, window: Window, name: Atom) -> Result<Vec<u32>, ReplyError> {
    let reply = connection.get_property(false, window, name, AtomEnum::ANY, 0, MAX_WORDS)?.reply()?;
    Ok(reply.value32().into_iter().flatten().collect())
}
