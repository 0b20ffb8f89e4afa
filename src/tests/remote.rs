//! Output management and power, damage in screen copies, and virtual input devices.

use std::os::fd::AsFd as _;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use wayland_client::backend::ObjectData;
use wayland_client::protocol::wl_output::WlOutput;
use wayland_client::protocol::wl_pointer::ButtonState;
use wayland_client::{Connection, Dispatch, QueueHandle};
use wayland_protocols_misc::zwp_virtual_keyboard_v1::client::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1;
use wayland_protocols_wlr::output_management::v1::client::zwlr_output_configuration_head_v1::ZwlrOutputConfigurationHeadV1;
use wayland_protocols_wlr::output_management::v1::client::zwlr_output_head_v1::ZwlrOutputHeadV1;
use wayland_protocols_wlr::output_management::v1::client::zwlr_output_manager_v1::{Event, ZwlrOutputManagerV1};
use wayland_protocols_wlr::output_power_management::v1::client::zwlr_output_power_manager_v1::ZwlrOutputPowerManagerV1;
use wayland_protocols_wlr::output_power_management::v1::client::zwlr_output_power_v1::Mode;
use wayland_protocols_wlr::screencopy::v1::client::zwlr_screencopy_manager_v1::ZwlrScreencopyManagerV1;
use wayland_protocols_wlr::virtual_pointer::v1::client::zwlr_virtual_pointer_manager_v1::ZwlrVirtualPointerManagerV1;

use super::fixture::{Fixture, PLANES, SCREEN, layer, wallpaper};
use super::test_client::{Log, RED, TestClient};
use crate::bench::client::Events;
use crate::display::simulated::Fault;
use crate::display::{Buffer, Errno, Format, Rect};
use crate::seat::{BTN_LEFT, InputEvent};

/// The heads that have been announced, and the last serial.
#[derive(Clone, Default)]
struct Heads(Arc<Mutex<(Vec<ZwlrOutputHeadV1>, u32)>>);

impl Dispatch<ZwlrOutputManagerV1, Heads> for Events {
    fn event(
        _: &mut Self,
        _: &ZwlrOutputManagerV1,
        event: Event,
        heads: &Heads,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        match event {
            Event::Head { head } => heads.0.lock().unwrap().0.push(head),
            Event::Done { serial } => heads.0.lock().unwrap().1 = serial,
            _ => {}
        }
    }

    fn event_created_child(_: u16, handle: &QueueHandle<Self>) -> Arc<dyn ObjectData> {
        handle.make_data::<ZwlrOutputHeadV1, _>(Log::default())
    }
}

