//! The planner and the display stack on a real driver: every register must say what the scene does.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use overplane::display::{
    Buffer, Device, Event, Extent, Format, Image, Mode, Modifier, OutputSpace, PlaneCapabilities, PlaneKind,
    PlaneLayout, PlaneUpdate, PowerState, Present, Rect, SurfaceCreateInfo, Transform,
};
use overplane::plan::{Activity, Layer, Plan, Planner, Slot, Targets};

use super::modes;
use crate::board::{CARD, SilentKernel, Window, board, windows};

const MOST_LAYERS: usize = 7;

/// The bytes of a sample, and the pixels across and down that share it.
type Sample = (u32, u32, u32);

/// For each format, the samples of each memory plane.
const LAYOUTS: [(&str, &[Sample]); 14] = [
    ("XRGB8888", &[(4, 1, 1)]),
    ("ARGB8888", &[(4, 1, 1)]),
    ("XBGR8888", &[(4, 1, 1)]),
    ("ABGR8888", &[(4, 1, 1)]),
    ("RGB565", &[(2, 1, 1)]),
    ("NV12", &[(1, 1, 1), (2, 2, 2)]),
    ("NV21", &[(1, 1, 1), (2, 2, 2)]),
    ("NV16", &[(1, 1, 1), (2, 2, 1)]),
    ("NV61", &[(1, 1, 1), (2, 2, 1)]),
    ("NV24", &[(1, 1, 1), (2, 1, 1)]),
    ("YUV420", &[(1, 1, 1), (1, 2, 2), (1, 2, 2)]),
    ("YVU420", &[(1, 1, 1), (1, 2, 2), (1, 2, 2)]),
    ("YUYV", &[(4, 2, 1)]),
    ("UYVY", &[(4, 2, 1)]),
];

fn samples(format: Format) -> &'static [Sample] {
    LAYOUTS.iter().find(|(name, _)| *name == format.to_string()).unwrap().1
}

/// On any further display the console would stay, and its plane be among the registers.
fn first_display_alone() -> Device {
    let device = Device::open(CARD).unwrap();
    for other in &device.displays()[1..] {
        device.set_power(other.display, PowerState::Off).unwrap();
    }
    device
}

struct Rig {
    device: Device,
    mode: Mode,
    planes: Vec<PlaneCapabilities>,
    /// A dma-buf for each layer and then one for the target, with the address that the controller knows it by.
    memory: Vec<(Arc<OwnedFd>, u32)>,
}

impl Rig {
    fn new(device: &Device, mode: Mode) -> Self {
        let reaches = |&plane: &u32| device.supported_displays(plane).unwrap().contains(&mode.display());
        let planes = (0..device.planes().len() as u32).filter(reaches);
        let planes = planes.map(|plane| device.plane_capabilities(mode, plane).unwrap()).collect();
        let mut rig = Self { device: device.clone(), mode, planes, memory: Vec::new() };
        let primary = rig.planes.iter().find(|plane| plane.features.kind == PlaneKind::Primary).unwrap().plane_index;
        let surface = device.create_surface(SurfaceCreateInfo::new(mode, primary)).unwrap();
        for _ in 0..=MOST_LAYERS {
            let image = device.allocate(mode.extent(), Format::XRGB8888).unwrap();
            let fd = image.buffer().planes().next().unwrap().0.try_clone_to_owned().unwrap();
            let mut present = Present::new(mode, [PlaneUpdate::new(surface, image)]);
            present.exclusive = true;
            rig.flip(present);
            rig.memory.push((Arc::new(fd), windows()[0].planes[0].0));
        }
        rig
    }

    fn flip(&self, present: Present) {
        let id = self.device.present(present).unwrap().id;
        let events = self.device.wait(Duration::from_secs(60)).unwrap();
        assert!(matches!(events[..], [Event::Presented { id: shown, .. }] if shown == id), "{events:?}");
        // The kernel frees the old state after it has sent the event. A compositor's next frame comes later, too.
        self.device.register_first_pixel_out(self.mode.display()).unwrap();
        self.device.wait(Duration::from_secs(60)).unwrap();
    }

