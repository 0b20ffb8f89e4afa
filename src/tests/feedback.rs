//! Which dma-bufs are taken, what becomes of those that only a plane can show, and what feedback tells their clients.

use std::fs::File;
use std::os::fd::AsFd as _;
use std::sync::{Arc, Mutex};

use rustix::fs::{MemfdFlags, SealFlags};
use wayland_client::protocol::wl_buffer::WlBuffer;
use wayland_client::{Connection, Dispatch, Proxy as _, QueueHandle, WEnum};
use wayland_protocols::wp::linux_dmabuf::zv1::client::{
    zwp_linux_buffer_params_v1::{self as params, Error, Flags, ZwpLinuxBufferParamsV1},
    zwp_linux_dmabuf_feedback_v1::{Event, TrancheFlags, ZwpLinuxDmabufFeedbackV1},
    zwp_linux_dmabuf_v1::ZwpLinuxDmabufV1,
};

use super::fixture::{App, Fixture, NO_PLANES, NODE, PLANES, layer, wallpaper};
use crate::bench::client::{Events, Flag};
use crate::display::{Buffer, Extent, Format, Modifier, PlaneLayout, Rect, Transform};
use crate::plan::Layer;
use crate::server::await_gpu;

type Pair = (Format, Modifier);

const XRGB: Pair = (Format::XRGB8888, Modifier::LINEAR);
const PLACEHOLDER: u32 = 0x40_4040;
const SIZE: Extent = Extent::new(192, 96);

fn pair(format: &str, modifier: &str) -> Pair {
    (format.parse().unwrap(), modifier.parse().unwrap())
}

/// All that came before one `done`.
#[derive(Default)]
struct Round {
    scanout: Vec<Pair>,
    others: Vec<Pair>,
}

#[derive(Default)]
struct Received {
    table: Vec<Pair>,
    is_scanout: bool,
    round: Round,
    rounds: Vec<Round>,
}

struct Listener(ZwpLinuxDmabufFeedbackV1);

impl Dispatch<ZwpLinuxDmabufFeedbackV1, Mutex<Received>> for Events {
    fn event(
        _: &mut Self,
        _: &ZwpLinuxDmabufFeedbackV1,
        event: Event,
        heard: &Mutex<Received>,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        let Received { table, is_scanout, round, rounds } = &mut *heard.lock().unwrap();
        match event {
            Event::FormatTable { fd, size } => {
                let mut bytes = vec![0; size as usize];
                rustix::io::pread(&fd, &mut bytes[..], 0).unwrap();
                assert!(rustix::io::pwrite(&fd, &[0], 0).is_err(), "a client can change the table");
                let entry = |bytes: &[u8]| {
                    let format = Format(u32::from_ne_bytes(bytes[..4].try_into().unwrap()));
                    (format, Modifier(u64::from_ne_bytes(bytes[8..].try_into().unwrap())))
                };
                *table = bytes.chunks(16).map(entry).collect();
            }
            Event::TrancheTargetDevice { device } if round.scanout.is_empty() && round.others.is_empty() => {
                *is_scanout = device == NODE.to_ne_bytes();
            }
            Event::TrancheFlags { flags } if flags == WEnum::Value(TrancheFlags::Scanout) => {
                assert!(*is_scanout, "the scanout tranche must come first, and name the display");
            }
            Event::TrancheFlags { .. } | Event::TrancheDone => *is_scanout = false,
            Event::TrancheFormats { indices } => {
                let pairs = indices.as_chunks().0.iter().map(|&index| table[usize::from(u16::from_ne_bytes(index))]);
                if *is_scanout { &mut round.scanout } else { &mut round.others }.extend(pairs);
            }
            Event::Done => rounds.push(std::mem::take(round)),
            _ => {}
        }
    }
}

/// Whether `create` has worked, once that is known.
type Answer = Mutex<Option<bool>>;

