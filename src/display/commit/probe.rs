//! Finds by test commits what KMS does not advertise: a plane's ranges, and whether a custom mode works.
//!
//! Each test commit holds the plane under test and, unless that is the primary, a full-screen primary plane. Sizes and
//! scales are bisected one axis at a time, so that a limit on one axis is not taken for that of the other.

use super::controller::Controller;
use crate::display::backend::PRIMARY_FORMATS;
use crate::display::error::{Errno, Error, Result, Vuid};
use crate::display::image::Image;
use crate::display::mode::{Mode, ModeParameters, Timings};
use crate::display::pixels::{Buffer, BufferSpace, Extent, Format, Modifier, Offset, OutputSpace, Rect, Usage};
use crate::display::plane::{AlphaMode, PlaneCapabilities, PlaneFeatures, PlaneKind};
use crate::display::present::{PlaneUpdate, Present, PresentId};
use crate::display::properties::Display;
use crate::display::surface::{Surface, SurfaceCreateInfo};

/// The width and height of a test rectangle that every plane with a free position accepts.
const TILE: u32 = 64;

impl Controller {
    /// A mode with CVT timings for `parameters`, if the driver accepts it in a test commit.
    pub fn test_custom_mode(&mut self, display: Display, parameters: ModeParameters) -> Result<Mode> {
        let connector = &self.connected(display)?.connector;
        let name = connector.name.clone();
        let failed = |cause: String| Error::InitializationFailed(format!("{name} cannot take {parameters}: {cause}"));
        let mut timings = Timings::cvt(parameters, connector.blanking)
            .filter(|timings| (1000..1000 << 31).contains(&timings.pixels_per_second))
            .ok_or_else(|| failed("there are no CVT timings for it".to_owned()))?;
        timings.pixels_per_second = (timings.pixels_per_second + 500) / 1000 * 1000;
        let mode = Mode { display, timings };
        self.primary_update(mode).map(|_| mode).map_err(|error| failed(error.to_string()))
    }

    pub fn plane_capabilities(&mut self, mode: Mode, index: u32) -> Result<PlaneCapabilities> {
        self.check_can_use(index, self.connected(mode.display)?)?;
        if let Some(cached) = self.capabilities.get(&(mode, index)) {
            return Ok(cached.clone());
        }
        let features = self.plane(index, Vuid::QueriedPlaneIndex)?.features.clone();
        let origin = Offset::default();
        let size = self.natural_extent(mode, features.kind);
        let mut capabilities = PlaneCapabilities {
            plane_index: index,
            supported_alpha: features.supported_alpha(),
            min_src_position: origin,
            max_src_position: origin,
            min_src_extent: size,
            max_src_extent: size,
            min_dst_position: origin,
            max_dst_position: origin,
            min_dst_extent: size,
            max_dst_extent: size,
            max_upscale: (1.0, 1.0),
            max_downscale: (1.0, 1.0),
            required: features.kind == PlaneKind::Primary,
            probed: false,
            probe_error: None,
            has_fixed_layout: self.hardware.quirks.has_fixed_layout,
            features,
        };
        match Probe::start(self, mode, &mut capabilities) {
            Ok(probe) => {
                probe.run(&mut capabilities);
                self.capabilities.insert((mode, index), capabilities.clone());
            }
            // The failure is not cached: next time we may be DRM master, or the plane may be free.
            Err(error) => capabilities.probe_error = Some(error),
        }
        Ok(capabilities)
    }

    fn natural_extent(&self, mode: Mode, kind: PlaneKind) -> Extent {
        if kind == PlaneKind::Cursor { self.hardware.cursor } else { mode.extent() }
    }

    /// A full-screen image that the driver accepts on the display's primary plane.
    fn primary_update(&mut self, mode: Mode) -> Result<PlaneUpdate> {
        let head = self.connected(mode.display)?;
        let is_free = |index: u32| self.other_user_of(index, head).is_none();
        let primary = self.planes_of(head).find(|(i, plane)| plane.features.kind == PlaneKind::Primary && is_free(*i));
        let none = || Error::Unsupported(format!("no primary plane is free for {}", head.connector.name));
        self.fullscreen_update(mode, primary.ok_or_else(none)?.0)
    }

