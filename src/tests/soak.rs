//! Clients come and go and faults strike, for many frames. Afterwards nothing has piled up.

use std::time::Duration;

use ash::vk;
use fastrand::Rng;
use rustix::process::Resource;

use super::fixture::{App, Fixture, PLANES, layer, wallpaper};
use super::process::{alone, descriptors, heap, mappings, with_limit};
use crate::display::simulated::Fault;
use crate::display::{Errno, Format, Rect};
use crate::frame::{Policy, ShmMode};
use crate::plan::Reason;
use crate::render::{GpuFault, Validation};

/// For our own heap, and for all of it. The driver's scratch buffers and shaders come and go by the megabyte.
const HEAP_SLACK: [usize; 2] = [32 << 10, 4 << 20];
const KINDS_OF_VISITOR: u64 = 12;

fn visitor(fixture: &mut Fixture, random: &mut Rng) -> App {
    let layers = (0..random.u64(1..5)).map(|id| {
        let format = random.choice([Format::XRGB8888, Format::ARGB8888, Format::NV12]).unwrap();
        let [x, y, width, height] = [0..100, 0..60, 8..40, 8..40].map(|range| 2 * random.i32(range));
        let mut layer = layer(id, format, [x, y, width, height]);
        // No plane takes this one.
        if random.u8(..8) == 0 {
            (layer.src.x, layer.src.width) = (0.5, layer.src.width - 1.0);
        }
        (layer, random.bool())
    });
    fixture.open(layers.collect::<Vec<_>>())
}

/// One frame, without `Fixture::frame`'s small steps of time.
fn frame(fixture: &mut Fixture, app: &mut App, random: &mut Rng) {
    let test_layer = &app.layers[random.usize(..app.layers.len())];
    test_layer.scene_surface.show(&test_layer.buffers[test_layer.buffers.len() - 1], Rect::new(0, 0, 8, 8));
    let is_shown = app.window.commit(&app.client);
    if fixture.kernel.is_some() {
        return fixture.wait_for(&mut app.client, &is_shown);
    }
    let end = fixture.outputs().now() + Duration::from_secs(10);
    while app.client.dispatch(Duration::ZERO).map(|()| !is_shown.load(std::sync::atomic::Ordering::Relaxed)).unwrap() {
        assert!(fixture.outputs().now() < end, "the frame never came");
        fixture.serve();
        let (timeout, outputs) = (fixture.server.timeout(), fixture.outputs());
        let vblank = outputs.cards[0]
            .device
            .next_vblank(outputs.list[0].mode.display(), outputs.now())
            .map(|vblank| vblank.time);
        let deadline = timeout.map(|timeout| outputs.now() + timeout).into_iter().chain(vblank).min();
        outputs.clock.advance_to(deadline.unwrap_or(outputs.now() + Duration::from_millis(1)));
        fixture.serve();
    }
}

type Strike = fn(&mut Fixture, &mut App);

const DRASTIC: [Strike; 2] = [
    |fixture, app| fail_gpu(fixture, app, 1, vk::Result::ERROR_DEVICE_LOST),
    |fixture, app| {
        fixture.outputs().sleep();
        stir(fixture, app);
        fixture.outputs().wake();
    },
];

const ON_ANY_DEVICE: [Strike; 3] = [
    |fixture, app| fail_gpu(fixture, app, 2, vk::Result::ERROR_OUT_OF_DEVICE_MEMORY),
    |fixture, _| {
        fixture.outputs().pause();
        fixture.outputs().resume();
    },
    |fixture, app| with_limit(Resource::Nofile, 3, || stir(fixture, app)),
];

const ON_THE_MODEL: [Strike; 6] = [
    |fixture, _| fixture.controller().inject(Fault::Refuse("overlay and not test".into(), Errno::ENOSPC)).unwrap(),
    |fixture, _| fixture.controller().inject(Fault::LoseFlipEvent).unwrap(),
    |fixture, _| fixture.controller().inject(Fault::InstantFlips).unwrap(),
    |fixture, app| suffer(fixture, app, Fault::OutOfMemory),
    |fixture, app| {
        suffer(fixture, app, Fault::RevokeMaster);
        fixture.outputs().resume();
    },
    |fixture, _| {
        for is_in in [true, false] {
            fixture.controller().set_connected("HDMI-A-2", is_in).unwrap();
            fixture.settle();
        }
    },
];

/// Asks for a frame, and does not wait for it.
fn stir(fixture: &mut Fixture, app: &mut App) {
    app.layers[0].scene_surface.show(&app.layers[0].buffers[0], Rect::new(0, 0, 8, 8));
    app.window.surface.commit();
    fixture.roundtrip(&mut app.client);
    fixture.run_for(Duration::from_millis(50));
}

