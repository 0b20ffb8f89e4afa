//! Memory that stands for a rectangle of the screen: the target itself, or a tile.

use super::pixel::Field;
use super::stream;
use crate::display::{Format, OutputSpace, Rect};

pub(super) struct Canvas<'a> {
    bytes: &'a mut [u8],
    stride: usize,
    pub bounds: Rect<OutputSpace>,
    pub fields: [Field; 4],
    /// 2 or 4.
    pub pixel_bytes: usize,
    /// Its alpha channel is shown, so it must not get the undefined `X` bits of a source.
    pub needs_alpha: bool,
    pub is_tinted: bool,
    /// It is read again, so what is drawn in it should stay in the cache.
    pub is_tile: bool,
}

impl<'a> Canvas<'a> {
    pub fn new(bytes: &'a mut [u8], stride: usize, bounds: Rect<OutputSpace>, format: Format) -> Self {
        let pixel_bytes = if format.bytes_per_sample() == [4] { 4 } else { 2 };
        Self {
            bytes,
            stride,
            bounds,
            fields: Field::of_rgb(format),
            pixel_bytes,
            needs_alpha: false,
            is_tinted: false,
            is_tile: false,
        }
    }

    /// A canvas like this one, for `bounds` alone, in `memory`. Its contents are undefined.
    pub fn stand_in<'b>(&self, memory: &'b mut Vec<u8>, bounds: Rect<OutputSpace>) -> Canvas<'b> {
        let stride = (bounds.width as usize * self.pixel_bytes).next_multiple_of(64);
        memory.resize(memory.len().max(stride * bounds.height as usize), 0);
        let &Self { fields, pixel_bytes, needs_alpha, is_tinted, .. } = self;
        Canvas { bytes: memory, stride, bounds, fields, pixel_bytes, needs_alpha, is_tinted, is_tile: true }
    }

    /// The pixels of `area`, which must lie in the canvas, that are in the screen's row `y`.
    #[inline(always)]
    pub fn row(&mut self, area: Rect<OutputSpace>, y: i32) -> &mut [u8] {
        let start = (y - self.bounds.y) as usize * self.stride + (area.x - self.bounds.x) as usize * self.pixel_bytes;
        &mut self.bytes[start..][..area.width as usize * self.pixel_bytes]
    }

    /// The rows of `area`, which must lie in the canvas.
    pub fn rows(&mut self, area: Rect<OutputSpace>) -> impl Iterator<Item = &mut [u8]> {
        let start = (area.x - self.bounds.x) as usize * self.pixel_bytes;
        let columns = start..start + area.width as usize * self.pixel_bytes;
        let rows = self.bytes.chunks_mut(self.stride).skip((area.y - self.bounds.y) as usize);
        rows.take(area.height as usize).map(move |row| &mut row[columns.clone()])
    }

    pub fn fill(&mut self, area: Rect<OutputSpace>, color: [f32; 4]) {
        let channel = |(field, value): (&Field, f32)| ((value * field.max as f32).round() as u32) << field.shift;
        let pixel: u32 = self.fields.iter().zip(color).map(channel).sum();
        for y in area.y..area.bottom() {
            match self.pixel_bytes {
                4 => self.row(area, y).as_chunks_mut().0.fill(pixel.to_le_bytes()),
                _ => self.row(area, y).as_chunks_mut().0.fill((pixel as u16).to_le_bytes()),
            }
        }
    }

    pub fn copy_from(&mut self, tile: &mut Canvas<'_>) {
        let area = tile.bounds;
        stream::copy_rows(tile.rows(area).map(|row| &*row), self.rows(area));
    }
}
