//! Windows, buffer transforms as the protocol defines them, and input.

use wayland_client::protocol::wl_output::Transform;
use wayland_client::protocol::wl_surface::WlSurface;

use super::fixture::{Fixture, PLANES};
use super::test_client::TestClient;
use crate::bench::client::Client;

/// A floating window whose 80x40 buffer has the blues 1 to 4 in its corners, clockwise from the top left.
fn floating(fixture: &mut Fixture, name: &str) -> (Client, WlSurface) {
    let (mut client, window) = TestClient::with_window(fixture, name, [80, 40], 0);
    client.paint(fixture, &window.surface, [80, 40], |x, y| [[1, 2], [4, 3]][y as usize / 20][x as usize / 40]);
    (client.wayland, window.surface)
}

fn layers(fixture: &Fixture) -> Vec<(String, (i32, i32, u32, u32))> {
    fixture.status().layers.into_iter().map(|layer| (layer.name, layer.dst)).collect()
}

#[test]
fn a_buffer_is_shown_with_its_transform_and_scale_undone() {
    // The client has flipped its picture and then turned it counter-clockwise; these are the picture's corners.
    let cases = [
        (Transform::Normal, [1, 2, 3, 4]),
        (Transform::_90, [4, 1, 2, 3]),
        (Transform::_180, [3, 4, 1, 2]),
        (Transform::_270, [2, 3, 4, 1]),
        (Transform::Flipped, [2, 1, 4, 3]),
        (Transform::Flipped90, [1, 4, 3, 2]),
        (Transform::Flipped180, [4, 3, 2, 1]),
        (Transform::Flipped270, [3, 2, 1, 4]),
    ];
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, surface) = floating(&mut fixture, "turned");
    for (transform, corners) in cases {
        surface.set_buffer_transform(transform);
        surface.set_buffer_scale(2);
        surface.commit();
        fixture.roundtrip(&mut client);
        fixture.settle();
        let ((x, y, width, height), picture) = (layers(&fixture)[0].1, fixture.picture(0));
        assert_eq!((width, height), if u32::from(transform) % 2 == 0 { (40, 20) } else { (20, 40) });
        let blue = |(across, down): (u32, u32)| picture[((y as u32 + down) * 320 + x as u32 + across) as usize][2];
        assert_eq!(
            [(0, 0), (width - 1, 0), (width - 1, height - 1), (0, height - 1)].map(blue),
            corners,
            "{transform:?}"
        );
    }
}

#[test]
fn windows_open_in_the_middle_and_a_click_raises_and_focuses() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let _clients = [floating(&mut fixture, "first"), floating(&mut fixture, "second")];
    let (first, second) = (("first".to_owned(), (120, 80, 80, 40)), ("second".to_owned(), (152, 112, 80, 40)));
    assert_eq!(layers(&fixture), [first.clone(), second.clone()], "the cursor is hidden until a pointer moves");
    assert_eq!(fixture.focus().unwrap(), "second");
    fixture.click(125.0, 85.0);
    assert_eq!((&layers(&fixture)[..2], fixture.focus().unwrap()), (&[second, first][..], "first".to_owned()));
    assert_eq!(fixture.status().layers[2].plane, Some(8));
}

#[test]
fn a_title_cannot_put_control_codes_in_the_table() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let _client = floating(&mut fixture, "a\x1b[2J\nb");
    assert!(crate::cli::report::status(&fixture.full_status()).contains("a\\u{1b}[2J\\nb"));
}

#[test]
fn ctrl_alt_backspace_quits() {
    const CTRL_ALT_BACKSPACE: [u32; 3] = [29, 56, 14];
    let mut fixture = Fixture::simulated("generic", PLANES);
    let statuses = CTRL_ALT_BACKSPACE.map(|key| {
        fixture.key(key, true);
        fixture.server.compositor.exit_status
    });
    assert_eq!(statuses, [None, None, Some(0)]);
}
