//! Converts between colour spaces, as `shaders/color.wgsl` does. Light is linear, and 1 is SDR's white.

use std::f32::consts::{FRAC_1_SQRT_2, LN_2, LOG2_E};

use fearless_simd::prelude::*;

use crate::display::{ColorConversion, ColorDescription, Transfer};
use crate::render::color::{PQ_C, PQ_M1, PQ_M2, pq_of};

/// Stands for zero, which has no logarithm.
const TINY: f32 = 1e-20;
const PQ_PEAK: f32 = 10_000.0 / ColorDescription::REFERENCE_WHITE as f32;
const HLG_PEAK: f32 = 1000.0 / ColorDescription::REFERENCE_WHITE as f32;

/// From ITU-R BT.2100.
const HLG_A: f32 = 0.178_832_77;
const HLG_B: f32 = 0.284_668_92;
const HLG_C: f32 = 0.559_910_7;
const HLG_GAMMA: f32 = 1.2;
const LUMA: [f32; 3] = [0.2627, 0.678, 0.0593];

pub(super) struct Converter {
    conversion: ColorConversion,
    matrix: [[f32; 3]; 3],
    tone_curve: Option<ToneCurve>,
}

/// The EETF of ITU-R BT.2390. All three are PQ values.
#[derive(Clone, Copy)]
struct ToneCurve {
    /// Light below this is unchanged.
    knee: f32,
    white: f32,
    peak: f32,
}

impl Converter {
    pub fn new(conversion: ColorConversion) -> Self {
        let white = pq_of(ColorDescription::REFERENCE_WHITE);
        let curve = |peak: f32| ToneCurve { knee: 1.5 * white - 0.5 * peak, white, peak };
        Self { conversion, matrix: conversion.matrix(), tone_curve: conversion.tone_mapped_peak.map(pq_of).map(curve) }
    }

    /// Converts premultiplied colours. It is not inlined, as it is large and most layers do not need it.
    #[inline(never)]
    pub fn run<S: Simd>(&self, simd: S, color: [S::f32s; 3], alpha: S::f32s) -> [S::f32s; 3] {
        simd.vectorize(
            #[inline(always)]
            || self.convert(simd, color, alpha),
        )
    }

    #[inline(always)]
    fn convert<S: Simd>(&self, simd: S, mut color: [S::f32s; 3], alpha: S::f32s) -> [S::f32s; 3] {
        let ColorConversion { from, to, .. } = self.conversion;
        for channel in &mut color {
            *channel = decode::<S>((*channel / alpha.max(TINY)).min(1.0), from.transfer);
        }
        let mut gain = S::f32s::splat(simd, 1.0);
        if from.transfer == Transfer::Hlg {
            gain = power::<S>(dot::<S>(color, LUMA), HLG_GAMMA - 1.0) * HLG_PEAK;
        }
        let mut light = color;
        for (channel, &row) in light.iter_mut().zip(&self.matrix) {
            *channel = (dot::<S>(color, row) * gain).max(0.0);
        }

        gain = S::f32s::splat(simd, 1.0);
        if let Some(curve) = self.tone_curve {
            gain = curve.gain::<S>(light[0].max(light[1]).max(light[2]).max(TINY));
        } else if to.transfer == Transfer::Hlg {
            for channel in &mut light {
                *channel = (*channel / HLG_PEAK).min(1.0);
            }
            gain = power::<S>(dot::<S>(light, LUMA), 1.0 / HLG_GAMMA - 1.0);
        }
        for channel in &mut light {
            *channel = encode::<S>(*channel * gain, to.transfer).max(0.0).min(1.0) * alpha;
        }
        light
    }
}

impl ToneCurve {
    /// The factor for all three channels of a pixel. Scaling them alike keeps the hue.
    #[inline(always)]
    fn gain<S: Simd>(self, brightest: S::f32s) -> S::f32s {
        let rest = ((encode_pq::<S>(brightest) - self.peak) / (self.knee - self.peak)).max(0.0).min(1.0);
        // With that knee, the standard's Hermite spline reduces to this cubic.
        let mapped = (rest * rest * rest).mul_add(self.knee - self.white, self.white);
        (decode_pq::<S>(mapped) / brightest).min(1.0)
    }
}

