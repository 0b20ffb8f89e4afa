//! The planes' colour pipelines: chains of `drm_colorop` objects that convert pixels before they are blended.
//!
//! The kernel shows them only to a client with `DRM_CLIENT_CAP_PLANE_COLOR_PIPELINE`, and hides `COLOR_ENCODING` and
//! `COLOR_RANGE` from such a client. We need those for video, so the capability is on only while it is needed.

use std::io;
use std::os::fd::AsFd;

use super::card::Card;
use super::object::Object;
use crate::display::pixels::Transfer;

const CLIENT_CAPABILITY: u64 = 7;
const COLOROP: u32 = 0xfafa_fafa;
/// No driver has a longer chain. Without a limit, one whose `NEXT` formed a loop would hang us.
const MAX_OPERATIONS: usize = 32;
pub(super) const PROPERTY: &str = "COLOR_PIPELINE";

/// The kernel's names for the curves that decode and encode each transfer function.
const CURVES: [(Transfer, [&str; 2]); 2] =
    [(Transfer::Srgb, ["sRGB EOTF", "sRGB Inverse EOTF"]), (Transfer::Gamma22, ["Gamma 2.2", "Gamma 2.2 Inverse"])];

/// A chain of operations, in the order in which they are applied.
#[derive(Debug)]
pub(super) struct ColorPipeline(pub Vec<Object>);

/// What an operation does in a conversion.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Bypass,
    Curve(&'static str),
    Matrix,
}

pub(super) fn set_capability(card: &Card, is_on: bool) -> io::Result<()> {
    drm_ffi::set_capability(card.as_fd(), CLIENT_CAPABILITY, is_on).map(drop)
}

/// The pipelines of each plane, whose objects gain their `COLOR_PIPELINE` property. There are none before Linux 6.19.
pub(super) fn read_pipelines(card: &Card, planes: &mut [Object]) -> io::Result<Vec<Vec<ColorPipeline>>> {
    if set_capability(card, true).is_err() {
        return Ok(planes.iter().map(|_| Vec::new()).collect());
    }
    let read = |plane: &mut Object| {
        let mut seen = card.object_by_id(plane.id, drm_ffi::DRM_MODE_OBJECT_PLANE)?;
        let Some(property) = seen.properties.remove(PROPERTY) else { return Ok(Vec::new()) };
        let heads = property.names.iter().map(|&(_, id)| id).filter(|&id| id != 0);
        let pipelines = heads.filter_map(|head| ColorPipeline::read(card, head)).collect();
        plane.properties.insert(PROPERTY.to_owned(), property);
        Ok(pipelines)
    };
    let pipelines = planes.iter_mut().map(read).collect();
    set_capability(card, false).and(pipelines)
}

/// The transfer functions for which one of `pipelines` can convert primaries.
pub(super) fn usable_curves(pipelines: &[ColorPipeline]) -> Vec<Transfer> {
    let is_usable = |&transfer: &Transfer| pipelines.iter().any(|pipeline| pipeline.roles(transfer).is_some());
    CURVES.into_iter().map(|(transfer, _)| transfer).filter(is_usable).collect()
}

/// A `struct drm_color_ctm_3x4`, whose numbers have a sign bit, 31 whole bits and 32 of fraction.
pub(super) fn matrix_blob(rows: [[f32; 3]; 3]) -> [[u64; 4]; 3] {
    let fixed = |value: f32| u64::from(value < 0.0) << 63 | (f64::from(value.abs()) * 2_f64.powi(32)) as u64;
    rows.map(|[red, green, blue]| [red, green, blue, 0.0].map(fixed))
}

impl ColorPipeline {
    fn read(card: &Card, mut next: u64) -> Option<Self> {
        let mut operations = Vec::new();
        while next != 0 && operations.len() < MAX_OPERATIONS {
            let operation = card.object_by_id(next.try_into().ok()?, COLOROP).ok()?;
            next = operation.value("NEXT")?;
            operations.push(operation);
        }
        (next == 0).then_some(Self(operations))
    }

    /// For each operation, its part in decoding `transfer`, applying a matrix and encoding again. `None` if one of
    /// those steps is missing, or an operation that is not needed cannot be bypassed.
    pub fn roles(&self, transfer: Transfer) -> Option<Vec<Role>> {
        let (_, [decode, encode]) = CURVES.into_iter().find(|&(known, _)| known == transfer)?;
        let mut steps = [Role::Curve(decode), Role::Matrix, Role::Curve(encode)].into_iter().peekable();
        let role = |operation: &Object| {
            let bypass = operation.property("BYPASS").map(|_| Role::Bypass);
            steps.next_if(|&step| can_do(operation, step)).or(bypass)
        };
        let roles = self.0.iter().map(role).collect::<Option<_>>()?;
        steps.next().is_none().then_some(roles)
    }
}

fn can_do(operation: &Object, role: Role) -> bool {
    match role {
        Role::Curve(name) => operation.property("CURVE_1D_TYPE").is_some_and(|curves| curves.named(name).is_some()),
        Role::Matrix => operation.property("TYPE").is_some_and(|kind| kind.named("3x4 Matrix") == Some(kind.value)),
        Role::Bypass => false,
    }
}