    /// A full-screen image on a primary plane, in the best format that the driver accepts. Some drivers list formats
    /// that they then refuse.
    fn fullscreen_update(&mut self, mode: Mode, index: u32) -> Result<PlaneUpdate> {
        let features = &self.plane(index, Vuid::QueriedPlaneIndex)?.features;
        let plainest = plainest_format(features)?;
        let mut others = PRIMARY_FORMATS.map(|format| (format, Modifier::LINEAR)).to_vec();
        others.retain(|&(format, modifier)| format != plainest.0 && features.lists(format, modifier));
        let mut attempt = |format: (Format, Modifier)| {
            let update = self.blank_update(mode, index, mode.extent(), format)?;
            self.test_updates(mode, vec![update.clone()]).map(|()| update)
        };
        attempt(plainest).or_else(|error| match error {
            Error::Refused(Errno::EINVAL) | Error::System(_, Errno::EINVAL) => {
                others.into_iter().find_map(|other| attempt(other).ok()).ok_or(error)
            }
            _ => Err(error),
        })
    }

    /// An update that puts a newly allocated image on a plane.
    fn blank_update(
        &mut self,
        mode: Mode,
        index: u32,
        extent: Extent,
        (format, modifier): (Format, Modifier),
    ) -> Result<PlaneUpdate> {
        let features = &self.plane(index, Vuid::QueriedPlaneIndex)?.features;
        let formatless = || Error::FormatNotSupported(format!("plane {index} cannot show {format}"));
        let mut info = SurfaceCreateInfo { image_extent: extent, ..SurfaceCreateInfo::new(mode, index) };
        let shows = |&mode: &AlphaMode| features.shows(format, modifier, mode);
        info.alpha_mode = AlphaMode::ALL.into_iter().find(shows).ok_or_else(formatless)?;
        // Stacking each plane at the top of its `zpos` range always gives an order that the planes support.
        let surface = Surface { info, stack_index: *features.zpos.end() };
        let color_encoding = features.color_encodings.first().copied().unwrap_or_default();
        let image = match modifier {
            Modifier::LINEAR => self.allocate_uncleared(extent, format, &[modifier], Usage::Cpu)?,
            _ => self.fake_tiled_image(extent, format, modifier)?,
        };
        Ok(PlaneUpdate { color_encoding, ..PlaneUpdate::new(surface, image) })
    }

    /// An image with a modifier that only a GPU could allocate. A test commit reads no pixels, so this relabels a
    /// linear buffer, padded for whole tiles and compression headers.
    fn fake_tiled_image(&mut self, extent: Extent, format: Format, modifier: Modifier) -> Result<Image> {
        let padded = Extent::new(extent.width.next_multiple_of(TILE), extent.height + extent.height / 8 + 2 * TILE);
        let memory = self.backend.allocate(padded, format, &[Modifier::LINEAR], Usage::Cpu)?;
        let planes = memory.planes().map(|(fd, layout)| Ok((fd.try_clone_to_owned()?.into(), layout)));
        let planes = planes.collect::<std::io::Result<Vec<_>>>().map_err(Error::system("share a buffer"))?;
        self.import(Buffer::new(extent, format, modifier, planes)?)
    }

    fn test_updates(&mut self, mode: Mode, updates: Vec<PlaneUpdate>) -> Result<()> {
        let pending =
            self.validate_present(&Present { exclusive: true, ..Present::new(mode, updates) }, PresentId(0))?;
        self.with_pipe(mode.display, |pipe, cx| pipe.test(&pending, cx))
    }
}

/// The test commits for one plane in one mode.
struct Probe<'a> {
    controller: &'a mut Controller,
    mode: Mode,
    /// The update for the primary plane. `None` if that is the plane under test.
    primary: Option<PlaneUpdate>,
    /// The plane under test.
    subject: PlaneUpdate,
}

impl<'a> Probe<'a> {
    /// Fails unless the driver accepts the plane's simplest configuration. Without that baseline, a later refusal could
    /// not be blamed on the limit under test.
    fn start(controller: &'a mut Controller, mode: Mode, plane: &mut PlaneCapabilities) -> Result<Self> {
        if plane.features.kind == PlaneKind::Primary {
            let subject = controller.fullscreen_update(mode, plane.plane_index)?;
            let accepted = subject.image.buffer().format().without_alpha();
            for refused in PRIMARY_FORMATS.into_iter().take_while(|&better| better != accepted) {
                if plane.features.lists(refused, Modifier::LINEAR) {
                    tracing::warn!("the primary plane refuses {refused} at {}, and gets {accepted}", mode.extent());
                }
                plane.features.formats.retain(|(format, _)| format.without_alpha() != refused);
            }
            return Ok(Self { controller, mode, primary: None, subject });
        }
        let primary = Some(controller.primary_update(mode)?);
        let format = plainest_format(&plane.features)?;
        let subject = controller.blank_update(mode, plane.plane_index, plane.max_src_extent, format)?;
        let mut probe = Self { controller, mode, primary, subject };
        let whole = probe.subject.src.extent();
        // Two full-screen planes may exceed the memory bandwidth, so a small one is tried too.
        probe.test(whole.into(), whole.into()).or_else(|_| probe.test(tile(whole).into(), tile(whole).into()))?;
        Ok(probe)
    }

