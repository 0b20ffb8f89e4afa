//! The eight combinations of rotating and mirroring an image.

use super::geometry::Extent;
use crate::display::names::{named_enum, parse_by_name};

named_enum! {
    /// What is done to an image on its way to the screen, as `VkSurfaceTransformFlagBitsKHR`.
    ///
    /// Rotations are clockwise. The mirror swaps left and right, and comes before the rotation.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
    #[expect(missing_docs, reason = "the names say it all")]
    #[doc(alias = "rotation")]
    pub enum Transform {
        #[default]
        Identity = "normal",
        Rotate90 = "90",
        Rotate180 = "180",
        Rotate270 = "270",
        Mirror = "mirror",
        MirrorRotate90 = "mirror-90",
        MirrorRotate180 = "mirror-180",
        MirrorRotate270 = "mirror-270",
    }
    /// All eight.
    pub const ALL;
}

parse_by_name!(Transform, "transform", Self::ALL);

impl Transform {
    /// The number of clockwise quarter turns, from 0 to 3.
    pub fn quarter_turns(self) -> u32 {
        self as u32 % 4
    }

    /// Whether the image is mirrored.
    pub fn is_mirrored(self) -> bool {
        self as u32 >= 4
    }

    /// Whether rows become columns.
    pub fn swaps_axes(self) -> bool {
        self.quarter_turns() % 2 == 1
    }

    /// The size of an image after the transform.
    pub fn apply(self, extent: Extent) -> Extent {
        if self.swaps_axes() { Extent::new(extent.height, extent.width) } else { extent }
    }

    /// The value of the KMS `rotation` property for this transform, using only the `supported` bits.
    ///
    /// KMS reflects first and then turns counter-clockwise. Reflecting in y as well as x adds a half turn, so each
    /// transform has two possible values.
    pub(in crate::display) fn kms_rotation(self, supported: u64) -> Option<u64> {
        const REFLECT_X: u64 = 1 << 4;
        const REFLECT_Y: u64 = 1 << 5;
        let turn = |clockwise: u32| 1 << ((8 - clockwise) % 4);
        let reflect = if self.is_mirrored() { REFLECT_X } else { 0 };
        let turns = self.quarter_turns();
        [reflect | turn(turns), (reflect ^ REFLECT_X ^ REFLECT_Y) | turn(turns + 2)]
            .into_iter()
            .find(|bits| bits & !supported == 0)
    }

    /// The transforms that the `supported` bits of the KMS `rotation` property can express.
    pub(in crate::display) fn from_kms_rotations(supported: u64) -> Vec<Self> {
        Self::ALL.into_iter().filter(|transform| transform.kms_rotation(supported).is_some()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kms_turns_the_other_way() {
        assert_eq!(Transform::Rotate90.kms_rotation(0x3f), Some(1 << 3));
        assert_eq!(Transform::MirrorRotate270.kms_rotation(0x3f), Some(1 << 4 | 1 << 1));
    }

    #[test]
    fn reflect_y_alone_spells_one_transform() {
        assert_eq!(Transform::from_kms_rotations(1 | 1 << 5), [Transform::Identity, Transform::MirrorRotate180]);
    }
}
