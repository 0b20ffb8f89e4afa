//! When frames happen, and what clients hear of them.

use std::time::Duration;

use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;

use super::fixture::{App, Fixture, NO_PLANES, PLANES, layer, wallpaper};
use crate::bench::client::{Feedback, FeedbackState};
use crate::display::{Format, Rect};
use crate::frame::{Policy, ShmMode};

const SPOT: Rect<crate::display::BufferSpace> = Rect::new(0, 0, 10, 10);

/// Repaints a layer, asking what becomes of that.
pub fn repaint_with_feedback(fixture: &mut Fixture, app: &mut App, index: usize) -> Feedback {
    let feedback = Feedback::ask(&app.client.global().unwrap(), &app.layers[index].scene_surface.surface, &app.client);
    fixture.repaint(app, index, SPOT);
    feedback
}

fn tile() -> crate::plan::Layer {
    layer(1, Format::XRGB8888, [20, 20, 100, 100])
}

#[test]
fn ten_commits_in_a_frame_make_one_flip() {
    for policy in [PLANES, NO_PLANES] {
        let mut fixture = Fixture::simulated("generic", policy);
        let mut app = fixture.open([(wallpaper(), false), (tile(), true)]);
        let (before, tenth) =
            ((fixture.status(), fixture.controller().counts()), fixture.outputs().list[0].mode.period() / 10);
        let start = fixture.outputs().now();
        for commit in 1..=200 {
            fixture.repaint(&mut app, 1, SPOT);
            app.window.surface.commit();
            fixture.roundtrip(&mut app.client);
            let left = (start + tenth * commit).saturating_sub(fixture.outputs().now());
            fixture.run_for(left);
        }
        let after = (fixture.status(), fixture.controller().counts());
        assert_eq!(
            (
                after.0.vblanks - before.0.vblanks,
                after.0.counts.flips - before.0.counts.flips,
                after.1.flips - before.1.flips
            ),
            (20, 20, 20)
        );
        assert_eq!((after.0.counts.missed, after.1.test_commits), (0, before.1.test_commits));
        assert!(app.layers[1].buffers.len() <= 4, "buffers that are never shown come straight back");
    }
}

#[test]
fn a_still_screen_has_no_commit_and_no_deadline() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = fixture.open([(wallpaper(), false), (tile(), true)]);
    let before = fixture.controller().counts();
    assert_eq!(fixture.outputs().deadline(), None);
    fixture.run_for(Duration::from_millis(200));
    // A commit that changes nothing gets its callback, one for each vblank.
    let vblanks = fixture.status().vblanks;
    (0..5).for_each(|_| fixture.frame(&mut app));
    assert_eq!((fixture.controller().counts(), fixture.status().vblanks), (before, vblanks + 5));
}

#[test]
fn two_clients_that_draw_at_different_moments_both_get_every_vblank() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    // Neither hides the other.
    fixture.configure("rule = [{ opacity = 0.5 }]");
    let mut early = fixture.open([(tile(), true)]);
    early.window.toplevel.unset_fullscreen();
    let mut late = fixture.open([(tile(), true)]);
    late.window.toplevel.unset_fullscreen();
    [&mut early, &mut late].into_iter().for_each(|app| fixture.roundtrip(&mut app.client));
    fixture.frame(&mut late);
    let before = fixture.status().vblanks;
    for _ in 0..10 {
        let [first, second] = [&mut early, &mut late].map(|app| {
            fixture.run_for(Duration::from_millis(6));
            fixture.repaint(app, 0, SPOT);
            let is_shown = app.window.commit(&app.client);
            fixture.roundtrip(&mut app.client);
            is_shown
        });
        fixture.wait_for(&mut early.client, &first);
        fixture.wait_for(&mut late.client, &second);
    }
    assert_eq!(fixture.status().vblanks, before + 10);
}

#[test]
fn a_buffer_is_released_when_it_has_left_the_screen_and_not_before() {
    for policy in [PLANES, NO_PLANES] {
        let mut fixture = Fixture::simulated("generic", policy);
        let mut app = fixture.open([(tile(), false)]);
        let (old_picture, flips) = (fixture.picture(0), fixture.status().counts.flips);
        fixture.repaint(&mut app, 0, SPOT);
        app.window.surface.commit();
        while fixture.status().counts.flips == flips {
            fixture.roundtrip(&mut app.client);
            assert!(!app.layers[0].buffers[0].is_free() && fixture.picture(0) == old_picture);
            fixture.step();
        }
        fixture.roundtrip(&mut app.client);
        assert_eq!(app.layers[0].buffers.iter().map(|buffer| buffer.is_free()).collect::<Vec<_>>(), [true, false]);
    }
}

