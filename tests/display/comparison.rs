//! A real driver and its profile side by side, given the same seeded commits.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use fastrand::Rng;
use overplane::display::simulated::{Profile, VirtualController};
use overplane::display::*;

pub struct Comparison {
    real: Side,
    model: Side,
}

struct Side {
    device: Device,
    heads: Vec<Head>,
    /// A dma-buf of the real card. Every image is a view of it, so that layouts that it cannot allocate are tried too.
    memory: Arc<OwnedFd>,
}

/// A display, and the planes that it can use. A profile leaves out the CRTCs that drive no display.
struct Head {
    mode: Mode,
    planes: Vec<(u32, PlaneProperties)>,
    can_reorder: bool,
}

/// One plane of a commit, in terms that hold for either device.
#[derive(Debug)]
struct Layer {
    /// Its place in [`Head::planes`].
    plane: usize,
    format: Format,
    modifier: Modifier,
    extent: Extent,
    row_alignment: u32,
    src: Rect<BufferSpace>,
    dst: Rect<OutputSpace>,
    transform: Transform,
    alpha_mode: AlphaMode,
    alpha: f32,
    color_encoding: ColorEncoding,
}

/// What became of a test commit. It leaves out the error's message, which names the device and plane indices, and so
/// differs between the sides.
#[derive(Debug, PartialEq)]
enum Verdict {
    Accepted,
    Refused(Errno),
    NoFramebuffer(Errno),
    NotAdvertised(std::mem::Discriminant<Error>),
}

impl Comparison {
    /// `connectors` of the profile are plugged in, besides those that it starts with.
    pub fn new(card: &str, profile: &str, connectors: &[&str]) -> Self {
        let real = Device::open(card).unwrap();
        let (model, controller) = VirtualController::open(&Profile::load(profile).unwrap(), Clock::manual()).unwrap();
        for connector in connectors {
            controller.set_connected(connector, true).unwrap();
        }
        model.dispatch().unwrap();
        let Extent { width, height } = real.info().max_image_extent;
        let image = real.allocate(Extent::new(width.min(4096), height.min(2048)), Format::XRGB8888).unwrap();
        let memory = Arc::new(image.buffer().planes().next().unwrap().0.try_clone_to_owned().unwrap());
        let size = real.modes(real.displays()[0].display).unwrap()[0].extent();
        Self { real: Side::new(real, size, memory.clone()), model: Side::new(model, size, memory) }
    }

    pub fn assert_same_planes(&self) {
        let limits = |side: &Side| {
            let info = side.device.info();
            (info.min_image_extent, info.max_image_extent, info.is_coherent, side.heads.len())
        };
        assert_eq!(limits(&self.model), limits(&self.real));
        for (model, real) in self.model.heads.iter().zip(&self.real.heads) {
            for ((_, modelled), (index, plane)) in model.planes.iter().zip(&real.planes) {
                assert_eq!(modelled.features, plane.features, "plane {index}");
            }
            assert_eq!((model.stacking(), model.can_reorder), (real.stacking(), real.can_reorder));
        }
    }

    /// Probes one of each run of like planes.
    pub fn assert_same_capabilities(&self) {
        let model = &self.model.heads[0];
        let real = &self.real.heads[0];
        let mut pairs: Vec<_> = model.planes.iter().zip(&real.planes).collect();
        pairs.dedup_by_key(|(_, (_, plane))| (plane.features.kind, plane.features.formats.clone()));
        for (&(model_index, _), &(index, _)) in pairs {
            let mut modelled = self.model.device.plane_capabilities(model.mode, model_index).unwrap();
            modelled.plane_index = index;
            assert_eq!(modelled, self.real.device.plane_capabilities(real.mode, index).unwrap());
            assert!(modelled.probed, "plane {index}");
        }
    }

    /// Returns how many of the commits the driver accepted, and how many it refused.
    ///
    /// Most are tests. Some go on screen, since what a driver accepts can depend on what it shows.
    pub fn assert_same_verdicts(&self, commits: u64) -> (u64, u64) {
        let mut accepted = 0;
        let mut refused = 0;
        let mut differences = Vec::new();
        let mut is_due = false;
        for seed in 0..commits {
            let rng = &mut Rng::with_seed(seed);
            let head = rng.usize(..self.real.heads.len());
            let layers = self.real.heads[head].random_layers(rng, self.real.device.info());
            let [real, model] = [&self.real, &self.model].map(|side| side.present(head, &layers));
            let verdict = self.real.test(&real);
            let modelled = self.model.test(&model);
            accepted += u64::from(verdict == Verdict::Accepted);
            refused += u64::from(matches!(verdict, Verdict::Refused(_)));
            is_due |= seed % 100 == 0;
            // Of several faults, the kernel names that of the first plane and a profile that of the first rule.
            let both_refuse = matches!((&verdict, &modelled), (Verdict::Refused(_), Verdict::Refused(_)));
            if modelled != verdict && !(both_refuse && layers.len() > 1) {
                differences.push(format!("seed {seed}: {verdict:?}, but the profile says {modelled:?}: {layers:?}"));
            } else if is_due && verdict == Verdict::Accepted {
                self.real.show(real.unwrap());
                self.model.show(model.unwrap());
                is_due = false;
            }
        }
        let count = differences.len();
        differences.sort_by_key(String::len);
        assert!(count == 0, "{count} verdicts differ. The shortest:\n{}", differences[..count.min(12)].join("\n"));
        (accepted, refused)
    }
}

