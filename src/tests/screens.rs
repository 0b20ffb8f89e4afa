//! Outputs as the config sets them up, the cursor and the tint on them, and their sleep.

use std::time::Duration;

use wayland_client::protocol::wl_output::{self, WlOutput};
use wayland_protocols::ext::idle_notify::v1::client::ext_idle_notifier_v1::ExtIdleNotifierV1;
use wayland_protocols::wp::cursor_shape::v1::client::wp_cursor_shape_device_v1::Shape;
use wayland_protocols::wp::cursor_shape::v1::client::wp_cursor_shape_manager_v1::WpCursorShapeManagerV1;
use wayland_protocols::wp::fractional_scale::v1::client::wp_fractional_scale_manager_v1::WpFractionalScaleManagerV1;
use wayland_protocols::wp::idle_inhibit::zv1::client::zwp_idle_inhibit_manager_v1::ZwpIdleInhibitManagerV1;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;

use super::fixture::{Fixture, NO_PLANES, PLANES, layer, wallpaper};
use super::test_client::{BLUE, GREEN, RED, SUPER, TestClient};
use crate::config::Config;
use crate::display::simulated::Fault;
use crate::display::{Errno, Format, Transform};
use crate::seat::{InputEvent, monitor_under};

/// A pixel that tells its own place.
fn marked(x: u32, y: u32) -> u32 {
    x << 12 | y
}

#[test]
fn a_turned_screen_shows_and_is_touched_at_the_same_pixel() {
    // Where the upright picture's pixel (10, 20) lands on the 320x200 screen.
    let places = [(10, 20), (299, 10), (309, 179), (20, 189), (309, 20), (299, 189), (10, 179), (20, 10)];
    for mut fixture in [PLANES, NO_PLANES].into_iter().flat_map(|policy| Fixture::with_each_renderer("generic", policy))
    {
        let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
        for (transform, (x, y)) in Transform::ALL.into_iter().zip(places) {
            fixture.configure(&format!("kiosk = true\noutput = [{{ name = '*', transform = '{transform}' }}]"));
            let size = if transform.swaps_axes() { [200, 320] } else { [320, 200] };
            client.paint(&mut fixture, &window.surface, size, marked);
            assert_eq!(fixture.pixel(x, y), marked(10, 20), "{transform}");

            let point = fixture.server.compositor.shell.monitors().desktop[0]
                .projection
                .point((x as f64 + 0.5) / 320.0, (y as f64 + 0.5) / 200.0);
            fixture.input(InputEvent::TouchDown(Some(0).into(), point));
            fixture.input(InputEvent::TouchUp(Some(0).into()));
            assert_eq!(
                client.fields(&mut fixture, "wl_touch.Down", ["x", "y"]).map(f64::floor),
                [10.0, 20.0],
                "{transform}"
            );
        }
    }
}

#[test]
fn a_client_that_turns_its_buffer_as_told_gets_a_plane_that_cannot_turn() {
    let mut fixture = Fixture::simulated("primary-only", PLANES);
    fixture.configure("kiosk = true\noutput = [{ name = '*', transform = '90' }]");
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [200, 320], RED);
    assert_eq!(fixture.status().layers[0].placement, "composited");
    assert!(client.take_events(&mut fixture, "wl_surface.PreferredBufferTransform").pop().unwrap().contains("_270"));
    window.surface.set_buffer_transform(wl_output::Transform::_270);
    client.paint(&mut fixture, &window.surface, [320, 200], marked);
    fixture.run_for(Duration::from_secs(1));
    (0..30).for_each(|_| client.paint(&mut fixture, &window.surface, [320, 200], marked));
    assert_eq!((fixture.status().layers[0].plane, fixture.pixel(7, 9)), (Some(0), marked(7, 9)));
}

#[test]
fn a_buffer_drawn_for_a_fractional_scale_is_shown_pixel_for_pixel() {
    let mut fixture = Fixture::simulated("generic", NO_PLANES);
    fixture.configure("output = [{ name = 'virtual-?', scale = 1.25 }]\nrule = [{ rectangle = [7, 9, 81, 43] }]");
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [1, 1], RED);
    client.bind::<WpFractionalScaleManagerV1>().get_fractional_scale(
        &window.surface,
        &client.handle,
        client.log.clone(),
    );
    assert_eq!(client.fields(&mut fixture, "wp_fractional_scale_v1", ["scale"]), [150.0]);
    assert_eq!(client.fields(&mut fixture, "xdg_toplevel.ConfigureBounds", ["width", "height"]), [256.0, 160.0]);
    client.bind::<WpViewporter>().get_viewport(&window.surface, &client.handle, ()).set_destination(81, 43);
    client.paint(&mut fixture, &window.surface, [101, 54], marked);

    assert_eq!(fixture.layout(), ["app 101x54+9+11"]);
    let expected = |at: u32| match (at % 320, at / 320) {
        (x @ 9..110, y @ 11..65) => marked(x - 9, y - 11).to_be_bytes()[1..].try_into().unwrap(),
        _ => [0; 3],
    };
    assert!(fixture.picture(0) == (0..320 * 200).map(expected).collect::<Vec<[u8; 3]>>());
}

