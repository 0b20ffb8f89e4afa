//! When frames are shown: in order, on time, at once, or hardly at all.

use std::sync::atomic::Ordering;
use std::time::Duration;

use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::presentation_time::client::wp_presentation_feedback::Kind;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_manager_v1::WpTearingControlManagerV1;
use wayland_protocols::wp::tearing_control::v1::client::wp_tearing_control_v1::PresentationHint;

use super::fixture::{Fixture, PLANES, layer, wallpaper};
use super::test_client::{GREEN, RED, TestClient, TestWindow};
use crate::bench::client::{Feedback, FeedbackState, Flag};
use crate::display::{Buffer, Extent, Format};

const MS: Duration = Duration::from_millis(1);

fn game(config: &str) -> (Fixture, TestClient, TestWindow) {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure(&format!("kiosk = true\noutput = [{{ name = '*', {config} }}]"));
    let (mut client, window) = TestClient::with_window(&mut fixture, "game", [320, 200], RED);
    for _ in 0..30 {
        let feedback = commit(&client, &window.surface);
        shown(&mut fixture, &mut client, &feedback);
    }
    (fixture, client, window)
}

/// Commits a new dma-buf.
fn commit(client: &TestClient, surface: &WlSurface) -> Feedback {
    let (pixels, feedback) = (
        Buffer::in_shared_memory(Extent::new(320, 200), Format::XRGB8888).unwrap(),
        Feedback::ask(&client.wayland.global().unwrap(), surface, &client.wayland),
    );
    client.wayland.share(pixels.clone(), false).unwrap().show_on(surface, pixels.extent().into());
    feedback
}

/// The time, the vblank and the flags with which a commit was shown, unless it was discarded.
fn shown(fixture: &mut Fixture, client: &mut TestClient, feedback: &Feedback) -> Option<(Duration, u64, Kind)> {
    fixture.roundtrip(&mut client.wayland);
    fixture
        .run_until(|_| client.wayland.dispatch(Duration::ZERO).is_ok() && feedback.state() != FeedbackState::Unknown);
    if let FeedbackState::Presented { time, sequence, flags, .. } = feedback.state() {
        Some((time, sequence, flags))
    } else {
        None
    }
}

#[test]
fn with_barriers_each_commit_gets_a_vblank_and_without_the_newest_wins() {
    let (mut fixture, mut client, window) = game("");
    let fifo = client.bind::<WpFifoManagerV1>().get_fifo(&window.surface, &client.handle, client.log.clone());
    for (has_barriers, expected) in [(true, [Some(0), Some(1), Some(2), Some(3)]), (false, [None, None, None, Some(0)])]
    {
        let feedback = [(); 4].map(|()| {
            if has_barriers {
                fifo.wait_barrier();
                fifo.set_barrier();
            }
            commit(&client, &window.surface)
        });
        let vblanks = feedback.map(|each| shown(&mut fixture, &mut client, &each).map(|(_, sequence, _)| sequence));
        let first = vblanks.iter().flatten().next().unwrap();
        assert_eq!(vblanks.map(|each| each.map(|sequence| sequence - first)), expected);
    }
    client.bind::<WpFifoManagerV1>().get_fifo(&window.surface, &client.handle, client.log.clone());
    assert_eq!(client.disconnect_reason(&mut fixture), "the surface already has a wp_fifo_v1");
}

#[test]
fn a_timed_commit_is_shown_at_the_first_vblank_that_is_not_too_soon() {
    let (mut fixture, mut client, window) = game("");
    let timer = client.bind::<WpCommitTimingManagerV1>().get_timer(&window.surface, &client.handle, client.log.clone());
    let period = fixture.outputs().list[0].mode.period();
    for (wait, vblanks) in [(period * 5 - MS, 5), (period * 5, 5), (period * 5 + MS, 6), (Duration::ZERO, 1)] {
        let feedback = commit(&client, &window.surface);
        let (start, sequence, _) = shown(&mut fixture, &mut client, &feedback).unwrap();
        timer.set_timestamp(0, (start + wait).as_secs() as u32, (start + wait).subsec_nanos());
        let feedback = commit(&client, &window.surface);
        assert_eq!(shown(&mut fixture, &mut client, &feedback).unwrap().1 - sequence, vblanks, "{wait:?}");
    }
    timer.set_timestamp(u32::MAX, u32::MAX, 0);
    window.surface.commit();
    timer.set_timestamp(0, 0, u32::MAX);
    assert_eq!(client.disconnect_reason(&mut fixture), "that is a second or more");
    fixture.settle();
    assert_eq!(fixture.server.timeout(), None);
}