    /// Some layers get padded rows, and a gap before each memory plane.
    fn layouts(&self, layer: &Layer) -> Vec<PlaneLayout> {
        let padding =
            if layer.id == u64::MAX || layer.extent == self.mode.extent() { 0 } else { layer.id as u32 % 3 * 64 };
        let mut end = 0;
        let layout = |&(bytes, across, down): &Sample| {
            let row = layer.extent.width.div_ceil(across) * bytes;
            let layout = PlaneLayout { offset: end + 64 * padding, stride: row.next_multiple_of(64) + padding };
            end = layout.offset + layout.stride * layer.extent.height.div_ceil(down);
            layout
        };
        samples(layer.format).iter().map(layout).collect()
    }

    fn image(&self, layer: &Layer, memory: usize, layouts: &[PlaneLayout]) -> overplane::display::Result<Image> {
        let planes = layouts.iter().map(|&layout| (self.memory[memory].0.clone(), layout));
        self.device.import(&Buffer::new(layer.extent, layer.format, layer.modifier, planes).unwrap())
    }

    /// Plans and shows frames until the plan is final, and calls `check` with each.
    fn settle(
        &self,
        planner: &mut Planner,
        layers: &[Layer],
        layouts: impl Fn(&Layer) -> Vec<PlaneLayout>,
        mut check: impl FnMut(&Plan),
    ) -> Plan {
        let mut images = vec![None; MOST_LAYERS + 1];
        let mut present = |slots: &[Slot]| {
            let update = |slot: &Slot| {
                let memory = slot.index.unwrap_or(MOST_LAYERS);
                let image =
                    images[memory].get_or_insert_with(|| self.image(&slot.layer, memory, &layouts(&slot.layer)));
                slot.update(&self.device, self.mode, image.clone()?)
            };
            let mut present = Present::new(self.mode, slots.iter().map(update).collect::<Result<Vec<_>, _>>()?);
            present.exclusive = true;
            Ok(present)
        };
        for _ in 0..200 {
            let test = |slots: &[Slot]| present(slots).and_then(|present| self.device.test(&present)).into();
            let plan = planner.plan(layers, Duration::ZERO, test).clone();
            self.flip(present(&plan.stack).unwrap());
            check(&plan);
            if planner.is_settled() {
                return plan;
            }
        }
        panic!("the plan does not settle: {layers:#?}");
    }

    fn planner(&self) -> Planner {
        Planner::new(self.mode.extent(), self.planes.clone(), Targets::new(&self.planes, Modifier::LINEAR))
    }

    fn show(&self, planner: &mut Planner, layers: &[Layer]) -> Plan {
        self.settle(planner, layers, |layer| self.layouts(layer), |plan| self.assert_registers(plan))
    }

    fn assert_registers(&self, plan: &Plan) {
        let mut windows = windows();
        for slot in &plan.stack {
            let expected = self.window(slot);
            let found = windows.iter().position(|window| agrees(window, &expected, slot.layer.transform));
            windows.remove(found.unwrap_or_else(|| panic!("{slot:#?}\nshould be {expected:?}\namong {windows:#?}")));
        }
        assert_eq!(windows, [], "planes were left on");
    }

    /// What the controller must be told for a slot to look right.
    fn window(&self, Slot { layer, index, .. }: &Slot) -> Window {
        let (src, dst) = (layer.src.whole_pixels().unwrap(), layer.dst);
        let seen: Rect<OutputSpace> = dst.intersection(self.mode.extent().into()).unwrap();
        let share = |part: u32, src: u32, dst: u32| (u64::from(part) * u64::from(src) / u64::from(dst)) as u32;
        let x = src.x as u32 + share(seen.x.abs_diff(dst.x), src.width, dst.width);
        let y = src.y as u32 + share(seen.y.abs_diff(dst.y), src.height, dst.height);
        let base = self.memory[index.unwrap_or(MOST_LAYERS)].1;
        let plane = |(&(bytes, across, down), PlaneLayout { offset, stride }): (&Sample, PlaneLayout)| {
            (base + offset + y / down * stride + x / across * bytes, stride)
        };
        Window {
            dst: [seen.x as u32, seen.y as u32, seen.width, seen.height],
            src: [share(seen.width, src.width, dst.width), share(seen.height, src.height, dst.height)],
            format: layer.format.to_string().replace('A', "X"),
            planes: samples(layer.format).iter().zip(self.layouts(layer)).map(plane).collect(),
            matrix: layer.format.subsampling().map(|_| &*layer.color_encoding.to_string().leak()),
        }
    }
}

