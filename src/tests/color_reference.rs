//! Colour conversion in double precision, from the formulas as BT.2100 and BT.2390 print them. The matrices are
//! derived from the primaries. It shares nothing with the renderers.

use glam::{DMat3, DVec3};

use crate::display::{ColorSpace, Primaries, Transfer};

const WHITE: f64 = 203.0;
const HLG_A: f64 = 0.17883277;

fn to_xyz(primaries: Primaries) -> DMat3 {
    let points = match primaries {
        Primaries::Bt709 => [(0.64, 0.33), (0.30, 0.60), (0.15, 0.06), (0.3127, 0.3290)],
        Primaries::Bt2020 => [(0.708, 0.292), (0.170, 0.797), (0.131, 0.046), (0.3127, 0.3290)],
    };
    let [red, green, blue, white] = points.map(|(x, y): (f64, f64)| DVec3::new(x, y, 1.0 - x - y) / y);
    let unscaled = DMat3::from_cols(red, green, blue);
    unscaled * DMat3::from_diagonal(unscaled.inverse() * white)
}

/// From a PQ value to cd/m².
fn pq(value: f64) -> f64 {
    let root = value.powf(1.0 / 78.84375);
    10_000.0 * ((root - 0.8359375).max(0.0) / (18.8515625 - 18.6875 * root)).powf(1.0 / 0.1593017578125)
}

fn hlg_oetf(scene: f64) -> f64 {
    let dark = (3.0 * scene).sqrt();
    if dark <= 0.5 { dark } else { HLG_A * (12.0 * scene - 1.0 + 4.0 * HLG_A).ln() + 0.5 - HLG_A * (4.0 * HLG_A).ln() }
}

/// The argument from 0 to 1 for which a rising function gives `result`.
fn invert(function: impl Fn(f64) -> f64, result: f64) -> f64 {
    (1..=36)
        .map(|bit| 0.5_f64.powi(bit))
        .fold(0.0, |low, step| if function(low + step) <= result { low + step } else { low })
}

/// From one channel's value to cd/m², for all but HLG.
fn eotf(transfer: Transfer, value: f64) -> f64 {
    match transfer {
        Transfer::Gamma22 => WHITE * value.powf(2.2),
        Transfer::Bt1886 => WHITE * value.powf(2.4),
        Transfer::Srgb if value <= 0.04045 => WHITE * value / 12.92,
        Transfer::Srgb => WHITE * ((value + 0.055) / 1.055).powf(2.4),
        _ => pq(value),
    }
}

fn eetf(luminance: f64, peak: f64) -> f64 {
    let top = invert(pq, peak);
    let (value, max) = ((invert(pq, luminance) / top).min(1.0), invert(pq, WHITE) / top);
    let start = 1.5 * max - 0.5;
    let t = (value - start) / (1.0 - start);
    let spline = (2.0 * t.powi(3) - 3.0 * t * t + 1.0) * start
        + (t.powi(3) - 2.0 * t * t + t) * (1.0 - start)
        + (3.0 * t * t - 2.0 * t.powi(3)) * max;
    pq(if value < start { value } else { spline } * top)
}

/// `peak` is the content's, in cd/m².
pub fn convert(color: [f64; 3], from: ColorSpace, to: ColorSpace, peak: f64) -> [f64; 3] {
    let luminance = |light: DVec3| (to_xyz(Primaries::Bt2020) * light).y.max(1e-30);
    let is_hdr = |space: ColorSpace| matches!(space.transfer, Transfer::Pq | Transfer::Hlg);
    let mut light = DVec3::from(color).map(|value| eotf(from.transfer, value));
    if from.transfer == Transfer::Hlg {
        let scene = DVec3::from(color).map(|value| invert(hlg_oetf, value));
        light = 1000.0 * luminance(scene).powf(0.2) * scene;
    }
    light = (to_xyz(to.primaries).inverse() * to_xyz(from.primaries) * light).max(DVec3::ZERO);
    if is_hdr(from) && !is_hdr(to) && light.max_element() > 1.0 {
        light *= eetf(light.max_element(), peak) / light.max_element();
    }
    if to.transfer == Transfer::Hlg {
        let shown = (light / 1000.0).min(DVec3::ONE);
        return (shown * luminance(shown).powf(-0.2 / 1.2)).map(|scene| hlg_oetf(scene).min(1.0)).into();
    }
    let transfer = if is_hdr(from) || is_hdr(to) { to.transfer } else { from.transfer };
    light.map(|light| invert(|value| eotf(transfer, value), light)).into()
}

/// The figures are from the tables of ITU-R BT.2408.
#[test]
fn the_reference_puts_white_at_58_percent_in_pq_and_75_in_hlg() {
    for (transfer, level) in [(Transfer::Pq, 0.58), (Transfer::Hlg, 0.75)] {
        let white =
            convert([1.0; 3], ColorSpace::default(), ColorSpace { primaries: Primaries::Bt2020, transfer }, 0.0);
        assert!(white.iter().all(|value| (value - level).abs() < 0.002), "{white:?}");
    }
}
