//! Panels that are mounted turned, scales that do not divide the mode, clients' cursors, and inexact colours.

use std::time::Duration;

use wayland_client::protocol::wl_output::{self, WlOutput};
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::xdg_output::zv1::client::zxdg_output_manager_v1::ZxdgOutputManagerV1;

use super::fixture::{Fixture, NO_PLANES, PLANES, layer, wallpaper};
use super::test_client::{BLUE, RED, TestClient};
use crate::bench::client::{Feedback, FeedbackState};
use crate::display::{Buffer, ColorEncoding, Extent, Format};
use crate::seat::InputEvent;

/// A pixel that tells its own place, and is never black.
fn marked(x: u32, y: u32) -> u32 {
    1 << 23 | x << 12 | y
}

/// Touches the middle of a pixel of the screen, and returns the point on its surface that the client is told.
fn touch(fixture: &mut Fixture, client: &mut TestClient, x: usize, y: usize) -> [f64; 2] {
    let view = fixture.server.compositor.shell.monitors().desktop[0].projection;
    let share = |at: usize, side: u32| (at as f64 + 0.5) / f64::from(side);
    fixture.input(InputEvent::TouchDown(
        Some(0).into(),
        view.point(share(x, view.extent.width), share(y, view.extent.height)),
    ));
    fixture.input(InputEvent::TouchUp(Some(0).into()));
    client.fields(fixture, "wl_touch.Down", ["x", "y"])
}

#[test]
fn a_turned_panel_is_upright_and_touched_rightly_unless_the_config_says_otherwise() {
    // With the panel's right side up, the picture's top edge lies along the panel's last column.
    for (orientation, config, size, (x, y), told) in [
        ("90", "", [200, 320], (299, 10), "_270"),
        ("180", "", [320, 200], (309, 179), "_180"),
        ("270", "scale = 1", [200, 320], (20, 189), "_90"),
        ("90", "transform = 'normal'", [320, 200], (10, 20), "Normal"),
        ("90", "transform = '180'", [320, 200], (309, 179), "_180"),
    ] {
        let profile = format!(
            "name = 'tablet'\nplane = [{{ kind = 'primary', formats = ['XRGB8888'] }}]\n\
            display = [{{ connector = 'DSI-1', modes = ['320x200'], panel_orientation = '{orientation}' }}]"
        );
        let mut fixture = Fixture::simulated(&profile, PLANES);
        fixture.configure(&format!("kiosk = true\n[[output]]\nname = '*'\n{config}"));
        let (mut client, window) = TestClient::with_window(&mut fixture, "app", [1, 1], RED);
        client.bind::<WlOutput>();
        assert!(client.take_events(&mut fixture, "wl_output.Geometry").pop().unwrap().contains(told), "{orientation}");
        assert_eq!(client.fields(&mut fixture, "xdg_toplevel.Configure {", ["width", "height"]), size.map(f64::from));
        client.paint(&mut fixture, &window.surface, size, marked);
        assert_eq!(fixture.pixel(x, y), marked(10, 20), "{orientation} {config}");
        assert_eq!(touch(&mut fixture, &mut client, x, y).map(f64::floor), [10.0, 20.0], "{orientation} {config}");
    }
}

#[test]
fn a_fullscreen_client_covers_the_screen_from_its_plane_at_any_scale() {
    let mut fixture = Fixture::simulated("virtio-gpu", PLANES);
    // In 120ths. For a screen of 320x200 the nearest logical size is too small at some, and too large at others.
    for (scale, turn) in [132, 138, 150, 168, 180, 204, 210, 270, 360, 90].into_iter().zip([false, true].repeat(5)) {
        let (factor, transform) = (f64::from(scale) / 120.0, if turn { "180" } else { "normal" });
        fixture.configure(&format!(
            "kiosk = true\noutput = [{{ name = '*', scale = {factor}, transform = '{transform}' }}]"
        ));
        let (mut client, window) = TestClient::with_window(&mut fixture, "app", [1, 1], RED);
        let logical = client.fields(&mut fixture, "xdg_toplevel.Configure {", ["width", "height"]);
        client.bind::<ZxdgOutputManagerV1>().get_xdg_output(&client.bind(), &client.handle, client.log.clone());
        assert_eq!(client.fields(&mut fixture, "zxdg_output_v1.LogicalSize", ["width", "height"]), logical, "{scale}");
        let viewport = client.bind::<WpViewporter>().get_viewport(&window.surface, &client.handle, ());
        viewport.set_destination(logical[0] as i32, logical[1] as i32);
        window.surface.set_buffer_transform(if turn {
            wl_output::Transform::_180
        } else {
            wl_output::Transform::Normal
        });

        // As `wp_fractional_scale_v1` says, and in the size of the mode, as players and games have it.
        for size in [logical.map(|side| (side as u32 * scale + 60) / 120), [320, 200]] {
            (0..30).for_each(|_| client.paint(&mut fixture, &window.surface, size, marked));
            assert_eq!(fixture.status().layers[0].plane, Some(0), "{scale}: {:?}", fixture.status().layers[0].reason);
            let [left, top] = if turn { [size[0] - 320, size[1] - 200] } else { [0, 0] };
            let expected = |at: u32| marked(left + at % 320, top + at / 320).to_be_bytes()[1..].try_into().unwrap();
            assert!(fixture.picture(0) == (0..320 * 200).map(expected).collect::<Vec<[u8; 3]>>(), "{scale} {size:?}");
        }
        let (x, y) = if turn { (0, 0) } else { (319, 199) };
        let corner = touch(&mut fixture, &mut client, x, y).map(|logical| (logical * factor).floor());
        assert_eq!(corner, [319.0, 199.0], "{scale}");
    }
}