/// For HLG this gives the light of the scene, and not yet that of the display.
#[inline(always)]
fn decode<S: Simd>(value: S::f32s, transfer: Transfer) -> S::f32s {
    match transfer {
        Transfer::Gamma22 => power::<S>(value, 2.2),
        Transfer::Srgb => value.simd_le(0.04045).select(value / 12.92, power::<S>((value + 0.055) / 1.055, 2.4)),
        Transfer::Bt1886 => power::<S>(value, 2.4),
        Transfer::Pq => decode_pq::<S>(value),
        Transfer::Hlg => {
            let bright = (exp2::<S>((value - HLG_C) * (LOG2_E / HLG_A)) + HLG_B) / 12.0;
            value.simd_le(0.5).select(value * value / 3.0, bright)
        }
    }
}

#[inline(always)]
fn encode<S: Simd>(light: S::f32s, transfer: Transfer) -> S::f32s {
    match transfer {
        Transfer::Gamma22 => power::<S>(light, 1.0 / 2.2),
        Transfer::Srgb => {
            light.simd_le(0.003_130_8).select(light * 12.92, power::<S>(light, 1.0 / 2.4).mul_add(1.055, -0.055))
        }
        Transfer::Bt1886 => power::<S>(light, 1.0 / 2.4),
        Transfer::Pq => encode_pq::<S>(light),
        Transfer::Hlg => {
            let bright = log2::<S>(light.mul_add(12.0, -HLG_B)).mul_add(HLG_A * LN_2, HLG_C);
            light.simd_le(1.0 / 12.0).select((light * 3.0).sqrt(), bright)
        }
    }
}

#[inline(always)]
fn decode_pq<S: Simd>(value: S::f32s) -> S::f32s {
    let root = power::<S>(value, 1.0 / PQ_M2);
    power::<S>((root - PQ_C[0]) / root.mul_add(-PQ_C[2], PQ_C[1]), 1.0 / PQ_M1) * PQ_PEAK
}

#[inline(always)]
fn encode_pq<S: Simd>(light: S::f32s) -> S::f32s {
    let root = power::<S>(light / PQ_PEAK, PQ_M1);
    power::<S>(root.mul_add(PQ_C[1], PQ_C[0]) / root.mul_add(PQ_C[2], 1.0), PQ_M2)
}

#[inline(always)]
fn dot<S: Simd>([red, green, blue]: [S::f32s; 3], row: [f32; 3]) -> S::f32s {
    red.mul_add(row[0], green.mul_add(row[1], blue * row[2]))
}

#[inline(always)]
fn power<S: Simd>(base: S::f32s, exponent: f32) -> S::f32s {
    exp2::<S>(log2::<S>(base) * exponent)
}

/// Splits off a power of two, which leaves a number within a factor of √2 of one. For that, the series of `atanh`
/// reaches the precision of `f32` in four terms.
#[inline(always)]
fn log2<S: Simd>(value: S::f32s) -> S::f32s {
    let bits = value.max(TINY).bitcast::<S::i32s>();
    let exponent = (bits - FRAC_1_SQRT_2.to_bits().cast_signed()) >> 23;
    let rest = (bits - (exponent << 23)).bitcast::<S::f32s>();
    let ratio = (rest - 1.0) / (rest + 1.0);
    let square = ratio * ratio;
    let series = square.mul_add(1.0 / 7.0, 1.0 / 5.0).mul_add(square, 1.0 / 3.0).mul_add(square, 1.0) * ratio;
    series.mul_add(2.0 * LOG2_E, exponent.to_float::<S::f32s>())
}

/// The nearest whole number goes into the result's exponent, and the rest through the series of `exp`. The lower limit
/// keeps later products from being subnormal, which is slow.
#[inline(always)]
fn exp2<S: Simd>(value: S::f32s) -> S::f32s {
    let value = value.max(-60.0);
    let whole = value.round_ties_even();
    let rest = (value - whole) * LN_2;
    let mut series = rest.mul_add(1.0 / 720.0, 1.0 / 120.0);
    for factor in [1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
        series = series.mul_add(rest, factor);
    }
    (series.bitcast::<S::i32s>() + (whole.to_int::<S::i32s>() << 23)).bitcast()
}
