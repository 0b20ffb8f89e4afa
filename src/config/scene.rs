//! Scene files: layers to plan or to play. `docs/scenes.md` describes the format.

use std::path::Path;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use super::mode::ModeRequest;
use super::values::{Color, PlanePriority};
use crate::display::{
    AlphaMode, ColorDescription, ColorEncoding, ColorSpace, Extent, Format, Modifier, Primaries, Rect, Transform,
};
use crate::plan::{Activity, Crop, Layer};
use crate::text::{self, Named};

macro_rules! built_in {
    ($($name:literal),+) => { [$(($name, include_str!(concat!("../../config/scenes/", $name, ".toml")))),+] };
}
const BUILT_IN: [(&str, &str); 12] = built_in!(
    "demo",
    "video-subtitles",
    "instrument-cluster",
    "video-wall",
    "game-overlay",
    "desktop",
    "fullscreen",
    "window",
    "video",
    "moving",
    "tiles",
    "still"
);

const MAX_SIDE: u32 = 16384;
/// Keeps the scene player within the compositor's per-client quota of surfaces.
const MAX_LAYERS: usize = 4000;

#[derive(Clone, Debug)]
pub struct Scene {
    pub mode: Option<ModeRequest>,
    /// As the config's key.
    pub exact_colors: bool,
    /// Bottom first.
    pub layers: Vec<SceneLayer>,
}

#[derive(Clone, Debug)]
pub struct SceneLayer {
    pub name: String,
    pub layer: Layer,
    pub is_shm: bool,
    /// The display device can use its memory as it is.
    pub is_importable: bool,
    /// If these two are not set, they follow from its format and its place.
    pub is_display_only: Option<bool>,
    pub keeps_ten_bits: Option<bool>,
    /// Fills the buffer, in place of a test picture.
    pub color: Option<[u8; 3]>,
    /// Pixels per second, to the right and down.
    pub motion: [f32; 2],
    /// Its `fps` is at least the refresh rate, so it is redrawn on every frame callback.
    pub updates_every_frame: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    version: Optional<u32>,
    mode: Option<Named<ModeRequest>>,
    exact_colors: Option<bool>,
    #[serde(default)]
    layer: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    name: String,
    format: Named<Format>,
    modifier: Option<Named<Modifier>>,
    size: Spanned<Vec<u32>>,
    src: Optional<Vec<f64>>,
    dst: Spanned<Vec<i32>>,
    fps: Optional<f32>,
    damage: Optional<f32>,
    motion: Optional<Vec<f32>>,
    alpha: Optional<f32>,
    blend: Optional<String>,
    transform: Option<Named<Transform>>,
    color_encoding: Option<Named<ColorEncoding>>,
    color: Optional<String>,
    buffer: Optional<String>,
    #[serde(default)]
    cursor: bool,
    opaque: Optional<Vec<i32>>,
    plane: Option<Named<PlanePriority>>,
    importable: Option<bool>,
    display_only: Option<bool>,
    ten_bits: Option<bool>,
    #[serde(default)]
    converted: bool,
}

/// A value that may be left out, with its place in the file.
type Optional<T> = Option<Spanned<T>>;
/// The byte offset of an error in the file, and its message.
type SceneError = (usize, String);

impl Scene {
    /// A scene file by its path or, if there is no such file, a built-in scene by its name.
    pub fn load(path: &Path) -> Result<Self> {
        let source = match BUILT_IN.iter().find(|(name, _)| path.as_os_str().eq_ignore_ascii_case(name)) {
            Some((_, source)) if !path.is_file() => (*source).to_owned(),
            _ if path.exists() => text::read(path).map_err(|cause| anyhow!(cause))?,
            _ => {
                let names = BUILT_IN.map(|(name, _)| name).join(", ");
                return Err(anyhow!("{} is neither a file nor a built-in scene ({names})", path.display()));
            }
        };
        Self::parse(&source).map_err(|cause| anyhow!("{}: {cause}", path.display()))
    }

    pub fn parse(source: &str) -> Result<Self, String> {
        let file: File = text::from_toml(source)?;
        if file.layer.is_empty() {
            return Err("the scene has no layers; each begins with a `[[layer]]` line".into());
        }
        file.scene().map_err(|(at, cause)| text::locate(source, at, &cause))
    }
}

/// An error at the place of `value`.
fn error<T>(value: &Spanned<T>, cause: impl Into<String>) -> SceneError {
    (value.span().start, cause.into())
}

/// Converts a value, if it is present. If `convert` rejects it, the error is `rule`.
fn check<T, U>(value: &Optional<T>, rule: &str, convert: impl Fn(&T) -> Option<U>) -> Result<Option<U>, SceneError> {
    value.as_ref().map(|value| convert(value.get_ref()).ok_or_else(|| error(value, rule))).transpose()
}

/// The one of `names` that a value spells, if it is present.
fn choice<'a>(value: &Optional<String>, what: &str, names: &[&'a str]) -> Result<Option<&'a str>, SceneError> {
    let Some(value) = value else { return Ok(None) };
    text::one_of(what, value.get_ref(), names).map(|&name| Some(name)).map_err(|cause| error(value, cause))
}