#[test]
fn outputs_take_their_mode_and_place_and_windows_and_touches_their_output() {
    let mut fixture = Fixture::simulated("amd-dcn", PLANES);
    fixture.controller().set_connected("HDMI-A-1", true).unwrap();
    fixture.settle();
    let (mut client, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    client.bind::<WlOutput>();
    client.sync(&mut fixture);
    let first = fixture.status().name;
    let rest = "rule = [{ app_id = 'app', output = 'hdmi*', rectangle = [1, 2, 80, 40] }]";
    fixture.configure(&format!(
        "output = [{{ name = '{first}', mode = '640X480' }}, {{ name = 'HDMI-A-1', position = [-320, 50], touch = 'acme*' }}]\n{rest}"
    ));
    assert_eq!(client.fields(&mut fixture, "wl_output.Mode", ["width", "height"]), [640.0, 480.0]);
    assert_eq!(client.fields(&mut fixture, "wl_output.Geometry", ["x", "y"]), [0.0, 50.0]);
    assert_eq!((fixture.picture(1)[2 * 320 + 1], fixture.layout().len()), ([255, 0, 0], 0));
    let compositor = &fixture.server.compositor;
    let touched = [("Acme Touch", None), ("other", Some("HDMI-A-1")), ("other", None)].map(|(name, udev)| {
        monitor_under(name, udev, compositor.shell.monitors(), &compositor.config).unwrap().properties.connector.clone()
    });
    assert_eq!(touched, ["HDMI-A-1", "HDMI-A-1", &first]);

    let second = fixture.outputs().list[1].mode.display();
    fixture.configure(&format!("output = [{{ name = 'HDMI-A-1', enabled = false }}]\n{rest}"));
    assert_eq!(
        (fixture.layout(), fixture.controller().capture(second).unwrap().planes()),
        (vec!["app 80x40+1+2".into()], vec![])
    );
}

#[test]
fn a_mode_that_cannot_be_had_leaves_the_preferred_one() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure("output = [{ name = '*', mode = '30000x30000' }]");
    assert_eq!(fixture.status().mode, "1920x1080@60");
}

#[test]
fn a_screen_that_stops_lighting_does_not_end_the_session_and_a_change_made_away_waits() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.outputs().pause();
    let config = Config::parse("output = [{ name = '*', mode = '1280x720' }]").unwrap();
    crate::server::apply_config(&mut fixture.server.compositor, config).unwrap();
    assert!(fixture.status().mode.starts_with("320x200"));
    fixture.controller().inject(Fault::Refuse("not test".to_owned(), Errno::EINVAL)).unwrap();
    fixture.outputs().resume();
    fixture.run_for(Duration::from_secs(2));
    fixture.controller().clear_faults();
    fixture.settle();
    assert_eq!((&*fixture.status().mode, fixture.status().counts.flips > 0), ("1280x720@60", true));
}

#[test]
fn the_tint_marks_what_is_composited_and_nothing_else() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut shrunk = layer(1, Format::XRGB8888, [100, 100, 200, 200]);
    (shrunk.dst.width, shrunk.dst.height) = (20, 20);
    let app = fixture.open([(wallpaper(), false), (shrunk, false)]);
    fixture.run_for(Duration::from_secs(1));
    assert_eq!(fixture.places(), ["underlay", "refused"]);
    let plain = fixture.picture(0);
    fixture.chord(&[SUPER, 20]);
    for (at, (before, after)) in plain.iter().zip(fixture.picture(0)).enumerate() {
        let share = if (100..120).contains(&(at % 320)) && (100..120).contains(&(at / 320)) { 0.25 } else { 0.0 };
        let mix = |channel: usize| f64::from(before[channel]) * (1.0 - share) + [255.0, 0.0, 255.0][channel] * share;
        assert!((0..3).all(|channel| (mix(channel) - f64::from(after[channel])).abs() <= share * 6.0), "at {at}");
    }
    fixture.chord(&[SUPER, 20]);
    fixture.assert_shows(&app);
}

/// An X cursor file with a square of one colour in each size, which points with its pixel (2, 1).
fn cursor_file(sizes: &[u32], color: u32) -> Vec<u8> {
    const IMAGE: u32 = 0xfffd_0002;
    let (mut words, mut images) = (vec![u32::from_le_bytes(*b"Xcur"), 16, 1 << 16, sizes.len() as u32], Vec::new());
    for &size in sizes {
        words.extend([IMAGE, size, 4 * (4 + 3 * sizes.len() + images.len()) as u32]);
        images.extend(
            [36, IMAGE, size, 1, size, size, 2, 1, 0].into_iter().chain((0..size * size).map(|_| 0xff00_0000 | color)),
        );
    }
    words.into_iter().chain(images).flat_map(u32::to_le_bytes).collect()
}

