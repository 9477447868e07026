// One pass of a grid's backward step: the mean of the values over one column of the noise, or else
// the drift's step, which finds the node's record.
//
// Memory: `tables` has two slices of nodes x values, which passes read and write in turn. `records` has a
// row for each step and node. The rest is in lib/grid.wgsl.
// Threads: one per node.

#include "lib/grid.wgsl"
@output tables: f32
@output records

// Per value, what is taken from it in this step, so that a large constant costs a game's slopes no digits.
var<private> level: array<f32, {{ values }}>;

// A value, its gradient, and the rows of its Hessian up to the diagonal.
struct Jet {
    value: f32,
    slope: vec4f,
#if has_hessian
    bend: array<vec4f, {{ states }}>,
#endif
}

#for a in axes
#set inner = "along" ~ axes[loop.index0 - 1]
// The cubic along one axis, of those along the axes before it.
fn along{{ a }}(first: u32, value: u32, less: f32) -> Jet {
    var jet: Jet;
    var line: vec4f;
    var stencil = stencil{{ a }};
#if loop.first
    let at = p.read_at + (first + stencil.nodes) * {{ values }}u + value;
    line = vec4f(tables[at.x], tables[at.y], tables[at.z], tables[at.w]) - less;
#else
    for (var k = unknown_zero(); k < 4u; k++) {
        let inner = {{ inner }}(first + stencil.nodes.x, value, less);
        line = vec4f(line.yzw, inner.value);
        jet.slope += stencil.weights.x * inner.slope;
#if has_hessian
#for b in range(a)
        jet.bend[{{ b }}] += stencil.weights.x * inner.bend[{{ b }}];
#endfor
        jet.bend[{{ a }}] += stencil.slopes.x * inner.slope;
#endif
        stencil = Stencil(stencil.nodes.yzwx, stencil.weights.yzwx, stencil.slopes.yzwx, stencil.bends);
    }
#endif
    let rises = line - line.y;
    var rise = dot(stencil{{ a }}.weights, rises);
    jet.slope[{{ a }}] = dot(stencil{{ a }}.slopes, rises);
#if has_hessian
    jet.bend[{{ a }}][{{ a }}] = dot(stencil{{ a }}.bends, rises);
#endif
#if is_game
    // Agents would head for the dip that a cubic has beside a jump. A true minimum bends on both sides.
    // Nor may a straight line lure them far beyond an open end.
    let is_line = all(stencil{{ a }}.bends == vec4f());
    let bent = 0.25 * max(0.0, min(rises.x + rises.z, rises.w - 2.0 * rises.z));
    let least = min(0.0, rises.z) - bent - abs(rises.z) * select(0.01, p.overhang * f32(p.count{{ a }}), is_line);
    if value == 0u && rise < least {
        rise = least;
        jet.slope[{{ a }}] = 0.0;
    }
#endif
    jet.value = line.y + rise;
    return jet;
}
#endfor

// Adds the values where a move ends to `later`.
fn gather(landing: Landing, weight: f32) {
    locate(landing.point);
#for c in range(values)
    {
        let jet = along{{ axes[-1] }}(corner, {{ c }}u, level[{{ c }}]);
        later[{{ c }}] += weight * vec4f((landing.flips * jet.slope).xyz, landing.alive * jet.value);
#for a in range(states) if has_hessian and c == 0
        bend[{{ a }}] += weight * landing.flips[{{ a }}] * landing.flips * jet.bend[{{ a }}];
#endfor
    }
#endfor
#if has_barrier
    if landing.alive < 1.0 {
        let paid = exit_values(landing.place, clock.x + landing.share * clock.y, vec4f());
#for c in range(values)
        later[{{ c }}].w += weight * (1.0 - landing.alive) * paid[{{ c // 4 }}][{{ c % 4 }}];
#endfor
    }
#endif
}

// Fills `later`, and gives the time for which the rates count.
fn look_ahead(start: vec4f, shift: vec4f) -> f32 {
    later = array<vec4f, {{ values }}>();
#if has_hessian
    bend = array<vec4f, {{ states }}>();
#endif
    let foot = {{ "drifted(start, shift)" if has_drift else "at_rest(start)" }};
#if columns
    let directions = noise(start, midway(), vec4f());
    for (var index = 0u; index < points(); index++) {
        let point = quadrature(directions, index);
        var landing = foot;
        if foot.alive > 0.0 {
            landing = shaken(foot.point, vec4f(point.xyz, 0.0));
        }
        gather(landing, point.w);
    }
#else
    gather(foot, 1.0);
#endif
#for c in range(values) if has_drift
    later[{{ c }}] *= clock.w;
#endfor
#for a in range(states) if has_hessian
    bend[{{ a }}] *= clock.w;
#endfor
    return foot.share * clock.y;
}

#if has_drift
#include "lib/grid_step.wgsl"
#endif

fn run(node: u32) {
    visit(node);
    let time = {{ "clock.x" if has_drift else "clock.z" }};
    let start = origin(time);
    if start.alive != 0.0 {
#if has_drift
#for i in range(record_quads)
        record[{{ i }}] = records[(p.guess * p.threads + node) * {{ record_quads }}u + {{ i }}u];
#endfor
#for c in range(values) if is_levelled
        level[{{ c }}] = records[((p.step + 1u) * p.threads + p.middle) * {{ record_quads }}u + {{ (first_value + c) // 4 }}u][{{ (first_value + c) % 4 }}];
#endfor
        solve_step(start.point, node);
#if switches
        // Beside a switch every move ends on it, so only the slope at the start tells which side a node is on.
        look_ahead(start.point, vec4f());
        record[0] = select(record[0], next(start.point, midway(), vec4f())[0], vec4u(0u, 1u, 2u, 3u) < vec4u({{ states }}u));
        let change = wanted_change(start.point, midway(), vec4f());
#for i in range(record_quads)
        record[{{ i }}] += select(vec4f(), change[{{ i }}], is_number(change[{{ i }}]));
#endfor
#endif
        let settled = settle(start.point, time, vec4f());
#for c in range(values)
        later[{{ c }}].w = settled[{{ c // 4 }}][{{ c % 4 }}];
#endfor
#else
        look_ahead(start.point, vec4f());
#endif
    }
#if has_barrier
    if start.alive < 1.0 {
        let paid = exit_values(own, time, vec4f());
#for c in range(values)
        later[{{ c }}].w = start.alive * later[{{ c }}].w + (1.0 - start.alive) * paid[{{ c // 4 }}][{{ c % 4 }}];
#endfor
    }
#endif
#for c in range(values)
    tables[p.write_at + node * {{ values }}u + {{ c }}u] = later[{{ c }}].w;
    record[{{ (first_value + c) // 4 }}][{{ (first_value + c) % 4 }}] = later[{{ c }}].w;
#endfor
#for i in range(record_quads) if has_drift
    records[(p.step * p.threads + node) * {{ record_quads }}u + {{ i }}u] = record[{{ i }}];
#endfor
}
