// Converts between colour spaces, as src/render/cpu/convert.rs does. Light is linear, and 1 is SDR's white.

// In the order of `Transfer`.
const GAMMA22 = 0u;
const SRGB = 1u;
const BT1886 = 2u;
const PQ = 3u;

const TO_BT2020 = 1u;
const TO_BT709 = 2u;

// `pow` and `log` are undefined at zero.
const TINY = 1e-20;
const WHITE = 203.0;
const PQ_PEAK = 10000.0 / WHITE;
const HLG_PEAK = 1000.0 / WHITE;

// From ITU-R BT.2100.
const M1 = 2610.0 / 16384.0;
const M2 = 2523.0 / 32.0;
const C1 = 3424.0 / 4096.0;
const C2 = 2413.0 / 128.0;
const C3 = 2392.0 / 128.0;
const HLG_A = 0.17883277;
const HLG_B = 0.28466892;
const HLG_C = 0.55991073;
const HLG_GAMMA = 1.2;
const LUMA = vec3(0.2627, 0.678, 0.0593);

fn power(base: vec3<f32>, exponent: f32) -> vec3<f32> {
    return pow(max(base, vec3(TINY)), vec3(exponent));
}

fn decode_pq(value: vec3<f32>) -> vec3<f32> {
    let root = power(value, 1.0 / M2);
    return power((root - C1) / (C2 - C3 * root), 1.0 / M1) * PQ_PEAK;
}

fn encode_pq(light: vec3<f32>) -> vec3<f32> {
    let root = power(light / PQ_PEAK, M1);
    return power((C1 + C2 * root) / (1.0 + C3 * root), M2);
}

fn decode(value: vec3<f32>, transfer: u32) -> vec3<f32> {
    switch transfer {
        case GAMMA22: { return power(value, 2.2); }
        case SRGB: { return select(power((value + 0.055) / 1.055, 2.4), value / 12.92, value <= vec3(0.04045)); }
        case BT1886: { return power(value, 2.4); }
        case PQ: { return decode_pq(value); }
        default: {
            let scene = select((exp((value - HLG_C) / HLG_A) + HLG_B) / 12.0, value * value / 3.0, value <= vec3(0.5));
            return scene * power(vec3(dot(LUMA, scene)), HLG_GAMMA - 1.0) * HLG_PEAK;
        }
    }
}

fn encode(light: vec3<f32>, transfer: u32) -> vec3<f32> {
    switch transfer {
        case GAMMA22: { return power(light, 1.0 / 2.2); }
        case SRGB: { return select(1.055 * power(light, 1.0 / 2.4) - 0.055, light * 12.92, light <= vec3(0.0031308)); }
        case BT1886: { return power(light, 1.0 / 2.4); }
        case PQ: { return encode_pq(light); }
        default: {
            let shown = min(light / HLG_PEAK, vec3(1.0));
            let scene = shown * power(vec3(dot(LUMA, shown)), 1.0 / HLG_GAMMA - 1.0);
            let bright = HLG_A * log(max(12.0 * scene - HLG_B, vec3(TINY))) + HLG_C;
            return select(bright, sqrt(3.0 * scene), scene <= vec3(1.0 / 12.0));
        }
    }
}

// The EETF of ITU-R BT.2390, on the brightest channel. All three are scaled alike, which keeps the hue.
fn tone_map(light: vec3<f32>, peak: f32) -> vec3<f32> {
    let brightest = max(max(light.r, light.g), max(light.b, TINY));
    let encoded = encode_pq(vec3(brightest, 1.0, 1.0)) / peak;
    let white = encoded.y;
    let knee = 1.5 * white - 0.5;
    let past = saturate((encoded.x - knee) / (1.0 - knee));
    let rest = 1.0 - past;
    // With that knee, the standard's Hermite spline reduces to this cubic.
    let mapped = decode_pq(vec3((white - (white - knee) * rest * rest * rest) * peak)).x;
    return light * min(mapped / brightest, 1.0);
}

fn convert(value: vec3<f32>, source: u32, destination: u32, matrix: u32, peak: f32) -> vec3<f32> {
    var light = decode(value, source);
    if matrix == TO_BT2020 {
        light = light * mat3x3(0.627404, 0.329283, 0.043313, 0.069097, 0.91954, 0.011363, 0.016391, 0.088013, 0.895596);
    } else if matrix == TO_BT709 {
        light = light * mat3x3(1.660491, -0.587641, -0.07285, -0.124551, 1.1329, -0.008349, -0.018151, -0.100579, 1.11873);
    }
    light = max(light, vec3(0.0));
    if peak > 0.0 {
        light = tone_map(light, peak);
    }
    return saturate(encode(light, destination));
}
