// Euler-Maruyama steps of (X, Y), with Z and the pair terms from their networks.
//
// Memory: `states` is levels x paths x (X, t | Y), read at the start and written at the end.
// The tape is slabs x paths: `records` of (X, t | Y | pair terms | Z) before each step, and
// the networks' `traces`. Without a field network, `given` holds the pair terms, row for row.
// Threads: one per path, looping over slabs (lib/slabs.wgsl). Teams (lib/team.wgsl) keep no traces.

struct Params {
    threads: u32,
    // The paths.
    count: u32,
    first_slab: u32,
    end_slab: u32,
    // The slab that the tape and `increments` start with.
    tape_slab: u32,
    dt: f32,
    noise_path: u32,
    noise_pairs: u32,
    z_at: u32,
    field_at: u32,
    // How many of the tape's slabs are recorded, and whether with Z.
    recorded_slabs: u32,
    record_quads: u32,
    tracing: u32,
    field_trace_at: u32,
    // 0 leaves `states` as they are, to record the last time.
    advancing: u32,
}

@input weights
@input moments
@input increments
@input given
@output states
@output records
#if not team
@output traces
#endif

#include "lib/activation.wgsl"
#include "lib/slabs.wgsl"
#set networks = [["z", z], ["field", field]]
#if team
{{ team_functions() }}
#for name, net in networks if net
{{ team_weights(name, net, false) }}
{{ team_forward(name, net) }}
#endfor

fn begin() {
#for name, net in networks if net
    {{ name }}_load(params.{{ name }}_at);
#endfor
}

fn finish(team: u32) {}
#else
#for name, net in networks if net
{{ mlp_forward(name, net) }}
#endfor
#endif

fn change(at: Point) -> Change {
{{ change }}
}

fn run(path: u32) {
    let fine_at = path * {{ rows.state }}u;
    var fine = {{ slice("states", "fine_at", rows.state) }};
#if levels == 2
    let coarse_at = (p.count + path) * {{ rows.state }}u;
    var coarse = {{ slice("states", "coarse_at", rows.state) }};
#endif

    var index = p.first_slab;
    loop {
        let slab = slab_at(index);
        let row = (index - p.tape_slab) * p.count + path;
        var state = fine;
#if levels == 2
#for i in range(rows.state)
        state[{{ i }}] = select(fine[{{ i }}], coarse[{{ i }}], slab.coarse);
#endfor
#endif
        // Set anew each step, so that rounding does not build up.
        state[{{ rows.x - 1 }}].{{ rows.time_lane }} = f32(slab.tick) * 0.5 * p.dt;

        var at: Point;
        at.x = {{ slice("state", "0u", rows.x) }};
        at.y = {{ slice("state", rows.x ~ "u", rows.y) }};
        read_surroundings(&at, slab, index - p.tape_slab, path);
#if z and team
        let z = z_outputs(at.x);
        at.z = {{ merge_heads(z, "z", "f32(slab.coarse)") }};
#elif z
        let z = z_forward(p.z_at, at.x);
        at.z = {{ merge_heads(z, "z.outputs", "f32(slab.coarse)") }};
        if p.tracing == 1u {
{{ store("traces", "row * " ~ z.trace ~ "u", "z.trace", z.trace) }}
        }
#endif
#if field and team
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

        if index - p.tape_slab < p.recorded_slabs {
            let record = row * p.record_quads;
{{ store("records", "record", "state", rows.state) }}
{{ store("records", "record + " ~ rows.state ~ "u", "at.field", rows.field) }}
            if p.record_quads == {{ rows.record }}u {
{{ store("records", "record + " ~ (rows.state + rows.field) ~ "u", "at.z", rows.z) }}
            }
        }

        let step = change(at);
#for i in range(rows.state)
        state[{{ i }}] += step.trend[{{ i }}] * slab.dt + step.shock[{{ i }}];
#if levels == 2
        fine[{{ i }}] = select(state[{{ i }}], fine[{{ i }}], slab.coarse);
        coarse[{{ i }}] = select(coarse[{{ i }}], state[{{ i }}], slab.coarse);
#else
        fine[{{ i }}] = state[{{ i }}];
#endif
#endfor
        index++;
        if index >= p.end_slab { break; }
    }

    if p.advancing == 1u {
{{ store("states", "fine_at", "fine", rows.state) }}
#if levels == 2
{{ store("states", "coarse_at", "coarse", rows.state) }}
#endif
    }
}
