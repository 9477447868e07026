// Brownian increments, or the draws of the initial law, for antithetic pairs of paths.
//
// Memory: `values` is slabs x pairs x quads, with one slab per step, or three (lib/slabs.wgsl).
// Threads: one per step, pair and quad. The counter is (pair, grain, quad, 0), so a value does
// not depend on how work is split, and a grid of half the steps with twice the `grains` follows
// the same Brownian motion.
//
// A `bridged` kernel draws one step. `spines` (pairs x quads) holds the time integral of what is
// left of each Brownian motion, scaled to a standard normal. A rotation splits it and a fresh draw
// into the next increment and the next such integral, so the integral over the horizon can be given.

struct Params {
    threads: u32,
    seed_low: u32,
    seed_high: u32,
    purpose: u32,
    stage: u32,
    first_pair: u32,
    pairs: u32,
    first_step: u32,
    quads: u32,
    // Quads from this one on are uniform on (0, 1).
    normal_quads: u32,
    // 1, or 2 for half steps.
    levels: u32,
    // Draws summed into each of the finest increments.
    grains: u32,
    scale: f32,
#if bridged
    // The steps of the horizon.
    steps: u32,
#endif
}

@output values
#if bridged
@output spines
#endif

#include "lib/threefry.wgsl"

// Box-Muller, with angles in (-pi, pi), where sin and cos are accurate on every GPU.
fn normals(u: vec4f) -> vec4f {
    let radius = sqrt(max(-2.0 * log(u.xz), vec2f()));
    let angle = 6.283185307 * (u.yw - 0.5);
    return radius.xxyy * vec4f(cos(angle.x), sin(angle.x), cos(angle.y), sin(angle.y));
}

fn run(thread: u32) {
    let slab_quads = p.pairs * p.quads;
    let step = thread / slab_quads;
    let within = thread - step * slab_quads;
    let pair = within / p.quads;
    let quad = within - pair * p.quads;
    let key = vec4u(p.seed_low, p.seed_high, p.purpose, p.stage);
    let count = p.levels * p.grains;

    var first_half = vec4f();
    var second_half = vec4f();
#if bridged
    var spine = spines[thread];
#endif
    var grain = 0u;
    loop {
        let counter = vec4u(p.first_pair + pair, (p.first_step + step) * count + grain, quad, 0u);
        let u = uniforms(threefry(counter, key));
#if bridged
        // The integral weighs the draws that are left by m, m - 1, ..., 1.
        let m = f32((p.steps - p.first_step) * count - grain);
        let share = 6.0 * m / ((m + 1.0) * (2.0 * m + 1.0));
        let rest = (m - 1.0) * (2.0 * m - 1.0) / ((m + 1.0) * (2.0 * m + 1.0));
        let fresh = normals(u);
        let value = p.scale * (sqrt(share) * spine + sqrt(rest) * fresh);
        spine = sqrt(rest) * spine - sqrt(share) * fresh;
#else
        let value = select(u, normals(u) * p.scale, quad < p.normal_quads);
#endif
        first_half += select(vec4f(), value, grain < p.grains);
        second_half += select(value, vec4f(), grain < p.grains);
        grain++;
        if grain >= count { break; }
    }

#if bridged
    spines[thread] = spine;
#endif
    let at = step * (2u * p.levels - 1u) * slab_quads + within;
    values[at] = first_half;
    if p.levels == 2u {
        values[at + slab_quads] = first_half + second_half;
        values[at + 2u * slab_quads] = second_half;
    }
}
