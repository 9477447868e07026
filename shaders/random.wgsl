// Brownian increments, or the draws of the initial law, for antithetic pairs of paths.
//
// Memory: `values` is substeps x pairs x quads, with one substep per step, or three (lib/substeps.wgsl).
// Threads: one per step, pair and quad. The counter is (pair, grain, quad, 0), so a value does
// not depend on how work is split, and a grid of half the steps with twice the `grains` follows
// the same Brownian motion.
//
// A thread of a `bridged` kernel draws `drawn` steps in turn. `modes` (pairs x 2 x quads) holds the first two
// Legendre modes of each Brownian motion's draws that are left, as standard normals: their sum, and their slope
// in time. Each draw is conditioned on both and then leaves them, so the modes over the horizon can be given.

struct Params {
    threads: u32,
{{ stream_params() }}
    pairs: u32,
    first_step: u32,
    // 1, or 2 for half steps.
    levels: u32,
    // Draws summed into each of the finest increments.
    grains: u32,
    scale: f32,
#if bridged
    // The steps of the horizon.
    steps: u32,
    drawn: u32,
#endif
}

@output values
#if bridged
@output modes
#endif

#include "lib/threefry.wgsl"

// Box-Muller, with angles in (-pi, pi), where sin and cos are accurate on every GPU.
fn normals(u: vec4f) -> vec4f {
    let radius = sqrt(max(-2.0 * log(u.xz), vec2f()));
    let angle = 6.283185307 * (u.yw - 0.5);
    return radius.xxyy * vec4f(cos(angle.x), sin(angle.x), cos(angle.y), sin(angle.y));
}

#if bridged
var<private> level: vec4f;
var<private> slope: vec4f;

// The length of the slope's weights (m - 1) / 2, ..., (1 - m) / 2.
fn slope_length(m: f32) -> f32 {
    return sqrt(m * (m * m - 1.0) / 12.0);
}

// The first of the `m` draws that are left.
fn conditioned(fresh: vec4f, m: f32) -> vec4f {
    let share = (m - 1.0) / (m * (m + 1.0));
    let value = inverseSqrt(m) * level + sqrt(3.0 * share) * slope + sqrt(max(m - 2.0, 0.0) * share) * fresh;
    let rest = sqrt(m) * level - value;
    level = rest * inverseSqrt(max(m - 1.0, 1.0));
    slope = (slope_length(m) * slope - 0.5 * ((m - 1.0) * value - rest)) / slope_length(max(m - 1.0, 2.0));
    return value;
}
#endif

// Draws one step's increments, for the pair and the quad at `within`.
fn draw(step: u32, within: u32) {
    let pair = within / p.quads;
    let quad = within - pair * p.quads;
    let key = {{ stream_key() | trim }};
    let count = p.levels * p.grains;

    var first_half = vec4f();
    var second_half = vec4f();
    var grain = 0u;
    loop {
        let counter = vec4u(p.first_pair + pair, (p.first_step + step) * count + grain, quad, 0u);
        let u = uniforms(threefry(counter, key));
#if bridged
        let value = p.scale * conditioned(normals(u), f32((p.steps - p.first_step - step) * count - grain));
#else
        let value = select(u, normals(u) * p.scale, quad < p.normal_quads);
#endif
        first_half += select(vec4f(), value, grain < p.grains);
        second_half += select(value, vec4f(), grain < p.grains);
        grain++;
        if grain >= count { break; }
    }

    let substep_quads = p.pairs * p.quads;
    let at = step * (2u * p.levels - 1u) * substep_quads + within;
    values[at] = first_half;
    if p.levels == 2u {
        values[at + substep_quads] = first_half + second_half;
        values[at + 2u * substep_quads] = second_half;
    }
}

fn run(thread: u32) {
#if bridged
    let first = thread + thread / p.quads * p.quads;
    level = modes[first];
    slope = modes[first + p.quads];
    var step = 0u;
    loop {
        draw(step, thread);
        step++;
        if step >= p.drawn { break; }
    }
    modes[first] = level;
    modes[first + p.quads] = slope;
#else
    let step = thread / (p.pairs * p.quads);
    draw(step, thread - step * p.pairs * p.quads);
#endif
}
