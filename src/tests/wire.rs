//! Clients that misuse their socket. The others keep every frame.

use std::io::{IoSlice, Read as _, Write as _};
use std::mem::MaybeUninit;
use std::os::fd::AsFd as _;
use std::os::unix::net::UnixStream;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};

use super::fixture::{App, Fixture, PLANES, wallpaper};
use super::test_client::{GREEN, RED, TestClient};

const SYNC: [u32; 3] = [1, 12 << 16, 2];
const GET_REGISTRY: [u32; 3] = [1, 12 << 16 | 1, 2];

fn start() -> (Fixture, App, UnixStream) {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (bystander, (ours, theirs)) = (fixture.open([(wallpaper(), true)]), UnixStream::pair().unwrap());
    fixture.server.compositor.quotas.add_client(ours, false).unwrap();
    theirs.set_nonblocking(true).unwrap();
    (fixture, bystander, theirs)
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

/// What has come, and whether that was the end.
fn receive(mut socket: &UnixStream) -> (Vec<u8>, bool) {
    let mut heard = Vec::new();
    let is_open = socket.read_to_end(&mut heard).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock);
    (heard, !is_open)
}

/// Draws thirty frames, with `mischief` before each, and sees that each gets the next vblank.
fn keeps_its_rate(fixture: &mut Fixture, app: &mut App, mut mischief: impl FnMut()) {
    fixture.animate(app, 0);
    let before = fixture.status().vblanks;
    for _ in 0..30 {
        mischief();
        fixture.repaint(app, 0, wallpaper().extent.into());
        fixture.frame(app);
    }
    assert_eq!(fixture.status().vblanks, before + 30);
    fixture.assert_shows(app);
}

#[test]
fn a_flood_is_read_a_page_at_a_turn() {
    let (mut fixture, mut bystander, mut socket) = start();
    let flood = bytes(&SYNC).repeat(4000);
    socket.write_all(&flood).unwrap();
    fixture.server.dispatch(Some(std::time::Duration::ZERO)).unwrap();
    // Each is answered with two events of its own size.
    assert_eq!(receive(&socket).0.len(), 4096 / 12 * 24);
    keeps_its_rate(&mut fixture, &mut bystander, || {
        assert!(!receive(&socket).1);
        (&socket).write_all(&flood).unwrap();
    });
}

#[test]
fn a_client_that_stops_reading_is_dropped_once_its_socket_is_full() {
    let (mut fixture, mut bystander, socket) = start();
    keeps_its_rate(&mut fixture, &mut bystander, || drop((&socket).write_all(&bytes(&SYNC).repeat(4000))));
    assert!(receive(&socket).1);
}

#[test]
fn a_null_string_is_a_protocol_error() {
    let (mut fixture, mut bystander, mut socket) = start();
    socket.write_all(&bytes(&[&GET_REGISTRY[..], &[2, 24 << 16, 1, 0, 1, 3]].concat())).unwrap();
    keeps_its_rate(&mut fixture, &mut bystander, || ());
    let (heard, has_ended) = receive(&socket);
    assert!(has_ended && String::from_utf8_lossy(&heard).contains("invalid arguments for wl_registry"));
}

#[test]
fn descriptors_that_no_request_takes_do_not_pile_up() {
    let (mut fixture, mut bystander, socket) = start();
    let (file, mut room) = (tempfile::tempfile().unwrap(), [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(28))]);
    let (files, mut sent) = ([file.as_fd(); 28], 0);
    while !receive(&socket).1 {
        let mut extra = SendAncillaryBuffer::new(&mut room);
        extra.push(SendAncillaryMessage::ScmRights(&files));
        sendmsg(&socket, &[IoSlice::new(&bytes(&SYNC))], &mut extra, SendFlags::empty()).unwrap();
        fixture.serve();
        sent += files.len();
        assert!(sent < 2048);
    }
    keeps_its_rate(&mut fixture, &mut bystander, || ());
}

#[test]
fn the_keyboard_is_not_handed_to_another_window_of_a_client_that_is_going() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (_bystander, _) = TestClient::with_window(&mut fixture, "bystander", [64, 64], GREEN);
    let (mut client, first) = TestClient::with_window(&mut fixture, "first", [64, 64], RED);
    // Objects go in the order of their ids, so these outlast the first window.
    client.open(&mut fixture, "second", [64, 64], RED, |_| ());
    (0..20).for_each(|_| drop(client.seat.get_keyboard(&client.handle, client.log.clone())));
    client.sync(&mut fixture);
    fixture.cycle_windows();
    fixture.cycle_windows();
    assert_eq!(fixture.focus().unwrap(), "first");
    drop((client, first));
    fixture.settle();
    assert_eq!(fixture.focus().unwrap(), "bystander");
}

#[test]
fn nothing_is_served_after_an_error_that_came_between_two_reads() {
    let (mut fixture, mut bystander, socket) = start();
    let (name, ..) = bystander.client.events.globals.iter().find(|global| global.1 == "wl_compositor").unwrap();
    let bind = |id: u32| [bytes(&[2, 40 << 16, *name, 14]), b"wl_compositor\0\0\0".to_vec(), bytes(&[1, id])].concat();
    let flood: Vec<u8> = bytes(&GET_REGISTRY).into_iter().chain((3..100_000).flat_map(bind)).collect();
    let mut rest = &flood[..];
    while !receive(&socket).1 {
        rest = &rest[(&socket).write(rest).unwrap_or(0)..];
        fixture.serve();
        assert!(!rest.is_empty());
    }
    assert!(flood.len() - rest.len() > 40 << 16);
    keeps_its_rate(&mut fixture, &mut bystander, || ());
}
