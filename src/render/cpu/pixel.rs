//! Where the channels lie in a pixel, and moving them to and from floating point.

use fearless_simd::prelude::*;
use smallvec::SmallVec;

use crate::display::Format;

/// The bits of one channel in a little-endian word.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Field {
    pub shift: u32,
    /// The greatest value, which stands for 1.0. It is 0 for a channel that the format lacks.
    pub max: u32,
}

pub(super) type Fields = SmallVec<[Field; 4]>;

impl Field {
    pub fn new(shift: usize, bits: u32) -> Self {
        Self { shift: shift as u32, max: (1 << bits) - 1 }
    }

    /// Red, green, blue and alpha. Alpha is whatever bits the colours leave, as a plane can read `X` bits as alpha.
    pub fn of_rgb(format: Format) -> [Self; 4] {
        let mut fields = [Self::default(); 4];
        let mut spare = if format.bytes_per_sample() == [4] { u32::MAX } else { u16::MAX.into() };
        for (field, channel) in fields.iter_mut().zip(format.channels()).take(3) {
            *field = Self::new(channel.position(0), channel.bits);
            spare &= !(field.max << field.shift);
        }
        if spare != 0 {
            fields[3] = Self::new(spare.trailing_zeros() as usize, spare.count_ones());
        }
        fields
    }

    /// The value that one step of the field stands for.
    pub fn unit(self) -> f32 {
        (self.max.max(1) as f32).recip()
    }

    /// The field's values, from 0 to `max`.
    #[inline(always)]
    pub fn read<S: Simd>(self, words: S::u32s) -> S::f32s {
        // Before AVX-512, x86 converts only signed integers in one instruction.
        ((words >> self.shift) & self.max).bitcast::<S::i32s>().to_float()
    }

    /// Words in which the field holds these values, which must be from 0 to 1.
    #[inline(always)]
    pub fn write<S: Simd>(self, values: S::f32s) -> S::u32s {
        values.mul_add(self.max as f32, 0.5).to_int::<S::i32s>().bitcast::<S::u32s>() << self.shift
    }
}