impl Dispatch<ZwpLinuxBufferParamsV1, Answer> for Events {
    fn event(
        _: &mut Self,
        _: &ZwpLinuxBufferParamsV1,
        event: params::Event,
        answer: &Answer,
        _: &Connection,
        _: &QueueHandle<Self>,
    ) {
        *answer.lock().unwrap() = Some(matches!(event, params::Event::Created { .. }));
    }

    wayland_client::event_created_child!(Events, ZwpLinuxBufferParamsV1, [0 => (WlBuffer, Flag::default())]);
}

impl Listener {
    /// For the surface of the last layer, or else the default.
    fn new(app: &App) -> Self {
        let (dmabuf, handle) = (app.client.global::<ZwpLinuxDmabufV1>().unwrap(), &app.client.handle);
        Self(match app.layers.last() {
            Some(test_layer) => {
                dmabuf.get_surface_feedback(&test_layer.scene_surface.surface, handle, Mutex::default())
            }
            None => dmabuf.get_default_feedback(handle, Mutex::default()),
        })
    }

    /// Takes the rounds so far.
    fn rounds(&self, fixture: &mut Fixture, app: &mut App) -> Vec<Round> {
        fixture.roundtrip(&mut app.client);
        std::mem::take(&mut self.0.data::<Mutex<Received>>().unwrap().lock().unwrap().rounds)
    }

    #[track_caller]
    fn one_round(&self, fixture: &mut Fixture, app: &mut App) -> Round {
        let mut rounds = self.rounds(fixture, app);
        assert_eq!(rounds.len(), 1);
        rounds.remove(0)
    }
}

/// The virtual controller takes a sealed file for a dma-buf that it can scan out, and no other.
fn memory(is_for_scanout: bool) -> File {
    let file = File::from(rustix::fs::memfd_create("test", MemfdFlags::ALLOW_SEALING).unwrap());
    file.set_len(1 << 18).unwrap();
    if is_for_scanout {
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK).unwrap();
    }
    file
}

fn buffer((format, modifier): Pair, is_for_scanout: bool) -> Buffer {
    let fd = Arc::new(memory(is_for_scanout).into());
    let layouts = (0..format.plane_count() as u32).map(|plane| PlaneLayout { offset: plane << 17, stride: 768 });
    Buffer::new(SIZE, format, modifier, layouts.map(|layout| (Arc::clone(&fd), layout))).unwrap()
}

/// A wallpaper, and a tile for the buffers under test.
fn open(fixture: &mut Fixture) -> App {
    let tile = layer(1, Format::XRGB8888, [40, 30, SIZE.width as i32, SIZE.height as i32]);
    fixture.open([(wallpaper(), false), (tile, true)])
}

/// Shows a few frames on the tile, by `create_immed`.
fn play(fixture: &mut Fixture, app: &mut App, pixels: Buffer) {
    let buffer = app.client.share(pixels, false).unwrap();
    for _ in 0..4 {
        app.layers[1].scene_surface.show(&buffer, Rect::from(SIZE));
        fixture.frame(app);
    }
    buffer.resource.destroy();
}

fn turn(fixture: &mut Fixture, app: &mut App, transform: Transform) {
    fixture.change(app, 1, |layer: &mut Layer| layer.transform = transform);
}

/// As if the GPU could read these.
fn offer_readable(fixture: &mut Fixture, formats: Vec<(Format, Modifier)>) {
    let state = &mut fixture.server.compositor;
    state.dmabuf_feedback.set_readable(formats, None, state.quotas.clients(), &state.surfaces).unwrap();
}

#[test]
fn planes_formats_come_first_and_display_only_ones_are_offered_only_for_video() {
    let [sand, p030, tiled] = [pair("NV12", "SAND128"), pair("P030", "SAND128"), pair("XRGB8888", "T_TILED")];
    let p010 = (Format::P010, Modifier::LINEAR);
    for policy in [PLANES, NO_PLANES] {
        let mut fixture = Fixture::simulated("rpi4", policy);
        let mut app = fixture.open([]);
        let Round { scanout, others } = Listener::new(&app).one_round(&mut fixture, &mut app);
        let has_planes = policy.no_planes.is_none();
        let all = [XRGB, sand, p030, tiled, p010];
        assert_eq!(all.map(|pair| scanout.contains(&pair)), [has_planes, has_planes, has_planes, false, false]);
        assert_eq!(all.map(|pair| others.contains(&pair)), [true, false, false, false, true]);
    }
}

