//! X11 clients that are written here, for what Debian's programs do not do on demand.

use std::fs;
use std::os::unix::net::UnixStream;

use serde_json::json;
use x11rb::connection::Connection as _;
use x11rb::properties::WmSizeHints;
use x11rb::protocol::xproto::{AtomEnum, ConnectionExt as _, CreateWindowAux, PropMode, Window, WindowClass};
use x11rb::rust_connection::{DefaultStream, RustConnection};
use x11rb::wrapper::ConnectionExt as _;

use super::harness::{Running, eventually, without_descriptors};

fn kiosk() -> (Running, String) {
    let config = "kiosk = true\nprogram = [{ command = 'echo $DISPLAY >display', restart = false }]";
    let running = Running::with_config(config, &["--backend", "virtual", "--mode", "320x240"]);
    let socket = eventually("DISPLAY", || {
        let display = fs::read_to_string(running.home.path("display")).ok()?;
        Some(format!("/tmp/.X11-unix/X{}", display.trim().strip_prefix(':')?))
    });
    (running, socket)
}

fn greet(stream: UnixStream) -> RustConnection {
    RustConnection::connect_to_stream(DefaultStream::from_unix_stream(stream).unwrap().0, 0).unwrap()
}

fn set_title(x11: &RustConnection, window: Window, title: &str) {
    x11.change_property8(PropMode::REPLACE, window, AtomEnum::WM_NAME, AtomEnum::STRING, title.as_bytes()).unwrap();
}

/// An unmapped window of 100x50.
fn create(x11: &RustConnection, title: &str) -> Window {
    let window = x11.generate_id().unwrap();
    let white = CreateWindowAux::new().background_pixel(0xff_ffff);
    x11.create_window(0, window, x11.setup().roots[0].root, 0, 0, 100, 50, 0, WindowClass::INPUT_OUTPUT, 0, &white)
        .unwrap();
    set_title(x11, window, title);
    window
}

fn map(x11: &RustConnection, window: Window) {
    x11.map_window(window).unwrap().check().unwrap();
}

#[test]
#[ignore = "needs the lab's programs"]
fn the_first_client_waits_for_descriptors() {
    let (running, socket) = kiosk();
    // A screenshot waits for Vulkan, which needs descriptors to start.
    running.screenshot();
    let refusals = || fs::read_to_string(running.home.path("log")).unwrap().matches("cannot accept").count();
    let stream = without_descriptors(&running.compositor, || {
        let stream = UnixStream::connect(socket).unwrap();
        eventually("a refusal", || (refusals() > 0).then_some(()));
        stream
    });
    greet(stream);
    assert!(refusals() < 10);
}

#[test]
#[ignore = "needs the lab's programs"]
fn the_window_manager_keeps_up_with_a_flood_of_titles() {
    let (running, socket) = kiosk();
    let x11 = greet(UnixStream::connect(socket).unwrap());
    let window = create(&x11, "first");
    map(&x11, window);
    running.layer("first");
    for number in 0..1_000_000 {
        set_title(&x11, window, &number.to_string());
    }
    set_title(&x11, window, "last");
    x11.flush().unwrap();
    running.layer("last");
}

#[test]
#[ignore = "needs the lab's programs"]
fn a_dialog_of_a_hidden_window_settles_at_its_minimum_size_and_stays_above_that_window() {
    let (running, socket) = kiosk();
    let x11 = greet(UnixStream::connect(socket).unwrap());
    let [owner, dialog] = ["owner", "dialog"].map(|title| create(&x11, title));
    x11.change_property32(PropMode::REPLACE, dialog, AtomEnum::WM_TRANSIENT_FOR, AtomEnum::WINDOW, &[owner]).unwrap();
    WmSizeHints { min_size: Some((120, 80)), ..WmSizeHints::new() }.set_normal_hints(&x11, dialog).unwrap();
    map(&x11, dialog);
    eventually("a still dialog", || {
        let before = running.output();
        std::thread::sleep(std::time::Duration::from_millis(500));
        (before["flips"] == running.output()["flips"] && before["layers"][0]["dst"] == json!([100, 80, 120, 80]))
            .then_some(())
    });
    map(&x11, owner);
    eventually("a fullscreen owner", || (running.layer("owner")["dst"] == json!([0, 0, 320, 240])).then_some(()));
    assert_eq!(running.output()["layers"][1]["dst"], json!([100, 80, 120, 80]));
}
