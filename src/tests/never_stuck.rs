//! However outputs stop and start, and at whatever moment of a frame, clients are answered about once a second.

use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use wayland_protocols::ext::session_lock::v1::client::ext_session_lock_manager_v1::ExtSessionLockManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;

use super::fixture::{Fixture, NODE, PLANES};
use super::test_client::{RED, TestClient};
use crate::bench::client::{Feedback, FeedbackState, Flag};
use crate::config::Config;
use crate::display::simulated::Fault;
use crate::display::{Buffer, Errno, Extent, Format};
use crate::server::apply_config;

type Change = fn(&mut Fixture);

fn configure(fixture: &mut Fixture, text: &str) {
    let _ = apply_config(&mut fixture.server.compositor, Config::parse(text).unwrap());
}

fn inject(fixture: &mut Fixture, fault: Fault) {
    fixture.controller().inject(fault).unwrap();
}

/// Each way to stop, and to start again.
const WAYS: [(&str, Change, Change); 10] = [
    ("sleep", |fixture| fixture.outputs().sleep(), |fixture| _ = fixture.outputs().wake()),
    (
        "power",
        |fixture| {
            let displays = fixture.outputs().displays().iter().map(|(_, own)| own.display).collect();
            fixture.outputs().keep_off(displays);
        },
        |fixture| fixture.outputs().keep_off(Vec::new()),
    ),
    ("VT switch", |fixture| fixture.outputs().pause(), |fixture| fixture.outputs().resume()),
    (
        "master",
        |fixture| inject(fixture, Fault::RevokeMaster),
        |fixture| {
            fixture.controller().clear_faults();
            fixture.outputs().resume();
        },
    ),
    (
        "cable",
        |fixture| fixture.controller().set_connected("Virtual-1", false).unwrap(),
        |fixture| fixture.controller().set_connected("Virtual-1", true).unwrap(),
    ),
    (
        "disabled",
        |fixture| configure(fixture, "output = [{ name = '*', enabled = false }]"),
        |fixture| configure(fixture, ""),
    ),
    (
        "mode",
        |fixture| configure(fixture, "output = [{ name = '*', mode = '400x300' }]"),
        |fixture| configure(fixture, ""),
    ),
    (
        "refused",
        |fixture| inject(fixture, Fault::Refuse("not test".into(), Errno::EINVAL)),
        |fixture| fixture.controller().clear_faults(),
    ),
    ("lost flip", |fixture| inject(fixture, Fault::LoseFlipEvent), |fixture| fixture.controller().clear_faults()),
    (
        "card",
        |fixture| _ = fixture.add_card("rpi5", NODE + 1),
        |fixture| {
            for card in &fixture.outputs().cards[1..] {
                card.controller.as_ref().unwrap().inject(Fault::Unplug).unwrap();
            }
        },
    ),
];

/// Returns how many commits were answered.
fn play(seed: u64) -> u32 {
    let mut random = Rng::with_seed(seed);
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [64, 64], RED);
    let fifo = client.bind::<WpFifoManagerV1>().get_fifo(&window.surface, &client.handle, client.log.clone());
    let buffers = [(); 2].map(|()| Buffer::in_shared_memory(Extent::new(64, 64), Format::XRGB8888).unwrap());
    let buffers = buffers.map(|pixels| client.wayland.share(pixels, false).unwrap());
    let presentation = client.wayland.global().unwrap();
    // It keeps two commits in its FIFO, as Mesa does.
    let mut waiting: Vec<(Flag, Feedback)> = Vec::new();
    let (mut stopped, mut history, mut answered) = ([false; WAYS.len()], Vec::new(), 0);
    let (mut last_answer, mut next_change) = (fixture.outputs().now(), Duration::ZERO);
    while history.len() < 16 {
        let now = fixture.outputs().now();
        if now >= next_change {
            // Mostly one at a time, so that frames are in flight when it comes.
            let way =
                stopped.iter().position(|&is| is).filter(|_| random.u8(..4) > 0).unwrap_or(random.usize(..WAYS.len()));
            let (name, stop, start) = WAYS[way];
            stopped[way] ^= true;
            if stopped[way] {
                stop(&mut fixture)
            } else {
                start(&mut fixture)
            }
            history.push((name, stopped[way], now));
            next_change = now
                + Duration::from_micros(if stopped[way] && random.bool() { 2_500_000 } else { random.u64(..90_000) });
            if history.len() == 12 && seed.is_multiple_of(4) {
                client.bind::<ExtSessionLockManagerV1>().lock(&client.handle, client.log.clone());
            }
        }
        while waiting.len() < 2 {
            let is_done = Flag::default();
            window.surface.frame(&client.handle, is_done.clone());
            fifo.wait_barrier();
            fifo.set_barrier();
            waiting.push((is_done, Feedback::ask(&presentation, &window.surface, &client.wayland)));
            let buffer = &buffers[(answered as usize + waiting.len()) % 2];
            buffer.show_on(&window.surface, buffer.pixels.extent().into());
        }
        fixture.roundtrip(&mut client.wayland);
        if waiting[0].0.load(Ordering::Relaxed) && waiting[0].1.state() != FeedbackState::Unknown {
            waiting.remove(0);
            last_answer = now;
            answered += 1;
            continue;
        }
        assert!(now - last_answer <= Duration::from_millis(1020), "seed {seed} is stuck at {now:?}: {history:?}");
        // Only the compositor's own deadlines and page flips wake it, as in its event loop.
        let flip = fixture.outputs().list.iter().any(|output| !output.is_idle()).then_some(Duration::from_millis(4));
        let sleep = [fixture.server.timeout(), flip, Some(next_change.saturating_sub(now))].into_iter().flatten().min();
        fixture.skip(sleep.unwrap().max(Duration::from_micros(100)));
    }
    answered
}

#[test]
fn frame_callbacks_barriers_and_feedback_are_answered_within_a_second() {
    let answered: u32 = (0..24).map(play).sum();
    assert!(answered > 500, "{answered} commits are too few to mean anything");
}

#[test]
fn in_the_dark_a_client_with_two_buffers_draws_once_a_second() {
    for (name, stop, _) in &WAYS[..3] {
        for moment in (0..17).step_by(4) {
            let mut fixture = Fixture::simulated("generic", PLANES);
            let mut app = fixture.open([(super::fixture::wallpaper(), false)]);
            fixture.animate(&mut app, 0);
            fixture.run_for(Duration::from_millis(moment));
            stop(&mut fixture);
            let start = fixture.outputs().now();
            for _ in 0..2 {
                fixture.roundtrip(&mut app.client);
                fixture.repaint(&mut app, 0, super::fixture::SCREEN.into());
                fixture.frame(&mut app);
            }
            assert_eq!(((fixture.outputs().now() - start).as_secs(), app.layers[0].buffers.len()), (2, 2), "{name}");
        }
    }
}
