// How far each path's Y misses its target, and the loss's derivative in the path's last state.
//
// The target is the terminal condition, or the next segment's start network.
// Memory: `states` and `costates` are levels x paths x (X, t | Y); `residuals` is levels x paths x Y.
// Under Markovian iteration `costates` gets the target itself, for targets.wgsl to carry back.
// Without a network, `given` holds the pair terms and their derivatives in X, row for row.
// Threads: one or a team (lib/team.wgsl) per level and path.

struct Params {
    threads: u32,
    paths: u32,
    // The loss is the sum over paths and levels of weight * (1 + emphasis) * residual^2.
    fine_weight: f32,
    coarse_weight: f32,
    net_at: u32,
    // 1 takes a path that ends outside the target's domain for one with no residual.
    lenient: u32,
}

@input weights
@input moments
@input given
@input emphasis
@input states
@output residuals
@output costates

#include "lib/activation.wgsl"
#include "lib/finite.wgsl"
{{ networks([["net", net, "x", ["forward", "inputs", "once"] if coupled else ["forward", "once"]]]) }}

@own x {{ rows.x }}
@own field {{ fields or 1 }}
@own moment {{ moments or 1 }}
@own goal {{ rows.y }}
// The loss's derivatives in Y, and in what the goal reads.
@own y_bar {{ rows.y }}
#if coupled
@own x_bar {{ rows.x }}
@own field_bar {{ fields or 1 }}

fn goal_pullback() {
{{ pullback }}
}
#endif

fn find_goal() {
{{ goal }}
}

fn run(row: u32) {
    let first = row * {{ rows.state }}u;
    let gap = f32(row >= p.paths);
{{ read("x", rows.x, "states", "first") }}
{{ read("moment", moments, "moments", "0u") }}
#if net
    net_forward();
#else
{{ read("field", fields, "given", "row * " ~ given_quads ~ "u") }}
#endif
#call() alone()
#if net
{{ merge_heads("net", net, "field", "gap") }}
#endif
        find_goal();
#endcall

    let weight = 2.0 * select(p.fine_weight, p.coarse_weight, row >= p.paths);
#call(i) each(rows.y)
        let y = states(first + {{ rows.x }}u + {{ i }});
        var goal = my.goal[{{ i }}];
#if markovian
        goal = select(goal, y, !is_finite(goal) & vec4(p.lenient == 1u));
#endif
        residuals[row * {{ rows.y }}u + {{ i }}] = y - goal;
        my.y_bar[{{ i }}] = weight * (1.0 + emphasis({{ i }})) * (y - goal);
        costates[first + {{ rows.x }}u + {{ i }}] = {% if markovian %}goal{% else %}my.y_bar[{{ i }}]{% endif %};
#endcall

#if coupled
#call() alone()
        goal_pullback();
#if net
{{ split_heads("net", net, "field_bar", "field_bar", "gap") }}
#endif
#endcall
#if net
    net_backward();
#else
{{ add_given_derivatives("row * " ~ given_quads ~ "u", field_size, rows.x) }}
#endif
#call(i) each(rows.x)
        costates[first + {{ i }}] = -(my.x_bar[{{ i }}]{% if net %} + my.net_back[{{ i }}]{% endif %});
#endcall
#endif
}