#[test]
fn a_game_tears_only_if_it_asks_and_the_config_allows_it() {
    for (is_allowed, hint, tears) in [
        (true, PresentationHint::Async, true),
        (false, PresentationHint::Async, false),
        (true, PresentationHint::Vsync, false),
    ] {
        let (mut fixture, mut client, window) = game(&format!("tearing = {is_allowed}"));
        client
            .bind::<WpTearingControlManagerV1>()
            .get_tearing_control(&window.surface, &client.handle, client.log.clone())
            .set_presentation_hint(hint);
        let frames = [(); 6].map(|()| {
            let feedback = commit(&client, &window.surface);
            shown(&mut fixture, &mut client, &feedback).unwrap()
        });
        let ((first, ..), (last, _, flags)) = (frames[0], frames[5]);
        assert_eq!((last - first < 10 * MS, !flags.contains(Kind::Vsync)), (tears, tears));
        assert_eq!(fixture.controller().counts().torn_flips, if tears { 6 } else { 0 });

        fixture.point(5.0, 5.0);
        let feedback = commit(&client, &window.surface);
        assert!(
            shown(&mut fixture, &mut client, &feedback).unwrap().2.contains(Kind::Vsync),
            "with the cursor, it is in sync"
        );
    }
}

#[test]
fn with_variable_refresh_a_slow_game_is_shown_evenly_and_a_quick_one_no_faster_than_the_mode() {
    for (is_variable, work, gaps) in [(true, 22, &[22, 23][..]), (true, 3, &[16]), (false, 22, &[33])] {
        let (mut fixture, mut client, window) = game(&format!("variable_refresh = {is_variable}"));
        let times = [(); 8].map(|()| {
            fixture.run_for(work * MS);
            let feedback = commit(&client, &window.surface);
            shown(&mut fixture, &mut client, &feedback).unwrap().0
        });
        assert!(times.windows(2).all(|pair| gaps.contains(&(pair[1] - pair[0]).as_millis())), "{times:?}");
    }
}

#[test]
fn a_client_that_cannot_be_seen_draws_once_a_second_and_at_full_rate_when_it_can_again() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let fifo = client.bind::<WpFifoManagerV1>().get_fifo(&window.surface, &client.handle, client.log.clone());
    let mut frames_in = |fixture: &mut Fixture, time: Duration| {
        let end = fixture.outputs().now() + time;
        let frame = || {
            let is_due = Flag::default();
            window.surface.frame(&client.handle, is_due.clone());
            fifo.wait_barrier();
            fifo.set_barrier();
            window.surface.commit();
            fixture.wait_for(&mut client.wayland, &is_due);
            (fixture.outputs().now() <= end).then_some(is_due.load(Ordering::Relaxed))
        };
        std::iter::from_fn(frame).count()
    };
    // Under a window, and then under a fullscreen one, which leaves it out of the frame altogether.
    let (mut cover, its_pane) = TestClient::with_window(&mut fixture, "cover", [320, 200], GREEN);
    assert_eq!(frames_in(&mut fixture, 2500 * MS), 2);
    its_pane.toplevel.set_fullscreen(None);
    cover.ack_and_draw(&mut fixture, &its_pane, GREEN);
    assert_eq!(frames_in(&mut fixture, 2500 * MS), 2);
    drop(cover);
    assert!((29..=30).contains(&frames_in(&mut fixture, 500 * MS)));
}

#[test]
fn frames_on_planes_do_not_wait_for_vulkan_to_start() {
    let (mut fixture, gpu_gate) = Fixture::with_slow_gpu("generic");
    fixture.settle();
    assert_eq!((fixture.status().counts.flips, fixture.pixel(9, 9)), (1, 0));
    let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::NV12, [20, 20, 64, 64]), false)]);
    fixture.assert_shows(&app);
    assert!(fixture.outputs().renderer.vulkan().is_none());

    drop(gpu_gate);
    fixture.change(&mut app, 0, |layer| (layer.dst.width, layer.dst.height) = (20, 12));
    fixture.frame(&mut app);
    fixture.animate(&mut app, 1);
    assert_eq!(fixture.status().layers[1].placement, "composited");
    fixture.assert_shows(&app);
}
