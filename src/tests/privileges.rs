//! The lock, copies of the screen, made-up keys, and who may have them.

use std::os::fd::AsFd as _;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use wayland_client::protocol::wl_data_device_manager::{DndAction, WlDataDeviceManager};
use wayland_client::protocol::wl_output::WlOutput;
use wayland_protocols::ext::session_lock::v1::client::ext_session_lock_manager_v1::ExtSessionLockManagerV1;
use wayland_protocols::ext::session_lock::v1::client::ext_session_lock_v1::ExtSessionLockV1;
use wayland_protocols::wp::security_context::v1::client::wp_security_context_manager_v1::WpSecurityContextManagerV1;
use wayland_protocols_misc::zwp_input_method_v2::client::zwp_input_method_manager_v2::ZwpInputMethodManagerV2;
use wayland_protocols_misc::zwp_virtual_keyboard_v1::client::zwp_virtual_keyboard_manager_v1::ZwpVirtualKeyboardManagerV1;
use wayland_protocols_wlr::screencopy::v1::client::zwlr_screencopy_manager_v1::ZwlrScreencopyManagerV1;

use super::fixture::{Fixture, PLANES, layer, wallpaper};
use super::reference;
use super::test_client::{BLUE, GREEN, RED, SUPER, TestClient};
use crate::bench::client::Client;
use crate::display::{Buffer, Extent, Format};
use crate::seat::BTN_LEFT;

pub fn ask_for_lock(fixture: &mut Fixture) -> (TestClient, ExtSessionLockV1) {
    let mut locker = TestClient::new(fixture);
    let lock = locker.bind::<ExtSessionLockManagerV1>().lock(&locker.handle, locker.log.clone());
    fixture.roundtrip(&mut locker.wayland);
    (locker, lock)
}

fn cover(fixture: &mut Fixture, locker: &mut TestClient, lock: &ExtSessionLockV1) {
    let surface = locker.surface();
    let role = lock.get_lock_surface(&surface, &locker.bind::<WlOutput>(), &locker.handle, locker.log.clone());
    role.ack_configure(locker.serial(fixture, "ext_session_lock_surface_v1"));
    locker.fill(fixture, &surface, [320, 200], BLUE);
}

#[track_caller]
fn assert_all(fixture: &mut Fixture, color: [u8; 3]) {
    assert!(fixture.picture(0).iter().all(|&pixel| pixel == color));
}

#[test]
fn a_locked_session_shows_nothing_else_on_any_plane_even_if_the_locker_dies() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::NV12, [20, 20, 64, 64]), false)]);
    fixture.animate(&mut app, 1);
    let (mut client, window) = TestClient::with_window(&mut fixture, "window", [80, 40], RED);
    assert!(fixture.status().layers.iter().filter(|layer| layer.plane.is_some()).count() >= 3);

    let (mut locker, lock) = ask_for_lock(&mut fixture);
    fixture.run_until(|fixture| locker.names(fixture, "ext_session_lock_v1") == ["Locked"]);
    assert_all(&mut fixture, [0; 3]);
    cover(&mut fixture, &mut locker, &lock);
    client.take_events(&mut fixture, "");
    let (mut latecomer, _window) = TestClient::with_window(&mut fixture, "latecomer", [80, 40], GREEN);
    assert_all(&mut fixture, [0, 0, 255]);
    fixture.chord(&[29, 56, 14]);
    fixture.chord(&[SUPER, 16]);
    assert_eq!(
        (fixture.server.compositor.exit_status, locker.take_events(&mut fixture, "wl_keyboard.Key {").len()),
        (None, 10)
    );

    // Nor can a press on the lock be made into a drag with an icon.
    fixture.point(9.0, 9.0);
    fixture.button(BTN_LEFT, true);
    let (icon, device) = (
        client.surface(),
        client.bind::<WlDataDeviceManager>().get_data_device(&client.seat, &client.handle, client.log.clone()),
    );
    device.start_drag(None, &window.surface, Some(&icon), locker.serial(&mut fixture, "wl_pointer.Button"));
    client.fill(&mut fixture, &icon, [50, 50], RED);
    fixture.button(BTN_LEFT, false);
    assert_eq!(fixture.layout(), ["lock 320x200+0+0"]);

    // A second locker is refused, and cannot unlock for the first.
    let (mut thief, its_lock) = ask_for_lock(&mut fixture);
    assert_eq!(thief.names(&mut fixture, "ext_session_lock_v1"), ["Finished"]);
    its_lock.unlock_and_destroy();
    fixture.run_until(|_| thief.wayland.dispatch(Duration::ZERO).is_err());
    drop(locker);
    fixture.run_for(Duration::from_millis(100));
    assert_eq!(fixture.layout(), [""; 0]);
    fixture.click(160.0, 100.0);
    fixture.chord(&[30]);
    for client in [&mut client, &mut latecomer] {
        assert_eq!(
            [client.names(&mut fixture, "wl_keyboard.Key {"), client.names(&mut fixture, "wl_pointer")].concat(),
            [""; 0]
        );
    }

    let (mut heir, lock) = ask_for_lock(&mut fixture);
    cover(&mut fixture, &mut heir, &lock);
    lock.unlock_and_destroy();
    heir.sync(&mut fixture);
    assert_eq!((fixture.pixel(125, 85), fixture.focus().unwrap()), (RED, "latecomer".into()));
}

