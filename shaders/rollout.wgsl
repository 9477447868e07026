// Euler-Maruyama steps of (X, Y), with Z and the pair terms from their networks.
//
// Memory: `states` is levels x paths x (X, t | Y), read at the start and written at the end.
// The tape is substeps x paths: `records` of (X, t | Y | pair terms | Z) before each step, and
// the networks' `traces`. Without a field network, `given` holds the pair terms, row for row.
// Threads: one or a team per path (lib/team.wgsl), looping over substeps (lib/substeps.wgsl).
// Subgroups keep no traces.

struct Params {
    threads: u32,
    // The paths.
    count: u32,
    first_substep: u32,
    end_substep: u32,
    // The substep that the tape and `increments` start with.
    tape_substep: u32,
    dt: f32,
    noise_path: u32,
    noise_pairs: u32,
    z_at: u32,
    field_at: u32,
    // How many of each step's substeps are recorded, and whether with Z.
    recorded_phases: u32,
    record_quads: u32,
    tracing: u32,
    field_trace_at: u32,
    // From this substep on the paths are only recorded, as they are at the last time.
    first_still: u32,
    // The share of the driver's slope in Z that W gets as its drift.
    tilt: f32,
    // The mean rate at which an error in Y grows.
    growth: f32,
}

@input weights
@input moments
@input increments
@input given
@output states
@output records
#if not subgroup
@output traces
#endif

#include "lib/activation.wgsl"
#include "lib/substeps.wgsl"
#set point = "invariants" if invariants else "x"
{{ networks([["z", z, point, ["forward"]], ["field", field, point, ["forward"]]]) }}
#if subgroup

fn finish(subgroup: u32) {}
#endif

// Fills `my.drift` and `my.noise`.
fn increment(dt: f32) {
{{ change }}
}

#if factored
// Fills `my.z` from `my.factors`.
fn spread() {
{{ spread }}
}
#endif

fn run(path: u32) {
{{ load_copies("states", 0) }}
    var index = p.first_substep;
    loop {
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        // The time is set anew each step, so that rounding does not build up.
#call(i) each(rows.x)
        my.x[{{ i }}] = at_time({{ carried(i) | trim }}, {{ i }}, substep.time);
#endcall
#call(i) each(rows.y)
        my.y[{{ i }}] = {{ carried(rows.x ~ " + " ~ i) | trim }};
#endcall
#if not field
{{ read("field", rows.field, "given", "row * " ~ given_quads ~ "u") }}
#endif
        read_surroundings(substep, index - p.tape_substep, path);
#if invariants
#call() alone()
        find_invariants();
#endcall
#endif
#if z
        z_forward();
#endif
#if field
        field_forward();
#endif
#if not subgroup
        if p.tracing == 1u {
#if z
{{ write("z_trace", z.trace, "traces", "row * " ~ z.trace ~ "u") }}
#endif
#if field and coupled
{{ write("field_trace", field.hidden, "traces", "p.field_trace_at + row * " ~ field.hidden ~ "u") }}
#endif
        }
#endif
#call() alone()
#if z
{{ merge_heads("z", z, "factors" if factored else "z", "f32(substep.coarse)") }}
#endif
#if factored
        spread();
#endif
#if field
{{ merge_heads("field", field, "field", "") }}
#endif
        increment(substep.dt);
#endcall
{{ write_record() }}

        let moves = index < p.first_still;
#for name, first, count in [["x", 0, rows.x], ["y", rows.x, rows.y]]
#call(i) each(count)
        let next = my.{{ name }}[{{ i }}] + (my.drift[{{ first }} + {{ i }}] * substep.dt + my.noise[{{ first }} + {{ i }}]);
{{ carry(first ~ " + " ~ i, "next", "moves") }}
#endcall
#endfor
        sync();
        index++;
        if index >= p.end_substep { break; }
    }

    if p.first_substep < p.first_still {
{{ store_copies("states", 0) }}
    }
}
