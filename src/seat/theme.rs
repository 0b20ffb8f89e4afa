//! Cursor pictures, from an X cursor theme or else our own arrow.

use glam::DVec2;
use smithay::input::pointer::CursorIcon;
use xcursor::CursorTheme;

use super::padding::padded;
use crate::config::PointerConfig;
use crate::display::{self, Buffer, Extent, Offset, Transform};
use crate::render::pixel_transform;

const MAX_SIDE: u32 = 1024;
/// The size that the arrow is drawn for.
const USUAL_SIZE: u32 = 24;
const ARROW: [&str; 19] = [
    "#",
    "##",
    "#.#",
    "#..#",
    "#...#",
    "#....#",
    "#.....#",
    "#......#",
    "#.......#",
    "#........#",
    "#.........#",
    "#......#####",
    "#...#..#",
    "#..##..#",
    "#.#  #..#",
    "##   #..#",
    "#     #..#",
    "      #..#",
    "       ##",
];

pub(super) struct Theme {
    theme: CursorTheme,
    /// In logical pixels.
    size: u32,
}

/// Premultiplied ARGB, row by row.
struct Drawing {
    extent: Extent,
    pixels: Vec<u32>,
    hotspot: [u32; 2],
}

impl Theme {
    pub fn new(config: &PointerConfig) -> Self {
        let variable = |name: &str| std::env::var(name).ok();
        let name =
            Some(config.theme.0.clone()).into_iter().chain(variable("XCURSOR_THEME")).find(|name| !name.is_empty());
        let sizes = [Some(config.size.0), variable("XCURSOR_SIZE").and_then(|size| size.parse().ok())];
        let size = sizes.into_iter().flatten().find(|size| (1..=256).contains(size)).unwrap_or(USUAL_SIZE);
        Self { theme: CursorTheme::load(name.as_deref().unwrap_or("default")), size }
    }

    /// A buffer that a cursor plane can show as it is on a screen with this scale and transform, and its hotspot.
    pub fn picture(&self, icon: CursorIcon, scale: f64, transform: Transform) -> display::Result<(Buffer, Offset)> {
        let size = (f64::from(self.size) * scale).round() as u32;
        let Drawing { extent, pixels, hotspot } = [icon, CursorIcon::Default]
            .into_iter()
            .find_map(|icon| self.load(icon, size))
            .unwrap_or_else(|| arrow(size));
        let turn = pixel_transform(transform, extent);
        let middle = |x: u32, y: u32| DVec2::new(x.into(), y.into()) + 0.5;
        let back = turn.inverse();
        let buffer = padded(transform.apply(extent), |x, y| {
            let from = back.transform_point2(middle(x, y)).as_uvec2();
            pixels.get(from.y as usize * extent.width as usize + from.x as usize).copied().unwrap_or(0)
        })?;
        let tip = turn.transform_point2(middle(hotspot[0], hotspot[1])).as_ivec2();
        Ok((buffer, Offset::new(tip.x, tip.y)))
    }

    /// The theme's image that is nearest to `size`. For an animated cursor, its first frame.
    fn load(&self, icon: CursorIcon, size: u32) -> Option<Drawing> {
        // A legacy X11 name in the theme itself takes precedence over the CSS name in an inherited theme.
        let names = std::iter::once(icon.name()).chain(icon.alt_names().iter().copied());
        let (path, _) =
            names.filter_map(|name| self.theme.load_icon_with_depth(name)).min_by_key(|&(_, depth)| depth)?;
        let images = xcursor::parser::parse_xcursor(&std::fs::read(path).ok()?)?;
        let usable = images.into_iter().filter(|image| image.width.max(image.height) <= MAX_SIDE);
        let image = usable.min_by_key(|image| image.size.abs_diff(size))?;
        // `xcursor` calls this field RGBA, but it holds the file's little-endian ARGB words.
        let pixels = image.pixels_rgba.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes)).collect();
        Some(Drawing { extent: Extent::new(image.width, image.height), pixels, hotspot: [image.xhot, image.yhot] })
    }
}

fn arrow(size: u32) -> Drawing {
    let zoom = ((size + USUAL_SIZE / 2) / USUAL_SIZE).clamp(1, MAX_SIDE / USUAL_SIZE);
    let extent = Extent::new(12 * zoom, ARROW.len() as u32 * zoom);
    let pixel = |x: u32, y: u32| match ARROW[(y / zoom) as usize].as_bytes().get((x / zoom) as usize) {
        Some(b'#') => 0xff00_0000,
        Some(b'.') => 0xffff_ffff,
        _ => 0,
    };
    let pixels = (0..extent.height).flat_map(|y| (0..extent.width).map(move |x| pixel(x, y))).collect();
    Drawing { extent, pixels, hotspot: [0, 0] }
}