    fn run(mut self, plane: &mut PlaneCapabilities) {
        plane.probed = true;
        plane.required &= self.controller.test_updates(self.mode, Vec::new()).is_err();
        let is_cursor = plane.features.kind == PlaneKind::Cursor;
        let largest = if is_cursor { plane.max_src_extent } else { self.controller.hardware.max_framebuffer };
        if is_cursor {
            self.shrink_buffer();
        }
        let whole = self.subject.src.extent();
        let screen = self.mode.extent();
        let unit = if self.maps(tile(whole), tile(whole)) { tile(whole) } else { whole };

        plane.max_upscale = self.max_scale(unit, screen, |probe, small, large| probe.maps(small, large));
        let (across, down) = self.max_scale(unit, whole, |probe, small, large| probe.maps(large, small));
        let safe = self.controller.hardware.quirks.max_downscale;
        plane.max_downscale = (across.min(safe), down.min(safe));
        let least = self.least(unit, |probe, size| probe.maps(size, size));
        plane.min_src_extent = self.least(least, |probe, size| probe.maps(size, least));
        plane.min_dst_extent = self.least(least, |probe, size| probe.maps(least, size));

        let at = |x: i32, y: i32| Rect::new(x, y, unit.width, unit.height);
        let moves = self.accepts(unit.into(), at(2, 2));
        if moves {
            // How much of a plane must stay on screen: the first of these sizes that the driver accepts.
            let mut least_kept = |corner: &dyn Fn(Extent) -> Offset| {
                let hangs = |kept: &Extent| {
                    kept.width < unit.width && self.accepts(unit.into(), at(corner(*kept).x, corner(*kept).y))
                };
                let nearly_all = Extent::new(unit.width.saturating_sub(2), unit.height.saturating_sub(2));
                [Extent::new(1, 1), plane.min_dst_extent, least, nearly_all].into_iter().find(hangs)
            };
            let before = |size: Extent, kept: Extent| Offset::new(-max_offset(size, kept).x, -max_offset(size, kept).y);
            let top_left = least_kept(&|kept| before(unit, kept));
            let bottom_right = least_kept(&|kept| max_offset(screen, kept));
            let overhangs = bottom_right.is_some();
            plane.max_dst_position = max_offset(screen, bottom_right.unwrap_or(plane.min_dst_extent));
            let doubled = Extent::new(2 * largest.width, 2 * largest.height);
            plane.max_dst_extent = match overhangs {
                true if self.maps(whole, doubled) => doubled,
                _ if overhangs || is_cursor => largest,
                _ => screen,
            };
            plane.min_dst_position = top_left.map_or(Offset::default(), |kept| before(plane.max_dst_extent, kept));
        }
        if moves || plane.max_downscale != (1.0, 1.0) {
            plane.max_src_extent = largest;
        }
        if self.crops(unit) {
            plane.max_src_position = max_offset(largest, plane.min_src_extent);
        }
    }

    /// Cursor planes often refuse a cropped source, so this switches to the smallest buffer that works, down to `TILE`.
    fn shrink_buffer(&mut self) {
        let Extent { mut width, mut height } = self.subject.src.extent();
        while width.min(height) >= 2 * TILE {
            width /= 2;
            height /= 2;
            if !self.switch_to(Extent::new(width, height), Offset::default(), Extent::new(width, height)) {
                break;
            }
        }
    }

    /// Whether the source rectangle may start inside the buffer.
    fn crops(&mut self, unit: Extent) -> bool {
        self.switch_to(Extent::new(unit.width + 2, unit.height + 2), Offset::new(2, 2), unit)
    }

