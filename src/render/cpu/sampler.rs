//! Finds the texels under a row of the screen.
//!
//! A layer is never turned by less than a quarter turn. So a row of the screen lies along a *line* of the buffer, which
//! is a row or a column, and the same offsets within a line serve every row of the screen.

use glam::{DAffine2, DVec2};
use smallvec::SmallVec;

use super::pixel::{Field, Fields};
use crate::display::{Channel, Errno, Error, Format, MappedPlane, OutputSpace, Rect};
use crate::plan::Layer;
use crate::render::geometry::to_screen;
use crate::render::source::Source;
use crate::render::vulkan::known_formats;

/// Positions are rounded to this fraction of a texel, so that floating-point error never blurs an unscaled layer.
const SUBTEXELS: f64 = 4096.0;

/// A layer whose buffer is mapped for reading.
pub(super) struct Picture<'a> {
    pub layer: &'a Layer,
    source: &'a Source,
    planes: SmallVec<[MappedPlane<'a>; 3]>,
    to_buffer: DAffine2,
}

/// Marks a source as display-only if the CPU cannot read it. Fails if there is no memory to map it.
pub(super) fn check_source(source: &Source) -> Result<(), Error> {
    if source.is_mappable() && known_formats().any(|format| format == source.buffer.format()) {
        return Ok(());
    }
    if let Err(error @ Error::System(_, Errno::ENOMEM)) = source.buffer.map(0) {
        return Err(error);
    }
    source.mark_display_only();
    Ok(())
}

impl<'a> Picture<'a> {
    /// If it cannot be mapped, the source gets the error.
    pub fn map(layer: &'a Layer, source: &'a Source) -> Option<Self> {
        let planes = (0..source.buffer.planes().len()).map(|plane| source.buffer.map(plane));
        let planes = planes.collect::<Result<_, _>>().inspect_err(|error| source.set_read_error(error)).ok()?;
        Some(Self { layer, source, planes, to_buffer: to_screen(layer).inverse() })
    }

    pub fn format(&self) -> Format {
        self.source.buffer.format()
    }

    /// Reads whole RGB pixels, for drawing `area`.
    pub fn pixels(&self, area: Rect<OutputSpace>) -> Sampler<'_> {
        let size = self.format().bytes_per_sample().first().map_or(4, |&size| size as usize);
        self.sampler(&self.planes[0], 0, (size, size), (1, 1), area)
    }

    /// Reads the words that hold these channels of YUV, of which `span` pixels share one sample, and tells where in
    /// a word each is. `None` unless they lie within four bytes.
    pub fn components(
        &self,
        channels: &[Channel],
        span: (u32, u32),
        area: Rect<OutputSpace>,
    ) -> Option<(Sampler<'_>, Fields)> {
        let first = channels.iter().min_by_key(|channel| channel.position(0))?;
        // A sample fills the most significant bits of an 8-bit or 16-bit component.
        let byte = |channel: &Channel| channel.position(0) / 8;
        let bits = first.bits.next_multiple_of(8);
        let size = channels.iter().map(|channel| byte(channel) - byte(first)).max()? + bits as usize / 8;
        if size > 4 || channels.iter().any(|channel| channel.plane != first.plane) {
            return None;
        }
        let pitch = (first.position(1) - first.position(0)) / 8;
        let fields = channels.iter().map(|channel| Field::new(8 * (byte(channel) - byte(first)), bits));
        Some((self.sampler(&self.planes[first.plane], byte(first), (size, pitch), span, area), fields.collect()))
    }

    fn sampler<'b>(
        &self,
        plane: &'b MappedPlane<'_>,
        first_byte: usize,
        (size, pitch): (usize, usize),
        span: (u32, u32),
        area: Rect<OutputSpace>,
    ) -> Sampler<'b> {
        let span = DVec2::new(span.0.into(), span.1.into());
        // As in H.264 and HEVC, a chroma sample lies on the left column of its pixels, and midway between their rows.
        let siting = DVec2::new(0.5 * (span.x - 1.0), 0.0);
        let corner = DVec2::new(area.x.into(), area.y.into()) + 0.5;
        let start = (self.to_buffer.transform_point2(corner) + siting) / span - 0.5;
        let step = (self.to_buffer.x_axis + self.to_buffer.y_axis) / span;
        let crop = self.layer.src;
        let first = (DVec2::new(crop.x, crop.y) / span).floor();
        let last = (DVec2::new(crop.x + crop.width, crop.y + crop.height) / span).ceil() - 1.0;
        let axis = |at: usize, pitch: usize| Axis {
            start: start[at],
            step: step[at],
            first: first[at],
            last: last[at],
            pitch,
        };
        let [x, y] = [axis(0, pitch), axis(1, plane.stride())];
        let [along, across] = if self.layer.transform.swaps_axes() { [y, x] } else { [x, y] };
        Sampler { bytes: plane.bytes().get(first_byte..).unwrap_or_default(), size, along, across }
    }
}

impl Drop for Picture<'_> {
    fn drop(&mut self) {
        if let Some(error) = self.planes.iter().find_map(|plane| plane.check().err()) {
            self.source.set_read_error(&error);
        }
    }
}

/// The texels of one memory plane, as seen from an area of the screen.
pub(super) struct Sampler<'a> {
    pub bytes: &'a [u8],
    /// The bytes in a texel: at most 4.
    pub size: usize,
    /// From a column of the area to texels within a line.
    pub along: Axis,
    /// From a row of the area to lines.
    pub across: Axis,
}

#[derive(Clone, Copy)]
pub(super) struct Axis {
    /// The position of the area's first pixel, in texels, and how far each further pixel moves it.
    start: f64,
    step: f64,
    /// The texels at the edges of the source rectangle. Filtering must not reach past them.
    first: f64,
    last: f64,
    /// The bytes from one texel to the next.
    pitch: usize,
}

/// The byte offsets of the two texels between which a pixel lies, and the share of the second.
#[derive(Clone, Copy)]
pub(super) struct Taps {
    pub offsets: [usize; 2],
    pub weight: f32,
}

impl Axis {
    #[inline(always)]
    pub fn taps(&self, pixel: usize) -> Taps {
        let position = (self.start + self.step * pixel as f64).min(self.last).max(self.first);
        let subtexels = (position * SUBTEXELS + 0.5) as u32;
        let fraction = subtexels % SUBTEXELS as u32;
        let near = (subtexels / SUBTEXELS as u32) as usize * self.pitch;
        let far = if fraction == 0 { near } else { near + self.pitch };
        Taps { offsets: [near, far], weight: fraction as f32 / SUBTEXELS as f32 }
    }
}