#[test]
fn a_clients_cursor_is_padded_scaled_and_turned_for_the_cursor_plane() {
    for (profile, policy) in [("virtio-gpu", PLANES), ("intel-gen9", PLANES), ("generic", NO_PLANES)] {
        let mut fixture = Fixture::simulated(profile, policy);
        fixture.configure("kiosk = true");
        let (mut client, window) = TestClient::with_window(&mut fixture, "app", [320, 200], RED);
        let planes = fixture.outputs().cards[0].device.planes();
        let cursor_plane = planes.iter().position(|plane| plane.features.kind.to_string() == "cursor");
        let assert_shows = |fixture: &mut Fixture, pixel: &dyn Fn(i32, i32) -> Option<u32>| {
            let cursor = fixture.status().layers.pop().unwrap();
            let plane = cursor_plane.filter(|_| policy.no_planes.is_none()).map(|plane| plane as u32);
            assert_eq!((cursor.size, cursor.plane), ([64, 64], plane), "{profile}: {:?}", cursor.reason);
            for (at, shown) in (0..).zip(fixture.picture(0)) {
                let expected = pixel(at % 320, at / 320).unwrap_or(RED).to_be_bytes();
                assert_eq!(shown[..], expected[1..], "{profile}: {}, {}", at % 320, at / 320);
            }
        };
        let image = |x: i32, y: i32| ((0..24).contains(&x) && (0..18).contains(&y)).then(|| marked(x as u32, y as u32));

        fixture.point(100.0, 50.0);
        let surface = client.surface();
        let serial = client.serial(&mut fixture, "wl_pointer.Enter");
        client.pointer.set_cursor(serial, Some(&surface), 3, 4);
        let feedback = Feedback::ask(&client.wayland.global().unwrap(), &surface, &client.wayland);
        client.paint(&mut fixture, &surface, [24, 18], marked);
        assert_shows(&mut fixture, &|x, y| image(x - 97, y - 46));
        assert!(matches!(feedback.state(), FeedbackState::Presented { .. }));

        let copied = fixture.outputs().list[0].shown.nodes.last().unwrap().content.clone();
        fixture.point(110.0, 60.0);
        fixture.settle();
        assert_shows(&mut fixture, &|x, y| image(x - 107, y - 56));
        assert!(std::sync::Arc::ptr_eq(&copied, &fixture.outputs().list[0].shown.nodes.last().unwrap().content));

        // The next image of an animation, with a transparent half.
        let pixels = Buffer::in_shared_memory(Extent::new(24, 18), Format::ARGB8888).unwrap();
        pixels.paint(|x, _| if x < 12 { 0xff00_0000 | BLUE } else { 0 }).unwrap();
        client.wayland.share(pixels.clone(), true).unwrap().show_on(&surface, pixels.extent().into());
        client.sync(&mut fixture);
        assert_shows(&mut fixture, &|x, y| image(x - 107, y - 56).filter(|_| x < 119).and(Some(BLUE)));

        fixture.configure("kiosk = true\noutput = [{ name = '*', transform = '180' }]");
        client.paint(&mut fixture, &surface, [24, 18], marked);
        assert_shows(&mut fixture, &|x, y| image(319 - x - 107, 199 - y - 56));

        fixture.configure("kiosk = true\noutput = [{ name = '*', scale = 2 }]");
        fixture.point(50.0, 30.0);
        client.fill(&mut fixture, &window.surface, [160, 100], RED);
        client.fill(&mut fixture, &surface, [24, 18], BLUE);
        assert_shows(&mut fixture, &|x, y| ((94..142).contains(&x) && (52..88).contains(&y)).then_some(BLUE));
    }
}

#[test]
fn video_has_a_plane_with_another_matrix_only_while_exact_colors_is_off() {
    let mut fixture = Fixture::simulated("rk3568", PLANES);
    let video = layer(1, Format::NV12, [32, 20, 256, 144]);
    assert_eq!(video.color_encoding, ColorEncoding::Bt601Limited);
    let mut app = fixture.open([(wallpaper(), false), (video, false)]);
    for (config, is_exact) in [("", true), ("exact_colors = false", false), ("exact_colors = true", true)] {
        fixture.configure(config);
        fixture.animate(&mut app, 1);
        fixture.run_for(Duration::from_millis(100));
        assert_eq!(fixture.places()[1], if is_exact { "color_encoding" } else { "plane" }, "{config}");
        // VOP2 converts all YUV as BT.709.
        let mut seen = app.layers[1].painting.clone();
        seen.layer.color_encoding = if is_exact { ColorEncoding::Bt601Limited } else { ColorEncoding::Bt709Limited };
        fixture.assert_picture([&app.layers[0].painting, &seen]);
    }
}