#[test]
fn a_decoders_own_layout_gets_a_plane_or_else_a_placeholder_and_advice() {
    for (profile, format, modifier) in [
        ("rpi4", "NV12", "SAND128_144"),
        ("rpi4", "P030", "SAND128_144"),
        ("rk3568", "NV15", "LINEAR"),
        ("rk3568", "YUV420_8BIT", "AFBC_16X16"),
    ] {
        let (mut fixture, own) = (Fixture::simulated(profile, PLANES), pair(format, modifier));
        fixture.configure("exact_colors = false");
        let mut app = open(&mut fixture);
        let listener = Listener::new(&app);
        assert!(listener.one_round(&mut fixture, &mut app).scanout.contains(&(own.0, own.1.base())), "{format}");
        play(&mut fixture, &mut app, buffer(own, true));
        let shown = fixture.status().layers.pop().unwrap();
        assert_eq!((&*shown.format, shown.way.as_deref()), (format, Some("dmabuf")), "{:?}", shown.reason);
        assert_eq!(listener.rounds(&mut fixture, &mut app).len(), 0);

        // No plane crops between pixels.
        fixture.change(&mut app, 1, |layer| layer.src.width -= 0.5);
        play(&mut fixture, &mut app, buffer(own, true));
        let reason = fixture.status().layers.pop().unwrap().reason.unwrap();
        assert!(reason.starts_with("a placeholder is drawn"), "{reason}");
        assert_eq!(fixture.pixel(100, 100), PLACEHOLDER);
        let Round { scanout, others } = listener.one_round(&mut fixture, &mut app);
        assert!(scanout.iter().all(|pair| others.contains(pair)), "{format}");
        assert!(others.contains(&(Format::NV12, Modifier::LINEAR)) && !others.contains(&(own.0, own.1.base())));

        fixture.change(&mut app, 1, |layer| layer.src.width += 0.5);
        fixture.animate(&mut app, 1);
        fixture.assert_shows(&app);
    }
}

/// While a new display is modeset, the others give up their planes for a frame. That is no fault of any buffer.
#[test]
fn a_hotplug_does_not_withdraw_a_decoders_own_layout() {
    let (mut fixture, sand) = (Fixture::simulated("rpi4", PLANES), pair("NV12", "SAND128_144"));
    fixture.configure("exact_colors = false");
    let mut app = open(&mut fixture);
    let listener = Listener::new(&app);
    play(&mut fixture, &mut app, buffer(sand, true));
    listener.one_round(&mut fixture, &mut app);

    fixture.controller().set_connected("HDMI-A-2", true).unwrap();
    fixture.run_until(|fixture| fixture.outputs().list.get(1).is_some_and(|output| output.counts.flips > 0));
    play(&mut fixture, &mut app, buffer(sand, true));
    assert_eq!(listener.rounds(&mut fixture, &mut app).len(), 0);
}

/// v3dv lists UIF, and before Mesa 26.1 refuses most of the buffers that GL makes in it.
#[test]
fn a_layout_that_the_gpu_lists_and_refuses_is_no_longer_offered_to_that_client() {
    let (mut fixture, uif) = (Fixture::simulated("rpi4", PLANES), pair("XRGB8888", "UIF"));
    offer_readable(&mut fixture, vec![XRGB, uif]);
    let (mut bystander, mut app) = (fixture.open([]), open(&mut fixture));
    let listener = Listener::new(&app);
    assert_eq!(listener.one_round(&mut fixture, &mut app).others, [XRGB, uif]);
    play(&mut fixture, &mut app, buffer(uif, true));
    assert_eq!(fixture.pixel(100, 100), PLACEHOLDER);
    let rounds = listener.rounds(&mut fixture, &mut app);
    assert!((1..=2).contains(&rounds.len()) && rounds.iter().all(|round| round.others == [XRGB]));
    assert_eq!(Listener::new(&bystander).one_round(&mut fixture, &mut bystander).others, [XRGB, uif]);
}

