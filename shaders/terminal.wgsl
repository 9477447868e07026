// How far each path's Y residuals its target, and the loss's derivative in the path's last state.
//
// The target is the terminal condition, or the next segment's start network.
// Memory: `states` and `costates` are levels x paths x (X, t | Y); `residuals` is levels x paths x Y.
// Under Markovian iteration `costates` gets the target itself, for targets.wgsl to carry back.
// Without a network, `given` holds the pair terms and their derivatives in X, row for row.
// Threads: one per level and path.

struct Params {
    threads: u32,
    paths: u32,
    // The loss is the sum over paths and levels of weight * |residual|^2.
    fine_weight: f32,
    coarse_weight: f32,
    net_at: u32,
    // 1 takes a path that ends outside the target's domain for one with no residual.
    lenient: u32,
}

@input weights
@input moments
@input given
@input states
@output residuals
@output costates

#include "lib/activation.wgsl"
#include "lib/finite.wgsl"
#if net
{{ mlp_forward("field", net) }}
#if coupled
{{ mlp_backward("field", net, true) }}
#endif
#endif

struct Point {
    x: array<vec4f, {{ rows.x }}>,
    field: array<vec4f, {{ fields or 1 }}>,
    moment: array<vec4f, {{ moments or 1 }}>,
}

fn goal(at: Point) -> array<vec4f, {{ rows.y }}> {
{{ goal }}
}

#if coupled
fn goal_pullback(at: Point, bar: array<vec4f, {{ rows.y }}>) -> Point {
{{ pullback }}
}
#endif

fn run(row: u32) {
    let first = row * {{ rows.state }}u;
    var at: Point;
    at.x = {{ load("states", "first", rows.x) }};
#if moments
    at.moment = {{ load("moments", "0u", moments) }};
#endif
#if net
    let net = field_forward(p.net_at, at.x);
    let gap = f32(row >= p.paths);
    at.field = {{ merge_heads(net, "net.outputs", "gap") }};
#elif fields
    at.field = {{ load("given", "row * " ~ given_quads ~ "u", fields) }};
#endif

    var wanted = goal(at);
#for i in range(rows.y if markovian else 0)
    wanted[{{ i }}] = select(wanted[{{ i }}], states(first + {{ rows.x + i }}u), !is_finite(wanted[{{ i }}]) & vec4(p.lenient == 1u));
#endfor
    let weight = 2.0 * select(p.fine_weight, p.coarse_weight, row >= p.paths);
    var bar: array<vec4f, {{ rows.y }}>;
#for i in range(rows.y)
    let residual{{ i }} = states(first + {{ rows.x + i }}u) - wanted[{{ i }}];
    residuals[row * {{ rows.y }}u + {{ i }}u] = residual{{ i }};
    bar[{{ i }}] = weight * residual{{ i }};
    costates[first + {{ rows.x + i }}u] = {{ "wanted" if markovian else "bar" }}[{{ i }}];
#endfor

#if coupled
    var back = goal_pullback(at, bar);
#if net
    let through = field_backward(p.net_at, at.x, net.trace, {{ split_heads(net, "back.field", "back.field", "gap") }}).inputs;
#for i in range(rows.x)
    back.x[{{ i }}] += through[{{ i }}];
#endfor
#else
{{ add_given_derivatives("back", "row * " ~ given_quads ~ "u", field_size, rows.x) }}
#endif
#for i in range(rows.x)
    costates[first + {{ i }}u] = -back.x[{{ i }}];
#endfor
#endif
}
