//! The refresh rate follows a film: by modesets with `match_refresh`, and by page flips with variable refresh.

use std::time::Duration;

use wayland_client::protocol::wl_output::WlOutput;
use wayland_protocols::wp::content_type::v1::client::wp_content_type_v1::Type;

use super::fixture::Fixture;
use super::player::{FILM, Player, television};
use super::test_client::{RED, TestClient};
use crate::display::Errno;
use crate::display::simulated::Fault;

const EVERY_RATE: [f64; 8] = [60.0, 59.94, 50.0, 30.0, 29.97, 25.0, 24.0, 23.976];

fn matching(rates: &[f64]) -> Fixture {
    Fixture::television(&television(rates, ""), "match_refresh = true")
}

/// A player that has had its film matched.
fn playing(fixture: &mut Fixture, content_type: Type, rate: f64) -> Player {
    let mut player = Player::new(fixture, content_type);
    player.play(fixture, rate, 4.5);
    player
}

#[test]
fn each_film_gets_its_mode_within_five_seconds_and_gives_it_back() {
    let few = [(25.0, "50"), (24.0, "24"), (30.0, "60"), (FILM, "24"), (50.0, "50"), (27.0, "60"), (12.5, "60")];
    let every =
        [(FILM, "23.976"), (24.0, "24"), (25.0, "50"), (30.0, "60"), (30.0 / 1.001, "59.94"), (60.0 / 1.001, "59.94")];
    for (modes, films) in [(&[60.0, 50.0, 24.0][..], &few[..]), (&EVERY_RATE, &every)] {
        let mut fixture = matching(modes);
        for (&(film, mode), content_type) in films.iter().zip([Type::None, Type::Video].into_iter().cycle()) {
            let before = fixture.modesets();
            let player = playing(&mut fixture, content_type, film);
            assert_eq!(fixture.rate(), mode, "{film}");
            drop(player);
            fixture.sleep(4.0);
            assert_eq!((&*fixture.rate(), fixture.modesets() - before), ("60", if mode == "60" { 0 } else { 2 }));
            assert_eq!(fixture.server.timeout(), None);
        }
    }
}

#[test]
fn nothing_switches_without_the_key_for_a_window_or_for_a_game() {
    let mut fixture = Fixture::television(&television(&EVERY_RATE, ""), "match_refresh = false");
    let mut player = playing(&mut fixture, Type::Video, 24.0);
    let video = fixture.status().video.unwrap();
    // At 60 Hz, every other frame of it stays for a third vblank.
    assert!((video.rate.unwrap() - 24.0).abs() < 0.01 && video.dropped == 0 && video.repeated >= 40, "{video:?}");

    let key = "output = [{ name = '*', match_refresh = true }]";
    fixture.configure(&format!("{key}\nrule = [{{ app_id = 'player', rectangle = [0, 0, 300, 180] }}]"));
    player.play(&mut fixture, 24.0, 6.0);
    assert_eq!(fixture.rate(), "60");
    drop(player);
    fixture.configure(key);
    let _game = playing(&mut fixture, Type::Game, 24.0);
    assert_eq!(fixture.rate(), "60");
}

#[test]
fn a_pause_a_seek_controls_and_short_clips_cause_no_switch() {
    for content_type in [Type::None, Type::Video] {
        let mut fixture = matching(&EVERY_RATE);
        let mut player = playing(&mut fixture, content_type, FILM);
        let before = fixture.modesets();
        for gap in [60.0, 0.3, 0.004, 0.02, 1.0] {
            fixture.sleep(gap);
            player.play(&mut fixture, FILM, 6.0);
            assert_eq!(fixture.modesets(), before, "a gap of {gap}");
        }
        for clip in [24.0, 25.0, 30.0, 60.0] {
            player.play(&mut fixture, clip, 3.0);
            player.play(&mut fixture, FILM, 6.0);
            assert_eq!(fixture.modesets(), before, "a clip at {clip}");
        }
        let (mut controls, window) = TestClient::with_window(&mut fixture, "controls", [200, 20], RED);
        for _ in 0..30 {
            controls.fill(&mut fixture, &window.surface, [200, 20], RED);
            player.play(&mut fixture, FILM, 0.2);
        }
        drop((player, controls));
        for (rate, seconds) in [(30.0, 3.0), (FILM, 8.0)] {
            fixture.sleep(1.0);
            Player::new(&mut fixture, content_type).play(&mut fixture, rate, seconds);
        }
        assert_eq!((&*fixture.rate(), fixture.modesets()), ("23.976", before), "{content_type:?}");
    }
}

#[test]
fn each_film_of_a_playlist_takes_one_switch_also_from_a_slower_mode() {
    for content_type in [Type::None, Type::Video] {
        let mut fixture = matching(&EVERY_RATE);
        let mut player = playing(&mut fixture, content_type, 24.0);
        for (film, seconds, mode) in
            [(25.0, 5.0, "50"), (60.0, 5.0, "60"), (FILM, 5.0, "23.976"), (24.0, 10.0, "24"), (50.0, 5.0, "50")]
        {
            let before = fixture.modesets();
            player.play(&mut fixture, film, seconds);
            assert_eq!((&*fixture.rate(), fixture.modesets() - before), (mode, 1), "{content_type:?}");
        }
    }
}

