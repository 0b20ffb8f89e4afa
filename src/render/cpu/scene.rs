//! One thread's view of a frame: the mapped layers, and where each is drawn.

use fearless_simd::{Level, dispatch};

use super::canvas::Canvas;
use super::gather::columns;
use super::sampler::{Picture, check_source};
use super::{filtered, packed};
use crate::display::{Buffer, Extent, OutputSpace, Rect};
use crate::render::color::{PLACEHOLDER, TRANSPARENT};
use crate::render::damage::Region;
use crate::render::visibility::{self, Areas, Step};

/// At 128 KiB, a tile fits in the second-level cache of a Cortex-A53.
pub(super) const TILE: Extent = Extent::new(512, 64);

/// What a step puts in its areas.
#[expect(clippy::large_enum_variant, reason = "nearly every step is a picture")]
enum Paint<'a> {
    Picture(Picture<'a>),
    Color([f32; 4]),
}

/// All that a frame draws, bottom first.
pub(super) struct Scene<'a> {
    level: Level,
    damage: &'a Region<OutputSpace>,
    uncovered: Region<OutputSpace>,
    steps: Vec<(Paint<'a>, Areas)>,
}

impl<'a> Scene<'a> {
    pub fn new(level: Level, steps: &[Step<'a>], damage: &'a Region<OutputSpace>, target: &Buffer) -> Self {
        let (areas, uncovered) = visibility::areas(steps, damage);
        let visible = steps.iter().zip(areas).filter(|(_, areas)| !areas.is_empty());
        Self { level, damage, uncovered, steps: visible.map(|(step, areas)| (paint(step, target), areas)).collect() }
    }

    /// Draws the damage that lies in `screen`. `tile` is memory for the parts that are blended.
    pub fn render(&self, screen: &mut Canvas<'_>, tile: &mut Vec<u8>) {
        let blended: Region<OutputSpace> = self.steps.iter().flat_map(|(_, areas)| &areas.blended).copied().collect();
        let mut unblended = self.damage.clone();
        for &area in blended.rects() {
            unblended.remove(area);
        }
        for area in unblended.within(screen.bounds) {
            self.draw(screen, area);
        }
        for area in self.damage.within(screen.bounds).flat_map(|damaged| blended.within(damaged)).flat_map(tiles) {
            let mut tile = screen.stand_in(tile, area);
            self.draw(&mut tile, area);
            screen.copy_from(&mut tile);
        }
    }

    fn draw(&self, canvas: &mut Canvas<'_>, clip: Rect<OutputSpace>) {
        for area in self.uncovered.within(clip) {
            canvas.fill(area, TRANSPARENT);
        }
        for (paint, areas) in &self.steps {
            for (areas, is_opaque) in [(&areas.opaque, true), (&areas.blended, false)] {
                for area in areas.iter().filter_map(|area| area.intersection(clip)) {
                    match paint {
                        &Paint::Color(color) => canvas.fill(area, color),
                        Paint::Picture(picture) => self.draw_picture(picture, is_opaque, canvas, area),
                    }
                }
            }
        }
    }

    fn draw_picture(&self, picture: &Picture<'_>, is_opaque: bool, canvas: &mut Canvas<'_>, area: Rect<OutputSpace>) {
        let is_opaque = is_opaque || picture.layer.is_opaque();
        if packed::suits(picture, is_opaque, canvas) {
            dispatch!(self.level, simd => packed::draw(simd, picture, is_opaque, canvas, area));
        } else {
            dispatch!(self.level, simd => filtered::draw(simd, picture, is_opaque, canvas, area));
        }
    }
}

fn paint<'a>(step: &Step<'a>, target: &Buffer) -> Paint<'a> {
    let &Step::Draw { layer, source, .. } = step else { return Paint::Color(TRANSPARENT) };
    // If there is no memory to map it, `Picture::map` blames its client. Failing the frame would stop all others.
    let _ = check_source(source);
    // A client can ask for a screenshot in the very buffer that it shows. Locking that twice would never return.
    if source.is_display_only() || source.buffer.shares_memory_with(target) {
        return Paint::Color(PLACEHOLDER);
    }
    Picture::map(layer, source).map_or(Paint::Color(PLACEHOLDER), Paint::Picture)
}

fn tiles(area: Rect<OutputSpace>) -> impl Iterator<Item = Rect<OutputSpace>> {
    let tops = (area.y..area.bottom()).step_by(TILE.height as usize);
    let bands = tops.filter_map(move |y| Rect::new(area.x, y, area.width, TILE.height).intersection(area));
    bands.flat_map(|band| columns(band, TILE.width as usize))
}
