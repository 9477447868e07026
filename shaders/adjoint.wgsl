// The rollout in reverse: carries the loss's derivative in (X, Y) back along each path, and
// leaves the Z network's and the start network's deltas for the weight gradient.
//
// Memory: `costates` is levels x paths x (X, t | Y), read at the start and written at the end.
// `deltas` has one row per row of the rollout's tape, then one per path for the start network.
// Threads: one per path, looping over slabs (lib/slabs.wgsl). Where X depends on neither Y nor Z
// (not `coupled`), no weight can move it, and its derivative is left out.

struct Params {
    threads: u32,
    first_slab: u32,
    end_slab: u32,
    tape_slab: u32,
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
@input traces
@output costates
@output deltas

#include "lib/activation.wgsl"
#include "lib/slabs.wgsl"
{{ mlp_backward("start", start, false) }}
#if z
{{ mlp_backward("z", z, coupled) }}
#endif
#if field and coupled
{{ mlp_backward("field", field, true) }}
#endif

fn change_pullback(at: Point, bar: Change) -> Point {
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
    let coarse_at = (p.threads + path) * {{ rows.state }}u;
    var fine: array<vec4f, {{ rows.state }}>;
    var coarse: array<vec4f, {{ rows.state }}>;
#for i in carried
    fine[{{ i }}] = costates[fine_at + {{ i }}u];
#if levels == 2
    coarse[{{ i }}] = costates[coarse_at + {{ i }}u];
#endif
#endfor

    var index = p.end_slab;
    loop {
        index--;
        let slab = slab_at(index);
        let row = (index - p.tape_slab) * p.threads + path;
        let record = row * {{ rows.record }}u;
        var at: Point;
        at.x = {{ load("records", "record", rows.x) }};
        at.y = {{ load("records", "record + " ~ rows.x ~ "u", rows.y) }};
#if rows.field
        at.field = {{ load("records", "record + " ~ rows.state ~ "u", rows.field) }};
#endif
        at.z = {{ load("records", "record + " ~ (rows.state + rows.field) ~ "u", rows.z) }};
        read_surroundings(&at, slab, index - p.tape_slab, path);

        var bar: Change;
#for i in carried
        bar.shock[{{ i }}] = select(fine[{{ i }}], coarse[{{ i }}], slab.coarse);
        bar.trend[{{ i }}] = bar.shock[{{ i }}] * slab.dt;
#endfor
        var back = change_pullback(at, bar);

#if z
{{ load_trace("z_trace", z, "row * " ~ z.trace ~ "u") }}
        let z = z_backward(p.z_at, z_trace, {{ split_heads(z, "back.z", "back.z", "f32(slab.coarse)") }});
{{ store("deltas", "row * " ~ z.deltas ~ "u", "z.deltas", z.deltas) }}
#for i in range(rows.x if coupled else 0)
        back.x[{{ i }}] += z.inputs[{{ i }}];
#endfor
#endif
#if coupled and field
{{ load_trace("field_trace", field, "p.field_trace_at + row * " ~ field.hidden ~ "u") }}
        let field = field_backward(p.field_at, field_trace, back.field);
#for i in range(rows.x)
        back.x[{{ i }}] += field.inputs[{{ i }}];
#endfor
#elif coupled
{{ add_given_slopes("back", "row * " ~ given_quads ~ "u", rows.field_size, rows.x) }}
#endif

#for i in carried
#set gain = "back.x[" ~ i ~ "]" if i < rows.x else "back.y[" ~ (i - rows.x) ~ "]"
        fine[{{ i }}] += select({{ gain }}, vec4f(), slab.coarse);
        coarse[{{ i }}] += select(vec4f(), {{ gain }}, slab.coarse);
#endfor
        if index <= p.first_slab { break; }
    }

#for i in carried
    costates[fine_at + {{ i }}u] = fine[{{ i }}];
#if levels == 2
    costates[coarse_at + {{ i }}u] = coarse[{{ i }}];
#endif
#endfor

    // A sweep in several dispatches writes these deltas each time, and last with the right values.
    let coarse_bar = {{ slice("coarse", rows.x ~ "u", rows.y) }};
    let y_bar = array({% for i in range(rows.x, rows.state) %}fine[{{ i }}] + coarse[{{ i }}], {% endfor %});
{{ load_trace("start_trace", start, "p.start_trace_at + path * " ~ start.trace ~ "u") }}
    let start = start_backward(p.start_at, start_trace, {{ split_heads(start, "y_bar", "coarse_bar", "1.0") }});
{{ store("deltas", "p.start_delta_at + path * " ~ start.deltas ~ "u", "start.deltas", start.deltas) }}
}
