// Packs rows of features into half precision, as standard scores, for pairs.wgsl.
//
// Memory: `origin` holds each column's mean, then its variance. A quad of `halves` holds two
// quads of a row of `features`.
// Threads: one per row and quad of `halves`.

struct Params {
    threads: u32,
    quads: u32,
}

@input features
@input origin
@output halves: vec4u

fn packed(row: u32, column: u32) -> vec2u {
    let quad = min(column, p.quads - 1u);
    let unit = sqrt(max(origin(p.quads + quad), vec4f()));
    let score = (features(row * p.quads + quad) - origin(quad)) / max(unit, vec4f(1e-30));
    let bounded = clamp(score, vec4f(-65504.0), vec4f(65504.0));
    // Direct3D rounds toward zero, which would shrink every score. So they are rounded to the nearest here.
    let rounded = bitcast<vec4f>((bitcast<vec4u>(bounded) + 0x1000u) & vec4u(0xffffe000u));
    return vec2u(pack2x16float(rounded.xy), pack2x16float(rounded.zw));
}

fn run(thread: u32) {
    let width = (p.quads + 1u) / 2u;
    let row = thread / width;
    let column = 2u * (thread - row * width);
    halves[thread] = vec4u(packed(row, column), packed(row, column + 1u));
}