/// On a Pi 4, GL's favourite layout fits no plane, and vc4 cannot scan out memory that v3d has allocated. Each of
/// the two failures suggests the other choice.
#[test]
fn a_client_that_follows_its_feedback_comes_to_rest() {
    // It stands for UIF, which no GPU here reads.
    let favourite = (Format::P010, Modifier::LINEAR);
    for (can_scan_out, transform, expected) in [
        (true, Transform::Identity, (1, "plane")),
        (false, Transform::Identity, (2, "format")),
        (true, Transform::Rotate90, (2, "format")),
    ] {
        let mut fixture = Fixture::simulated("rpi4", PLANES);
        let mut app = open(&mut fixture);
        turn(&mut fixture, &mut app, transform);
        let (listener, mut rounds) = (Listener::new(&app), Vec::new());
        for _ in 0..20 {
            rounds.extend(listener.rounds(&mut fixture, &mut app));
            let choice = if rounds.last().unwrap().scanout.contains(&XRGB) { XRGB } else { favourite };
            play(&mut fixture, &mut app, buffer(choice, can_scan_out));
        }
        assert_eq!((rounds.len(), &*fixture.places()[1]), expected, "{can_scan_out} {transform}");
    }
}

#[test]
fn an_offer_narrows_to_the_plane_that_can_be_won_and_is_withdrawn_only_once() {
    let profile = "name = 'modest'\ndisplay = [{ connector = 'DSI-1', modes = ['320x200'] }]\nplane = [
        { kind = 'primary', formats = ['XRGB8888', 'RGB565'] }, { kind = 'overlay', formats = ['XRGB8888'] }]
        rule = [{ refuse = 'primary and not fullscreen' }]";
    let mut fixture = Fixture::simulated(profile, PLANES);
    let mut app = open(&mut fixture);
    let listener = Listener::new(&app);
    let mut offers_after = |format: Format, transform: Transform| {
        turn(&mut fixture, &mut app, transform);
        play(&mut fixture, &mut app, buffer((format, Modifier::LINEAR), true));
        listener.rounds(&mut fixture, &mut app).into_iter().map(|round| round.scanout).collect::<Vec<_>>()
    };
    assert_eq!(offers_after(Format::XRGB8888, Transform::Identity), [[XRGB, (Format::RGB565, Modifier::LINEAR)]]);
    assert_eq!(offers_after(Format::XBGR8888, Transform::Identity), [[XRGB]]);
    assert!(offers_after(Format::XRGB8888, Transform::Identity).is_empty(), "the offer stands once it is taken up");
    assert_eq!(offers_after(Format::XBGR8888, Transform::Mirror), [[]], "no format would help now");
    assert_eq!(offers_after(Format::XBGR8888, Transform::Identity), [[XRGB]]);
    assert!(offers_after(Format::XBGR8888, Transform::Mirror).is_empty());
}

#[test]
fn feedback_does_not_wait_for_the_gpu_and_never_goes_beyond_what_a_client_was_first_told() {
    let (mut fixture, gpu_gate) = Fixture::with_slow_gpu("rpi4");
    let mut app = fixture.open([]);
    let first = Listener::new(&app).one_round(&mut fixture, &mut app);
    fixture.add(&mut app, wallpaper(), false);
    let listener = Listener::new(&app);
    let [uif, tiled] = [pair("XRGB8888", "UIF"), pair("XRGB8888", "T_TILED")];
    assert!(first.scanout.contains(&tiled) && first.others.contains(&XRGB));
    assert!(!listener.one_round(&mut fixture, &mut app).scanout.contains(&tiled), "the GPU may not read it");
    assert!(fixture.outputs().renderer.vulkan().is_none());

    drop(gpu_gate);
    await_gpu(&mut fixture.server.compositor);
    offer_readable(&mut fixture, vec![XRGB, tiled, uif]);
    assert_eq!(listener.rounds(&mut fixture, &mut app).pop().unwrap().others, [XRGB, tiled]);
    let mut later = fixture.open([]);
    assert_eq!(Listener::new(&later).one_round(&mut fixture, &mut later).others, [XRGB, tiled, uif]);
    let globals = app.client.events.globals.iter().filter(|(_, interface, _)| interface == "zwp_linux_dmabuf_v1");
    assert_eq!(globals.count(), 1);
}

