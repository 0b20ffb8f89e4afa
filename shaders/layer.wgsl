// Draws one layer. A triangle covers the viewport and the scissor picks the pixels, so rasterisation never rounds a
// layer's edge. Colour comes out premultiplied.
//
// A *position* is two texture coordinates: `xy` in the first plane, and `zw` in the planes of chroma.

// Must match `Constants` in src/render/vulkan/constants.rs.
struct Layer {
    // The positions at the viewport's top left and bottom right corners.
    first: vec4<f32>,
    last: vec4<f32>,
    // The centres of the outermost samples of the source rectangle. Filtering must not reach past them.
    least: vec4<f32>,
    most: vec4<f32>,
    // The rows of the matrix from (Y, Cb, Cr, 1) to RGB.
    red: vec4<f32>,
    green: vec4<f32>,
    blue: vec4<f32>,
    opacity: f32,
    // The share of magenta.
    tint: f32,
    // Bit 0: the pixels' alpha counts. Bit 1: colour has yet to be multiplied by it. Bit 2: the layer's rows are the
    // target's columns. The upper three bytes are `convert`'s: the transfer functions to decode and to encode, and the
    // matrix between them.
    modes: u32,
    // The PQ value of the brightest light that tone mapping must fit in, or 0 if there is no tone mapping.
    peak: f32,
}

struct Vertex {
    @builtin(position) corner: vec4<f32>,
    @location(0) at: vec4<f32>,
}

var<immediate> layer: Layer;
@group(0) @binding(0) var first_filter: sampler;
@group(0) @binding(1) var chroma_filter: sampler;
@group(0) @binding(2) var first_plane: texture_2d<f32>;
@group(0) @binding(3) var second_plane: texture_2d<f32>;
@group(0) @binding(4) var third_plane: texture_2d<f32>;

@vertex
fn covering_triangle(@builtin(vertex_index) index: u32) -> Vertex {
    let unit = 2.0 * vec2(f32(index & 1u), f32(index >> 1u));
    let along = select(unit.xyxy, unit.yxyx, (layer.modes & 4u) != 0u);
    return Vertex(vec4(2.0 * unit - 1.0, 0.0, 1.0), layer.first + (layer.last - layer.first) * along);
}

fn read_first(at: vec4<f32>) -> vec4<f32> {
    return textureSampleLevel(first_plane, first_filter, clamp(at.xy, layer.least.xy, layer.most.xy), 0.0);
}

fn chroma_position(at: vec4<f32>) -> vec2<f32> {
    return clamp(at.zw, layer.least.zw, layer.most.zw);
}

// Each function from here on gives a premultiplied colour.
fn read_rgb(at: vec4<f32>) -> vec4<f32> {
    let color = read_first(at);
    let alpha = select(1.0, color.a, (layer.modes & 1u) != 0u);
    return vec4(color.rgb * select(1.0, alpha, (layer.modes & 2u) != 0u), alpha);
}

fn read_yuv(at: vec4<f32>, chroma: vec2<f32>) -> vec4<f32> {
    let samples = vec4(read_first(at).r, chroma, 1.0);
    return vec4(saturate(vec3(dot(layer.red, samples), dot(layer.green, samples), dot(layer.blue, samples))), 1.0);
}

fn read_semi_planar(at: vec4<f32>) -> vec4<f32> {
    return read_yuv(at, textureSampleLevel(second_plane, chroma_filter, chroma_position(at), 0.0).rg);
}

fn read_planar(at: vec4<f32>) -> vec4<f32> {
    let cb = textureSampleLevel(second_plane, chroma_filter, chroma_position(at), 0.0).r;
    let cr = textureSampleLevel(third_plane, chroma_filter, chroma_position(at), 0.0).r;
    return read_yuv(at, vec2(cb, cr));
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
fn rgb(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_rgb(at));
}

@fragment
fn semi_planar(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_semi_planar(at));
}

@fragment
fn planar(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(read_planar(at));
}

@fragment
fn rgb_converted(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_rgb(at)));
}

@fragment
fn semi_planar_converted(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_semi_planar(at)));
}

@fragment
fn planar_converted(@location(0) at: vec4<f32>) -> @location(0) vec4<f32> {
    return finish(converted(read_planar(at)));
}