fn rectangle<S: Copy>(numbers: &[i32]) -> Option<Rect<S>> {
    let &[x, y, width @ 1..=i32::MAX, height @ 1..=i32::MAX] = numbers else { return None };
    Some(Rect::new(x, y, width.cast_unsigned(), height.cast_unsigned()))
}

impl File {
    fn scene(&self) -> Result<Scene, SceneError> {
        if let Some(extra) = self.layer.get(MAX_LAYERS) {
            return Err(error(extra, format!("a scene has at most {MAX_LAYERS} layers")));
        }
        if let Some(version) = self.version.as_ref().filter(|version| *version.get_ref() != 1) {
            return Err(error(version, "this release reads only version 1 of the scene format"));
        }
        let mode = self.mode.map(|mode| mode.0);
        let hertz = mode.map_or(60.0, |mode| mode.parameters.refresh_rate as f32 / 1e3);
        let layers = (0..).zip(&self.layer).map(|(id, entry)| entry.get_ref().layer(id, hertz));
        Ok(Scene { mode, exact_colors: self.exact_colors != Some(false), layers: layers.collect::<Result<_, _>>()? })
    }
}

impl Entry {
    fn layer(&self, id: u64, hertz: f32) -> Result<SceneLayer, SceneError> {
        let [width @ 1..=MAX_SIDE, height @ 1..=MAX_SIDE] = self.size.get_ref()[..] else {
            return Err(error(&self.size, format!("`size` is [width, height], each from 1 to {MAX_SIDE}")));
        };
        let mut layer = Layer::new(id, self.format.0, Extent::new(width, height));
        let rule = |key: &str| format!("`{key}` is [x, y, width, height], with a width and height above zero");
        layer.dst = rectangle(self.dst.get_ref()).ok_or_else(|| error(&self.dst, rule("dst")))?;
        layer.opaque_part = check(&self.opaque, &rule("opaque"), |numbers| rectangle(numbers))?;
        let whole = layer.src;
        let is_within = |start: f64, length: f64, end: f64| start >= 0.0 && length > 0.0 && start + length <= end;
        let rule = format!("`src` is [x, y, width, height] within the {} buffer", layer.extent);
        let src = check(&self.src, &rule, |src| {
            let [x, y, width, height] = src[..] else { return None };
            let fits = is_within(x, width, whole.width) && is_within(y, height, whole.height);
            fits.then_some(Crop { x, y, width, height })
        })?;
        let up_to = |most: f32| move |value: &f32| (0.0..=most).contains(value).then_some(*value);
        let alpha = check(&self.alpha, "`alpha` is from 0 to 1", up_to(1.0))?;
        let damage = check(&self.damage, "`damage` is the share of the buffer that changes, from 0 to 1", up_to(1.0))?;
        let fps = check(&self.fps, "`fps` is from 0 to 10000", up_to(1e4))?;
        let motion = check(&self.motion, "`motion` is [right, down], in pixels per second", |motion| {
            <[f32; 2]>::try_from(&motion[..]).ok().filter(|speeds| speeds.iter().all(|speed| speed.is_finite()))
        })?;
        let color =
            check(&self.color, "`color` is written as \"#rrggbb\"", |text| Some(text.parse::<Color>().ok()?.0))?;

        layer.src = src.unwrap_or(whole);
        layer.alpha = alpha.unwrap_or(1.0);
        layer.modifier = self.modifier.map_or(layer.modifier, |named| named.0);
        layer.transform = self.transform.map_or(layer.transform, |named| named.0);
        layer.color_encoding = self.color_encoding.map_or(layer.color_encoding, |named| named.0);
        layer.pixel_alpha = match choice(&self.blend, "blend", &["opaque", "premultiplied", "straight"])? {
            Some("opaque") => AlphaMode::Opaque,
            Some("straight") => AlphaMode::PerPixel,
            _ => AlphaMode::PerPixelPremultiplied,
        };
        layer.is_cursor = self.cursor;
        layer.is_first = self.plane == Some(Named(PlanePriority::First));
        // No plane of a model converts, so it does not matter from what.
        let mut wide = ColorDescription::default();
        wide.space.primaries = Primaries::Bt2020;
        layer.color_conversion = wide.conversion_to(ColorSpace::default()).filter(|_| self.converted);
        layer.is_black = color == Some([0; 3]);
        let motion = motion.unwrap_or_default();
        let moves = motion[0].abs().max(motion[1].abs()).min(hertz);
        layer.activity = Activity::new(fps.unwrap_or(0.0).min(hertz), damage.unwrap_or(1.0), moves);
        let is_shm = choice(&self.buffer, "kind of buffer", &["dmabuf", "shm"])? == Some("shm");
        let updates_every_frame = fps.is_some_and(|fps| fps >= hertz);
        Ok(SceneLayer {
            name: self.name.clone(),
            layer,
            is_shm,
            is_importable: self.importable != Some(false),
            is_display_only: self.display_only,
            keeps_ten_bits: self.ten_bits,
            color,
            motion,
            updates_every_frame,
        })
    }
}
