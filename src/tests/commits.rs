//! When each part of a surface's state takes effect, and which states are errors.

use std::time::Duration;

use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_subsurface::WlSubsurface;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::commit_timing::v1::client::wp_commit_timing_manager_v1::WpCommitTimingManagerV1;
use wayland_protocols::wp::fifo::v1::client::wp_fifo_manager_v1::WpFifoManagerV1;
use wayland_protocols::wp::viewporter::client::wp_viewport::WpViewport;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;

use super::fixture::{Fixture, PLANES};
use super::process::allocations;
use super::test_client::{BLUE, GREEN, RED, TestClient, TestWindow};
use crate::bench::client::{Feedback, FeedbackState, Flag};
use crate::display::{Buffer, Extent, Format};

/// A red window that fills the screen.
fn window() -> (Fixture, TestClient, TestWindow) {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure("kiosk = true");
    let (client, window) = TestClient::with_window(&mut fixture, "app", [320, 200], RED);
    (fixture, client, window)
}

fn child(client: &TestClient, parent: &WlSurface) -> (WlSurface, WlSubsurface) {
    let surface = client.surface();
    let subsurface = client.bind::<WlSubcompositor>().get_subsurface(&surface, parent, &client.handle, ());
    (surface, subsurface)
}

fn viewport(client: &TestClient, surface: &WlSurface) -> WpViewport {
    client.bind::<WpViewporter>().get_viewport(surface, &client.handle, ())
}

/// Makes the surface's next commit wait for ten seconds.
fn delay(fixture: &mut Fixture, client: &TestClient, surface: &WlSurface) {
    let timer = client.bind::<WpCommitTimingManagerV1>().get_timer(surface, &client.handle, client.log.clone());
    timer.set_timestamp(0, fixture.outputs().now().as_secs() as u32 + 10, 0);
    timer.destroy();
}

#[test]
fn a_cached_commit_is_shown_once_nothing_above_it_is_synchronised() {
    let (mut fixture, mut client, window) = window();
    let (middle, upper) = child(&client, &window.surface);
    let (leaf, lower) = child(&client, &middle);
    lower.set_desync();
    client.fill(&mut fixture, &leaf, [10, 10], GREEN);
    client.fill(&mut fixture, &middle, [20, 20], GREEN);
    window.surface.commit();

    client.fill(&mut fixture, &leaf, [10, 10], BLUE);
    assert_eq!(fixture.pixel(5, 5), GREEN);
    upper.set_desync();
    client.sync(&mut fixture);
    assert_eq!([fixture.pixel(5, 5), fixture.pixel(15, 15)], [BLUE, GREEN]);
}

#[test]
fn the_order_of_subsurfaces_changes_with_their_parents_commit() {
    let (mut fixture, mut client, window) = window();
    let [(green, first), (blue, second)] = [GREEN, BLUE].map(|color| {
        let (surface, subsurface) = child(&client, &window.surface);
        client.fill(&mut fixture, &surface, [10, 10], color);
        (surface, subsurface)
    });
    let changes: [(&dyn Fn(), u32); 5] = [
        (&|| (), BLUE),
        (&|| first.place_above(&blue), GREEN),
        (&|| first.place_below(&window.surface), BLUE),
        (&|| second.place_below(&green), RED),
        (&|| first.place_above(&window.surface), GREEN),
    ];
    let mut before = RED;
    for (change, after) in changes {
        change();
        client.sync(&mut fixture);
        assert_eq!(fixture.pixel(5, 5), before);
        window.surface.commit();
        client.sync(&mut fixture);
        assert_eq!(fixture.pixel(5, 5), after);
        before = after;
    }
}

#[test]
fn a_commit_that_is_replaced_in_the_cache_gives_back_its_buffer_and_its_feedback() {
    let (mut fixture, mut client, window) = window();
    let (surface, _subsurface) = child(&client, &window.surface);
    let [first, second] = [(); 2].map(|()| {
        let pixels = Buffer::in_shared_memory(Extent::new(8, 8), Format::XRGB8888).unwrap();
        let buffer = client.wayland.share(pixels, true).unwrap();
        let feedback = Feedback::ask(&client.wayland.global().unwrap(), &surface, &client.wayland);
        buffer.show_on(&surface, Extent::new(8, 8).into());
        (buffer, feedback)
    });
    client.sync(&mut fixture);
    assert_eq!((first.0.is_free(), first.1.state()), (true, FeedbackState::Discarded));
    assert_eq!((second.0.is_free(), second.1.state()), (false, FeedbackState::Unknown));
    surface.destroy();
    client.sync(&mut fixture);
    assert_eq!((second.0.is_free(), second.1.state()), (true, FeedbackState::Discarded));
}