impl Side {
    fn new(device: Device, size: Extent, memory: Arc<OwnedFd>) -> Self {
        for display in device.displays() {
            // The console's plane would hold some of the chip's memory.
            device.set_power(display.display, PowerState::Off).unwrap();
            device.set_power(display.display, PowerState::On).unwrap();
        }
        let heads =
            device.displays().into_iter().map(|DisplayProperties { display, plane_reorder_possible, .. }| {
                let reaches = |(index, _): &(u32, _)| device.supported_displays(*index).unwrap().contains(&display);
                Head {
                    mode: device.create_mode(display, format!("{size}@60").parse().unwrap()).unwrap(),
                    planes: (0..).zip(device.planes()).filter(reaches).collect(),
                    can_reorder: plane_reorder_possible,
                }
            });
        Self { heads: heads.collect(), device, memory }
    }

    fn present(&self, head: usize, layers: &[Layer]) -> Result<Present> {
        let head = &self.heads[head];
        let updates = (0..).zip(layers).map(|(height, layer)| {
            let mut info = SurfaceCreateInfo::new(head.mode, head.planes[layer.plane].0);
            info.plane_stack_index = head.can_reorder.then_some(height);
            info.image_extent = layer.extent;
            info.transform = layer.transform;
            info.alpha_mode = layer.alpha_mode;
            info.global_alpha = layer.alpha;
            info.per_pixel_scale = layer.alpha;
            let image = self.device.import(&layer.buffer(&self.memory)?)?;
            let mut update = PlaneUpdate::new(self.device.create_surface(info)?, image);
            update.src = layer.src;
            update.dst = layer.dst;
            update.color_encoding = layer.color_encoding;
            Ok(update)
        });
        let mut present = Present::new(head.mode, updates.collect::<Result<Vec<_>>>()?);
        present.exclusive = true;
        Ok(present)
    }

    fn test(&self, present: &Result<Present>) -> Verdict {
        match present.as_ref().map_err(Error::clone).and_then(|present| self.device.test(present)) {
            Ok(()) => Verdict::Accepted,
            Err(Error::Refused(errno)) => Verdict::Refused(errno),
            Err(Error::System(_, errno)) => Verdict::NoFramebuffer(errno),
            Err(error) => Verdict::NotAdvertised(std::mem::discriminant(&error)),
        }
    }

    fn show(&self, present: Present) {
        // After `resume` the next commit is a blocking modeset. After a page flip, the kernel would hold the old state
        // and its memory for a while beyond the event, which the profile does not model.
        self.device.resume().unwrap();
        self.device.present(present).unwrap();
        let events = self.device.wait(crate::rig::TIMEOUT).unwrap();
        assert!(matches!(events[..], [Event::Presented { .. }]), "{events:?}");
    }
}

impl Head {
    /// The places of its planes, from the bottom of the stack.
    fn stacking(&self) -> Vec<usize> {
        let mut places: Vec<usize> = (0..self.planes.len()).collect();
        places.sort_by_key(|&place| self.planes[place].1.current_stack_index);
        places
    }

    /// Bottom first. The more layers there are, the plainer each is, so that limits on their sum are reached too.
    fn random_layers(&self, rng: &mut Rng, device: &DeviceInfo) -> Vec<Layer> {
        let mut places = self.stacking();
        rng.shuffle(&mut places);
        let most = if rng.u8(..5) == 0 { places.len() } else { places.len().min(2) };
        places.truncate(rng.usize(1..=most));
        places.sort_by_key(|&place| *self.planes[place].1.features.zpos.start());
        let rarity = 2 * places.len() as u32;
        let layer = |plane: usize| {
            Layer::random(rng, rarity, plane, &self.planes[plane].1.features, self.mode.extent(), device)
        };
        places.into_iter().map(layer).collect()
    }
}