#[test]
fn a_change_that_passes_its_test_and_fails_its_modeset_is_undone_on_every_output() {
    let mut fixture = Fixture::simulated("amd-dcn", PLANES);
    fixture.controller().set_connected("HDMI-A-1", true).unwrap();
    let (mut client, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let heads = Heads::default();
    let manager: ZwlrOutputManagerV1 = client.wayland.bind(heads.clone()).unwrap();
    client.sync(&mut fixture);
    let serial = || heads.0.lock().unwrap().1;
    let mut apply = |fixture: &mut Fixture, serial: u32, change: fn(&ZwlrOutputConfigurationHeadV1)| {
        let configuration = manager.create_configuration(serial, &client.handle, client.log.clone());
        let changes = [0, 1]
            .map(|at| configuration.enable_head(&heads.0.lock().unwrap().0[at], &client.handle, client.log.clone()));
        changes[0].set_scale(2.0);
        change(&changes[1]);
        configuration.apply();
        let mut answer = Vec::new();
        fixture.run_until(|fixture| {
            answer = client.names(fixture, "zwlr_output_configuration_v1");
            !answer.is_empty()
        });
        client.sync(fixture);
        answer.remove(0)
    };
    let state = |fixture: &mut Fixture| {
        let modes: Vec<String> = fixture.full_status().outputs.into_iter().map(|output| output.mode).collect();
        (modes, fixture.layout(), fixture.picture(0), fixture.outputs().list.iter().all(|output| output.is_active))
    };
    let (before, first_serial, modesets) = (state(&mut fixture), serial(), fixture.controller().counts().modesets);

    fixture.controller().inject(Fault::Refuse("dst_w == 640".into(), Errno::EINVAL)).unwrap();
    assert_eq!(apply(&mut fixture, serial(), |head| head.set_custom_mode(640, 480, 0)), "Failed");
    assert_eq!(apply(&mut fixture, serial(), |head| head.set_position(i32::MAX, 0)), "Failed");
    assert_eq!(fixture.controller().counts().modesets, modesets, "what a test refuses never reaches the screen");
    fixture.controller().clear_faults();
    fixture.controller().inject(Fault::Refuse("dst_w == 1280 and not test".into(), Errno::ENOSPC)).unwrap();
    assert_eq!(apply(&mut fixture, serial(), |head| head.set_custom_mode(1280, 720, 0)), "Failed");
    assert!(state(&mut fixture) == before && serial() == first_serial);

    assert_eq!(apply(&mut fixture, serial(), |head| head.set_custom_mode(800, 600, 0)), "Succeeded");
    assert!(state(&mut fixture).0[1].starts_with("800x600") && fixture.layout()[0].starts_with("app 160x80"));
    assert_eq!(apply(&mut fixture, first_serial, |_| ()), "Cancelled");
}

#[test]
fn a_head_that_is_left_off_is_not_pinned_off() {
    let mut fixture = Fixture::simulated("amd-dcn", PLANES);
    fixture.controller().set_connected("HDMI-A-1", true).unwrap();
    fixture.configure("output = [{ name = 'HDMI-A-1', enabled = false }]");
    let mut client = TestClient::new(&mut fixture);
    let heads = Heads::default();
    let manager: ZwlrOutputManagerV1 = client.wayland.bind(heads.clone()).unwrap();
    client.sync(&mut fixture);
    let (heads, serial) = heads.0.lock().unwrap().clone();
    let configuration = manager.create_configuration(serial, &client.handle, client.log.clone());
    configuration.disable_head(&heads[1]);
    configuration.apply();
    assert_eq!(client.names(&mut fixture, "zwlr_output_configuration_v1"), ["Succeeded"]);
    assert!(fixture.server.compositor.config.overrides.is_empty());
}

#[test]
fn a_screen_that_a_client_turned_off_stays_off_through_input_a_replug_and_a_vt_switch() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure("idle_seconds = 1");
    let (mut client, _window) = TestClient::with_window(&mut fixture, "app", [320, 200], RED);
    let watch = |client: &TestClient| {
        client.bind::<ZwlrOutputPowerManagerV1>().get_output_power(
            &client.bind::<WlOutput>(),
            &client.handle,
            client.log.clone(),
        )
    };
    let power = watch(&client);
    let modes = |client: &mut TestClient, fixture: &mut Fixture| -> Vec<bool> {
        client.take_events(fixture, "zwlr_output_power_v1.Mode").iter().map(|event| event.contains("On")).collect()
    };
    client.sync(&mut fixture);
    fixture.run_for(Duration::from_millis(1100));
    power.set_mode(Mode::On);
    power.set_mode(Mode::Off);
    assert_eq!(modes(&mut client, &mut fixture), [true, false, true, false]);

    fixture.input(InputEvent::TouchDown(Some(0).into(), (50.0, 50.0).into()));
    assert_eq!(client.names(&mut fixture, "wl_touch"), [""; 0]);
    fixture.outputs().pause();
    fixture.outputs().resume();
    for is_connected in [false, true] {
        fixture.controller().set_connected("Virtual-1", is_connected).unwrap();
        client.sync(&mut fixture);
    }
    assert_eq!((fixture.status().powered, fixture.pixel(50, 50)), (false, 0));
    assert_eq!(client.names(&mut fixture, "zwlr_output_power_v1"), ["Failed"]);
    let mut client = TestClient::new(&mut fixture);
    watch(&client).set_mode(Mode::On);
    client.sync(&mut fixture);
    assert_eq!(fixture.pixel(50, 50), RED);
}