#[test]
fn feedback_has_the_vblanks_time_and_sequence_and_knows_zero_copy() {
    let copy = Policy { shm: ShmMode::Copy, ..PLANES };
    for (policy, is_shm, is_zero_copy) in
        [(PLANES, false, true), (PLANES, true, true), (copy, true, false), (NO_PLANES, false, false)]
    {
        let mut fixture = Fixture::simulated("generic", policy);
        let mut app = fixture.open([(tile(), is_shm)]);
        let replaced = repaint_with_feedback(&mut fixture, &mut app, 0);
        app.window.surface.commit();
        let shown = repaint_with_feedback(&mut fixture, &mut app, 0);
        fixture.frame(&mut app);

        let mode = fixture.outputs().list[0].mode;
        let vblank = fixture.outputs().cards[0].device.last_vblank(mode.display()).unwrap();
        let flags = Kind::Vsync
            | Kind::HwClock
            | Kind::HwCompletion
            | if is_zero_copy { Kind::ZeroCopy } else { Kind::empty() };
        let expected = FeedbackState::Presented {
            time: vblank.time,
            refresh: mode.period().as_nanos() as u32,
            sequence: vblank.sequence,
            flags,
        };
        assert_eq!([replaced.state(), shown.state()], [FeedbackState::Discarded, expected]);
    }
}

/// A client dies with buffers on planes and another on its way there; the one beneath must show again, whole.
pub fn kill_a_client(fixture: &mut Fixture) {
    let survivor = fixture.open([(layer(7, Format::XRGB8888, [100, 50, 200, 100]), true)]);
    for is_shm in [false, true] {
        let mut doomed = fixture.open([(wallpaper(), is_shm), (tile(), is_shm)]);
        assert_eq!(fixture.places(), ["plane", "plane"]);
        fixture.repaint(&mut doomed, 1, SPOT);
        doomed.window.surface.commit();
        fixture.roundtrip(&mut doomed.client);
        let socket = doomed.client.connection.backend().poll_fd().try_clone_to_owned().unwrap();
        rustix::net::shutdown(socket, rustix::net::Shutdown::Both).unwrap();
        drop(doomed);
        fixture.settle();
        fixture.assert_shows(&survivor);
    }
}

#[test]
fn a_client_that_dies_on_a_plane_leaves_a_correct_screen_and_no_framebuffer() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let before = fixture.controller().counts().framebuffers;
    kill_a_client(&mut fixture);
    fixture.settle();
    assert_eq!((fixture.status().layers.len(), fixture.controller().counts().framebuffers), (0, before));
    fixture.assert_picture([]);
}

#[test]
fn a_subsurfaces_state_waits_for_the_commit_that_it_belongs_to() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = fixture.open([(wallpaper(), false), (tile(), false)]);
    let (scene_surface, other) = (&app.layers[1].scene_surface, app.layers[0].buffers[0].resource.clone());
    scene_surface.subsurface.as_ref().unwrap().place_below(&app.layers[0].scene_surface.surface);
    scene_surface.subsurface.as_ref().unwrap().set_position(90, 90);
    scene_surface.subsurface.as_ref().unwrap().set_desync();
    scene_surface.surface.commit();
    fixture.roundtrip(&mut app.client);
    fixture.settle();
    fixture.assert_shows(&app);

    // The parent's commit brings the order and the position, but not a buffer that is only attached.
    app.layers[0].scene_surface.surface.attach(None, 0, 0);
    app.layers[1].scene_surface.surface.attach(Some(&other), 0, 0);
    fixture.frame(&mut app);
    let layers: Vec<_> = fixture.status().layers.iter().skip(1).map(|layer| (layer.size, layer.dst.0)).collect();
    assert_eq!(layers, [([100, 100], 90), ([320, 200], 0)]);
}

#[test]
fn a_second_commit_of_the_parent_does_not_discard_the_childs_feedback() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = fixture.open([(tile(), false)]);
    let feedback = repaint_with_feedback(&mut fixture, &mut app, 0);
    app.window.surface.commit();
    fixture.frame(&mut app);
    assert!(matches!(feedback.state(), FeedbackState::Presented { .. }));
}
