//! xdg-foreign, through which a portal's or a browser's file chooser becomes the dialog of another client's window.
//!
//! Smithay's handler deadlocks at a cycle of parents: it holds the child's lock while it walks up from the parent.

use smithay::reexports::wayland_protocols::xdg::foreign::zv2::server::{
    zxdg_exported_v2::ZxdgExportedV2 as Exported,
    zxdg_exporter_v2::{self as exporter, ZxdgExporterV2 as Exporter},
    zxdg_imported_v2::{self as imported, ZxdgImportedV2 as Imported},
    zxdg_importer_v2::{self as importer, ZxdgImporterV2 as Importer},
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _};
use smithay::wayland::shell::xdg::{XdgShellHandler as _, XdgToplevelSurfaceRoleAttributes as Attributes};
use smithay::wayland::shell::{is_toplevel_equivalent, is_valid_parent};

use super::macros::{Init, global, requests};
use crate::server::state::Compositor;
use crate::wayland::exports::{Export, new_handle};
use crate::wayland::roles::with_attributes;

pub(super) fn create_globals(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Exporter, _>(1, ());
    handle.create_global::<Compositor, Importer, _>(1, ());
}

fn export(state: &mut Compositor, resource: &Exporter, request: exporter::Request, (): &(), init: &mut Init<'_>) {
    let exporter::Request::ExportToplevel { id, surface } = request else { return };
    let handle = new_handle();
    init.init(id, handle).handle(format!("{handle:x}"));
    if !is_toplevel_equivalent(&surface) {
        return resource.post_error(exporter::Error::InvalidSurface, "only a toplevel can be exported");
    }
    state.protocols.exports.insert(handle, Export { surface, imports: Default::default() });
}

fn import(state: &mut Compositor, _: &Importer, request: importer::Request, (): &(), init: &mut Init<'_>) {
    let importer::Request::ImportToplevel { id, handle } = request else { return };
    let handle = u128::from_str_radix(&handle, 16).unwrap_or(0);
    let imported = init.init(id, handle);
    match state.protocols.exports.get_mut(&handle) {
        Some(export) => _ = export.imports.insert(imported, None),
        None => imported.destroyed(),
    }
}

fn use_import(
    state: &mut Compositor,
    resource: &Imported,
    request: imported::Request,
    handle: &u128,
    _: &mut Init<'_>,
) {
    let imported::Request::SetParentOf { surface: child } = request else { return };
    let Some(export) = state.protocols.exports.get_mut(handle) else { return };
    if !is_toplevel_equivalent(&child) || !is_valid_parent(&child, &export.surface) {
        return resource.post_error(imported::Error::InvalidSurface, "it must be a toplevel, and not its own ancestor");
    }
    export.imports.insert(resource.clone(), Some(child.clone()));
    let parent = export.surface.clone();
    set_parent(state, &child, Some(parent));
}

fn export_destroyed(state: &mut Compositor, _: &Exported, handle: &u128) {
    let Some(Export { surface, imports }) = state.protocols.exports.remove(handle) else { return };
    for (imported, child) in imports {
        imported.destroyed();
        unset_parent(state, child, &surface);
    }
}

fn import_destroyed(state: &mut Compositor, resource: &Imported, handle: &u128) {
    let Some(export) = state.protocols.exports.get_mut(handle) else { return };
    let child = export.imports.remove(resource).flatten();
    let parent = export.surface.clone();
    unset_parent(state, child, &parent);
}

/// A child that has taken another parent since keeps that one.
fn unset_parent(state: &mut Compositor, child: Option<WlSurface>, parent: &WlSurface) {
    let has_it = |own: &mut Attributes| own.parent.as_ref() == Some(parent);
    if let Some(child) = child.filter(|child| with_attributes(child, has_it)) {
        set_parent(state, &child, None);
    }
}

fn set_parent(state: &mut Compositor, child: &WlSurface, parent: Option<WlSurface>) {
    with_attributes(child, |own: &mut Attributes| own.parent = parent);
    let toplevels = state.protocols.xdg_shell.toplevel_surfaces();
    if let Some(toplevel) = toplevels.iter().find(|toplevel| toplevel.wl_surface() == child).cloned() {
        state.parent_changed(toplevel);
    }
}

global!(Exporter);
global!(Importer);
requests!(Exporter: () => export);
requests!(Importer: () => import);
requests!(Exported: u128 => |_, _, _, _, _| (), export_destroyed);
requests!(Imported: u128 => use_import, import_destroyed);