/// A scaler may read a pixel more at each edge, or skip rows and columns when it shrinks a lot. Where a mirrored
/// plane starts reading differs from chip to chip.
fn agrees(found: &Window, expected: &Window, transform: Transform) -> bool {
    let skip = if expected.src[1] > expected.dst[3] { (found.planes[0].1 / expected.planes[0].1).max(1) } else { 1 };
    let slack = |axis: usize| 2 + expected.src[axis] / expected.dst[2 + axis];
    let same_plane = |(found, expected): (&(u32, u32), &(u32, u32))| {
        (found.0 == expected.0 || transform != Transform::Identity) && found.1.abs_diff(skip * expected.1) < skip + 1
    };
    (found.dst, &found.format, found.matrix) == (expected.dst, &expected.format, expected.matrix)
        && found.src[0].abs_diff(expected.src[0]) <= slack(0)
        && (skip * found.src[1]).abs_diff(expected.src[1]) <= slack(1)
        && found.planes.iter().zip(&expected.planes).all(same_plane)
}

fn layer(id: u64, format: &str, (width, height): (u32, u32), dst: Rect<OutputSpace>) -> Layer {
    let mut layer = Layer::new(id, format.parse().unwrap(), Extent::new(width, height));
    layer.dst = dst;
    layer.activity = Activity::new(60.0, 1.0, 0.0);
    layer
}

fn random_layer(rng: &mut Rng, id: u64, screen: Extent) -> Layer {
    let format = rng.choice(LAYOUTS).unwrap().0;
    if rng.u8(..6) == 0 {
        return layer(id, format, (screen.width, screen.height), screen.into());
    }
    let size = (rng.u32(4..900) * 2, rng.u32(4..450) * 2);
    let mut layer = layer(id, format, size, screen.into());
    let (x, y) = if rng.u8(..4) == 0 { (rng.u32(..size.0 / 2), rng.u32(..size.1 / 2)) } else { (0, 0) };
    layer.src = Rect::new(x as i32, y as i32, size.0 - x, size.1 - y).into();
    let scale = rng.choice([1.0, 1.0, 1.0, 1.0, 0.02, 0.2, 0.5, 0.75, 1.5, 3.0]).unwrap();
    let [width, height] = [size.0 - x, size.1 - y].map(|side| (f64::from(side) * scale).ceil() as u32);
    let mut place = |side: u32, screen: u32| rng.i32(-(side as i32) / 2..screen as i32 - side as i32 / 2 + 1);
    layer.dst = Rect::new(place(width, screen.width), place(height, screen.height), width, height);
    layer.color_encoding = rng.choice(["bt601-limited", "bt709-limited", "bt709-full"]).unwrap().parse().unwrap();
    if rng.u8(..8) == 0 {
        layer.transform = rng.choice([Transform::Rotate180, Transform::Mirror, Transform::MirrorRotate180]).unwrap();
    }
    layer
}

#[test]
#[ignore = "needs a board"]
fn random_scenes_reach_the_registers() {
    let _kernel = SilentKernel::new();
    let device = first_display_alone();
    let scenes = std::env::var("BOARD_SCENES").map_or(25, |count| count.parse().unwrap());
    let mut on_planes = 0;
    for mode in modes(&device) {
        let rig = Rig::new(&device, mode);
        assert!(rig.planes.iter().all(|plane| plane.probed), "{:#?}", rig.planes);
        let mut planner = rig.planner();
        for seed in 0..scenes {
            println!("{}, seed {seed}", mode.parameters());
            let mut rng = Rng::with_seed(seed);
            let layers: Vec<Layer> = (0..rng.u64(1..=MOST_LAYERS as u64))
                .map(|id| random_layer(&mut rng, 8 * seed + id, mode.extent()))
                .collect();
            on_planes += rig.show(&mut planner, &layers).stack.iter().filter(|slot| slot.index.is_some()).count();
        }
    }
    // The i.MX 8M Plus has one plane, which takes nothing but what covers the screen.
    assert!(on_planes as u64 >= scenes / 2 || board() == "imx8mp", "only {on_planes} layers had planes");
}

