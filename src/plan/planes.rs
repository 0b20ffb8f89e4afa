//! The planes of one display, grouped so that the search tries each kind once.

use super::fit;
use super::layer::Layer;
use super::reason::Reason;
use crate::display::{ColorEncoding, Extent, PlaneCapabilities, PlaneKind};

/// A set of planes, by their positions in [`Planes::all`].
pub(super) type PlaneSet = u64;

type Check = fn(&Layer, &PlaneCapabilities, Extent) -> Result<(), fit::Mismatch>;

#[derive(Debug)]
pub(super) struct Planes {
    /// Primaries first, then from the bottom up.
    pub all: Vec<PlaneCapabilities>,
    pub screen: Extent,
    /// Groups of interchangeable planes, in the order in which they are tried.
    pub groups: Vec<PlaneSet>,
    /// For each plane, those that advertise the same capabilities. A refusal on one is assumed to hold for all.
    pub alike: Vec<PlaneSet>,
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

pub(super) fn planes_where(all: &[PlaneCapabilities], holds: impl Fn(&PlaneCapabilities) -> bool) -> PlaneSet {
    all.iter().enumerate().fold(0, |set, (position, plane)| set | u64::from(holds(plane)) << position)
}

impl Planes {
    pub fn new(mut all: Vec<PlaneCapabilities>, screen: Extent) -> Self {
        all.sort_by_key(|plane| (plane.features.kind, *plane.features.zpos.start(), plane.plane_index));
        all.truncate(PlaneSet::BITS as usize);
        let mut groups: Vec<PlaneSet> = Vec::new();
        for (position, plane) in all.iter().enumerate() {
            match groups.last_mut().filter(|_| are_interchangeable(&all[position - 1], plane, &all)) {
                Some(group) => *group |= 1 << position,
                None => groups.push(1 << position),
            }
        }
        let cursors = planes_where(&all, |plane| plane.features.kind == PlaneKind::Cursor);
        // Cursor planes are tried first, so that the cursor does not take an overlay that another layer could use.
        groups.sort_by_key(|group| group & cursors == 0);
        Self {
            screen,
            groups,
            alike: all.iter().map(|plane| planes_where(&all, |other| are_alike(plane, other))).collect(),
            cursors,
            required: planes_where(&all, |plane| plane.required),
            available: planes_where(&all, |_| true),
            can_reorder: planes_where(&all, |plane| plane.features.zpos.start() < plane.features.zpos.end()) != 0,
            allows_inexact_colors: false,
            all,
        }
    }

    /// The layer, with another colour encoding if that is needed and allowed, and the planes that can take it.
    pub fn fit_layer(&self, layer: &Layer, check: Check) -> Result<(Layer, PlaneSet), Reason> {
        let attempt = |layer: Layer| self.fitting(&layer, check).map(|planes| (layer, planes));
        attempt(*layer).or_else(|reason| {
            if !self.allows_inexact_colors || layer.format.subsampling().is_none() {
                return Err(reason);
            }
            // Only the matrix may differ. The wrong range would clip black and white, or turn them grey.
            let same_range = |other: &ColorEncoding| other.is_full_range() == layer.color_encoding.is_full_range();
            let others = ColorEncoding::ALL.into_iter().filter(same_range);
            let mut attempts = others.map(|color_encoding| attempt(Layer { color_encoding, ..*layer }));
            attempts.find(|attempt| !matches!(attempt, Err(Reason::ColorEncoding(_)))).unwrap_or(Err(reason))
        })
    }

    /// The planes for which `check` passes or, if there are none, the reason from the plane that passed most checks.
    pub fn fitting(&self, layer: &Layer, check: Check) -> Result<PlaneSet, Reason> {
        let mut fits = 0;
        let mut furthest: Option<fit::Mismatch> = None;
        // Only the cursor may use a cursor plane: in a virtual machine, the host may show that plane as its own cursor.
        for &group in self.groups.iter().filter(|&group| layer.is_cursor || group & self.cursors == 0) {
            match check(layer, &self.all[group.trailing_zeros() as usize], self.screen) {
                Ok(()) => fits |= group,
                Err(mismatch) if furthest.is_none_or(|furthest| furthest.progress < mismatch.progress) => {
                    furthest = Some(mismatch)
                }
                Err(_) => {}
            }
        }
        if fits == 0 { Err(furthest.map_or(Reason::NoFreePlane(0), |mismatch| mismatch.reason)) } else { Ok(fits) }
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

/// Whether two planes have the same capabilities, and the same place in the stacking order relative to all others.
fn are_interchangeable(lower: &PlaneCapabilities, upper: &PlaneCapabilities, all: &[PlaneCapabilities]) -> bool {
    let below = &lower.features.zpos;
    let above = &upper.features.zpos;
    let is_between = |other: &PlaneCapabilities| {
        other.features.zpos.end() > below.end() && other.features.zpos.start() < above.start()
    };
    let is_fixed = below.start() == below.end() && above.start() == above.end();
    let abilities = |p: &PlaneCapabilities| (p.features.global_alpha, p.max_upscale, p.max_downscale);
    are_alike(lower, upper)
        && abilities(lower) == abilities(upper)
        && (&lower.supported_alpha, &lower.features.color_encodings)
            == (&upper.supported_alpha, &upper.features.color_encodings)
        && lower.features.pipeline_curves == upper.features.pipeline_curves
        && (below == above || is_fixed && below.end() < above.start() && !all.iter().any(is_between))
}
