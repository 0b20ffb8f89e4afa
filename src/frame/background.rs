//! The colour beneath all surfaces.

use std::rc::Rc;

use super::paint_node::{ClientBuffer, PaintNode};
use crate::config::Color;
use crate::display::{Extent, Format};
use crate::plan::Layer;

/// One pixel, which is stretched over each output. Black needs none.
#[derive(Default)]
pub struct Background(Option<PaintNode>);

impl Background {
    pub fn new(color @ Color([red, green, blue]): Color, layer_id: u64) -> Self {
        let layer = Layer::new(layer_id, Format::XRGB8888, Extent::new(1, 1));
        let pixel = (color != Color::BLACK).then(|| ClientBuffer::single_pixel([red, green, blue, u8::MAX])).flatten();
        Self(pixel.map(|pixel| PaintNode::new(layer, "background".into(), pixel, Rc::default())))
    }

    pub fn node(&self, screen: Extent) -> Option<PaintNode> {
        let mut node = self.0.clone()?;
        node.layer.dst = screen.into();
        Some(node)
    }
}