#[test]
#[ignore = "needs a board"]
fn what_drivers_accept_and_show_wrongly_is_shown_rightly() {
    let _kernel = SilentKernel::new();
    let device = first_display_alone();
    let (rig, board) = (Rig::new(&device, modes(&device)[0]), board());
    let screen = Rect::new(0, 0, 1920, 1080);
    let planes_of = |layers: &[Layer]| -> Vec<bool> {
        rig.show(&mut rig.planner(), layers).placements.iter().map(|placement| placement.plane().is_some()).collect()
    };

    let over_the_corner = layer(1, "XRGB8888", (640, 360), Rect::new(-100, -50, 640, 360));
    assert_eq!(planes_of(&[layer(0, "XRGB8888", (1920, 1080), screen), over_the_corner]), [board != "imx8mp"; 2]);

    let standard = layer(0, "NV12", (640, 480), Rect::new(0, 0, 640, 480));
    let high = layer(0, "NV12", (1280, 720), Rect::new(640, 0, 1280, 720));
    assert_eq!(planes_of(&[standard]), [board != "imx8mp" && !board.starts_with("rk")]);
    assert_eq!(planes_of(&[high]), [board != "imx8mp"]);

    let icon = layer(0, "XRGB8888", (1920, 1080), Rect::new(100, 100, 48, 27));
    assert!(planes_of(&[icon]) == [false] || !board.starts_with("rpi"));

    for format in ["XRGB8888", "RGB565", "XBGR8888"] {
        assert_eq!(planes_of(&[layer(0, format, (1920, 1080), screen)]), [board != "imx8mp" || format == "XRGB8888"]);
    }
}

#[test]
#[ignore = "needs a board"]
fn a_flip_to_another_format_or_pitch_reaches_the_registers() {
    let _kernel = SilentKernel::new();
    let device = first_display_alone();
    let mode = modes(&device)[0];
    let primary = (0..).zip(device.planes()).find(|(index, plane)| {
        plane.features.kind == PlaneKind::Primary && device.is_plane_available(*index, mode.display())
    });
    let primary = primary.unwrap().0;
    let rig = Rig { device: device.clone(), mode, planes: Vec::new(), memory: Vec::new() };
    let features = &device.planes()[primary as usize].features;
    for (format, width) in [(Format::XRGB8888, 1920), (Format::XRGB8888, 2048), (Format::RGB565, 1920)] {
        if features.formats.contains(&(format, Modifier::LINEAR)) {
            let image = device.allocate(Extent::new(width, 1080), format).unwrap();
            let stride = image.buffer().planes().next().unwrap().1.stride;
            let mut info = SurfaceCreateInfo::new(mode, primary);
            info.image_extent = image.buffer().extent();
            let mut update = PlaneUpdate::new(device.create_surface(info).unwrap(), image);
            update.src = mode.extent().into();
            update.dst = mode.extent().into();
            rig.flip(Present::new(mode, [update]));
            let window = windows().remove(0);
            assert_eq!((window.format, window.planes[0].1), (format.to_string(), stride));
        }
    }
}

#[test]
#[ignore = "needs a board"]
fn the_search_never_gives_planes_up() {
    let _kernel = SilentKernel::new();
    let device = first_display_alone();
    let rig = Rig::new(&device, modes(&device)[0]);
    let stripe = |id: u64| layer(id, "NV12", (1920, 8), Rect::new(0, 20 * id as i32, 1920, 8));
    let mut stripes: Vec<Layer> = (0..MOST_LAYERS as u64).map(stripe).collect();
    stripes.iter_mut().for_each(|stripe| stripe.color_encoding = "bt709-limited".parse().unwrap());
    let mut counts = Vec::new();
    rig.settle(
        &mut rig.planner(),
        &stripes,
        |layer| rig.layouts(layer),
        |plan| {
            rig.assert_registers(plan);
            counts.push(plan.stack.iter().filter(|slot| slot.index.is_some()).count());
        },
    );
    assert!(counts.is_sorted() && (counts.last() > Some(&0) || board() == "imx8mp"), "{counts:?}");
}
