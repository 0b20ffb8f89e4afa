// Draws one layer. A triangle covers the whole target and the scissor picks the pixels, so rasterisation
// never rounds a layer's edge. Colour comes out premultiplied.

// Must match `Constants` in src/render/vulkan/constants.rs.
struct Layer {
    // The source position is `start + across * x + down * y`, for a target pixel (x, y) away from `origin`.
    across: vec2<f32>,
    down: vec2<f32>,
    start: vec2<f32>,
    origin: vec2<f32>,
    // The edges of the source rectangle. Filtering must not reach past them.
    crop: vec4<f32>,
    // The rows of the matrix from (Y, Cb, Cr, 1) to RGB.
    red: vec4<f32>,
    green: vec4<f32>,
    blue: vec4<f32>,
    // One over the width and height of the first image, and of chroma. `textureDimensions` is slow on some drivers.
    steps: vec4<f32>,
    opacity: f32,
    // The share of magenta.
    tint: f32,
    // Bit 0: the pixels' alpha counts. Bit 1: colour has yet to be multiplied by it. The upper three bytes are
    // `convert`'s: the transfer functions to decode and to encode, and the matrix between them.
    modes: u32,
    // The PQ value of the brightest light that tone mapping must fit in, or 0 if there is no tone mapping.
    peak: f32,
}

var<immediate> layer: Layer;
@group(0) @binding(0) var filtering: sampler;
@group(0) @binding(1) var first_plane: texture_2d<f32>;
@group(0) @binding(2) var second_plane: texture_2d<f32>;
@group(0) @binding(3) var third_plane: texture_2d<f32>;

@vertex
fn fullscreen_triangle(@builtin(vertex_index) corner: u32) -> @builtin(position) vec4<f32> {
    return vec4(f32(corner & 1u) * 4.0 - 1.0, f32(corner >> 1u) * 4.0 - 1.0, 0.0, 1.0);
}

// Where to sample a plane whose samples each span `span` pixels, and lie `step` apart. As in H.264 and HEVC,
// a chroma sample lies on the left column of its pixels, and midway between their rows.
fn sample_position(pixel: vec2<f32>, span: vec2<f32>, step: vec2<f32>) -> vec2<f32> {
    let offset = pixel - layer.origin;
    let siting = vec2(0.5 * (span.x - 1.0), 0.0);
    let position = (layer.start + layer.across * offset.x + layer.down * offset.y + siting) / span;
    return clamp(position, floor(layer.crop.xy / span) + 0.5, ceil(layer.crop.zw / span) - 0.5) * step;
}

// Chroma is subsampled by two in each direction in which it has fewer samples than luma.
fn chroma_position(pixel: vec2<f32>) -> vec2<f32> {
    return sample_position(pixel, select(vec2(1.0), vec2(2.0), layer.steps.zw > layer.steps.xy), layer.steps.zw);
}

// Each function from here on gives a premultiplied colour.
fn read_rgb(pixel: vec2<f32>) -> vec4<f32> {
    let color = textureSampleLevel(first_plane, filtering, sample_position(pixel, vec2(1.0), layer.steps.xy), 0.0);
    let alpha = select(1.0, color.a, (layer.modes & 1u) != 0u);
    return vec4(color.rgb * select(1.0, alpha, (layer.modes & 2u) != 0u), alpha);
}

fn read_yuv(pixel: vec2<f32>, chroma: vec2<f32>) -> vec4<f32> {
    let luma = textureSampleLevel(first_plane, filtering, sample_position(pixel, vec2(1.0), layer.steps.xy), 0.0);
    let samples = vec4(luma.r, chroma, 1.0);
    return vec4(saturate(vec3(dot(layer.red, samples), dot(layer.green, samples), dot(layer.blue, samples))), 1.0);
}

fn read_semi_planar(pixel: vec2<f32>) -> vec4<f32> {
    return read_yuv(pixel, textureSampleLevel(second_plane, filtering, chroma_position(pixel), 0.0).rg);
}

fn read_planar(pixel: vec2<f32>) -> vec4<f32> {
    let at = chroma_position(pixel);
    let cb = textureSampleLevel(second_plane, filtering, at, 0.0).r;
    let cr = textureSampleLevel(third_plane, filtering, at, 0.0).r;
    return read_yuv(pixel, vec2(cb, cr));
}

fn converted(color: vec4<f32>) -> vec4<f32> {
    let modes = vec3(layer.modes >> 8u, layer.modes >> 16u, layer.modes >> 24u) & vec3(0xffu);
    return vec4(convert(saturate(color.rgb / max(color.a, TINY)), modes.x, modes.y, modes.z, layer.peak) * color.a, color.a);
}

fn finish(color: vec4<f32>) -> vec4<f32> {
    return vec4(mix(color.rgb, vec3(color.a, 0.0, color.a), layer.tint), color.a) * layer.opacity;
}

// Conversion has entry points of its own, so that other layers do not pay for its registers.
@fragment
fn rgb(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_rgb(pixel.xy));
}

@fragment
fn semi_planar(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_semi_planar(pixel.xy));
}

@fragment
fn planar(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_planar(pixel.xy));
}

@fragment
fn rgb_converted(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_rgb(pixel.xy)));
}

@fragment
fn semi_planar_converted(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_semi_planar(pixel.xy)));
}

@fragment
fn planar_converted(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_planar(pixel.xy)));
}
