//! Drivers that misbehave, and displays that come and go. The picture stays right and the compositor stays up.

use std::time::Duration;

use super::fixture::{App, Fixture, PLANES, layer, wallpaper};
use crate::display::simulated::Fault;
use crate::display::{BufferSpace, Errno, Format, Rect};

const SPOT: Rect<BufferSpace> = Rect::new(0, 0, 10, 10);

fn playing(profile: &str) -> (Fixture, App) {
    let mut fixture = Fixture::simulated(profile, PLANES);
    let app = fixture.open([(wallpaper(), false), (layer(1, Format::NV12, [40, 30, 160, 90]), false)]);
    assert_eq!(fixture.places(), ["plane", "plane"]);
    (fixture, app)
}

fn next_frame(fixture: &mut Fixture, app: &mut App) {
    fixture.repaint(app, 1, SPOT);
    fixture.frame(app);
    fixture.assert_shows(app);
}

#[test]
fn a_commit_that_fails_after_its_test_is_composited_in_the_same_frame_and_remembered() {
    let (mut fixture, mut app) = playing("generic");
    fixture.animate(&mut app, 1);
    fixture.controller().inject(Fault::Refuse("yuv and not test".into(), Errno::E2BIG)).unwrap();
    let vblanks = fixture.status().vblanks;
    next_frame(&mut fixture, &mut app);
    assert_eq!((fixture.status().vblanks, &*fixture.status().layers[2].placement), (vblanks + 1, "composited"));
    fixture.animate(&mut app, 1);
    assert_eq!(
        (fixture.places(), fixture.controller().counts().refused_commits),
        (vec!["underlay".into(), "commit_failed".into()], 1)
    );

    fixture.controller().clear_faults();
    (0..9).for_each(|_| fixture.animate(&mut app, 1));
    assert_eq!(fixture.places(), ["plane", "plane"]);
}

#[test]
fn a_queued_commit_that_fails_is_recovered_from_too() {
    let (mut fixture, mut app) = playing("generic");
    fixture.controller().inject(Fault::Refuse("sum(1) > 1 and not test".into(), Errno::ENOSPC)).unwrap();
    let mut unplaceable = layer(2, Format::ARGB8888, [0, 0, 300, 100]);
    (unplaceable.src.x, unplaceable.src.width) = (0.5, 299.0);
    fixture.add(&mut app, unplaceable, true);
    (0..10).for_each(|_| next_frame(&mut fixture, &mut app));
    assert_eq!(fixture.places(), ["commit_failed", "commit_failed", "position"]);
}

#[test]
fn a_lost_flip_event_is_caught_by_the_watchdog() {
    let (mut fixture, mut app) = playing("generic");
    fixture.controller().inject(Fault::LoseFlipEvent).unwrap();
    next_frame(&mut fixture, &mut app);
    fixture.settle();
    let vblanks = fixture.status().vblanks;
    (0..5).for_each(|_| next_frame(&mut fixture, &mut app));
    assert_eq!((fixture.status().vblanks, fixture.places()), (vblanks + 5, vec!["plane".into(), "plane".into()]));
}

#[test]
fn flips_without_a_vblank_are_paced_to_the_mode() {
    let (mut fixture, mut app) = playing("generic");
    fixture.controller().inject(Fault::InstantFlips).unwrap();
    next_frame(&mut fixture, &mut app);
    let start = fixture.outputs().now();
    (0..2).for_each(|_| fixture.animate(&mut app, 1));
    assert!((fixture.outputs().now() - start).abs_diff(Duration::from_secs(1)) < Duration::from_millis(5));
    fixture.assert_shows(&app);
}

#[test]
fn everything_is_restored_after_master_is_revoked_in_mid_frame() {
    for is_told in [true, false] {
        let (mut fixture, mut app) = playing("generic");
        fixture.repaint(&mut app, 1, SPOT);
        app.window.surface.commit();
        fixture.roundtrip(&mut app.client);
        fixture.controller().inject(Fault::RevokeMaster).unwrap();
        fixture.run_for(Duration::from_millis(100));
        if is_told {
            fixture.outputs().pause();
            assert_eq!(fixture.outputs().deadline(), None);
        }
        fixture.run_for(Duration::from_secs(1));
        fixture.controller().clear_faults();
        if is_told {
            fixture.outputs().resume();
        }
        fixture.settle();
        fixture.assert_shows(&app);
        assert_eq!(fixture.places(), ["plane", "plane"]);
    }
}