#[test]
fn a_player_that_goes_to_its_menu_gets_the_usual_mode() {
    let mut fixture = matching(&EVERY_RATE);
    let mut player = playing(&mut fixture, Type::Video, 24.0);
    player.content_type.set_content_type(Type::None);
    player.show(&mut fixture);
    fixture.sleep(4.0);
    assert_eq!(fixture.rate(), "60");

    // Without the content type, only a menu that wants more frames can be told from a pause.
    player.play(&mut fixture, 24.0, 4.5);
    assert_eq!(fixture.rate(), "24");
    for rate in [45.0, 70.0].repeat(8) {
        player.play(&mut fixture, rate, 0.4);
    }
    assert_eq!(fixture.rate(), "60");
}

#[test]
fn a_burst_of_controls_is_forgotten_during_a_still_pause() {
    let mut fixture = matching(&EVERY_RATE);
    let mut player = playing(&mut fixture, Type::None, 24.0);
    fixture.sleep(1.0);
    player.play(&mut fixture, 60.0, 0.5);
    fixture.sleep(8.0);
    TestClient::with_window(&mut fixture, "clock", [20, 20], RED);
    assert_eq!(fixture.rate(), "24");
}

#[test]
fn timestamps_give_the_rate_of_a_player_that_commits_in_bursts() {
    let mut fixture = matching(&EVERY_RATE);
    let mut player = Player::new(&mut fixture, Type::None);
    player.play_in_bursts(&mut fixture, FILM, 4.5);
    assert_eq!(fixture.rate(), "23.976");
}

#[test]
fn a_refused_mode_leaves_the_old_one_and_is_not_tried_again() {
    for (formula, rates, mode) in
        [("refresh == 50", &[60.0, 50.0][..], "60"), ("refresh == 50 and not test", &EVERY_RATE, "25")]
    {
        let mut fixture = matching(rates);
        fixture.controller().inject(Fault::Refuse(formula.to_owned(), Errno::EINVAL)).unwrap();
        let before = fixture.modesets();
        let mut player = playing(&mut fixture, Type::Video, 25.0);
        let (flips, refused) = (fixture.status().counts.flips, fixture.controller().counts().refused_commits);
        player.play(&mut fixture, 25.0, 8.0);
        assert_eq!((&*fixture.rate(), fixture.modesets() - before), (mode, u64::from(mode != "60")));
        assert!(refused > 0 && fixture.controller().counts().refused_commits == refused);
        assert!(fixture.status().counts.flips - flips >= 198);
    }
}

#[test]
fn clients_hear_of_the_new_mode() {
    let mut fixture = matching(&EVERY_RATE);
    let mut listener = TestClient::new(&mut fixture);
    listener.bind::<WlOutput>();
    let _player = playing(&mut fixture, Type::Video, 25.0);
    assert_eq!(listener.fields(&mut fixture, "wl_output.Mode", ["refresh"]), [50_000.0]);
}

#[test]
fn ten_minutes_of_film_have_no_dropped_or_repeated_frame() {
    let mut fixture = matching(&EVERY_RATE);
    let mut player = Player::new(&mut fixture, Type::Video);
    player.play(&mut fixture, FILM, 605.0);
    let (status, flips) = (fixture.status(), fixture.controller().counts().flips);
    let video = status.video.unwrap();
    assert_eq!((&*status.mode, video.dropped, video.repeated), ("320x200@23.976", 0, 0));
    assert!((video.rate.unwrap() - FILM).abs() < 0.01 && flips >= 14_500, "{video:?}, {flips}");
}

#[test]
fn jitter_causes_no_judder_wherever_the_commits_fall_between_vblanks() {
    for (film, frames) in [(24.0, 24), (25.0, 50)] {
        let mut fixture = matching(&EVERY_RATE);
        let mut player = playing(&mut fixture, Type::None, film);
        player.jitter = Duration::from_millis(5);
        for _ in 0..20 {
            // Each pause shifts the film against the vblanks by a twentieth of a refresh.
            fixture.sleep(1.0 + 0.05 / f64::from(frames));
            player.play(&mut fixture, film, 3.0);
        }
        let video = fixture.status().video.unwrap();
        assert_eq!((video.dropped, video.repeated), (0, 0), "{film}");
    }
}

#[test]
fn a_film_that_outruns_its_mode_has_its_dropped_frames_counted() {
    let mut fixture = matching(&[60.0, 24.0]);
    let mut player = playing(&mut fixture, Type::Video, 24.0);
    fixture.sleep(1.0);
    player.play(&mut fixture, 48.0, 3.0);
    // The first second after a pause is not counted.
    assert!((46..=50).contains(&fixture.status().video.unwrap().dropped), "{:?}", fixture.status().video);
}

#[test]
fn with_variable_refresh_the_cursor_rides_on_the_programs_flips_unless_that_is_still() {
    let profile = television(&[60.0], ", variable_refresh = true");
    let mut fixture = Fixture::television(&profile, "variable_refresh = true");
    let mut player = Player::new(&mut fixture, Type::Game);
    let mut flips_in_a_second = |steps_per_frame: u32| {
        let before = fixture.status().counts.flips;
        for step in 0..120 {
            if step % steps_per_frame == 0 {
                player.show(&mut fixture);
            }
            fixture.point(f64::from(step), 50.0);
            fixture.sleep(1.0 / 120.0);
        }
        fixture.status().counts.flips - before
    };
    flips_in_a_second(5);
    let [film, slow, still] = [5, 20, 1000].map(&mut flips_in_a_second);
    assert!(film == 24 && (20..=26).contains(&slow) && still >= 45, "{film}, {slow}, {still}");
}
