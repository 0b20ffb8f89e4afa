//! The planner's input.

use super::reason::Reason;
use crate::display::{
    AlphaMode, BufferSpace, ColorConversion, ColorEncoding, Extent, Format, Modifier, OutputSpace, Rect, Transform,
};

/// A buffer and how it is to appear on screen.
#[doc(alias("paint_node", "view"))]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Layer {
    /// Identifies the layer from frame to frame.
    pub id: u64,
    /// The buffer's format.
    pub format: Format,
    /// The buffer's memory layout.
    pub modifier: Modifier,
    /// The buffer's size.
    pub extent: Extent,
    /// The part of the buffer that is shown.
    pub src: Crop,
    /// Where it is shown. It may leave the screen.
    pub dst: Rect<OutputSpace>,
    /// How the buffer is rotated or mirrored.
    pub transform: Transform,
    /// What the alpha in its pixels means. [`AlphaMode::Opaque`] and [`AlphaMode::Global`] both ignore it.
    pub pixel_alpha: AlphaMode,
    /// The opacity of the whole layer, from 0 to 1.
    pub alpha: f32,
    /// A part of `dst` in which every pixel is opaque, for a layer that is translucent elsewhere.
    pub opaque_part: Option<Rect<OutputSpace>>,
    /// How YUV is converted.
    pub color_encoding: ColorEncoding,
    /// Set if its colour space is not the display's. Only the renderer or a colour pipeline can then show it.
    pub(crate) color_conversion: Option<ColorConversion>,
    /// It is the cursor, and so may use a cursor plane.
    pub is_cursor: bool,
    /// Every pixel is black.
    pub is_black: bool,
    /// If it is composited, the composition target must have ten bits per channel.
    pub keeps_ten_bits: bool,
    /// The GPU cannot read its buffer, so it has priority for a plane whatever the costs.
    pub is_display_only: bool,
    /// It gets a plane before any other layer, a display-only one included.
    pub(crate) is_first: bool,
    /// How its pixels would reach a plane.
    pub access: Access,
    /// How much it changes.
    pub activity: Activity,
}

/// A source rectangle in buffer pixels. Unlike a plane's, it may have fractions.
#[doc(alias("source_rect", "viewport"))]
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs, reason = "as in Rect")]
pub struct Crop {
    pub x: f64,
    pub y: f64,
    pub width: f64,
    pub height: f64,
}

impl Crop {
    /// The same rectangle, if it lies on whole pixels.
    pub fn whole_pixels(self) -> Option<Rect<BufferSpace>> {
        let rect = Rect::new(self.x as i32, self.y as i32, self.width as u32, self.height as u32);
        (Self::from(rect) == self).then_some(rect)
    }
}

impl From<Rect<BufferSpace>> for Crop {
    fn from(rect: Rect<BufferSpace>) -> Self {
        Self { x: rect.x.into(), y: rect.y.into(), width: rect.width.into(), height: rect.height.into() }
    }
}

/// How a layer's pixels would reach a plane.
#[doc(alias = "scanout")]
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Access {
    /// A dma-buf, scanned out as it is.
    Direct,
    /// Shared memory, scanned out as it is.
    Import,
    /// Shared memory, whose damage the CPU copies into a scanout buffer.
    Copy,
    /// The pixels cannot reach a plane, for this reason.
    Never(Reason),
}

/// How much a layer changes, as measured.
#[doc(alias = "update_rate")]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Activity {
    /// New pictures per second.
    pub updates: f32,
    /// The share of the buffer that a new picture changes, from 0 to 1.
    pub damage: f32,
    /// Changes of position per second.
    pub moves: f32,
}

impl Activity {
    /// From updates per second, the share that each changes, and moves per second.
    pub fn new(updates: f32, damage: f32, moves: f32) -> Self {
        Self { updates, damage, moves }
    }
}

impl Layer {
    /// A still, linear dma-buf, shown whole and unscaled in the top-left corner, with premultiplied alpha.
    pub fn new(id: u64, format: Format, extent: Extent) -> Self {
        Self {
            id,
            format,
            modifier: Modifier::LINEAR,
            extent,
            src: Rect::from(extent).into(),
            dst: extent.into(),
            transform: Transform::Identity,
            pixel_alpha: AlphaMode::PerPixelPremultiplied,
            alpha: 1.0,
            opaque_part: None,
            color_encoding: ColorEncoding::usual_for(extent),
            color_conversion: None,
            is_cursor: false,
            is_black: false,
            keeps_ten_bits: false,
            is_display_only: false,
            is_first: false,
            access: Access::Direct,
            activity: Activity::default(),
        }
    }

    /// The alpha mode that a plane needs for it.
    pub fn alpha_mode(&self) -> AlphaMode {
        if self.format.has_alpha() && self.pixel_alpha.is_per_pixel() {
            self.pixel_alpha
        } else if self.alpha < 1.0 {
            AlphaMode::Global
        } else {
            AlphaMode::Opaque
        }
    }

    /// Whether it hides all that is beneath it.
    pub fn is_opaque(&self) -> bool {
        self.alpha_mode() == AlphaMode::Opaque
    }

    /// The rectangle in which it hides what is beneath it, if any.
    pub fn opaque_rect(&self) -> Option<Rect<OutputSpace>> {
        if self.is_opaque() {
            Some(self.dst)
        } else {
            self.opaque_part?.intersection(self.dst).filter(|_| self.alpha >= 1.0)
        }
    }

    /// The ratio of source size to destination size, along the screen's x and y. Above 1 is a downscale.
    pub fn scale(&self) -> (f64, f64) {
        let Crop { width, height, .. } = self.src;
        let (width, height) = if self.transform.swaps_axes() { (height, width) } else { (width, height) };
        (width / f64::from(self.dst.width), height / f64::from(self.dst.height))
    }

    /// The same layer without its position, opaque part and activity, which change when it merely moves or updates.
    pub(crate) fn without_motion(&self) -> Self {
        let dst = self.dst.extent().into();
        Self { dst, opaque_part: None, activity: Activity::default(), ..*self }
    }
}