    /// Tests a source rectangle in a new buffer, and uses that buffer for later tests if the driver accepts it.
    fn switch_to(&mut self, buffer: Extent, from: Offset, size: Extent) -> bool {
        let index = self.subject.surface.info.plane_index;
        let old = self.subject.image.buffer();
        let Ok(update) = self.controller.blank_update(self.mode, index, buffer, (old.format(), old.modifier())) else {
            return false;
        };
        let previous = std::mem::replace(&mut self.subject, update);
        let works = self.accepts(Rect::new(from.x, from.y, size.width, size.height), size.into());
        if !works {
            self.subject = previous;
        }
        works
    }

    /// On each axis, the greatest ratio of a larger size, up to `limit`, to `unit` for which `works` holds.
    fn max_scale(&mut self, unit: Extent, limit: Extent, works: fn(&mut Self, Extent, Extent) -> bool) -> (f32, f32) {
        let ratio = |axis: Axis| {
            // In pairs of pixels, as some scalers take only even sizes.
            let from = axis.of(unit).div_ceil(2);
            let to = axis.of(limit) / 2;
            let mut stretched = |pairs: u32| works(self, unit, axis.with(unit, 2 * pairs));
            if to <= from || !stretched(from + 1) {
                return 1.0;
            }
            if stretched(to) {
                f32::INFINITY
            } else {
                2.0 * bisect(from + 1, to, stretched) as f32 / axis.of(unit) as f32
            }
        };
        [Axis::Across, Axis::Down].map(ratio).into()
    }

    /// On each axis, the smallest size, up to that of `start`, for which `works` holds.
    fn least(&mut self, start: Extent, works: impl Fn(&mut Self, Extent) -> bool) -> Extent {
        let [width, height] = [Axis::Across, Axis::Down].map(|axis| {
            let mut shrunk = |side: u32| works(self, axis.with(start, side));
            if axis.of(start) == 1 || shrunk(1) { 1 } else { bisect(axis.of(start), 1, shrunk) }
        });
        Extent::new(width, height)
    }

    /// Whether the driver accepts a source of size `src` scaled to `dst`, both at the origin.
    fn maps(&mut self, src: Extent, dst: Extent) -> bool {
        self.accepts(src.into(), dst.into())
    }

    fn accepts(&mut self, src: Rect<BufferSpace>, dst: Rect<OutputSpace>) -> bool {
        self.test(src, dst).is_ok()
    }

    fn test(&mut self, src: Rect<BufferSpace>, dst: Rect<OutputSpace>) -> Result<()> {
        let updates = self.primary.iter().cloned().chain([PlaneUpdate { src, dst, ..self.subject.clone() }]);
        self.controller.test_updates(self.mode, updates.collect())
    }
}

#[derive(Clone, Copy)]
enum Axis {
    Across,
    Down,
}

impl Axis {
    fn of(self, extent: Extent) -> u32 {
        match self {
            Self::Across => extent.width,
            Self::Down => extent.height,
        }
    }

    fn with(self, extent: Extent, side: u32) -> Extent {
        match self {
            Self::Across => Extent::new(side, extent.height),
            Self::Down => Extent::new(extent.width, side),
        }
    }
}

/// The format that a driver is least likely to refuse: linear, common, opaque and RGB.
fn plainest_format(features: &PlaneFeatures) -> Result<(Format, Modifier)> {
    let plainness = |&(format, modifier): &(Format, Modifier)| {
        let rank = PRIMARY_FORMATS.iter().position(|&plain| plain == format.without_alpha());
        (modifier != Modifier::LINEAR, rank.is_none(), rank, format.has_alpha(), format.subsampling())
    };
    let formatless = || Error::FormatNotSupported("the plane lists no format".to_owned());
    features.formats.iter().copied().min_by_key(plainness).ok_or_else(formatless)
}

/// The value nearest to `bad` for which `works` holds, given that it holds for `good`.
fn bisect(mut good: u32, mut bad: u32, mut works: impl FnMut(u32) -> bool) -> u32 {
    while good.abs_diff(bad) > 1 {
        let middle = good.midpoint(bad);
        if works(middle) {
            good = middle;
        } else {
            bad = middle;
        }
    }
    good
}

fn tile(within: Extent) -> Extent {
    Extent::new(within.width.min(TILE), within.height.min(TILE))
}

/// The greatest offset at which `inner` still lies in `outer`.
fn max_offset(outer: Extent, inner: Extent) -> Offset {
    let room = |outer: u32, inner: u32| outer.saturating_sub(inner).try_into().unwrap_or(i32::MAX);
    Offset::new(room(outer.width, inner.width), room(outer.height, inner.height))
}
