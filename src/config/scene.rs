//! Scene files: layers to plan or to play. `docs/scenes.md` describes the format.

use std::path::Path;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use super::mode::ModeRequest;
use crate::display::{AlphaMode, ColorEncoding, Extent, Format, Modifier, Rect, Transform};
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
    /// Bottom first.
    pub layers: Vec<SceneLayer>,
}

#[derive(Clone, Debug)]
pub struct SceneLayer {
    pub name: String,
    pub layer: Layer,
    pub is_shm: bool,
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
    version: Option<Spanned<u32>>,
    mode: Option<Named<ModeRequest>>,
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
    src: Option<Spanned<Vec<f64>>>,
    dst: Spanned<Vec<i32>>,
    fps: Option<Spanned<f32>>,
    damage: Option<Spanned<f32>>,
    motion: Option<Spanned<Vec<f32>>>,
    alpha: Option<Spanned<f32>>,
    blend: Option<Spanned<String>>,
    transform: Option<Named<Transform>>,
    color_encoding: Option<Named<ColorEncoding>>,
    color: Option<Spanned<String>>,
    buffer: Option<Spanned<String>>,
    #[serde(default)]
    cursor: bool,
}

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
        if let Some(extra) = file.layer.get(MAX_LAYERS) {
            return Err(text::locate(source, extra.span().start, &format!("a scene has at most {MAX_LAYERS} layers")));
        }
        let mode = file.mode.map(|mode| mode.0);
        let hertz = mode.map_or(60.0, |mode| mode.parameters.refresh_rate as f32 / 1e3);
        let read = || {
            check(file.version.as_ref(), "this release reads only version 1 of the scene format", |&version| {
                (version == 1).then_some(())
            })?;
            (0..).zip(&file.layer).map(|(id, entry)| entry.get_ref().layer(id, hertz)).collect::<Result<_, _>>()
        };
        Ok(Self { mode, layers: read().map_err(|(at, cause): SceneError| text::locate(source, at, &cause))? })
    }
}

/// Converts a value, if it is present. If `convert` rejects it, the error is `rule` at the value's offset.
fn check<T, U>(
    value: Option<&Spanned<T>>,
    rule: &str,
    convert: impl FnOnce(&T) -> Option<U>,
) -> Result<Option<U>, SceneError> {
    value.map(|value| convert(value.get_ref()).ok_or_else(|| (value.span().start, rule.to_owned()))).transpose()
}

fn choice<const N: usize>(
    value: Option<&Spanned<String>>,
    what: &str,
    names: [&'static str; N],
) -> Result<Option<&'static str>, SceneError> {
    value
        .map(|value| text::one_of(what, value.get_ref(), names).map_err(|cause| (value.span().start, cause)))
        .transpose()
}

impl Entry {
    fn layer(&self, id: u64, hertz: f32) -> Result<SceneLayer, SceneError> {
        let size =
            check(
                Some(&self.size),
                &format!("`size` is [width, height], each from 1 to {MAX_SIDE}"),
                |size| match size[..] {
                    [width @ 1..=MAX_SIDE, height @ 1..=MAX_SIDE] => Some(Extent::new(width, height)),
                    _ => None,
                },
            )?;
        let mut layer = Layer::new(id, self.format.0, size.unwrap_or_default());
        let dst = check(
            Some(&self.dst),
            "`dst` is [x, y, width, height], with a width and height above zero",
            |dst| match dst[..] {
                [x, y, width @ 1..=i32::MAX, height @ 1..=i32::MAX] => {
                    Some(Rect::new(x, y, width.cast_unsigned(), height.cast_unsigned()))
                }
                _ => None,
            },
        )?;
        let whole = layer.src;
        let src = check(
            self.src.as_ref(),
            &format!("`src` is [x, y, width, height] within the {} buffer", layer.extent),
            |src| {
                let [x, y, width, height] = src[..] else { return None };
                let is_within = x >= 0.0
                    && y >= 0.0
                    && width > 0.0
                    && height > 0.0
                    && x + width <= whole.width
                    && y + height <= whole.height;
                is_within.then_some(Crop { x, y, width, height })
            },
        )?;
        let share = |value: &f32| (0.0..=1.0).contains(value).then_some(*value);
        let alpha = check(self.alpha.as_ref(), "`alpha` is from 0 to 1", share)?;
        let damage =
            check(self.damage.as_ref(), "`damage` is the share of the buffer that changes, from 0 to 1", share)?;
        let fps =
            check(self.fps.as_ref(), "`fps` is from 0 to 10000", |fps| (0.0..=1e4).contains(fps).then_some(*fps))?;
        let motion = check(self.motion.as_ref(), "`motion` is [right, down], in pixels per second", |motion| {
            <[f32; 2]>::try_from(&motion[..]).ok().filter(|speeds| speeds.iter().all(|speed| speed.is_finite()))
        })?;
        let color = check(self.color.as_ref(), "`color` is written as \"#rrggbb\"", |color| {
            let digits = color
                .strip_prefix('#')
                .filter(|digits| digits.len() == 6 && digits.bytes().all(|each| each.is_ascii_hexdigit()))?;
            let [_, red, green, blue] = u32::from_str_radix(digits, 16).ok()?.to_be_bytes();
            Some([red, green, blue])
        })?;

        layer.dst = dst.unwrap_or(layer.dst);
        layer.src = src.unwrap_or(whole);
        layer.alpha = alpha.unwrap_or(1.0);
        layer.modifier = self.modifier.map_or(layer.modifier, |named| named.0);
        layer.transform = self.transform.map_or(layer.transform, |named| named.0);
        layer.color_encoding = self.color_encoding.map_or(layer.color_encoding, |named| named.0);
        layer.pixel_alpha = match choice(self.blend.as_ref(), "blend", ["opaque", "premultiplied", "straight"])? {
            Some("opaque") => AlphaMode::Opaque,
            Some("straight") => AlphaMode::PerPixel,
            _ => AlphaMode::PerPixelPremultiplied,
        };
        layer.is_cursor = self.cursor;
        layer.is_black = color == Some([0; 3]);
        let motion = motion.unwrap_or_default();
        let moves = motion[0].abs().max(motion[1].abs()).min(hertz);
        layer.activity = Activity::new(fps.unwrap_or(0.0).min(hertz), damage.unwrap_or(1.0), moves);
        let is_shm = choice(self.buffer.as_ref(), "kind of buffer", ["dmabuf", "shm"])? == Some("shm");
        Ok(SceneLayer {
            name: self.name.clone(),
            layer,
            is_shm,
            color,
            motion,
            updates_every_frame: fps.is_some_and(|fps| fps >= hertz),
        })
    }
}
