//! Several cards, mirrors, and windows that span them.

use super::fixture::{Fixture, NODE, PLANES, SCREEN, layer, wallpaper};
use super::reference;
use super::test_client::{BLUE, RED, TestClient};
use crate::display::simulated::Fault;
use crate::display::{Buffer, Extent, Format};

fn placements(fixture: &Fixture, output: usize) -> Vec<String> {
    let layers = fixture.full_status().outputs.remove(output).layers;
    layers.into_iter().filter(|layer| layer.placement != "hidden").map(|layer| layer.placement).collect()
}

#[test]
fn a_mirror_on_a_second_card_shows_the_same_on_its_own_planes_or_composited_and_can_come_and_go() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure("output = [{ name = '*', mirror = 'Virtual-1' }]");
    let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::NV12, [20, 20, 64, 64]), false)]);
    for (profile, placement) in [("rpi5", "plane"), ("imx8mp", "composited")] {
        let second = fixture.add_card(profile, NODE + 1);
        fixture.animate(&mut app, 1);
        fixture.settle();
        assert_eq!([0, 1].map(|output| placements(&fixture, output)), [["plane"; 2], [placement; 2]]);
        let expected = reference::screen(app.layers.iter().map(|each| &each.painting), SCREEN);
        reference::compare(&fixture.picture(1), &expected, SCREEN.width).unwrap();
        let globals = fixture.connect().events.globals;
        assert_eq!(globals.iter().filter(|(_, name, _)| name == "wl_output").count(), 1);

        second.inject(Fault::Unplug).unwrap();
        fixture.animate(&mut app, 1);
        fixture.assert_shows(&app);
        assert_eq!(fixture.outputs().cards.len(), 1);
    }
}

#[test]
fn a_mirror_of_another_shape_has_bars_and_a_touch_on_it_lands_on_what_it_shows() {
    let mut fixture = Fixture::simulated("amd-dcn", PLANES);
    fixture.controller().set_connected("HDMI-A-1", true).unwrap();
    let first = fixture.status().name;
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [320, 200], RED);
    // It overhangs its monitor below, which the bar must not show.
    client.paint(&mut fixture, &window.surface, [320, 260], |x, _| if x < 160 { RED } else { BLUE });
    for (settings, width, picture) in
        [("mode = '640x480'", 640, [0, 40, 640, 400]), ("mode = '640x480', transform = '90'", 640, [170, 0, 300, 480])]
    {
        fixture.configure(&format!("output = [{{ name = 'HDMI-A-1', mirror = '{first}', {settings} }}]"));
        let [left, top, across, down] = picture;
        for (at, pixel) in fixture.picture(1).into_iter().enumerate() {
            let (x, y) = (at % width, at / width);
            let along = if left == 0 { x as f64 / 640.0 } else { y as f64 / 480.0 };
            let expected = match (left..left + across).contains(&x) && (top..top + down).contains(&y) {
                false => [0; 3],
                true if (along - 0.5).abs() < 0.01 => continue,
                true => {
                    if along < 0.5 {
                        [255, 0, 0]
                    } else {
                        [0, 0, 255]
                    }
                }
            };
            assert_eq!(pixel, expected, "{settings}: {x}, {y}");
        }
        if left == 0 {
            assert_eq!(placements(&fixture, 1), ["plane"]);
            let projection = fixture.server.compositor.shell.monitors().mirrors[0].0.projection;
            assert_eq!(projection.point(0.25, 0.25), (80.0, 40.0).into());
        }
    }
    fixture.configure(&format!(
        "output = [{{ name = 'HDMI-A-1', mirror = '{first}' }}, {{ name = '{first}', mirror = 'HDMI*' }}]"
    ));
    assert_eq!(fixture.server.compositor.shell.monitors().desktop.len(), 2, "a ring mirrors nothing");
}

#[test]
fn a_spanning_window_covers_two_cards_with_a_plane_on_each_and_shrinks_when_one_goes() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let second = fixture.add_card("rpi5", NODE + 1);
    fixture.configure("rule = [{ app_id = 'wall', span = true }]");
    let (mut client, window) = TestClient::with_window(&mut fixture, "wall", [10, 10], RED);
    assert_eq!(client.fields(&mut fixture, "xdg_toplevel.Configure {", ["width", "height"]), [640.0, 200.0]);
    for _ in 0..10 {
        let pixels = Buffer::in_shared_memory(Extent::new(640, 200), Format::XRGB8888).unwrap();
        pixels.paint(|x, y| x << 8 | y).unwrap();
        client.wayland.share(pixels.clone(), false).unwrap().show_on(&window.surface, pixels.extent().into());
        client.sync(&mut fixture);
    }
    for output in 0..2 {
        let expected = (0..320 * 200).map(|at| (at % 320 + 320 * output as u32) << 8 | (at / 320));
        assert!(fixture.picture(output).into_iter().map(|[r, g, b]| u32::from_be_bytes([0, r, g, b])).eq(expected));
        assert_eq!(placements(&fixture, output), ["plane"]);
    }
    second.inject(Fault::Unplug).unwrap();
    client.fill(&mut fixture, &window.surface, [640, 200], RED);
    assert_eq!(client.fields(&mut fixture, "xdg_toplevel.Configure {", ["width", "height"]), [320.0, 200.0]);
}