#[test]
fn a_copy_with_damage_tells_what_has_changed_and_waits_at_no_cost_while_nothing_does() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::XRGB8888, [100, 50, 64, 64]), true)]);
    let mut client = TestClient::new(&mut fixture);
    let buffer = client.wayland.share(Buffer::in_shared_memory(SCREEN, Format::XRGB8888).unwrap(), true).unwrap();
    let (manager, output) = (client.bind::<ZwlrScreencopyManagerV1>(), client.bind::<WlOutput>());
    let damage = |client: &mut TestClient, fixture: &mut Fixture| {
        client.sync(fixture);
        let damage = client.take_events(fixture, "zwlr_screencopy_frame_v1.Damage");
        if !damage.is_empty() {
            manager.capture_output(0, &output, &client.handle, client.log.clone()).copy_with_damage(&buffer.resource);
            client.sync(fixture);
        }
        damage.iter().map(|event| event.split_once("Damage ").unwrap().1.to_owned()).collect::<Vec<_>>()
    };
    manager.capture_output(0, &output, &client.handle, client.log.clone()).copy_with_damage(&buffer.resource);
    assert_eq!(damage(&mut client, &mut fixture), ["{ x: 0, y: 0, width: 320, height: 200 }"]);
    fixture.point(10.0, 10.0);
    assert_eq!((damage(&mut client, &mut fixture), fixture.server.timeout()), (vec![], None), "it left the cursor out");
    fixture.repaint(&mut app, 1, Rect::new(4, 6, 10, 12));
    fixture.frame(&mut app);
    assert_eq!(damage(&mut client, &mut fixture), ["{ x: 104, y: 56, width: 10, height: 12 }"]);
}

#[test]
fn the_buttons_and_modifiers_of_a_virtual_device_are_released_when_it_goes() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut app, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let mut remote = TestClient::new(&mut fixture);
    let pointer =
        remote.bind::<ZwlrVirtualPointerManagerV1>().create_virtual_pointer(None, &remote.handle, remote.log.clone());
    pointer.motion_absolute(0, 1, 1, 2, 2);
    pointer.button(0, BTN_LEFT, ButtonState::Pressed);
    pointer.button(0, BTN_LEFT, ButtonState::Pressed);
    pointer.frame();
    let keyboard = remote.bind::<ZwpVirtualKeyboardManagerV1>().create_virtual_keyboard(
        &remote.seat,
        &remote.handle,
        remote.log.clone(),
    );
    let text = "xkb_keymap { xkb_keycodes { <A> = 9; }; xkb_types { }; xkb_compat { }; xkb_symbols { }; };\0";
    let mut file = tempfile::tempfile().unwrap();
    std::io::Write::write_all(&mut file, text.as_bytes()).unwrap();
    keyboard.keymap(1, file.as_fd(), text.len() as u32);
    keyboard.modifiers(4, 0, 0, 0);
    remote.sync(&mut fixture);
    assert_eq!(app.fields(&mut fixture, "wl_pointer.Enter", ["surface_x", "surface_y"]), [40.0, 20.0]);
    assert_eq!(app.fields(&mut fixture, "wl_keyboard.Modifiers", ["mods_depressed"]), [4.0]);
    drop(remote);
    app.sync(&mut fixture);
    let presses: Vec<bool> =
        app.take_events(&mut fixture, "wl_pointer.Button").iter().map(|each| each.contains("Pressed")).collect();
    assert_eq!((presses, fixture.server.compositor.pointer.is_grabbed()), (vec![true, false], false));
    assert_eq!(app.fields(&mut fixture, "wl_keyboard.Modifiers", ["mods_depressed"]), [0.0]);
}