#[test]
fn a_windows_geometry_waits_with_its_commit() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [100, 100], RED);
    assert_eq!(fixture.layout(), ["app 100x100+110+50"]);
    let commit = |fixture: &mut Fixture, client: &mut TestClient, margin: i32| {
        delay(fixture, client, &window.surface);
        window.xdg.set_window_geometry(margin, margin, 50, 50);
        window.surface.commit();
        fixture.roundtrip(&mut client.wayland);
        fixture.run_for(Duration::from_secs(6));
        let (x, ..) = fixture.status().layers[0].dst;
        x
    };
    // The first commit falls due while the second waits.
    assert_eq!([commit(&mut fixture, &mut client, 10), commit(&mut fixture, &mut client, 30)], [110, 100]);
    fixture.run_for(Duration::from_secs(6));
    assert_eq!(fixture.layout(), ["app 100x100+80+20"]);
}

#[test]
fn a_parent_waits_for_its_childs_commit_until_the_child_is_destroyed() {
    let (mut fixture, mut client, window) = window();
    let (surface, _subsurface) = child(&client, &window.surface);
    delay(&mut fixture, &client, &surface);
    surface.commit();
    let pixels = Buffer::in_shared_memory(Extent::new(320, 200), Format::XRGB8888).unwrap();
    pixels.paint(|_, _| GREEN).unwrap();
    client.wayland.share(pixels.clone(), true).unwrap().show_on(&window.surface, pixels.extent().into());
    for expected in [RED, GREEN] {
        fixture.roundtrip(&mut client.wayland);
        fixture.run_for(Duration::from_secs(1));
        assert_eq!(fixture.pixel(5, 5), expected);
        if expected == RED {
            surface.destroy();
        }
    }
}

#[test]
fn barriers_do_not_pile_up_in_the_cache_and_no_commit_waits_for_its_own() {
    let (mut fixture, mut client, window) = window();
    let (surface, subsurface) = child(&client, &window.surface);
    let fifo = client.bind::<WpFifoManagerV1>().get_fifo(&surface, &client.handle, client.log.clone());
    let mut allocated = |commits: u32| {
        for _ in 0..commits {
            fifo.set_barrier();
            surface.commit();
        }
        client.wayland.connection.flush().unwrap();
        allocations(|| fixture.step())
    };
    allocated(1);
    assert!(allocated(100) < 50);

    subsurface.destroy();
    let is_due = Flag::default();
    surface.frame(&client.handle, is_due.clone());
    fifo.wait_barrier();
    surface.commit();
    fixture.wait_for(&mut client.wayland, &is_due);
}

#[test]
fn a_state_that_the_protocols_forbid_is_an_error() {
    type Mistake = fn(&TestClient, &WlSurface);
    let cases: [(Mistake, &str); 9] = [
        (|_, surface| surface.set_buffer_scale(0), "the scale must be positive"),
        (|client, surface| child(client, surface).1.place_above(&client.surface()), "that surface is neither"),
        (
            |client, surface| {
                _ = client.bind::<WlSubcompositor>().get_subsurface(surface, &client.surface(), &client.handle, ())
            },
            "the surface has another role",
        ),
        (
            |client, _| {
                let parent = client.surface();
                let (surface, _) = child(client, &parent);
                client.bind::<WlSubcompositor>().get_subsurface(&parent, &surface, &client.handle, ());
            },
            "a surface cannot be its own ancestor",
        ),
        (|client, surface| _ = [(); 2].map(|()| viewport(client, surface)), "the surface already has a wp_viewport"),
        (|client, surface| viewport(client, surface).set_destination(0, 5), "a size must be positive"),
        (|client, surface| viewport(client, surface).set_source(-1.0, 0.0, 5.0, 5.0), "a size must be positive"),
        (|client, surface| viewport(client, surface).set_source(0.0, 0.0, 5.5, 5.0), "a source of a fractional size"),
        (
            |client, surface| viewport(client, surface).set_source(1.0, 0.0, 320.0, 200.0),
            "the source rectangle leaves the buffer, which is 320x200",
        ),
    ];
    let mut fixture = Fixture::simulated("generic", PLANES);
    for (mistake, expected) in cases {
        let (client, window) = TestClient::with_window(&mut fixture, "app", [320, 200], RED);
        mistake(&client, &window.surface);
        window.surface.commit();
        let words = client.disconnect_reason(&mut fixture);
        assert!(words.starts_with(expected), "{words}");
    }
}
