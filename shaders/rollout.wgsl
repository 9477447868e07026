// Euler-Maruyama steps of (X, Y), with Z and the pair terms from their networks.
//
// Memory: `states` is levels x paths x (X, t | Y), read at the start and written at the end.
// The tape is substeps x paths: `records` of (X, t | Y | pair terms | Z) before each step, and
// the networks' `traces`. Without a field network, `given` holds the pair terms, row for row.
// Threads: one per path, looping over substeps (lib/substeps.wgsl). Subgroups keep no traces.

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
#set records_nodes = true
#include "lib/substeps.wgsl"
#set networks = [["z", z], ["field", field]]
#if subgroup
{{ subgroup_functions() }}
#for name, net in networks if net
{{ subgroup_weights(name, net, false) }}
{{ subgroup_forward(name, net) }}
#endfor

fn begin() {
#for name, net in networks if net
    {{ name }}_load(params.{{ name }}_at);
#endfor
}

fn finish(subgroup: u32) {}
#else
#for name, net in networks if net
{{ mlp_forward(name, net) }}
#endfor
#endif

fn increment(at: Point) -> Increment {
{{ change }}
}

fn run(path: u32) {
    let fine_at = path * {{ rows.state }}u;
    var fine = {{ slice("states", "fine_at", rows.state) }};
#if levels == 2
    let coarse_at = (p.count + path) * {{ rows.state }}u;
    var coarse = {{ slice("states", "coarse_at", rows.state) }};
#endif

    var index = p.first_substep;
    loop {
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        var state = fine;
#if levels == 2
#for i in range(rows.state)
        state[{{ i }}] = select(fine[{{ i }}], coarse[{{ i }}], substep.coarse);
#endfor
#endif
        // Set anew each step, so that rounding does not build up.
        state[{{ rows.x - 1 }}].{{ rows.time_lane }} = substep.time;

        var at: Point;
        at.x = {{ slice("state", "0u", rows.x) }};
        at.y = {{ slice("state", rows.x ~ "u", rows.y) }};
        read_surroundings(&at, substep, index - p.tape_substep, path);
#if z and subgroup
        let z = z_outputs(at.x);
        at.z = {{ merge_heads(z, "z", "f32(substep.coarse)") }};
#elif z
        let z = z_forward(p.z_at, at.x);
        at.z = {{ merge_heads(z, "z.outputs", "f32(substep.coarse)") }};
        if p.tracing == 1u {
{{ store("traces", "row * " ~ z.trace ~ "u", "z.trace", z.trace) }}
        }
#endif
#if field and subgroup
        at.field = field_outputs(at.x);
#elif field
        let field = field_forward(p.field_at, at.x);
        at.field = field.outputs;
#if coupled and field.hidden
        if p.tracing == 1u {
{{ store("traces", "p.field_trace_at + row * " ~ field.hidden ~ "u", "field.trace", field.hidden) }}
        }
#endif
#elif rows.field
        at.field = {{ load("given", "row * " ~ given_quads ~ "u", rows.field) }};
#endif

        if substep.phase < p.recorded_phases {
            let record = record_row(substep, path) * p.record_quads;
{{ store("records", "record", "state", rows.state) }}
{{ store("records", "record + " ~ rows.state ~ "u", "at.field", rows.field) }}
            if p.record_quads == {{ rows.record }}u {
{{ store("records", "record + " ~ (rows.state + rows.field) ~ "u", "at.z", rows.z) }}
            }
        }

        let step = increment(at);
        let moves = index < p.first_still;
#for i in range(rows.state)
        state[{{ i }}] += step.drift_part[{{ i }}] * substep.dt + step.noise_part[{{ i }}];
        fine[{{ i }}] = select(fine[{{ i }}], state[{{ i }}], moves && !substep.coarse);
#if levels == 2
        coarse[{{ i }}] = select(coarse[{{ i }}], state[{{ i }}], moves && substep.coarse);
#endif
#endfor
        index++;
        if index >= p.end_substep { break; }
    }

    if p.first_substep < p.first_still {
{{ store("states", "fine_at", "fine", rows.state) }}
#if levels == 2
{{ store("states", "coarse_at", "coarse", rows.state) }}
#endif
    }
}
