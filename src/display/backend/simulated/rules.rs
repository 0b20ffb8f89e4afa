//! A profile's rules, which model the limits that a driver enforces but does not advertise, and their variables.

use super::formula::{Formula, Scope, Subject};
use crate::display::backend::PlaneState;
use crate::display::error::Errno;
use crate::display::mode::Timings;
use crate::display::pixels::{BufferSpace, Format, Modifier, OutputSpace, PlaneRects, Rect};
use crate::display::plane::PlaneKind;

/// Refuses a commit with `errno` if its formula holds.
#[derive(Clone, Debug)]
pub(super) struct Rule {
    formula: Formula<Variable>,
    /// Also applies to planes that are wholly off screen.
    off_screen: bool,
    pub errno: Errno,
    pub why: String,
}

#[derive(Clone, Debug)]
enum Variable {
    OfPlane(PlaneReader),
    OfCrtc(CrtcReader),
    Group(String),
    Format(Format),
    Modifier(Modifier),
}

type PlaneReader = fn(&PlaneFacts<'_>) -> f64;
type CrtcReader = fn(&CrtcFacts<'_>) -> f64;

const PLANE_VARIABLES: &[(&str, PlaneReader)] = &[
    ("primary", |p| f64::from(p.kind == PlaneKind::Primary)),
    ("overlay", |p| f64::from(p.kind == PlaneKind::Overlay)),
    ("cursor", |p| f64::from(p.kind == PlaneKind::Cursor)),
    ("src_x", |p| p.src.x.into()),
    ("src_y", |p| p.src.y.into()),
    ("src_w", |p| p.src.width.into()),
    ("src_h", |p| p.src.height.into()),
    ("dst_w", |p| p.dst.width.into()),
    ("dst_h", |p| p.dst.height.into()),
    ("unclipped_w", |p| p.state.rects.dst.width.into()),
    ("unclipped_h", |p| p.state.rects.dst.height.into()),
    ("offset", |p| f64::from(p.state.rects.src[..2] != [0, 0])),
    ("cropped", |p| f64::from(p.state.rects.src_pixels() != p.state.framebuffer.buffer.extent().into())),
    ("pitch", |p| p.state.framebuffer.buffer.planes().next().map_or(0, |(_, layout)| layout.stride).into()),
    ("bytes", |p| p.state.format().bytes_per_pixel()),
    ("yuv", |p| f64::from(p.state.format().subsampling().is_some())),
    ("planar", |p| {
        f64::from(p.state.format().subsampling().is_some() && p.state.format().bytes_per_sample().len() != 1)
    }),
    ("hsub", |p| p.state.format().subsampling().map_or(1, |(across, _)| across).into()),
    ("vsub", |p| p.state.format().subsampling().map_or(1, |(_, down)| down).into()),
    ("hscale", |p| p.scale().0),
    ("vscale", |p| p.scale().1),
    ("scaled", |p| f64::from(p.scale() != (1.0, 1.0))),
    ("downscale", |p| p.scale().0.max(p.scale().1)),
    ("upscale", |p| p.upscale()),
    ("rotation", |p| f64::from((4 - p.state.settings.transform.quarter_turns()) % 4 * 90)),
    ("sideways", |p| f64::from(p.state.settings.transform.swaps_axes())),
    ("mirrored", |p| f64::from(p.state.settings.transform.is_mirrored())),
    ("translucent", |p| f64::from(p.state.format().has_alpha() || p.state.settings.alpha < u16::MAX)),
    ("fullscreen", |p| f64::from(p.is_fullscreen)),
    ("exposed", |p| f64::from(p.is_exposed)),
];

/// These are looked up after the profile's plane groups, so a group of the same name takes precedence.
const FURTHER_VARIABLES: &[(&str, Variable)] = &[
    ("memory_planes", Variable::OfPlane(|p| p.state.framebuffer.buffer.planes().len() as f64)),
    ("deep_color", Variable::OfCrtc(|c| f64::from(c.deep_color))),
    ("hdr", Variable::OfCrtc(|c| f64::from(c.is_hdr))),
];

const CRTC_VARIABLES: &[(&str, CrtcReader)] = &[
    ("mode_w", |c| c.timings.extent().width.into()),
    ("mode_h", |c| c.timings.extent().height.into()),
    ("vtotal", |c| c.timings.vertical[3].into()),
    ("refresh", |c| c.timings.hertz()),
    ("pixel_rate", |c| c.timings.pixels_per_second as f64),
    ("async", |c| f64::from(c.is_async)),
    ("test", |c| f64::from(c.is_test)),
];

pub(super) struct PlaneFacts<'a> {
    state: &'a PlaneState,
    kind: PlaneKind,
    group: &'a str,
    /// Both clipped to the screen.
    src: Rect<BufferSpace>,
    dst: Rect<OutputSpace>,
    is_fullscreen: bool,
    /// No full-screen plane lies above it.
    is_exposed: bool,
}

pub(super) struct CrtcFacts<'a> {
    timings: Timings,
    deep_color: bool,
    planes: Vec<PlaneFacts<'a>>,
    pub is_hdr: bool,
    pub is_async: bool,
    pub is_test: bool,
}

/// A commit as the rules see it: the state of every active CRTC after the commit, and as it is scanned out now.
pub(super) struct Facts<'a> {
    pub proposed: Vec<CrtcFacts<'a>>,
    pub shown: Vec<CrtcFacts<'a>>,
}

