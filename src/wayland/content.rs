//! A surface's buffer, and the layer that shows it.

use std::rc::Rc;

use smithay::reexports::wayland_protocols::wp::viewporter::server::wp_viewport::Error;
use smithay::reexports::wayland_server::Resource as _;
use smithay::utils::{Logical, Rectangle};

use super::buffer::BufferRef;
use super::buffer_mapping::BufferMapping;
use super::commit::Attributes;
use crate::display::{AlphaMode, ColorEncoding, Extent, Format, Primaries};
use crate::plan::Layer;

const ONE_PIXEL: Extent = Extent::new(1, 1);

pub(super) struct SurfaceContent {
    pub buffer: Rc<BufferRef>,
    /// Complete except for `dst`, which depends on the output.
    pub layer: Layer,
    pub mapping: BufferMapping,
    pub opaque: Option<Rectangle<i32, Logical>>,
}

impl SurfaceContent {
    /// `None` if the viewport leaves the buffer, which disconnects the client.
    pub fn new(layer_id: u64, buffer: Rc<BufferRef>, attributes: &Attributes) -> Option<Self> {
        let &Attributes { scale, transform, viewport, .. } = attributes;
        let pixels = buffer.content.buffer();
        let format = pixels.format();
        let extent = pixels.extent();
        let whole = Rectangle::from_size(BufferMapping::natural_size(extent, transform, scale).to_f64());
        if viewport.src.is_some_and(|src| !whole.contains_rect(src)) {
            let cause = format!("the source rectangle leaves the buffer, which is {}x{}", whole.size.w, whole.size.h);
            attributes.viewport_resource.as_ref()?.post_error(Error::OutOfBuffer, cause);
            return None;
        }
        let mapping = BufferMapping::new(extent, transform, buffer.is_y_inverted, scale, viewport);
        let opaque = attributes.opaque_region.as_ref().and_then(|own| mapping.largest_opaque(&own.region));

        let mut layer = Layer::new(layer_id, format, extent);
        layer.modifier = pixels.modifier();
        layer.src = mapping.src;
        layer.transform = mapping.transform;
        layer.alpha = attributes.alpha;
        if attributes.color.space.primaries == Primaries::Bt2020 {
            layer.color_encoding = ColorEncoding::Bt2020Limited;
        }
        layer.color_encoding = attributes.color_encoding.unwrap_or(layer.color_encoding);
        if opaque.is_some_and(|opaque| opaque.size == mapping.size) {
            layer.pixel_alpha = AlphaMode::Opaque;
        } else if attributes.has_straight_alpha {
            layer.pixel_alpha = AlphaMode::PerPixel;
        }
        // Clients make backgrounds and letterboxes of one stretched pixel. A black one needs no plane.
        let is_8_bit = matches!(format.without_alpha(), Format::XRGB8888 | Format::XBGR8888);
        layer.is_black = extent == ONE_PIXEL && is_8_bit && pixels.read(0, |bytes, _| bytes[..3] == [0; 3]) == Ok(true);
        Some(Self { buffer, layer, mapping, opaque })
    }

    /// Whether `buffer` would give the same layer. That of a single pixel depends on its colour.
    pub fn suits(&self, buffer: &BufferRef) -> bool {
        let Layer { format, modifier, extent, .. } = self.layer;
        let pixels = buffer.content.buffer();
        (pixels.format(), pixels.modifier(), pixels.extent()) == (format, modifier, extent)
            && buffer.is_y_inverted == self.buffer.is_y_inverted
            && extent != ONE_PIXEL
    }
}
