//! Windows, buffer transforms as the protocol defines them, and input.

use overplane::display::{Buffer, Extent, Format};
use smithay::backend::input::{ButtonState, KeyState, Keycode};
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_output::Transform;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::fixture::{Fixture, PLANES};
use crate::client::Client;

const BTN_LEFT: u32 = 0x110;

/// A floating window whose 80x40 buffer has the blues 1 to 4 in its corners, clockwise from the top left.
fn floating(fixture: &mut Fixture, name: &str) -> (Client, WlSurface) {
    let mut client = fixture.connect();
    let surface = client.global::<WlCompositor>().unwrap().create_surface(&client.handle, ());
    let xdg_surface = client.global::<XdgWmBase>().unwrap().get_xdg_surface(&surface, &client.handle, ());
    xdg_surface.get_toplevel(&client.handle, ()).set_title(name.to_owned());
    surface.commit();
    fixture.roundtrip(&mut client);
    let pixels = Buffer::in_shared_memory(Extent::new(80, 40), Format::XRGB8888).unwrap();
    pixels.paint(|x, y| [[1, 2], [4, 3]][y as usize / 20][x as usize / 40]).unwrap();
    surface.attach(Some(&client.share(pixels, true).unwrap().resource), 0, 0);
    surface.commit();
    fixture.roundtrip(&mut client);
    fixture.settle();
    (client, surface)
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
    let focus_before = fixture.server.compositor.input.keyboard.current_focus().unwrap();

    let compositor = &mut fixture.server.compositor;
    compositor.move_pointer((125.0, 85.0).into(), 0);
    [ButtonState::Pressed, ButtonState::Released].into_iter().for_each(|state| compositor.button(BTN_LEFT, state, 0));
    assert_ne!(compositor.input.keyboard.current_focus().unwrap(), focus_before);
    fixture.settle();
    assert_eq!(layers(&fixture), [second, first, ("cursor".to_owned(), (125, 85, 64, 64))]);
    assert_eq!(fixture.status().layers[2].plane, Some(8));
}

#[test]
fn a_title_cannot_put_control_codes_in_the_table() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let _client = floating(&mut fixture, "a\x1b[2J\nb");
    assert!(crate::cli::report::status(&crate::control::Status::new(fixture.outputs())).contains("a\\u{1b}[2J\\nb"));
}

#[test]
fn ctrl_alt_backspace_quits() {
    const CTRL_ALT_BACKSPACE: [u32; 3] = [37, 64, 22];
    let compositor = &mut Fixture::simulated("generic", PLANES).server.compositor;
    let statuses = CTRL_ALT_BACKSPACE.map(|key| {
        compositor.key(Keycode::new(key), KeyState::Pressed, 0);
        compositor.exit_status
    });
    assert_eq!(statuses, [None, None, Some(0)]);
}