impl Rule {
    /// `groups` are the names that the profile gives to its planes.
    pub fn new(refuse: &str, errno: Errno, why: String, off_screen: bool, groups: &[String]) -> Result<Self, String> {
        let formula = Formula::parse(refuse, &|name| resolve(name, groups))?;
        if formula.sum_depth() > 2 {
            return Err("sums may lie only two deep".to_owned());
        }
        Ok(Self { formula, off_screen, errno, why })
    }

    pub fn refuses(&self, facts: &Facts<'_>, crtc: &CrtcFacts<'_>) -> bool {
        let holds = |plane: Option<&PlaneFacts<'_>>| self.formula.evaluate(&Case { facts, crtc, plane }) != 0.0;
        if self.formula.mentions(|variable| !matches!(variable, Variable::OfCrtc(_))) {
            crtc.planes.iter().filter(|plane| self.off_screen || plane.is_visible()).any(|plane| holds(Some(plane)))
        } else {
            holds(None)
        }
    }
}

fn resolve(name: &str, groups: &[String]) -> Result<Variable, String> {
    fn find<F: Clone>(table: &[(&str, F)], name: &str) -> Option<F> {
        table.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, read)| read.clone())
    }
    (find(PLANE_VARIABLES, name).map(Variable::OfPlane))
        .or_else(|| find(CRTC_VARIABLES, name).map(Variable::OfCrtc))
        .or_else(|| groups.iter().find(|group| group.eq_ignore_ascii_case(name)).cloned().map(Variable::Group))
        .or_else(|| find(FURTHER_VARIABLES, name))
        .or_else(|| name.parse().ok().map(Variable::Format))
        .or_else(|| name.parse().ok().map(Variable::Modifier))
        .ok_or_else(|| format!("`{name}` is not a variable, a group of planes, a format or a modifier"))
}

impl<'a> CrtcFacts<'a> {
    /// `planes` are bottom first, each with its kind and group.
    pub fn new(
        timings: Timings,
        deep_color: bool,
        planes: impl Iterator<Item = (&'a PlaneState, PlaneKind, &'a str)>,
    ) -> Self {
        let screen = Rect::from(timings.extent());
        let facts = planes.map(|(state, kind, group)| {
            // A cursor plane reaches the driver unclipped, and the driver clips it.
            let seen = state.rects.clipped(state.settings.transform, timings.extent());
            let src = seen.src_pixels();
            let dst = seen.dst;
            let is_fullscreen = dst == screen;
            PlaneFacts { state, kind, group, src, dst, is_fullscreen, is_exposed: true }
        });
        let mut planes: Vec<PlaneFacts<'a>> = facts.collect();
        let highest_cover = planes.iter().rposition(|plane| plane.is_fullscreen).unwrap_or(0);
        for plane in &mut planes[..highest_cover] {
            plane.is_exposed = false;
        }
        Self { timings, deep_color, planes, is_hdr: false, is_async: false, is_test: false }
    }
}

impl PlaneFacts<'_> {
    fn is_visible(&self) -> bool {
        self.dst.area() > 0
    }

    /// The source and destination size as the driver is given them: horizontally on screen, then vertically.
    fn sides(&self) -> [(f64, f64); 2] {
        let PlaneRects { src: [_, _, width, height], dst } = self.state.rects;
        let (across, down) = if self.state.settings.transform.swaps_axes() { (height, width) } else { (width, height) };
        [(across, dst.width), (down, dst.height)].map(|(src, dst)| (src as f64 / 65536.0, f64::from(dst)))
    }

    fn scale(&self) -> (f64, f64) {
        self.sides().map(|(src, dst)| src / dst).into()
    }

    fn upscale(&self) -> f64 {
        let [across, down] = self.sides().map(|(src, dst)| dst / src);
        across.max(down)
    }
}

/// The CRTC, and perhaps the plane, that a formula is being evaluated for.
#[derive(Clone, Copy)]
struct Case<'a> {
    facts: &'a Facts<'a>,
    crtc: &'a CrtcFacts<'a>,
    plane: Option<&'a PlaneFacts<'a>>,
}

impl Subject<Variable> for Case<'_> {
    fn value(&self, variable: &Variable) -> f64 {
        match (variable, self.plane) {
            (Variable::OfCrtc(read), _) => read(self.crtc),
            (Variable::OfPlane(read), Some(plane)) => read(plane),
            (Variable::Group(group), Some(plane)) => f64::from(plane.group == group),
            (Variable::Format(format), Some(plane)) => f64::from(plane.state.format() == *format),
            (Variable::Modifier(modifier), Some(plane)) => {
                let own = plane.state.framebuffer.buffer.modifier();
                f64::from(own == *modifier || own.base() == *modifier)
            }
            (_, None) => 0.0,
        }
    }

    fn sum(&self, scope: Scope, term: impl Fn(&Self) -> f64) -> f64 {
        let crtcs = match scope {
            Scope::Crtc => std::slice::from_ref(self.crtc),
            Scope::Device => &self.facts.proposed,
            Scope::Shown => &self.facts.shown,
        };
        let planes = crtcs.iter().flat_map(|crtc| crtc.planes.iter().map(move |plane| (crtc, plane)));
        let visible = planes.filter(|(_, plane)| plane.is_visible());
        visible.map(|(crtc, plane)| term(&Self { crtc, plane: Some(plane), ..*self })).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_variable() {
        let manual = include_str!("../../../../docs/profiles.md");
        let names = PLANE_VARIABLES.iter().map(|entry| entry.0).chain(CRTC_VARIABLES.iter().map(|entry| entry.0));
        for name in names.chain(FURTHER_VARIABLES.iter().map(|entry| entry.0)) {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
