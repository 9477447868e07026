// The rollout in reverse: carries the loss's derivative in (X, Y) back along each path, and
// leaves the Z network's and the start network's deltas for the weight gradient.
//
// Memory: `costates` is levels x paths x (X, t | Y), read at the start and written at the end.
// `deltas` has one row per row of the rollout's tape, then one per path for the start network.
// Subgroups keep no deltas: each sums its own copy of the gradient into `partials`.
// Threads: one or a team per path (lib/team.wgsl), looping over substeps (lib/substeps.wgsl). Where X
// depends on neither Y nor Z (not `coupled`), no weight can move it, and its derivative is left out.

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
{{ networks([
    ["start", start, "x", ["train", "once"]],
    ["z", z, "invariants" if invariants else "x", ["train", "inputs"] if coupled else ["train"]],
    ["field", coupled and field, "x", ["inputs"]],
]) }}
#if subgroup

fn finish(subgroup: u32) {
    let at = (p.first_copy + subgroup) * {{ start.quads + (z.quads if z else 0) }}u;
#call() in_each_turn(TURNS ~ "u")
        start_store(at, turn);
#if z
        z_store(at + {{ start.quads }}u, turn);
#endif
#endcall
}
#endif

// The loss's derivatives in what a step reads.
@own x_bar {{ rows.x }}
@own y_bar {{ rows.y }}
@own z_bar {{ rows.z }}
@own field_bar {{ rows.field or 1 }}

// Fills them from those in the step's parts, which `my.drift` and `my.noise` hold.
fn increment_pullback() {
{{ pullback }}
}

#if factored
// Fills `my.factors` with the derivatives in them, from `my.z_bar` and `my.noise`.
fn gather(dt: f32) {
{{ gather }}
}
#endif

#set first = 0 if coupled else rows.x
fn run(path: u32) {
{{ load_copies("costates", first) }}
    var index = p.end_substep;
    loop {
        index--;
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
{{ read_record() }}
#call(i) each(rows.state - first)
        let bar = {{ carried(first ~ " + " ~ i) | trim }};
        my.noise[{{ first }} + {{ i }}] = bar;
        my.drift[{{ first }} + {{ i }}] = bar * substep.dt;
#endcall
        // A backward pass reads only the hidden part of a trace.
#if z and not subgroup
{{ read("z_trace", z.hidden, "traces", "row * " ~ z.trace ~ "u") }}
#endif
#if coupled and field and not subgroup
{{ read("field_trace", field.hidden, "traces", "p.field_trace_at + row * " ~ field.hidden ~ "u") }}
#endif
        read_surroundings(substep, index - p.tape_substep, path);
#call() alone()
        increment_pullback();
#if invariants
        find_invariants();
#endif
#if factored
        gather(substep.dt);
{{ split_heads("z", z, "factors", "factors", "f32(substep.coarse)") }}
#elif z
{{ split_heads("z", z, "z_bar", "z_bar", "f32(substep.coarse)") }}
#endif
#if coupled and field
{{ split_heads("field", field, "field_bar", "", "") }}
#endif
#endcall

#if z
        z_backward();
#if not subgroup
{{ write("z_deltas", z.deltas, "deltas", "row * " ~ z.deltas ~ "u") }}
#endif
#endif
#if coupled and field
        field_backward();
#elif coupled
{{ add_given_derivatives("row * " ~ given_quads ~ "u", rows.field_size, rows.x) }}
#endif

#call(i) each(rows.x if coupled else 0)
        let gain = my.x_bar[{{ i }}]{% for name, net in [["z", z], ["field", field]] if net %} + my.{{ name }}_back[{{ i }}]{% endfor %};
        let next = {{ carried(i) | trim }} + gain;
{{ carry(i, "next", "true") }}
#endcall
#call(i) each(rows.y)
        let next = {{ carried(rows.x ~ " + " ~ i) | trim }} + my.y_bar[{{ i }}];
{{ carry(rows.x ~ " + " ~ i, "next", "true") }}
#endcall
        sync();
        if index <= p.first_substep { break; }
    }
{{ store_copies("costates", first) }}

    // Of a sweep in several dispatches, only the last one reaches the start.
    let reached = p.first_substep == p.tape_substep;
#call(i) each(rows.y)
        let coarse = select(vec4f(), my.coarse[{{ rows.x }} + {{ i }}], reached);
        my.y[{{ i }}] = coarse;
        my.y_bar[{{ i }}] = select(vec4f(), my.fine[{{ rows.x }} + {{ i }}], reached) + coarse;
#endcall
#if not subgroup
{{ read("start_trace", start.hidden, "traces", "p.start_trace_at + path * " ~ start.trace ~ "u") }}
#endif
#call() alone()
{{ split_heads("start", start, "y_bar", "y", "1.0") }}
#endcall
    start_backward();
#if not subgroup
{{ write("start_deltas", start.deltas, "deltas", "p.start_delta_at + path * " ~ start.deltas ~ "u") }}
#endif
}