#[test]
fn a_copy_of_the_screen_has_every_plane_and_the_cursor_only_if_asked() {
    Fixture::with_each_renderer("generic", PLANES).for_each(copy_the_screen);
}

fn copy_the_screen(mut fixture: Fixture) {
    let layers = [wallpaper(), layer(1, Format::NV12, [20, 20, 64, 64]), layer(2, Format::ARGB8888, [50, 40, 90, 30])];
    let mut app = fixture.open(layers.map(|layer| (layer, false)));
    fixture.animate(&mut app, 1);
    assert_eq!(fixture.places(), ["plane"; 3]);

    fixture.point(40.0, 40.0);
    let mut client = TestClient::new(&mut fixture);
    let (manager, output) = (client.bind::<ZwlrScreencopyManagerV1>(), client.bind::<WlOutput>());
    let expected = reference::screen(app.layers.iter().map(|test_layer| &test_layer.painting), super::fixture::SCREEN);
    let expected: Vec<_> = expected.chunks(320).skip(30).flat_map(|row| &row[10..110]).copied().collect();
    let mut copy = |fixture: &mut Fixture, has_cursor: i32, needs_change: bool| {
        let frame =
            manager.capture_output_region(has_cursor, &output, 10, 30, 100, 999, &client.handle, client.log.clone());
        assert_eq!(client.fields(fixture, "zwlr_screencopy_frame_v1.Buffer {", ["width", "height"]), [100.0, 170.0]);
        let buffer = client
            .wayland
            .share(Buffer::in_shared_memory(Extent::new(100, 170), Format::XRGB8888).unwrap(), true)
            .unwrap();
        if needs_change {
            frame.copy_with_damage(&buffer.resource)
        } else {
            frame.copy(&buffer.resource)
        }
        client.sync(fixture);
        let rows = |bytes: &[u8], stride: usize| -> Vec<[u8; 3]> {
            bytes
                .chunks(stride)
                .take(170)
                .flat_map(|row| row[..400].chunks(4).map(|bgr| [bgr[2], bgr[1], bgr[0]]))
                .collect()
        };
        let is_ready = !client.take_events(fixture, "zwlr_screencopy_frame_v1.Ready").is_empty();
        is_ready.then(|| reference::compare(&buffer.pixels.read(0, rows).unwrap(), &expected, 100).is_ok())
    };
    assert_eq!(
        [(0, false), (1, false), (1, true)].map(|(cursor, change)| copy(&mut fixture, cursor, change)),
        [Some(true), Some(false), None]
    );
    fixture.point(45.0, 45.0);
    client.sync(&mut fixture);
    assert_eq!(client.names(&mut fixture, "zwlr_screencopy_frame_v1.Ready"), ["Ready"], "once the screen has changed");

    let frame = manager.capture_output(0, &output, &client.handle, client.log.clone());
    frame.copy(
        &client
            .wayland
            .share(Buffer::in_shared_memory(Extent::new(9, 9), Format::XRGB8888).unwrap(), true)
            .unwrap()
            .resource,
    );
    assert_eq!(client.disconnect_reason(&mut fixture), "it needs 320x200 XRGB8888 in wl_shm");
}