/// Parameters with memory planes at these indices, each half a file after the one before.
fn parameters(app: &App, indices: &[u32], stride: u32, Modifier(modifier): Modifier) -> ZwpLinuxBufferParamsV1 {
    let dmabuf = app.client.global::<ZwpLinuxDmabufV1>().unwrap();
    let (parameters, file) = (dmabuf.create_params(&app.client.handle, Answer::default()), memory(true));
    for &index in indices {
        parameters.add(file.as_fd(), index, index << 17, stride, (modifier >> 32) as u32, modifier as u32);
    }
    parameters
}

#[test]
fn create_fails_only_for_what_nothing_can_show() {
    let (mut fixture, uif) = (Fixture::simulated("rpi4", PLANES), pair("XRGB8888", "UIF"));
    offer_readable(&mut fixture, vec![XRGB, uif]);
    let mut app = fixture.open([]);
    for ((format, modifier), indices, expected) in [
        (XRGB, &[0][..], true),
        (pair("P030", "SAND128_144"), &[1, 0], true),
        (uif, &[0], false),
        (pair("XRGB8888", "Y_TILED"), &[0], false),
    ] {
        let parameters = parameters(&app, indices, 768, modifier);
        parameters.create(192, 96, format.0, Flags::empty());
        fixture.roundtrip(&mut app.client);
        assert_eq!(*parameters.data::<Answer>().unwrap().lock().unwrap(), Some(expected), "{format} {modifier}");
    }
}

#[test]
fn a_malformed_buffer_gets_the_protocols_error() {
    let (mut fixture, nv12) = (Fixture::simulated("rpi4", PLANES), pair("NV12", "LINEAR"));
    for ((format, modifier), indices, stride, height, expected) in [
        (XRGB, &[][..], 768, 96, Error::Incomplete),
        (XRGB, &[0, 1], 768, 96, Error::Incomplete),
        (XRGB, &[1], 768, 96, Error::Incomplete),
        (pair("P030", "SAND128_144"), &[0], 768, 96, Error::Incomplete),
        (XRGB, &[4], 768, 96, Error::PlaneIdx),
        (nv12, &[0, 0], 768, 96, Error::PlaneSet),
        (XRGB, &[0], 768, 0, Error::InvalidDimensions),
        (pair("XRGB8888", "T_TILED"), &[0], 0, i32::MAX, Error::InvalidDimensions),
        (XRGB, &[0], 764, 96, Error::OutOfBounds),
        (XRGB, &[0], u32::MAX, 96, Error::OutOfBounds),
        (pair("NV12", "SAND128_9000"), &[0, 1], 768, 96, Error::OutOfBounds),
        (pair("XRGB8888", "Y_TILED"), &[0], 768, 96, Error::InvalidFormat),
        (XRGB, &[0], 768, 96, Error::AlreadyUsed),
    ] {
        let mut app = fixture.open([]);
        let parameters = parameters(&app, indices, stride, modifier);
        for _ in 0..2 {
            parameters.create_immed(192, height, format.0, Flags::empty(), &app.client.handle, Flag::default());
        }
        let words = fixture.disconnect_reason(&mut app.client);
        assert_eq!(app.client.connection.protocol_error().unwrap().code, u32::from(expected), "{expected:?}: {words}");
    }
}
