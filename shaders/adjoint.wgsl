// The rollout in reverse: carries the loss's derivative in (X, Y) back along each path, and
// leaves the Z network's and the start network's deltas for the weight gradient.
//
// Memory: `costates` is levels x paths x (X, t | Y), read at the start and written at the end.
// `deltas` has one row per row of the rollout's tape, then one per path for the start network.
// Subgroups keep no deltas: each sums its own copy of the gradient into `partials`.
// Threads: one per path, looping over substeps (lib/substeps.wgsl). Where X depends on neither Y nor Z
// (not `coupled`), no weight can move it, and its derivative is left out.

struct Params {
    threads: u32,
    // The paths.
    count: u32,
    // The copy of the gradient that the first subgroup writes.
    first_copy: u32,
    first_substep: u32,
    end_substep: u32,
    tape_substep: u32,
    dt: f32,
    noise_path: u32,
    noise_pairs: u32,
    z_at: u32,
    field_at: u32,
    start_at: u32,
    field_trace_at: u32,
    start_trace_at: u32,
    start_delta_at: u32,
}

@input weights
@input moments
@input increments
@input given
@input records
@output costates
#if subgroup
@output partials
#else
@input traces
@output deltas
#endif

#include "lib/activation.wgsl"
#include "lib/substeps.wgsl"
#set networks = [["start", start], ["z", z], ["field", coupled and field]]
#if subgroup
{{ subgroup_functions() }}
#for name, net in networks if net
{{ subgroup_weights(name, net, name != "field") }}
{{ subgroup_backward(name, net, name != "field", coupled and name != "start") }}
#endfor

fn begin() {
#for name, net in networks if net
    {{ name }}_load(params.{{ name }}_at);
#endfor
}

fn finish(subgroup: u32) {
    let at = (p.first_copy + subgroup) * {{ start.quads + (z.quads if z else 0) }}u;
    start_store(at);
#if z
    z_store(at + {{ start.quads }}u);
#endif
}
#else
#for name, net in networks if net
{{ mlp_backward(name, net, coupled and name != "start") }}
#endfor
#endif

fn increment_pullback(at: Point, bar: Increment) -> Point {
{{ pullback }}
}

// A backward pass reads only the hidden part of a trace.
#macro load_trace(name, net, at)
    var {{ name }}: array<vec4f, {{ net.trace }}>;
#for i in range(net.hidden)
    {{ name }}[{{ i }}] = traces({{ at }} + {{ i }}u);
#endfor
#endmacro

#set carried = range(0 if coupled else rows.x, rows.state)
fn run(path: u32) {
    let fine_at = path * {{ rows.state }}u;
    let coarse_at = (p.count + path) * {{ rows.state }}u;
    var fine: array<vec4f, {{ rows.state }}>;
    var coarse: array<vec4f, {{ rows.state }}>;
#for i in carried
    fine[{{ i }}] = costates[fine_at + {{ i }}u];
#if levels == 2
    coarse[{{ i }}] = costates[coarse_at + {{ i }}u];
#endif
#endfor

    var x: array<vec4f, {{ rows.x }}>;
    var index = p.end_substep;
    loop {
        index--;
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        let record = row * {{ rows.record }}u;
        var at: Point;
        at.x = {{ load("records", "record", rows.x) }};
        at.y = {{ load("records", "record + " ~ rows.x ~ "u", rows.y) }};
#if rows.field
        at.field = {{ load("records", "record + " ~ rows.state ~ "u", rows.field) }};
#endif
        at.z = {{ load("records", "record + " ~ (rows.state + rows.field) ~ "u", rows.z) }};
        read_surroundings(&at, substep, index - p.tape_substep, path);
        x = at.x;

        var bar: Increment;
#for i in carried
        bar.noise_part[{{ i }}] = select(fine[{{ i }}], coarse[{{ i }}], substep.coarse);
        bar.drift_part[{{ i }}] = bar.noise_part[{{ i }}] * substep.dt;
#endfor
        var back = increment_pullback(at, bar);

#if z
        let z_bar = {{ split_heads(z, "back.z", "back.z", "f32(substep.coarse)") }};
#if subgroup
        let through_z = z_pullback(at.x, z_bar);
#else
{{ load_trace("z_trace", z, "row * " ~ z.trace ~ "u") }}
        let z = z_backward(p.z_at, at.x, z_trace, z_bar);
{{ store("deltas", "row * " ~ z.deltas ~ "u", "z.deltas", z.deltas) }}
        let through_z = z.inputs;
#endif
#for i in range(rows.x if coupled else 0)
        back.x[{{ i }}] += through_z[{{ i }}];
#endfor
#endif
#if coupled and field
#if subgroup
        let through_field = field_pullback(at.x, back.field);
#else
{{ load_trace("field_trace", field, "p.field_trace_at + row * " ~ field.hidden ~ "u") }}
        let through_field = field_backward(p.field_at, at.x, field_trace, back.field).inputs;
#endif
#for i in range(rows.x)
        back.x[{{ i }}] += through_field[{{ i }}];
#endfor
#elif coupled
{{ add_given_derivatives("back", "row * " ~ given_quads ~ "u", rows.field_size, rows.x) }}
#endif

#for i in carried
#set gain = "back.x[" ~ i ~ "]" if i < rows.x else "back.y[" ~ (i - rows.x) ~ "]"
        fine[{{ i }}] += select({{ gain }}, vec4f(), substep.coarse);
        coarse[{{ i }}] += select(vec4f(), {{ gain }}, substep.coarse);
#endfor
        if index <= p.first_substep { break; }
    }

#for i in carried
    costates[fine_at + {{ i }}u] = fine[{{ i }}];
#if levels == 2
    costates[coarse_at + {{ i }}u] = coarse[{{ i }}];
#endif
#endfor

    let coarse_bar = {{ slice("coarse", rows.x ~ "u", rows.y) }};
    let y_bar = array({% for i in range(rows.x, rows.state) %}fine[{{ i }}] + coarse[{{ i }}], {% endfor %});
    let start_bar = {{ split_heads(start, "y_bar", "coarse_bar", "1.0") }};
#if subgroup
    // Of a sweep in several dispatches, only the last one reaches the start.
    let reached = p.first_substep == p.tape_substep;
    _ = start_pullback(x, array({% for i in range(start.outputs) %}select(vec4f(), start_bar[{{ i }}], reached), {% endfor %}));
#else
    // A sweep in several dispatches writes these deltas each time, and last with the right values.
{{ load_trace("start_trace", start, "p.start_trace_at + path * " ~ start.trace ~ "u") }}
    let start = start_backward(p.start_at, x, start_trace, start_bar);
{{ store("deltas", "p.start_delta_at + path * " ~ start.deltas ~ "u", "start.deltas", start.deltas) }}
#endif
}
