//! When a display is in HDR, and what it is sent then.

use wayland_protocols::wp::color_management::v1::client::wp_color_manager_v1::{self as manager, TransferFunction};
use wayland_protocols::wp::content_type::v1::client::wp_content_type_v1::Type;

use super::fixture::{App, Fixture, PLANES, SCREEN, layer};
use super::player::{FILM, Player, describe, television};
use super::reference;
use crate::display::simulated::Fault;
use crate::display::{ColorEncoding, ColorSpace, Errno, Format, Primaries, RgbRange, Signal, Transfer};

const SDR: ColorSpace = ColorSpace { primaries: Primaries::Bt709, transfer: Transfer::Gamma22 };
const PQ: ColorSpace = ColorSpace { primaries: Primaries::Bt2020, transfer: Transfer::Pq };
const HDR10: (manager::Primaries, TransferFunction) = (manager::Primaries::Bt2020, TransferFunction::St2084Pq);
const HLG: (manager::Primaries, TransferFunction) = (manager::Primaries::Bt2020, TransferFunction::Hlg);

fn profile() -> String {
    television(&[60.0, FILM], ", hdr = ['pq']")
}

fn signal(fixture: &Fixture) -> Signal {
    fixture.controller().signal(fixture.server.compositor.outputs.list[0].mode.display()).unwrap()
}

/// A letterboxed HDR10 film with subtitles.
fn open_film(fixture: &mut Fixture) -> App {
    let mut video = layer(1, Format::P010, [0, 20, 320, 160]);
    video.color_encoding = ColorEncoding::Bt2020Limited;
    let mut app = fixture.open([(video, false), (layer(2, Format::ARGB8888, [60, 150, 200, 40]), true)]);
    describe(&app.client, &app.layers[0].scene_surface.surface, HDR10, Some(4000));
    app.layers[0].painting.set_codes(|x, y| [40 + (x + y) as u32 / 3, 122, 133]);
    let film = &app.layers[0];
    film.painting.write_to(&film.buffers[0].pixels);
    film.scene_surface.show(&film.buffers[0], video.extent.into());
    fixture.frame(&mut app);
    fixture.settle();
    app
}

fn hdr_player(fixture: &mut Fixture, space: (manager::Primaries, TransferFunction), peak: u32) -> Player {
    let player = Player::new(fixture, Type::Video);
    describe(&player.client, &player.window.surface, space, Some(peak));
    player
}

#[test]
fn hdr_video_keeps_its_plane_and_its_subtitles_are_converted() {
    for mut fixture in Fixture::with_each_renderer(&profile(), PLANES) {
        fixture.configure("output = [{ name = '*', hdr = true }]");
        let mut app = open_film(&mut fixture);
        let color = signal(&fixture).color;
        assert_eq!((color.space, color.metadata.max_cll, color.metadata.min_mastering_luminance), (PQ, 4000, 50));
        assert_eq!(fixture.places(), ["underlay", "color_space"]);
        app.layers[1].painting.conversion = Some((SDR, PQ, 0.0));
        fixture.assert_shows(&app);

        // A screenshot is in SDR.
        let screenshot = fixture.outputs().screenshot(None).unwrap()().unwrap();
        app.layers[0].painting.conversion = Some((PQ, SDR, 4000.0));
        let above_subtitles = 150 * SCREEN.width as usize;
        let expected = reference::screen([&app.layers[0].painting], SCREEN);
        reference::compare(
            &screenshot.rgb.as_chunks().0[..above_subtitles],
            &expected[..above_subtitles],
            SCREEN.width,
        )
        .unwrap();

        drop(app);
        fixture.sleep(4.0);
        assert_eq!((signal(&fixture), fixture.server.timeout()), (Signal::default(), None));
    }
}

#[test]
fn hdr_video_is_tone_mapped_wherever_the_display_stays_in_sdr() {
    let window = "hdr = true }]\nrule = [{ app_id = 'app', rectangle = [0, 0, 320, 199] ";
    for (profile, keys, refusal) in [
        (profile(), "hdr = false", None),
        (profile(), window, None),
        (television(&[60.0], ""), "hdr = true", None),
        (profile(), "hdr = true", Some("hdr")),
        (profile(), "hdr = true", Some("hdr and not test")),
    ] {
        let mut fixture = Fixture::television(&profile, keys);
        if let Some(formula) = refusal {
            fixture.controller().inject(Fault::Refuse(formula.to_owned(), Errno::EINVAL)).unwrap();
        }
        let before = fixture.modesets();
        let mut app = open_film(&mut fixture);
        assert_eq!((fixture.modesets(), &*fixture.places()[0]), (before, "color_space"), "{keys} {refusal:?}");
        app.layers[0].painting.conversion = Some((PQ, SDR, 4000.0));
        fixture.assert_shows(&app);
    }
}

#[test]
fn hdr_outlasts_a_short_gap_and_follows_the_next_films_metadata() {
    let mut fixture = Fixture::television(&profile(), "hdr = true");
    let before = fixture.modesets();
    hdr_player(&mut fixture, HDR10, 1000).play(&mut fixture, FILM, 1.0);
    Player::new(&mut fixture, Type::Video).play(&mut fixture, 30.0, 3.0);
    hdr_player(&mut fixture, HDR10, 1000).play(&mut fixture, FILM, 5.0);
    assert_eq!(fixture.modesets() - before, 1);
    hdr_player(&mut fixture, HDR10, 600).play(&mut fixture, FILM, 4.0);
    assert_eq!(signal(&fixture).color.metadata.max_cll, 600);
    // This display has no HLG.
    hdr_player(&mut fixture, HLG, 1000).play(&mut fixture, 4.0, 4.0);
    assert_eq!((signal(&fixture), fixture.modesets() - before), (Signal::default(), 3));
}

#[test]
fn a_film_leaves_its_mode_and_hdr_in_one_modeset() {
    let mut fixture = Fixture::television(&profile(), "hdr = true, match_refresh = true, rgb_range = 'limited'");
    let mut player = hdr_player(&mut fixture, HDR10, 1000);
    player.play(&mut fixture, FILM, 5.0);
    assert_eq!((&*fixture.rate(), fixture.status().hdr.as_deref()), ("23.976", Some("pq")));
    let before = fixture.modesets();
    drop(player);
    fixture.sleep(4.0);
    assert_eq!((&*fixture.rate(), fixture.modesets() - before), ("60", 1));
    assert_eq!(signal(&fixture), Signal { rgb_range: RgbRange::Limited, ..Signal::default() });
}

#[test]
fn hdr_ends_before_a_vt_switch_and_returns_after_it_and_after_sleep() {
    let mut fixture = Fixture::television(&profile(), "hdr = true");
    let _app = open_film(&mut fixture);
    fixture.outputs().begin_vt_switch();
    fixture.run_until(|fixture| fixture.outputs().is_ready_for_vt_switch());
    assert_eq!(signal(&fixture), Signal::default());
    fixture.outputs().pause();
    fixture.outputs().resume();
    fixture.settle();
    assert_eq!(signal(&fixture).color.space, PQ);
    fixture.outputs().sleep();
    fixture.outputs().wake();
    fixture.settle();
    assert_eq!(signal(&fixture).color.space, PQ);
}