#[test]
fn a_sandbox_sees_none_of_the_privileged_protocols_and_its_socket_ends_with_it() {
    let (mut fixture, dir) = (Fixture::simulated("generic", PLANES), tempfile::tempdir().unwrap());
    let (mut engine, path, (life, keeper)) =
        (TestClient::new(&mut fixture), dir.path().join("socket"), std::io::pipe().unwrap());
    let manager = engine.bind::<WpSecurityContextManagerV1>();
    manager
        .create_listener(UnixListener::bind(&path).unwrap().as_fd(), life.as_fd(), &engine.handle, engine.log.clone())
        .commit();
    engine.sync(&mut fixture);
    let mut sandboxed = Client::new(UnixStream::connect(&path).unwrap()).unwrap();
    fixture.roundtrip(&mut sandboxed);
    let hidden = engine.wayland.events.globals.iter().filter(|global| !sandboxed.events.globals.contains(global));
    let mut hidden: Vec<&str> = hidden.map(|(_, name, _)| &**name).collect();
    hidden.sort_unstable();
    let expected = "ext_data_control_manager_v1 ext_idle_notifier_v1 ext_session_lock_manager_v1 wp_security_context_manager_v1 \
        zwlr_data_control_manager_v1 zwlr_layer_shell_v1 zwlr_output_manager_v1 zwlr_output_power_manager_v1 \
        zwlr_screencopy_manager_v1 zwlr_virtual_pointer_manager_v1 zwp_input_method_manager_v2 zwp_virtual_keyboard_manager_v1";
    assert_eq!(hidden.join(" "), expected);

    drop(keeper);
    fixture.run_until(|_| UnixStream::connect(&path).is_err());
    manager.create_listener(life.as_fd(), life.as_fd(), &engine.handle, engine.log.clone());
    assert_eq!(engine.disconnect_reason(&mut fixture), "that is not a listening socket");
}

#[test]
fn a_keymap_that_is_shorter_than_claimed_ends_only_its_client() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    for size in [0, 8192, u32::MAX] {
        let client = TestClient::new(&mut fixture);
        let keyboard = client.bind::<ZwpVirtualKeyboardManagerV1>().create_virtual_keyboard(
            &client.seat,
            &client.handle,
            client.log.clone(),
        );
        keyboard.keymap(1, tempfile::tempfile().unwrap().as_fd(), size);
        assert!(client.disconnect_reason(&mut fixture).starts_with("cannot read the keymap: "));
    }
}

#[test]
fn a_virtual_keyboard_brings_its_keymap_to_each_client_and_leaves_no_key_down() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut typist = TestClient::new(&mut fixture);
    let keyboard = typist.bind::<ZwpVirtualKeyboardManagerV1>().create_virtual_keyboard(
        &typist.seat,
        &typist.handle,
        typist.log.clone(),
    );
    let text =
        "xkb_keymap { xkb_keycodes { <A> = 9; }; xkb_types { }; xkb_compat { }; xkb_symbols { key <A> { [a] }; }; };\0";
    let mut file = tempfile::tempfile().unwrap();
    std::io::Write::write_all(&mut file, text.as_bytes()).unwrap();
    keyboard.keymap(1, file.as_fd(), text.len() as u32);
    let [_, mut last] = ["first", "last"].map(|name| {
        let (mut reader, _) = TestClient::with_window(&mut fixture, name, [80, 40], RED);
        keyboard.key(0, 1, 1);
        typist.sync(&mut fixture);
        assert!(reader.fields(&mut fixture, "wl_keyboard.Keymap", ["size"])[0] < 5000.0, "{name} has the real keymap");
        reader
    });
    drop(typist);
    last.sync(&mut fixture);
    assert!(last.take_events(&mut fixture, "wl_keyboard.Key {").pop().unwrap().contains("Released"));
}

