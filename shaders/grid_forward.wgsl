// One pass of a grid's forward step: each node's mass goes where the backward pass read its values, with
// the same weights.
//
// Memory: `masses` has slices of two words a node, a fixed-point number in units of 2^-61. Whole numbers add
// up to the same bits in any order, and so many digits keep the tail of a log-normal law. A slice of
// exits ends on one more, their mass times the share of the step. The rest is in lib/grid.wgsl.
// Threads: one per node.

#include "lib/grid.wgsl"
@input records
@output masses: atomic<u32>

fn negated(words: vec2u) -> vec2u {
    return vec2u(~words.x + 1u, ~words.y + u32(words.x == 0u));
}

fn add(at: u32, mass: f32) {
    let size = min(abs(mass), 3.0) * 536870912.0;
    var words = vec2u(u32(fract(size) * 4294967296.0), u32(size));
    words = select(words, negated(words), mass < 0.0);
    let before = atomicAdd(&masses[2u * at], words.x);
    let high = words.y + u32(before + words.x < before);
    if high != 0u {
        atomicAdd(&masses[2u * at + 1u], high);
    }
}

fn take(at: u32) -> f32 {
    let words = vec2u(atomicLoad(&masses[2u * at]), atomicLoad(&masses[2u * at + 1u]));
    if p.clears == 1u {
        atomicStore(&masses[2u * at], 0u);
        atomicStore(&masses[2u * at + 1u], 0u);
    }
    let is_negative = words.y >= 0x80000000u;
    let size = vec2f(select(words, negated(words), is_negative));
    return select(1.0, -1.0, is_negative) * (size.y + size.x / 4294967296.0) / 536870912.0;
}

fn scatter(point: vec4f, mass: f32, slice: u32) {
    locate(point);
    for (var k = unknown_zero(); k < {{ 4 ** (axes | length) }}u; k++) {
        add(slice + corner{% for a in axes %} + stencil{{ a }}.nodes.x{% endfor %}, mass{% for a in axes %} * stencil{{ a }}.weights.x{% endfor %});
#for a in axes
        if (k + 1u) % {{ 4 ** loop.index0 }}u == 0u {
            stencil{{ a }}.nodes = stencil{{ a }}.nodes.yzwx;
            stencil{{ a }}.weights = stencil{{ a }}.weights.yzwx;
        }
#endfor
    }
}

fn let_exit(landing: Landing, mass: f32) {
#if has_barrier
    if landing.alive < 1.0 {
        let gone = (1.0 - landing.alive) * mass;
        scatter(landing.place, gone, p.exits_at);
        add(p.exits_at + p.threads, gone * landing.share);
    }
#endif
}

fn run(node: u32) {
    var mass = take(p.read_at + node);
    if mass == 0.0 { return; }
    visit(node);
#for i in range(record_quads)
    record[{{ i }}] = records((p.step * p.threads + node) * {{ record_quads }}u + {{ i }}u);
#endfor
    let start = origin({{ "clock.x" if has_drift else "clock.z" }});
    let_exit(start, mass);
    mass *= start.alive;
#if has_drift
    mass *= staying(start.point, clock.x, vec4f())[0].x;
    let foot = drifted(start.point, clock.y * drift(start.point, midway(), vec4f())[0]);
    let_exit(foot, mass);
    mass *= foot.alive;
#else
    let foot = start;
#endif
    if mass == 0.0 { return; }
#if columns
    let directions = noise(start.point, midway(), vec4f());
    for (var index = 0u; index < points(); index++) {
        let point = quadrature(directions, index);
        let landing = shaken(foot.point, vec4f(point.xyz, 0.0));
        let_exit(landing, mass * point.w);
        scatter(landing.point, landing.alive * mass * point.w, p.write_at);
    }
#else
    scatter(foot.point, mass, p.write_at);
#endif
}
