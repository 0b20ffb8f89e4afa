//! Clients that send any request of any protocol, with seeded arguments of the right types.

use std::os::fd::{AsRawFd as _, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use wayland_client::backend::protocol::{AllowNull, Argument, ArgumentType, Interface, Message};
use wayland_client::backend::{Backend, ObjectData, ObjectId};
use wayland_client::{Proxy as _, protocol as core};
use wayland_protocols::{ext, wp, xdg};
use {wayland_protocols_misc as misc, wayland_protocols_wlr as wlr};

use super::fixture::{Fixture, PLANES};
use super::test_client::{RED, TestClient};

/// Ignores events, but keeps the objects that they create, such as output heads and data offers.
#[derive(Default)]
struct Created(Mutex<Vec<ObjectId>>);

impl ObjectData for Created {
    fn event(self: Arc<Self>, _: &Backend, message: Message<ObjectId, OwnedFd>) -> Option<Arc<dyn ObjectData>> {
        let object = message.args.into_iter().find_map(|argument| match argument {
            Argument::NewId(object) => Some(object),
            _ => None,
        })?;
        self.0.lock().unwrap().push(object);
        Some(self)
    }

    fn destroyed(&self, _: ObjectId) {}
}

fn interface(name: &str) -> &'static Interface {
    let all = [core::wl_compositor::WlCompositor::interface(),
core::wl_data_device_manager::WlDataDeviceManager::interface(),
core::wl_output::WlOutput::interface(),
core::wl_seat::WlSeat::interface(),
core::wl_shm::WlShm::interface(),
core::wl_subcompositor::WlSubcompositor::interface(),
ext::data_control::v1::client::ext_data_control_manager_v1::ExtDataControlManagerV1::interface(),
ext::idle_notify::v1::client::ext_idle_notifier_v1::ExtIdleNotifierV1::interface(),
ext::session_lock::v1::client::ext_session_lock_manager_v1::ExtSessionLockManagerV1::interface(),
wp::alpha_modifier::v1::client::wp_alpha_modifier_v1::WpAlphaModifierV1::interface(),
wp::color_representation::v1::client::wp_color_representation_manager_v1::WpColorRepresentationManagerV1::interface(),
wp::color_management::v1::client::wp_color_manager_v1::WpColorManagerV1::interface(),
wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1::interface(),
wp::content_type::v1::client::wp_content_type_manager_v1::WpContentTypeManagerV1::interface(),
wp::cursor_shape::v1::client::wp_cursor_shape_manager_v1::WpCursorShapeManagerV1::interface(),
wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1::interface(),
wp::fractional_scale::v1::client::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1::interface(),
wp::idle_inhibit::zv1::client::zwp_idle_inhibit_manager_v1::ZwpIdleInhibitManagerV1::interface(),
wp::linux_dmabuf::zv1::client::zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1::interface(),
wp::pointer_constraints::zv1::client::zwp_pointer_constraints_v1::ZwpPointerConstraintsV1::interface(),
wp::presentation_time::client::wp_presentation::WpPresentation::interface(),
wp::primary_selection::zv1::client::zwp_primary_selection_device_manager_v1::ZwpPrimarySelectionDeviceManagerV1::interface(),
wp::relative_pointer::zv1::client::zwp_relative_pointer_manager_v1::ZwpRelativePointerManagerV1::interface(),
wp::security_context::v1::client::wp_security_context_manager_v1::WpSecurityContextManagerV1::interface(),
wp::single_pixel_buffer::v1::client::wp_single_pixel_buffer_manager_v1::WpSinglePixelBufferManagerV1::interface(),
wp::tearing_control::v1::client::wp_tearing_control_manager_v1::WpTearingControlManagerV1::interface(),
wp::viewporter::client::wp_viewporter::WpViewporter::interface(),
xdg::activation::v1::client::xdg_activation_v1::XdgActivationV1::interface(),
xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1::interface(),
xdg::dialog::v1::client::xdg_wm_dialog_v1::XdgWmDialogV1::interface(),
xdg::shell::client::xdg_wm_base::XdgWmBase::interface(),
xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1::interface(),
wlr::data_control::v1::client::zwlr_data_control_manager_v1::ZwlrDataControlManagerV1::interface(),
wlr::layer_shell::v1::client::zwlr_layer_shell_v1::ZwlrLayerShellV1::interface(),
wlr::output_management::v1::client::zwlr_output_manager_v1::ZwlrOutputManagerV1::interface(),
wlr::output_power_management::v1::client::zwlr_output_power_manager_v1::ZwlrOutputPowerManagerV1::interface(),
wlr::virtual_pointer::v1::client::zwlr_virtual_pointer_manager_v1::ZwlrVirtualPointerManagerV1::interface(),
wp::text_input::zv3::client::zwp_text_input_manager_v3::ZwpTextInputManagerV3::interface(),
misc::zwp_input_method_v2::client::zwp_input_method_manager_v2::ZwpInputMethodManagerV2::interface(),
xdg::foreign::zv2::client::zxdg_exporter_v2::ZxdgExporterV2::interface(),
xdg::foreign::zv2::client::zxdg_importer_v2::ZxdgImporterV2::interface(),
wlr::screencopy::v1::client::zwlr_screencopy_manager_v1::ZwlrScreencopyManagerV1::interface(),
misc::zwp_virtual_keyboard_v1::client::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1::interface(),];
    all.into_iter().find(|each| each.name == name).unwrap_or_else(|| panic!("add {name} here"))
}

