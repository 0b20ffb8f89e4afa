// Draws one layer. A triangle covers the whole target and the scissor picks the pixels, so no edge is ever rounded.
// Colour comes out premultiplied.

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
    // One over the width and height of the first plane, and of the second. Asking the texture is slow on some drivers.
    steps: vec4<f32>,
    opacity: f32,
    // 1 or 0: whether the pixels' alpha counts, whether colour has yet to be multiplied by it, and whether to tint.
    has_alpha: f32,
    is_straight: f32,
    tint: f32,
}

var<immediate> layer: Layer;
@group(0) @binding(0) var filtering: sampler;
@group(0) @binding(1) var first_plane: texture_2d<f32>;
@group(0) @binding(2) var chroma_plane: texture_2d<f32>;

@vertex
fn cover(@builtin(vertex_index) corner: u32) -> @builtin(position) vec4<f32> {
    return vec4(f32(corner & 1u) * 4.0 - 1.0, f32(corner >> 1u) * 4.0 - 1.0, 0.0, 1.0);
}

// Where to sample a plane whose samples each span `span` pixels, and lie `step` apart.
fn place(pixel: vec2<f32>, span: f32, step: vec2<f32>) -> vec2<f32> {
    let offset = pixel - layer.origin;
    let position = (layer.start + layer.across * offset.x + layer.down * offset.y) / span;
    return clamp(position, floor(layer.crop.xy / span) + 0.5, ceil(layer.crop.zw / span) - 0.5) * step;
}

fn finish(color: vec3<f32>, alpha: f32) -> vec4<f32> {
    return vec4(mix(color, vec3(alpha, 0.0, alpha), layer.tint * 0.25), alpha) * layer.opacity;
}

@fragment
fn rgb(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    let color = textureSampleLevel(first_plane, filtering, place(pixel.xy, 1.0, layer.steps.xy), 0.0);
    let alpha = mix(1.0, color.a, layer.has_alpha);
    return finish(color.rgb * mix(1.0, alpha, layer.is_straight), alpha);
}

@fragment
fn yuv(@builtin(position) pixel: vec4<f32>) -> @location(0) vec4<f32> {
    let luma = textureSampleLevel(first_plane, filtering, place(pixel.xy, 1.0, layer.steps.xy), 0.0);
    let chroma = textureSampleLevel(chroma_plane, filtering, place(pixel.xy, 2.0, layer.steps.zw), 0.0);
    let samples = vec4(luma.r, chroma.rg, 1.0);
    let color = vec3(dot(layer.red, samples), dot(layer.green, samples), dot(layer.blue, samples));
    return finish(saturate(color), 1.0);
}
