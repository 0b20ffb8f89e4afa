//! Writes layers as a scene file. A key that has its default is left out.

use serde::{Deserialize, Serialize};

use crate::display::{AlphaMode, Extent, OutputSpace, Rect};
use crate::plan::{Crop, Layer};

/// Its fields are the keys of a scene.
#[derive(Debug, Serialize, Deserialize)]
pub struct Recording {
    pub mode: String,
    pub exact_colors: Option<bool>,
    pub layer: Vec<RecordedLayer>,
}

type Rectangle = (i32, i32, u32, u32);

#[derive(Debug, Serialize, Deserialize)]
pub struct RecordedLayer {
    /// It tells a layer from others of its name while they are sampled, and is no key of a scene.
    pub id: Option<u64>,
    name: String,
    format: String,
    modifier: Option<String>,
    size: [u32; 2],
    src: Option<[f64; 4]>,
    dst: Rectangle,
    opaque: Option<Rectangle>,
    pub fps: Option<f32>,
    pub damage: Option<f32>,
    pub motion: Option<[f32; 2]>,
    alpha: Option<f32>,
    blend: Option<String>,
    transform: Option<String>,
    color_encoding: Option<String>,
    color: Option<String>,
    pub buffer: Option<String>,
    pub importable: Option<bool>,
    pub display_only: Option<bool>,
    ten_bits: Option<bool>,
    converted: Option<bool>,
    cursor: Option<bool>,
    plane: Option<String>,
}

impl RecordedLayer {
    pub fn new(name: &str, layer: &Layer, screen: Extent) -> Self {
        let usual = Layer::new(layer.id, layer.format, layer.extent);
        let rectangle = |rect: Rect<OutputSpace>| (rect.x, rect.y, rect.width, rect.height);
        let blend = match layer.pixel_alpha {
            AlphaMode::PerPixelPremultiplied => None,
            AlphaMode::PerPixel => Some("straight"),
            AlphaMode::Opaque | AlphaMode::Global => Some("opaque"),
        };
        let activity = layer.activity;
        let usual_ten_bits = layer.format.is_10_bit_rgb() && layer.dst.contains(screen.into());
        Self {
            id: Some(layer.id),
            name: name.to_owned(),
            format: layer.format.to_string(),
            modifier: (layer.modifier != usual.modifier).then(|| layer.modifier.to_string()),
            size: [layer.extent.width, layer.extent.height],
            src: (layer.src != usual.src).then(|| within(layer.src, usual.src)),
            dst: rectangle(layer.dst),
            opaque: layer.opaque_part.filter(|part| !layer.is_opaque() && !part.extent().is_empty()).map(rectangle),
            fps: (activity.updates > 0.0).then_some(activity.updates),
            damage: (activity.updates > 0.0).then_some(activity.damage),
            motion: (activity.moves > 0.0).then_some([activity.moves, 0.0]),
            alpha: (layer.alpha < 1.0).then_some(layer.alpha),
            blend: blend.filter(|_| layer.format.has_alpha()).map(str::to_owned),
            transform: (layer.transform != usual.transform).then(|| layer.transform.to_string()),
            color_encoding: layer.format.subsampling().map(|_| layer.color_encoding.to_string()),
            color: layer.is_black.then(|| "#000000".to_owned()),
            buffer: None,
            importable: None,
            display_only: None,
            ten_bits: (layer.keeps_ten_bits != usual_ten_bits).then_some(layer.keeps_ten_bits),
            converted: layer.color_conversion.map(|_| true),
            cursor: layer.is_cursor.then_some(true),
            plane: layer.is_first.then(|| "first".to_owned()),
        }
    }
}

/// Rounding can leave a source rectangle a hair outside its buffer, which a scene may not be.
fn within(src: Crop, whole: Crop) -> [f64; 4] {
    let [x, y] = [src.x.max(0.0), src.y.max(0.0)];
    [x, y, src.width.min(whole.width - x), src.height.min(whole.height - y)]
}