#[test]
fn the_themes_cursor_takes_the_shape_size_and_turn_and_stays_on_the_cursor_plane() {
    let theme = tempfile::tempdir().unwrap();
    std::fs::create_dir(theme.path().join("cursors")).unwrap();
    for (name, color) in [("left_ptr", GREEN), ("text", BLUE)] {
        std::fs::write(theme.path().join("cursors").join(name), cursor_file(&[8, 16], color)).unwrap();
    }
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let covered = |fixture: &mut Fixture, color: u32| {
        fixture.settle();
        assert_eq!(fixture.status().layers.last().unwrap().plane, Some(8));
        let picture = fixture.picture(0);
        let is_it = |pixel: &[u8; 3]| pixel[..] == color.to_be_bytes()[1..];
        let first = picture.iter().position(is_it).unwrap();
        (first % 320, first / 320, picture.iter().filter(|pixel| is_it(pixel)).count())
    };
    let pointer = format!("pointer = {{ theme = {:?}, size = 8 }}", theme.path());
    fixture.configure(&pointer);
    fixture.point(130.0, 90.0);
    assert_eq!(covered(&mut fixture, GREEN), (128, 89, 64));
    let device =
        client.bind::<WpCursorShapeManagerV1>().get_pointer(&client.pointer, &client.handle, client.log.clone());
    device.set_shape(client.serial(&mut fixture, "wl_pointer.Enter"), Shape::Text);
    client.sync(&mut fixture);
    assert_eq!(covered(&mut fixture, BLUE), (128, 89, 64));

    fixture.configure(&format!("{pointer}\noutput = [{{ name = '*', scale = 2, transform = '180' }}]"));
    fixture.point(10.0, 10.0);
    assert_eq!(covered(&mut fixture, GREEN), (299 - 13, 179 - 14, 256));
    // An empty theme that does not fall back on the machine's.
    std::fs::remove_dir_all(theme.path().join("cursors")).unwrap();
    std::fs::write(theme.path().join("index.theme"), format!("Inherits={}", theme.path().display())).unwrap();
    fixture.configure(&pointer);
    assert_eq!(covered(&mut fixture, 0xff_ffff).0, 11, "the built-in arrow");
}

#[test]
fn screens_sleep_when_idle_unless_a_window_in_view_objects_and_the_waking_touch_does_nothing() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "video", [80, 40], RED);
    let inhibitor =
        client.bind::<ZwpIdleInhibitManagerV1>().create_inhibitor(&window.surface, &client.handle, client.log.clone());
    client.bind::<ExtIdleNotifierV1>().get_idle_notification(500, &client.seat, &client.handle, client.log.clone());
    client.sync(&mut fixture);
    fixture.configure("idle_seconds = 1");
    fixture.run_for(Duration::from_millis(1500));
    assert_eq!((fixture.pixel(160, 100), fixture.server.timeout()), (RED, None));

    // Out of view, it has no say.
    let cover = TestClient::with_window(&mut fixture, "cover", [320, 200], GREEN);
    for (wait, pixel, events) in [(400, GREEN, &[][..]), (200, GREEN, &["Idled"]), (500, 0, &[])] {
        fixture.run_for(Duration::from_millis(wait));
        assert_eq!(client.names(&mut fixture, "ext_idle_notification_v1"), events);
        assert_eq!(fixture.pixel(160, 100), pixel);
    }
    inhibitor.destroy();
    drop(cover);
    fixture.run_for(Duration::from_millis(100));
    assert_eq!(fixture.server.timeout(), None);

    fixture.input(InputEvent::TouchDown(Some(0).into(), (160.0, 100.0).into()));
    fixture.run_until(|fixture| {
        assert_ne!(fixture.pixel(160, 100), GREEN, "the picture from before the sleep");
        fixture.pixel(160, 100) == RED
    });
    assert_eq!(client.names(&mut fixture, "ext_idle_notification_v1"), ["Resumed"]);
    assert_eq!(client.names(&mut fixture, "wl_touch"), [""; 0]);
}

#[test]
fn a_composited_cursor_has_each_outputs_own_picture() {
    let [direct, after_the_first] = [&[400.0][..], &[100.0, 400.0]].map(|stops| {
        let mut fixture = Fixture::simulated("amd-dcn", NO_PLANES);
        fixture.controller().set_connected("HDMI-A-1", true).unwrap();
        fixture.configure("output = [{ name = 'HDMI-A-1', transform = '180' }]");
        for &x in stops {
            fixture.point(x, 100.0);
            fixture.settle();
        }
        fixture.picture(1)
    });
    assert!(direct.iter().any(|&pixel| pixel != [0; 3]) && direct == after_the_first);
}