fn number(random: &mut Rng) -> i32 {
    match random.u8(..16) {
        0 => random.choice([i32::MIN, i32::MAX, -1, 1 << 30, 1 << 23]).unwrap(),
        1..4 => random.i32(0..256),
        _ => random.i32(0..4),
    }
}

/// `None` if it has no object of a kind that the request needs.
fn send_any(
    backend: &Backend,
    objects: &mut Vec<ObjectId>,
    created: &Arc<Created>,
    file: i32,
    random: &mut Rng,
) -> Option<()> {
    // The newest objects are the least explored.
    let newest = if random.bool() { objects.len().saturating_sub(4) } else { 0 };
    let sender = random.choice(&objects[newest..])?.clone();
    let (opcode, request) = random.choice(sender.interface().requests.iter().enumerate())?;
    (request.since <= backend.info(sender.clone()).ok()?.version && (!request.is_destructor || random.u8(..4) == 0))
        .then_some(())?;
    let mut kinds = request.arg_interfaces.iter();
    let arguments = request.signature.iter().map(|kind| {
        Some(match *kind {
            ArgumentType::Int => Argument::Int(number(random)),
            ArgumentType::Uint => Argument::Uint(number(random).cast_unsigned()),
            ArgumentType::Fixed => Argument::Fixed(number(random).saturating_mul(128)),
            ArgumentType::Str(_) => {
                Argument::Str(Some(Box::new(random.choice([c"", c"a", c"%n%s\x1b", c"\xff"])?.into())))
            }
            ArgumentType::Array => Argument::Array(Box::new(vec![1; random.usize(..9)])),
            ArgumentType::Fd => Argument::Fd(file),
            ArgumentType::NewId => Argument::NewId(ObjectId::null()),
            ArgumentType::Object(may_be_null) => {
                let kind = kinds.next()?.name;
                let mut fitting: Vec<_> =
                    objects.iter().filter(|each| each.interface().name == kind).cloned().collect();
                fitting.extend((may_be_null == AllowNull::Yes).then(ObjectId::null));
                Argument::Object(random.choice(fitting)?)
            }
        })
    });
    let message = Message { sender_id: sender, opcode: opcode as u16, args: arguments.collect::<Option<_>>()? };
    let data = request.child_interface.map(|_| created.clone() as _);
    objects.push(backend.send_request(message, data, None).ok()?);
    objects.retain(|object| !object.is_null() && backend.info(object.clone()).is_ok());
    Some(())
}

/// Returns how many requests it got through.
fn babble(fixture: &mut Fixture, random: &mut Rng) -> u64 {
    let (mut client, window) = TestClient::with_window(fixture, "noise", [64, 64], RED);
    let (backend, memory) = (client.wayland.connection.backend(), tempfile::tempfile().unwrap());
    memory.set_len(1 << 16).unwrap();
    let registry = client.wayland.connection.display().get_registry(&client.handle, ());
    let mut objects = vec![window.surface.id(), window.xdg.id(), window.toplevel.id(), client.surface().id()];
    let created = Arc::<Created>::default();
    let is_basic =
        |name: &str| ["wl_compositor", "wl_output", "wl_seat", "wp_single_pixel_buffer_manager_v1"].contains(&name);
    for (name, called, version) in
        client.wayland.events.globals.iter().filter(|each| is_basic(&each.1) || random.u8(..6) == 0)
    {
        let (interface, version) = (interface(called), interface(called).version.min(*version));
        let text = Argument::Str(Some(Box::new(std::ffi::CString::new(interface.name).unwrap())));
        let args = [Argument::Uint(*name), text, Argument::Uint(version), Argument::NewId(ObjectId::null())].into();
        let bind = Message { sender_id: registry.id(), opcode: 0, args };
        objects.push(backend.send_request(bind, Some(created.clone()), Some((interface, version))).unwrap());
    }
    let mut sent = 0;
    while sent < 200 && client.wayland.roundtrip(|| fixture.serve()).is_ok() {
        objects.append(&mut created.0.lock().unwrap());
        sent += (0..8).filter_map(|_| send_any(&backend, &mut objects, &created, memory.as_raw_fd(), random)).count()
            as u64;
        match random.u8(..16) {
            0 => fixture.point(160.0, 100.0),
            1 => fixture.button(crate::seat::BTN_LEFT, random.bool()),
            2 => fixture.key(30, random.bool()),
            3 | 4 => fixture.run_for(Duration::from_millis(17)),
            _ => {}
        }
    }
    sent
}

#[test]
fn no_request_ends_the_compositor() {
    let clients = std::env::var("RANDOM_CLIENTS").map_or(40, |count| count.parse().unwrap());
    let mut requests = 0;
    for seed in 0..clients {
        println!("seed {seed}");
        // A new one, as a lock outlives its client.
        let (mut fixture, mut random) = (Fixture::simulated("generic", PLANES), Rng::with_seed(seed));

        requests += (0..10).map(|_| babble(&mut fixture, &mut random)).sum::<u64>();
        fixture.connect();
    }
    assert!(requests > 100 * clients, "{requests} requests are too few to mean anything");
}