#[test]
fn overlays_are_cleared_before_a_switch_of_console() {
    let (mut fixture, app) = playing("generic");
    fixture.outputs().begin_vt_switch();
    fixture.run_until(|fixture| fixture.outputs().is_ready_for_vt_switch());
    let display = fixture.outputs().list[0].mode.display();
    assert_eq!(fixture.controller().capture(display).unwrap().planes(), [(0, Format::XRGB8888)]);
    fixture.assert_shows(&app);
    fixture.outputs().resume();
    fixture.settle();
    assert_eq!(fixture.places(), ["plane", "plane"]);
}

#[test]
fn overlays_yield_the_pipes_that_a_second_output_needs() {
    let mut fixture = Fixture::simulated("amd-dcn", PLANES);
    let app = fixture
        .open((0..4).map(|id| (layer(id, Format::XRGB8888, [id as i32 * 80, 20, 70, 100 - 20 * id as i32]), false)));
    assert_eq!(fixture.places(), ["plane"; 4]);

    fixture.controller().set_connected("HDMI-A-1", true).unwrap();
    fixture.settle();
    let flips: Vec<_> = fixture.outputs().list.iter().map(|output| output.counts.flips > 0).collect();
    assert_eq!((flips, fixture.controller().counts().refused_commits), (vec![true, true], 0));
    assert_eq!(fixture.places(), ["plane", "plane", "refused", "refused"]);
    fixture.assert_shows(&app);

    fixture.controller().set_connected("HDMI-A-1", false).unwrap();
    fixture.settle();
    assert_eq!(fixture.places(), ["plane"; 4]);
}

#[test]
fn two_outputs_divide_the_shared_planes_between_them() {
    let mut fixture = Fixture::simulated("rpi4", PLANES);
    fixture.controller().set_connected("HDMI-A-2", true).unwrap();
    fixture.settle();
    // Twenty tiles in a row from one screen into the other: more than the 16 overlays and two primaries.
    let app = fixture.open((0..20).map(|id| (layer(id, Format::XRGB8888, [id as i32 * 32, 20, 30, 100]), false)));
    let mut planes: Vec<_> =
        fixture.outputs().list.iter().flat_map(|output| &output.shown.plan.stack).map(|slot| slot.plane).collect();
    planes.sort();
    assert!(planes.into_iter().eq(0..18));
    fixture.assert_shows(&app);
    let mut shifted: Vec<_> = app.layers.iter().map(|test_layer| test_layer.painting.clone()).collect();
    shifted.iter_mut().for_each(|painting| painting.layer.dst.x -= 320);
    super::reference::compare(&fixture.picture(1), &super::reference::screen(&shifted, super::fixture::SCREEN), 320)
        .unwrap();
}

#[test]
fn the_only_display_can_go_and_come_back() {
    let (mut fixture, mut app) = playing("generic");
    fixture.controller().set_connected("Virtual-1", false).unwrap();
    fixture.repaint(&mut app, 1, SPOT);
    app.window.surface.commit();
    fixture.roundtrip(&mut app.client);
    fixture.settle();
    assert!(fixture.outputs().list.is_empty());
    fixture.controller().set_connected("Virtual-1", true).unwrap();
    next_frame(&mut fixture, &mut app);
}

#[test]
fn a_lit_output_that_cannot_even_composite_gets_room_too() {
    let mut fixture = Fixture::simulated("rpi4", PLANES);
    fixture.controller().inject(Fault::Refuse("device_sum(1) > 3".into(), Errno::ENOSPC)).unwrap();
    fixture.controller().set_connected("HDMI-A-2", true).unwrap();
    fixture.settle();
    let mut app = fixture.open((0..3).map(|id| (layer(id, Format::XRGB8888, [id as i32 * 80, 20, 70, 70]), false)));
    assert_eq!(fixture.places(), ["plane"; 3]);
    fixture.add(&mut app, layer(9, Format::XRGB8888, [400, 20, 70, 70]), false);
    fixture.frame(&mut app);
    fixture.settle();
    assert!(fixture.picture(1).iter().any(|&pixel| pixel != [0; 3]));
    fixture.assert_shows(&app);
}

#[test]
fn a_composited_frame_that_is_in_flight_at_a_switch_of_console_keeps_no_image() {
    let mut fixture = Fixture::simulated("generic", super::fixture::NO_PLANES);
    let mut app = fixture.open([(wallpaper(), true)]);
    for _ in 0..2 {
        let commits = fixture.controller().counts().commits;
        fixture.repaint(&mut app, 0, wallpaper().extent.into());
        app.window.commit(&app.client);
        fixture.roundtrip(&mut app.client);
        fixture.run_until(|fixture| fixture.controller().counts().commits > commits);
        fixture.outputs().pause();
        fixture.outputs().resume();
        fixture.repaint(&mut app, 0, wallpaper().extent.into());
        fixture.frame(&mut app);
        fixture.assert_shows(&app);
    }
}