#[test]
fn a_drag_carries_its_icon_to_another_client_and_a_lock_ends_one() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let [(mut sink, _), (mut source, window)] =
        ["sink", "source"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED));
    let [_, device] = [&sink, &source].map(|client| {
        client.bind::<WlDataDeviceManager>().get_data_device(&client.seat, &client.handle, client.log.clone())
    });
    sink.sync(&mut fixture);
    for is_interrupted in [false, true] {
        fixture.point(220.0, 140.0);
        fixture.button(BTN_LEFT, true);
        let (data, icon) = (
            source.bind::<WlDataDeviceManager>().create_data_source(&source.handle, source.log.clone()),
            source.surface(),
        );
        data.offer("text/plain".to_owned());
        data.set_actions(DndAction::Copy);
        device.start_drag(Some(&data), &window.surface, Some(&icon), source.serial(&mut fixture, "wl_pointer.Button"));
        icon.offset(-3, -4);
        source.fill(&mut fixture, &icon, [10, 10], BLUE);
        fixture.point(125.0, 85.0);
        assert_eq!(fixture.layout()[2], "drag icon 10x10+122+81");
        assert_eq!(sink.fields(&mut fixture, "wl_data_device.Enter", ["x", "y"]), [5.0, 5.0]);

        let _locker = is_interrupted.then(|| ask_for_lock(&mut fixture));
        fixture.button(BTN_LEFT, false);
        assert_eq!(fixture.layout().len(), if is_interrupted { 0 } else { 2 });
        // The sink has accepted nothing.
        assert_eq!(source.names(&mut fixture, "wl_data_source.Cancelled"), ["Cancelled"]);
    }
}

#[test]
fn an_input_methods_grab_gets_no_keys_under_the_lock_or_after_its_end() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut app, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let mut ime = TestClient::new(&mut fixture);
    let method = ime.bind::<ZwpInputMethodManagerV2>().get_input_method(&ime.seat, &ime.handle, ime.log.clone());
    // How many key events the grab and the other client get for one stroke.
    let stroke = |fixture: &mut Fixture, ime: &mut TestClient, other: &mut TestClient| {
        ime.sync(fixture);
        other.sync(fixture);
        fixture.chord(&[30]);
        let grabbed = ime.take_events(fixture, "zwp_input_method_keyboard_grab_v2.Key {");
        [grabbed.len(), other.take_events(fixture, "wl_keyboard.Key {").len()]
    };
    let grab = method.grab_keyboard(&ime.handle, ime.log.clone());
    assert_eq!(stroke(&mut fixture, &mut ime, &mut app), [2, 0]);

    let (mut locker, lock) = ask_for_lock(&mut fixture);
    cover(&mut fixture, &mut locker, &lock);
    assert_eq!(stroke(&mut fixture, &mut ime, &mut locker), [0, 2]);
    grab.release();
    method.grab_keyboard(&ime.handle, ime.log.clone());
    assert_eq!(stroke(&mut fixture, &mut ime, &mut locker), [0, 2]);

    lock.unlock_and_destroy();
    locker.sync(&mut fixture);
    assert_eq!(stroke(&mut fixture, &mut ime, &mut app), [2, 0]);
    method.destroy();
    assert_eq!(stroke(&mut fixture, &mut ime, &mut app), [0, 2]);
}
