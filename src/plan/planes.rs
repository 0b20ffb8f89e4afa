//! The planes of one display, grouped so that the search tries each kind once.

use super::{Layer, Reason, fit};
use crate::display::{ColorEncoding, Extent, PlaneCapabilities, PlaneKind};

/// A set of planes, by their positions in [`Planes::all`].
pub(super) type PlaneSet = u64;

type Check = fn(&Layer, &PlaneCapabilities, Extent) -> Result<(), fit::Misfit>;

#[derive(Debug)]
pub(super) struct Planes {
    /// Primaries first, then from the bottom up.
    pub all: Vec<PlaneCapabilities>,
    pub screen: Extent,
    /// Runs of planes that can stand in for each other, in the order in which they are tried.
    pub runs: Vec<PlaneSet>,
    /// For each plane, those that advertise the same and are taken to refuse the same.
    pub families: Vec<PlaneSet>,
    pub cursors: PlaneSet,
    pub required: PlaneSet,
    /// Those that no other display is using.
    pub available: PlaneSet,
    pub can_reorder: bool,
    /// Video that no plane converts with its own matrix may be converted with another.
    pub allows_inexact_colors: bool,
}

/// The positions of the bits that are set, lowest first.
pub(super) fn bits(set: impl Into<u64>) -> impl Iterator<Item = usize> + Clone {
    let first = Some(set.into()).filter(|&set| set != 0);
    std::iter::successors(first, |set| Some(set & (set - 1)).filter(|&set| set != 0))
        .map(|set| set.trailing_zeros() as usize)
}

impl Planes {
    pub fn new(mut all: Vec<PlaneCapabilities>, screen: Extent) -> Self {
        all.sort_by_key(|plane| (plane.features.kind, *plane.features.zpos.start(), plane.plane_index));
        all.truncate(PlaneSet::BITS as usize);
        let set = |holds: &dyn Fn(&PlaneCapabilities) -> bool| {
            all.iter().enumerate().filter(|(_, plane)| holds(plane)).fold(0, |set, (position, _)| set | 1 << position)
        };
        let mut runs: Vec<PlaneSet> = Vec::new();
        for (position, plane) in all.iter().enumerate() {
            match runs.last_mut().filter(|_| can_stand_in(&all[position - 1], plane, &all)) {
                Some(run) => *run |= 1 << position,
                None => runs.push(1 << position),
            }
        }
        let cursors = set(&|plane| plane.features.kind == PlaneKind::Cursor);
        // Only the pointer fits a cursor plane, and it should look there first.
        runs.sort_by_key(|run| run & cursors == 0);
        Self {
            screen,
            runs,
            families: all.iter().map(|plane| set(&|other| are_alike(plane, other))).collect(),
            cursors,
            required: set(&|plane| plane.required),
            available: set(&|_| true),
            can_reorder: set(&|plane| plane.features.zpos.start() < plane.features.zpos.end()) != 0,
            allows_inexact_colors: false,
            all,
        }
    }

    /// The layer as planes can take it, and those planes.
    pub fn offer(&self, layer: &Layer, check: Check) -> Result<(Layer, PlaneSet), Reason> {
        let offer = |layer: Layer| self.fitting(&layer, check).map(|planes| (layer, planes));
        offer(*layer).or_else(|reason| {
            if !self.allows_inexact_colors || layer.format.subsampling().is_none() {
                return Err(reason);
            }
            // Another range would not shift the colours, but crush or bleach the picture.
            let same_range = |other: &ColorEncoding| other.is_full_range() == layer.color_encoding.is_full_range();
            let others = ColorEncoding::ALL.into_iter().filter(same_range);
            let mut offers = others.map(|color_encoding| offer(Layer { color_encoding, ..*layer }));
            offers.find(|offer| !matches!(offer, Err(Reason::ColorEncoding(_)))).unwrap_or(Err(reason))
        })
    }

    /// The planes for which `check` passes or, if there are none, the reason of the one that came nearest.
    pub fn fitting(&self, layer: &Layer, check: Check) -> Result<PlaneSet, Reason> {
        let (mut fits, mut nearest) = (0, None::<fit::Misfit>);
        // A cursor plane can be a virtual machine's host pointer, which is no place for a window.
        for &run in self.runs.iter().filter(|&run| layer.is_cursor || run & self.cursors == 0) {
            match check(layer, &self.all[run.trailing_zeros() as usize], self.screen) {
                Ok(()) => fits |= run,
                Err(misfit) if nearest.is_none_or(|nearest| nearest.nearness < misfit.nearness) => {
                    nearest = Some(misfit)
                }
                Err(_) => {}
            }
        }
        if fits == 0 { Err(nearest.map_or(Reason::NoFreePlane(0), |misfit| misfit.reason)) } else { Ok(fits) }
    }
}

fn are_alike(a: &PlaneCapabilities, b: &PlaneCapabilities) -> bool {
    let ranges = |p: &PlaneCapabilities| {
        let extents = [p.min_src_extent, p.max_src_extent, p.min_dst_extent, p.max_dst_extent];
        let positions = [p.min_src_position, p.max_src_position, p.min_dst_position, p.max_dst_position];
        (p.features.kind == PlaneKind::Cursor, p.required, extents, positions)
    };
    ranges(a) == ranges(b) && a.features.formats == b.features.formats && a.features.transforms == b.features.transforms
}

/// Whether two planes are the same to the search: in all that they do, and in their place among the others.
fn can_stand_in(lower: &PlaneCapabilities, upper: &PlaneCapabilities, all: &[PlaneCapabilities]) -> bool {
    let (below, above) = (&lower.features.zpos, &upper.features.zpos);
    let is_between = |other: &PlaneCapabilities| {
        other.features.zpos.end() > below.end() && other.features.zpos.start() < above.start()
    };
    let is_fixed = below.start() == below.end() && above.start() == above.end();
    let abilities = |p: &PlaneCapabilities| (p.features.global_alpha, p.max_upscale, p.max_downscale);
    are_alike(lower, upper)
        && abilities(lower) == abilities(upper)
        && (&lower.supported_alpha, &lower.features.color_encodings)
            == (&upper.supported_alpha, &upper.features.color_encodings)
        && (below == above || is_fixed && below.end() < above.start() && !all.iter().any(is_between))
}