impl Layer {
    /// Each unusual choice is made once in `rarity` times, or less often.
    fn random(
        rng: &mut Rng,
        rarity: u32,
        plane: usize,
        features: &PlaneFeatures,
        screen: Extent,
        device: &DeviceInfo,
    ) -> Self {
        let may_be_tiled = rng.u32(..rarity) == 0;
        let may_be_yuv = rng.bool();
        let is_wanted = |&(format, modifier): &(Format, Modifier)| {
            (may_be_tiled || modifier == Modifier::LINEAR) && may_be_yuv == format.subsampling().is_some()
        };
        let wanted: Vec<_> = features.formats.iter().copied().filter(is_wanted).collect();
        let (format, modifier) = *rng.choice(if wanted.is_empty() { &features.formats } else { &wanted }).unwrap();
        let alpha_modes = features.supported_alpha().into_iter().filter(|&mode| features.shows(format, modifier, mode));
        let transform =
            if rng.u32(..rarity) == 0 { *rng.choice(&features.transforms).unwrap() } else { Transform::Identity };

        let is_fullscreen = features.kind == PlaneKind::Primary && rng.bool();
        let step = if rng.u32(..rarity) == 0 { 1 } else { 4 };
        let (width, height) =
            (random_side(rng, 4400).next_multiple_of(step), random_side(rng, 1200).next_multiple_of(step));
        let (min, max) = (device.min_image_extent, device.max_image_extent);
        let size = if is_fullscreen { screen } else { Extent::new(width.min(max.width - 40), height) };
        let [x, y] = [(); 2].map(|()| if rng.bool() { 0 } else { rng.u32(..8) * step });
        let extent = Extent::new((x + size.width).max(min.width), (y + size.height).max(min.height));

        let size_on_screen = transform.apply(size);
        let is_scaled = rng.u32(..rarity.min(4)) == 0;
        let [(left, width), (top, height)] =
            [(size_on_screen.width, screen.width), (size_on_screen.height, screen.height)].map(|(side, screen)| {
                let side = if is_scaled { random_scaled(rng, side) } else { side };
                let start = match rng.u32(..8 * rarity) {
                    0 => rng.i32(-(side as i32) - 2..screen as i32 + 2),
                    1 => rng.i32(-1..6) - side as i32,
                    2 => screen as i32 - rng.i32(-1..6),
                    _ if is_fullscreen => 0,
                    _ => rng.i32(0..=screen.saturating_sub(side) as i32),
                };
                match rng.u32(..150 * rarity) {
                    0 => (i32::MAX - rng.i32(0..100), side),
                    1 => (i32::MIN + rng.i32(0..100), side),
                    2 => (start, rng.u32(1 << 30..)),
                    _ => (start, side),
                }
            });
        Self {
            plane,
            format,
            modifier,
            extent,
            row_alignment: if rng.u32(..2 * rarity) == 0 { 1 << rng.u32(..6) } else { 256 },
            src: Rect::new(x as i32, y as i32, size.width, size.height),
            dst: Rect::new(left, top, width, height),
            transform,
            alpha_mode: rng.choice(alpha_modes.collect::<Vec<_>>()).unwrap_or_default(),
            alpha: if features.global_alpha && rng.bool() { 0.5 } else { 1.0 },
            color_encoding: rng.choice(&features.color_encodings).copied().unwrap_or_default(),
        }
    }

    /// The memory planes overlap, which no driver minds.
    fn buffer(&self, memory: &Arc<OwnedFd>) -> Result<Buffer> {
        // A buffer in SAND adds the height of its columns to the modifier that planes list.
        let modifier = format!("{}_{}", self.modifier, 2 * self.extent.height).parse().unwrap_or(self.modifier);
        let layouts = (0..self.format.plane_count()).map(|index| {
            let row = self.format.row_bytes(index, self.extent.width) as u32;
            (memory.clone(), PlaneLayout { offset: 0, stride: row.next_multiple_of(self.row_alignment) })
        });
        Buffer::new(self.extent, self.format, modifier, layouts)
    }
}

/// Tiny, small and large ones are about as likely.
fn random_side(rng: &mut Rng, most: u32) -> u32 {
    let limit = [8, 200, 200, most / 3, most / 2, most][rng.usize(..6)];
    rng.u32(1..=limit)
}

/// A scaled length, often within a pixel of a ratio at which some driver has a limit.
fn random_scaled(rng: &mut Rng, side: u32) -> u32 {
    let ratio = [1.0, 1.0, 1.0 + rng.f32(), 1.0 + rng.f32(), 1.5, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0][rng.usize(..11)];
    let scaled = if rng.bool() { side as f32 * ratio } else { side as f32 / ratio };
    (scaled as u32).saturating_add_signed(rng.i32(-1..=1)).max(1)
}
