//! KMS objects and what their properties mean.

use foldhash::HashMap;

use crate::display::backend::Plane;
use crate::display::pixels::{ColorEncoding, Format, Modifier, Transform};
use crate::display::plane::{Blend, PlaneFeatures, PlaneKind};

/// A KMS object's property, as it was when read.
#[derive(Clone, Debug)]
pub(in crate::display::backend) struct Property {
    pub id: u32,
    pub value: u64,
    pub is_mutable: bool,
    /// The bounds of a range.
    pub limits: Vec<u64>,
    /// The values of an enum, or the bit numbers of a bit mask.
    pub names: Vec<(String, u64)>,
}

impl Property {
    pub fn named(&self, name: &str) -> Option<u64> {
        self.names.iter().find(|(known, _)| known == name).map(|&(_, value)| value)
    }

    /// The bits that a bit mask may have.
    pub fn supported_bits(&self) -> u64 {
        self.names.iter().filter(|&&(_, bit)| bit < 64).fold(0, |bits, (_, bit)| bits | 1 << bit)
    }
}

/// A connector, CRTC or plane.
#[derive(Debug)]
pub(in crate::display::backend) struct Object {
    pub id: u32,
    pub properties: HashMap<String, Property>,
}

impl Object {
    pub fn property(&self, name: &str) -> Option<&Property> {
        self.properties.get(name)
    }

    pub fn value(&self, name: &str) -> Option<u64> {
        Some(self.property(name)?.value)
    }

    /// The transform that makes an image upright. KMS's `panel orientation` names the side of the panel that is on top.
    pub fn panel_orientation(&self) -> Transform {
        let is =
            |name: &str| self.property("panel orientation").is_some_and(|side| side.named(name) == Some(side.value));
        let turns = [
            ("Right Side Up", Transform::Rotate90),
            ("Upside Down", Transform::Rotate180),
            ("Left Side Up", Transform::Rotate270),
        ];
        turns.into_iter().find(|(name, _)| is(name)).map_or(Transform::Identity, |(_, transform)| transform)
    }

    /// The plane with these properties, on no connector. `codes` are its formats if it has no `IN_FORMATS`.
    pub fn plane(
        &self,
        possible_crtcs: u32,
        codes: &[u32],
        in_formats: Option<Vec<(Format, Modifier)>>,
        async_flip: bool,
    ) -> Plane {
        let kind = match self.value("type").map(|value| value as u32) {
            Some(drm_ffi::DRM_PLANE_TYPE_PRIMARY) => PlaneKind::Primary,
            Some(drm_ffi::DRM_PLANE_TYPE_CURSOR) => PlaneKind::Cursor,
            _ => PlaneKind::Overlay,
        };
        // A driver without modifiers takes its own GPU's buffers in their implicit layout, and dumb buffers, which are
        // linear.
        let pairs = |&code: &u32| [Modifier::LINEAR, Modifier::IMPLICIT].map(|each| (Format(code), each));
        let formats = in_formats.unwrap_or_else(|| codes.iter().flat_map(pairs).collect());
        let offers = |property: &str, name: &str, default: bool| {
            self.property(property).map_or(default, |property| property.named(name).is_some())
        };
        let converts = |encoding: &ColorEncoding| {
            let (matrix, range) = encoding.kms_names();
            let (usual_matrix, usual_range) = ColorEncoding::default().kms_names();
            offers("COLOR_ENCODING", matrix, matrix == usual_matrix)
                && offers("COLOR_RANGE", range, range == usual_range)
        };
        let blends = |blend: &Blend| offers("pixel blend mode", blend.kms_name(), *blend == Blend::Premultiplied);
        let zpos = self.property("zpos").map_or(0..=0, |zpos| match zpos.limits[..] {
            [min, max] if zpos.is_mutable => clamp(min)..=clamp(max),
            _ => clamp(zpos.value)..=clamp(zpos.value),
        });
        let has_yuv = formats.iter().any(|(format, _)| format.subsampling().is_some());
        let rotations = self.property("rotation").map_or(1, Property::supported_bits);
        let features = PlaneFeatures {
            kind,
            formats,
            transforms: Transform::from_kms_rotations(rotations),
            color_encodings: ColorEncoding::ALL.into_iter().filter(|encoding| has_yuv && converts(encoding)).collect(),
            zpos,
            global_alpha: self.property("alpha").is_some_and(|alpha| alpha.is_mutable),
            blends: Blend::ALL.into_iter().filter(blends).collect(),
            // For planes other than the primary, the kernel leaves async page flips to the driver, and we could test
            // one only while the plane is enabled. So we take `IN_FORMATS_ASYNC` as the sign of support.
            async_flip: async_flip && (kind == PlaneKind::Primary || self.property("IN_FORMATS_ASYNC").is_some()),
            pipeline_curves: Vec::new(),
        };
        let initial_zpos = self.value("zpos").map(clamp);
        Plane { id: self.id, possible_crtcs, features, initial_zpos, initial_connector: None }
    }
}

fn clamp(zpos: u64) -> u32 {
    zpos.try_into().unwrap_or(u32::MAX)
}
