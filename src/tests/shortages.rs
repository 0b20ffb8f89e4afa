//! The GPU, the card, memory and descriptors are taken away. The picture comes back, or the end has a clear cause.

use std::os::fd::AsFd as _;
use std::time::Duration;

use ash::vk;
use rustix::process::Resource;
use wayland_client::protocol::wl_shm::{self, WlShm};

use super::fixture::{App, Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use super::process::{alone, data, is_gpu_memory_shared, with_limit};
use super::test_client::{RED, TestClient};
use crate::display::simulated::{Fault, Profile, VirtualController};
use crate::display::{Clock, Format, Rect};
use crate::frame::{Policy, ShmMode};
use crate::render::{GpuFault, Validation};
use crate::server::handle_output_events;

fn busy(fixture: &mut Fixture) -> App {
    fixture.open([
        (wallpaper(), true),
        (layer(1, Format::NV12, [40, 30, 160, 90]), false),
        (layer(2, Format::ARGB8888, [0, 0, 99, 99]), true),
    ])
}

fn next_frame(fixture: &mut Fixture, app: &mut App) {
    (0..app.layers.len()).for_each(|test_layer| fixture.repaint(app, test_layer, Rect::new(0, 0, 10, 10)));
    fixture.frame(app);
    fixture.assert_shows(app);
}

fn last_error(fixture: &mut Fixture, app: &mut App, mut mischief: impl FnMut(&mut Fixture)) -> String {
    fixture.repaint(app, 0, Rect::new(0, 0, 10, 10));
    app.window.surface.commit();
    app.client.connection.flush().unwrap();
    let mut turns = (0..1000).map(|_| {
        mischief(fixture);
        fixture.skip(Duration::from_millis(5));
        fixture
            .server
            .dispatch(Some(Duration::ZERO))
            .and_then(|()| handle_output_events(&mut fixture.server.compositor, |_| true).map(drop))
    });
    format!("{:#}", turns.find_map(Result::err).expect("it goes on"))
}

#[test]
fn any_call_of_a_first_frame_may_find_the_gpu_lost_or_full() {
    for error in [vk::Result::ERROR_DEVICE_LOST, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY] {
        let mut fixture = Fixture::simulated("generic", NO_PLANES);
        let is_reached = |&call: &usize| {
            // Long enough for the last loss to be forgotten.
            fixture.skip(Duration::from_secs(60));
            fixture.outputs().renderer.vulkan().unwrap().inject(GpuFault::calls(call, 1, error));
            let mut app = busy(&mut fixture);
            let was_reached = !fixture.outputs().renderer.vulkan().unwrap().has_faults_left();
            fixture.outputs().renderer.vulkan().unwrap().inject(GpuFault::calls(0, 0, error));
            fixture.assert_shows(&app);
            next_frame(&mut fixture, &mut app);
            was_reached
        };
        assert!((0..).take_while(is_reached).count() > 10);
    }
}

pub(super) fn survives_a_loss(fixture: &mut Fixture) {
    let mut app = busy(fixture);
    let renderer = fixture.outputs().renderer.vulkan().unwrap();
    let old_complaints = renderer.validation_errors();
    renderer.inject(GpuFault::calls(0, 1000, vk::Result::ERROR_DEVICE_LOST));
    next_frame(fixture, &mut app);
    let renderer = fixture.outputs().renderer.vulkan().unwrap();
    let complaints =
        [old_complaints, renderer.validation_errors()].map(|count| count.load(std::sync::atomic::Ordering::Relaxed));
    assert_eq!((renderer.has_faults_left(), complaints), (false, [0; 2]));
}

#[test]
fn buffers_that_a_lost_gpu_had_imported_are_shown_by_the_next() {
    survives_a_loss(&mut Fixture::simulated("generic", NO_PLANES));
}

#[test]
fn a_gpu_that_keeps_being_lost_and_a_card_that_goes_end_with_their_cause() {
    let mut fixture = Fixture::simulated("generic", NO_PLANES);
    let mut app = busy(&mut fixture);
    let lose = |fixture: &mut Fixture| {
        fixture.outputs().renderer.vulkan().unwrap().inject(GpuFault::calls(0, 99, vk::Result::ERROR_DEVICE_LOST))
    };
    assert!(last_error(&mut fixture, &mut app, lose).contains("was lost 5 times in a minute"));

    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut app = busy(&mut fixture);
    let unplug = |fixture: &mut Fixture| fixture.controller().inject(Fault::Unplug).unwrap();
    assert!(last_error(&mut fixture, &mut app, unplug).starts_with("the display device is gone"));
}

#[test]
fn without_scanout_memory_a_new_layer_is_composited_and_a_new_screen_waits() {
    let mut fixture = Fixture::simulated("rpi4", PLANES);
    fixture.controller().inject(Fault::OutOfMemory).unwrap();
    let mut app = fixture.open([(wallpaper(), true)]);
    assert_eq!(fixture.places(), ["unimportable"]);
    next_frame(&mut fixture, &mut app);

    fixture.controller().set_connected("HDMI-A-2", true).unwrap();
    fixture.run_for(Duration::from_secs(3));
    next_frame(&mut fixture, &mut app);
    assert_eq!(fixture.outputs().list[1].counts.flips, 0);
    fixture.controller().clear_faults();
    fixture.run_until(|fixture| fixture.outputs().list[1].counts.flips > 0);
}

#[test]
fn old_video_memory_is_never_shown() {
    let (device, controller) = VirtualController::open(&Profile::load("rpi4").unwrap(), Clock::manual()).unwrap();
    controller.inject(Fault::DirtyMemory).unwrap();
    let image = device.allocate(SCREEN, Format::NV12).unwrap();
    assert!((0..2).all(|plane| image.buffer().read(plane, |bytes, _| bytes.iter().all(|&byte| byte == 0)).unwrap()));

    for policy in [NO_PLANES, PLANES] {
        let mut fixture = Fixture::simulated("rpi4", policy);
        fixture.controller().inject(Fault::DirtyMemory).unwrap();
        fixture.outputs().sleep();
        fixture.outputs().wake();
        fixture.settle();
        fixture.assert_picture([]);
        let app = fixture.open([(layer(1, Format::NV12, [40, 30, 160, 90]), true)]);
        fixture.assert_shows(&app);
    }
}

#[test]
fn frames_wait_for_descriptors() {
    alone(|| {
        for policy in [NO_PLANES, Policy { shm: ShmMode::Copy, ..PLANES }] {
            let mut fixture = Fixture::simulated("generic", policy);
            let mut app = busy(&mut fixture);
            fixture.add(&mut app, layer(3, Format::XRGB8888, [200, 100, 64, 64]), true);
            let is_shown = app.window.commit(&app.client);
            // `poll` refuses more descriptors than the limit.
            with_limit(Resource::Nofile, 3, || {
                fixture.roundtrip(&mut app.client);
                fixture.run_for(Duration::from_secs(3));
                assert!(fixture.outputs().list[0].is_failing());
            });
            fixture.wait_for(&mut app.client, &is_shown);
            fixture.settle();
            fixture.assert_shows(&app);
        }
    });
}

#[test]
fn under_a_memory_cap_the_client_with_the_largest_buffer_goes() {
    const SIDE: i32 = 8192;
    alone(|| {
        let mut fixture = Fixture::simulated_under(Validation::Off, "generic", NO_PLANES);
        let mut bystander = busy(&mut fixture);
        let ((client, window), file) =
            (TestClient::with_window(&mut fixture, "hog", [8, 8], RED), tempfile::tempfile().unwrap());
        file.set_len((4 * SIDE * SIDE) as u64).unwrap();
        let pool =
            client.bind::<WlShm>().create_pool(file.as_fd(), 4 * SIDE * SIDE, &client.handle, client.log.clone());
        let buffer =
            pool.create_buffer(0, SIDE, SIDE, 4 * SIDE, wl_shm::Format::Argb8888, &client.handle, client.log.clone());
        window.surface.attach(Some(&buffer), 0, 0);
        window.surface.commit();
        buffer.destroy();
        if is_gpu_memory_shared() {
            fixture.outputs().renderer.vulkan().unwrap().inject(GpuFault::allocations_over(64 << 20));
        }
        with_limit(Resource::Data, data() + (64 << 20), || {
            assert_eq!(client.disconnect_reason(&mut fixture), "there is not enough memory to show its buffer");
            next_frame(&mut fixture, &mut bystander);
        });
    });
}
