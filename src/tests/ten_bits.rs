//! The output follows a ten-bit client into ten bits and back, at page flips.

use super::fixture::{App, Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use super::reference;
use crate::display::{Format, Rect};

fn formats(fixture: &mut Fixture) -> Vec<Format> {
    let display = fixture.outputs().list[0].mode.display();
    fixture.controller().capture(display).unwrap().planes().into_iter().map(|(_, format)| format).collect()
}

fn deep_app(fixture: &mut Fixture) -> App {
    let mut picture = wallpaper();
    picture.format = Format::XRGB2101010;
    fixture.open([(picture, false), (layer(1, Format::ARGB8888, [0, 150, 320, 50]), true)])
}

/// Checks the rows above the overlay to a tenth of a ten-bit step.
fn assert_all_ten_bits(fixture: &mut Fixture, app: &App) {
    let display = fixture.outputs().list[0].mode.display();
    let picture = fixture.controller().capture(display).unwrap().blend();
    for (at, (expected, _)) in (0..320 * 150).zip(reference::screen([&app.layers[0].painting], SCREEN)) {
        let actual = picture.rgb(at % 320, at / 320);
        assert!(
            actual.iter().zip(expected).all(|(&actual, expected)| (f64::from(actual) - expected).abs() < 1e-4),
            "pixel {at}"
        );
    }
}

#[test]
fn a_ten_bit_client_keeps_its_bits_on_a_plane_and_composited() {
    for (policy, expected) in
        [(PLANES, &[Format::XRGB2101010, Format::ARGB8888][..]), (NO_PLANES, &[Format::XRGB2101010])]
    {
        for mut fixture in Fixture::with_each_renderer("generic", policy) {
            let mut app = deep_app(&mut fixture);
            for _ in 0..3 {
                assert_eq!(formats(&mut fixture), expected);
                assert_all_ten_bits(&mut fixture, &app);
                fixture.assert_shows(&app);
                fixture.repaint(&mut app, 0, Rect::new(10, 10, 30, 30));
                fixture.frame(&mut app);
            }
        }
    }
}

#[test]
fn the_output_flips_back_when_the_client_closes_hides_or_crashes() {
    let endings: [fn(App) -> Option<App>; 3] = [
        |app| Some(app).inspect(|app| app.window.toplevel.destroy()),
        |app| {
            app.window.surface.attach(None, 0, 0);
            app.window.surface.commit();
            Some(app)
        },
        |_| None,
    ];
    let mut fixture = Fixture::simulated("generic", NO_PLANES);
    let mut desktop = fixture.open([(wallpaper(), true)]);
    fixture.animate(&mut desktop, 0);
    let modesets = fixture.controller().counts().modesets;
    for end in endings {
        let before = fixture.controller().counts();
        let mut app = deep_app(&mut fixture);
        fixture.animate(&mut app, 1);
        assert_eq!(formats(&mut fixture), [Format::XRGB2101010]);
        assert_eq!(
            fixture.controller().counts().allocations,
            before.allocations + 2,
            "the client's buffer, and one back buffer"
        );

        let mut survivor = end(app);
        survivor.iter_mut().for_each(|app| fixture.roundtrip(&mut app.client));
        fixture.settle();
        assert_eq!(formats(&mut fixture), [Format::XRGB8888]);
        fixture.assert_shows(&desktop);
        drop(survivor);
        fixture.settle();
        assert_eq!(fixture.controller().counts().framebuffers, before.framebuffers);
    }
    assert_eq!(fixture.controller().counts().modesets, modesets);
}

#[test]
fn without_ten_bit_planes_the_client_is_shown_in_eight() {
    let mut fixture = Fixture::simulated("vkms", PLANES);
    let app = deep_app(&mut fixture);
    assert_eq!(
        (fixture.places(), formats(&mut fixture)),
        (vec!["format".into(), "plane".into()], vec![Format::XRGB8888, Format::ARGB8888])
    );
    fixture.assert_shows(&app);
}
