//! One file for each protocol. A handler decodes a request, and calls the part of the [`Compositor`] that it changes.
//!
//! We use Smithay's handler for a protocol where we can, but not for the state of surfaces (see `wayland::commit`).
//! Where it would panic or accept an invalid request, `delegate_filtered!` passes each request through a check of ours
//! first.

mod activation;
mod alpha;
mod color;
mod color_management;
mod compositor;
mod dmabuf;
mod gpu;
mod idle;
mod image_description;
mod layer_shell;
mod macros;
mod output_management;
mod output_power;
mod pacing;
mod role;
mod screencopy;
mod seat;
mod security;
mod selection;
mod session_lock;
mod shm;
mod subsurface;
mod syncobj;
mod text_input;
mod viewporter;
mod virtual_keyboard;
mod virtual_pointer;
mod xdg_foreign;
mod xdg_shell;

use smithay::input::SeatState;
use smithay::reexports::wayland_server::DisplayHandle;
use smithay::wayland::compositor::CompositorState;
use smithay::wayland::cursor_shape::CursorShapeManagerState;
use smithay::wayland::fractional_scale::{FractionalScaleHandler, FractionalScaleManagerState};
use smithay::wayland::output::{OutputHandler, OutputManagerState};
use smithay::wayland::pointer_constraints::PointerConstraintsState;
use smithay::wayland::relative_pointer::RelativePointerManagerState;
use smithay::wayland::selection::data_device::DataDeviceState;
use smithay::wayland::selection::primary_selection::PrimarySelectionState;
use smithay::wayland::selection::{ext_data_control, wlr_data_control};
use smithay::wayland::session_lock::SessionLockManagerState;
use smithay::wayland::shell::wlr_layer::WlrLayerShellState;
use smithay::wayland::shell::xdg::XdgShellState;
use smithay::wayland::shell::xdg::decoration::XdgDecorationState;
use smithay::wayland::shell::xdg::dialog::XdgDialogState;
use smithay::wayland::single_pixel_buffer::SinglePixelBufferState;
use smithay::wayland::virtual_keyboard::VirtualKeyboardManagerState;
use smithay::wayland::xdg_activation::XdgActivationState;

pub use self::gpu::{announce_formats, await_gpu, offer_explicit_sync};
use super::state::{Compositor, Protocols};
use crate::wayland::is_privileged;

/// Creates every global except the seat and the outputs. `display_node` is the `dev_t` of the KMS device.
pub(super) fn create_globals(handle: &DisplayHandle, display_node: Option<u64>) -> Protocols {
    alpha::create_global(handle);
    color::create_global(handle);
    color_management::create_global(handle);
    dmabuf::create_global(handle);
    idle::create_globals(handle);
    output_management::create_global(handle);
    output_power::create_global(handle);
    pacing::create_globals(handle);
    screencopy::create_global(handle);
    security::create_global(handle);
    shm::create_global(handle);
    text_input::create_globals(handle);
    viewporter::create_global(handle);
    virtual_pointer::create_global(handle);
    xdg_foreign::create_globals(handle);

    CursorShapeManagerState::new::<Compositor>(handle);
    FractionalScaleManagerState::new::<Compositor>(handle);
    OutputManagerState::new_with_xdg_output::<Compositor>(handle);
    PointerConstraintsState::new::<Compositor>(handle);
    RelativePointerManagerState::new::<Compositor>(handle);
    SinglePixelBufferState::new::<Compositor>(handle);
    VirtualKeyboardManagerState::new::<Compositor, _>(handle, is_privileged);
    XdgDecorationState::new::<Compositor>(handle);
    XdgDialogState::new::<Compositor>(handle);

    let primary_selection = PrimarySelectionState::new::<Compositor>(handle);
    let primary = Some(&primary_selection);
    Protocols {
        activation: XdgActivationState::new::<Compositor>(handle),
        compositor: CompositorState::new_v6::<Compositor>(handle),
        data_device: DataDeviceState::new::<Compositor>(handle),
        layer_shell: WlrLayerShellState::new_with_filter::<Compositor, _>(handle, is_privileged),
        seat: SeatState::new(),
        session_lock: SessionLockManagerState::new::<Compositor, _>(handle, is_privileged),
        wlr_data_control: wlr_data_control::DataControlState::new::<Compositor, _>(handle, primary, is_privileged),
        ext_data_control: ext_data_control::DataControlState::new::<Compositor, _>(handle, primary, is_privileged),
        primary_selection,
        xdg_shell: XdgShellState::new_with_capabilities::<Compositor>(handle, xdg_shell::WM_CAPABILITIES),
        exports: Default::default(),
        has_explicit_sync: syncobj::create_global(handle, display_node),
    }
}

// These protocols need nothing but Smithay.
impl FractionalScaleHandler for Compositor {}
impl OutputHandler for Compositor {}
smithay::delegate_fractional_scale!(Compositor);
smithay::delegate_output!(Compositor);
smithay::delegate_single_pixel_buffer!(Compositor);
