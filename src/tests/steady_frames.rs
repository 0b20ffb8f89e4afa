//! What a frame costs when only a buffer has changed.

use std::sync::atomic::Ordering;
use std::time::Duration;

use super::fixture::{App, Fixture, NODE, PLANES, layer, wallpaper};
use super::frames::repaint_with_feedback;
use super::process::allocations;
use crate::bench::client::FeedbackState;
use crate::display::simulated::Fault;
use crate::display::{Errno, Format, Rect};
use crate::frame::{Policy, ShmMode};
use crate::render::{RendererKind, Validation};

fn playing() -> (Fixture, App) {
    let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), "generic", PLANES);
    let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [20, 20, 100, 100]), false)]);
    fixture.animate(&mut app, 1);
    (fixture, app)
}

/// Commits a frame, and returns whether the compositor has passed it on without waiting.
fn is_committed_at_once(fixture: &mut Fixture, app: &mut App) -> bool {
    fixture.repaint(app, 1, Rect::new(0, 0, 10, 10));
    let is_shown = app.window.commit(&app.client);
    fixture.roundtrip(&mut app.client);
    let is_committed = fixture.outputs().list[0].has_frame_in_flight();
    fixture.wait_for(&mut app.client, &is_shown);
    is_committed
}

#[test]
fn a_repaint_waits_only_while_a_commit_or_input_may_yet_come() {
    let (mut fixture, mut app) = playing();
    assert!(is_committed_at_once(&mut fixture, &mut app));

    fixture.chord(&[30]);
    let waits: Vec<_> = (0..20).map(|_| !is_committed_at_once(&mut fixture, &mut app)).collect();
    assert!(waits[..14].iter().all(|&waits| waits) && !waits[16..].contains(&true), "{waits:?}");
}

#[test]
fn a_client_with_a_pace_of_its_own_has_its_latest_commit_shown() {
    let (mut fixture, mut app) = playing();
    let period = fixture.outputs().list[0].mode.period();
    let mut feedback = Vec::new();
    for _ in 0..40 {
        fixture.run_for(Duration::from_millis(6));
        feedback.push((fixture.outputs().now(), repaint_with_feedback(&mut fixture, &mut app, 1)));
        app.window.surface.commit();
        fixture.roundtrip(&mut app.client);
    }
    let latency = |(committed, feedback): &(Duration, crate::bench::client::Feedback)| match feedback.state() {
        FeedbackState::Presented { time, .. } => Some(time - *committed),
        _ => None,
    };
    let latencies: Vec<_> = feedback[5..].iter().filter_map(latency).collect();
    assert!(latencies.len() > 10 && latencies.iter().all(|&latency| latency < period / 2), "{latencies:?}");
}

#[test]
fn a_new_buffer_on_a_plane_takes_one_commit_and_few_allocations() {
    let (mut fixture, mut app) = playing();
    let before = fixture.controller().counts();
    let mut counts = Vec::new();
    for _ in 0..10 {
        fixture.repaint(&mut app, 1, Rect::new(0, 0, 100, 100));
        let is_shown = app.window.commit(&app.client);
        app.client.connection.flush().unwrap();
        let mut count = 0;
        while !is_shown.load(Ordering::Relaxed) {
            count += allocations(|| fixture.step());
            app.client.dispatch(Duration::ZERO).unwrap();
        }
        counts.push(count);
    }
    let after = fixture.controller().counts();
    assert_eq!((after.flips - before.flips, after.test_commits), (10, before.test_commits));
    // They include those of Smithay and of the virtual controller. Now and then a table grows too.
    counts.sort_unstable();
    assert!(counts[5] <= 25, "{counts:?}");
}

#[test]
fn a_move_is_tested_unless_the_driver_is_known_to_ignore_position_and_has_refused_nothing() {
    for (profile, expected) in [("vkms", [0, 1]), ("generic", [10, 1])] {
        let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), profile, PLANES);
        let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::ARGB8888, [20, 20, 100, 100]), false)]);
        let mut tests_for = |fixture: &mut Fixture, places: std::ops::Range<i32>| {
            let before = fixture.controller().counts().test_commits;
            for x in places {
                fixture.change(&mut app, 1, |layer| layer.dst.x = x);
                fixture.frame(&mut app);
                fixture.assert_shows(&app);
            }
            fixture.controller().counts().test_commits - before
        };
        tests_for(&mut fixture, 21..50);
        // The second goes over the screen's edge.
        assert_eq!([tests_for(&mut fixture, 50..60), tests_for(&mut fixture, 250..251)], expected, "{profile}");

        tests_for(&mut fixture, 60..62);
        fixture.controller().inject(Fault::Refuse("overlay".to_owned(), Errno::EINVAL)).unwrap();
        tests_for(&mut fixture, 62..90);
        assert_eq!(fixture.controller().counts().refused_commits, u64::from(profile == "vkms"));
    }
}

#[test]
fn a_copied_layer_gets_its_second_buffer_when_it_first_changes() {
    let policy = Policy { shm: ShmMode::Copy, ..PLANES };
    let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), "generic", policy);
    let before = fixture.controller().counts().allocations;
    let mut app = fixture.open([(wallpaper(), true)]);
    assert_eq!(fixture.controller().counts().allocations - before, 1);
    fixture.animate(&mut app, 0);
    assert_eq!(fixture.controller().counts().allocations - before, 2);
    fixture.assert_shows(&app);
}
