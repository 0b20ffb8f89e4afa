//! X11 clients that are written here, for what Debian's programs do not do on demand.

use std::fs;
use std::os::unix::net::UnixStream;

use x11rb::rust_connection::{DefaultStream, RustConnection};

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