/// Composites until the errors have been met.
fn fail_gpu(fixture: &mut Fixture, app: &mut App, count: usize, error: vk::Result) {
    fixture.outputs().renderer.vulkan().unwrap().inject(GpuFault::calls(0, count, error));
    fixture.outputs().policy.no_planes = Some(Reason::PlanesOff);
    fixture.repaint(app, app.layers.len() - 1, Rect::new(0, 0, 8, 8));
    fixture.frame(app);
    fixture.settle();
    assert!(!fixture.outputs().renderer.vulkan().unwrap().has_faults_left());
    fixture.outputs().policy.no_planes = None;
}

fn suffer(fixture: &mut Fixture, app: &mut App, fault: Fault) {
    fixture.controller().inject(fault).unwrap();
    stir(fixture, app);
    fixture.controller().clear_faults();
}

fn play(fixture: &mut Fixture, resident: &mut App, visits: u64, frames: u64, faults: &[Strike]) {
    for (visit, &fault) in (0..visits).zip(faults.iter().cycle()) {
        let mut app = visitor(fixture, &mut Rng::with_seed(visit % KINDS_OF_VISITOR));
        let mut random = Rng::with_seed(visit);
        (0..frames / 2).for_each(|_| frame(fixture, &mut app, &mut random));
        fault(fixture, &mut app);
        (0..frames / 2).for_each(|_| frame(fixture, &mut app, &mut random));
        fixture.settle();
        fixture.assert_shows(&app);
        fixture.outputs().cards[0].controller.iter().for_each(|controller| controller.clear_faults());
        fixture.roundtrip(&mut resident.client);
    }
}

/// Returns the heap and the counts: at the start, half way, and at the end.
///
/// The second half has only the `mild` faults, as a new renderer or pipeline would free what the old had piled up.
fn soak<T>(
    fixture: &mut Fixture,
    [visits, frames]: [u64; 2],
    mild: &[Strike],
    count: impl Fn(&Fixture) -> T,
) -> [([usize; 2], (usize, usize, T)); 3] {
    let (mut resident, all) = (fixture.open([(wallpaper(), true)]), [&DRASTIC, mild].concat());
    [(all.len() as u64, &*all), (visits / 2, &all), (visits / 2, mild)].map(|(visits, faults)| {
        play(fixture, &mut resident, visits, frames, faults);
        // The same few frames before each reading fill the same caches.
        play(fixture, &mut resident, KINDS_OF_VISITOR, 4, &[|_, _| ()]);
        fixture.animate(&mut resident, 0);
        fixture.settle();
        fixture.assert_shows(&resident);
        (heap(), (descriptors(), mappings(), count(fixture)))
    })
}

#[test]
fn on_the_virtual_clock_all_stays_level() {
    const FRAMES_A_VISIT: u64 = 500;
    alone(|| {
        let frames: u64 = std::env::var("SOAK_FRAMES").map_or(5000, |count| count.parse().unwrap());
        let mut fixture = Fixture::simulated_under(Validation::Off, "rpi4", PLANES);
        let framebuffers = |fixture: &Fixture| fixture.controller().counts().framebuffers as usize;
        let mild = [&ON_ANY_DEVICE[..], &ON_THE_MODEL].concat();
        let readings = soak(&mut fixture, [frames / FRAMES_A_VISIT, FRAMES_A_VISIT], &mild, framebuffers);
        let flips = fixture.controller().counts().flips;
        println!("{flips} flips; heap, descriptors, mappings and framebuffers: {readings:?}");
        assert!(flips >= frames && readings.iter().all(|reading| reading.1 == readings[0].1));
        assert!(
            readings.iter().all(|reading| (0..2).all(|heap| reading.0[heap] < readings[0].0[heap] + HEAP_SLACK[heap]))
        );
    });
}

#[test]
#[ignore = "needs the lab"]
fn the_kernels_framebuffers_and_dma_bufs_stay_level() {
    alone(|| {
        for shm in [ShmMode::Import, ShmMode::Copy] {
            let count = |file: &str, word: &str| {
                std::fs::read_to_string(format!("/sys/kernel/debug/{file}")).unwrap().matches(word).count()
            };
            let objects = |_: &Fixture| {
                [count("dri/vkms/framebuffer", "framebuffer["), count("dma_buf/bufinfo", "Attached Devices")]
            };
            let readings = soak(
                &mut Fixture::kms_under(Validation::Off, Policy { shm, ..PLANES }),
                [20, 10],
                &ON_ANY_DEVICE,
                objects,
            );
            println!("{shm:?}: {readings:?}");
            assert!(readings.iter().all(|reading| reading.1 == readings[0].1 && !reading.1.2.contains(&0)));
        }
    });
}
