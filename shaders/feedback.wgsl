// Euler-Maruyama steps of X, with Y and Z read from the decoupling field at each one.
//
// Memory: as in rollout.wgsl, with no traces. A record's Y is the field's. A state's Y follows the
// backward equation from the field's first value, so that its terminal residual is the loss.
// Threads: one per path, looping over substeps (lib/substeps.wgsl).

struct Params {
    threads: u32,
{{ course_params() }}
    field_at: u32,
    recorded_phases: u32,
    record_quads: u32,
    // From this substep on the paths are only recorded, as they are at the last time.
    first_still: u32,
}

@input weights
@input moments
@input increments
@input given
@output states
@output records

#include "lib/activation.wgsl"
#set records_nodes = true
#include "lib/substeps.wgsl"
#include "lib/ansatz.wgsl"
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

fn {{ name }}_outputs(raw: array<vec4f, {{ net.point }}>) -> array<vec4f, {{ net.outputs }}> {
    return {{ name }}_forward(p.{{ name }}_at, raw).outputs;
}
#endfor
#endif

fn solution(at: Point, dt: f32, outputs: array<vec4f, {{ (z.size + 3) // 4 }}>) -> Point {
{{ solution }}
}

#if confine
// Where walls, circles and exits leave a step that would end at `end`.
fn confine(at: Point, end: array<vec4f, {{ rows.x }}>, dt: f32) -> array<vec4f, {{ rows.x }}> {
{{ confine }}
}
#endif

fn run(path: u32) {
    let fine_at = path * {{ rows.state }}u;
    let coarse_at = ({{ levels - 1 }}u * p.count + path) * {{ rows.state }}u;
    var fine = {{ slice("states", "fine_at", rows.state) }};
    var coarse = {{ slice("states", "coarse_at", rows.state) }};
    let centre = {{ load("weights", "p.z_at", z.point) }};
    let per_size = {{ load("weights", "p.z_at + " ~ z.inputs ~ "u", z.point) }};
    let tilted_from = first_tilted(path);

    var index = p.first_substep;
    loop {
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        var state = array({% for i in range(rows.state) %}select(fine[{{ i }}], coarse[{{ i }}], substep.coarse), {% endfor %});
        // Set anew each step, so that rounding does not build up.
        state[{{ rows.x - 1 }}].{{ rows.time_lane }} = substep.time;

        var at: Point;
        at.x = {{ slice("state", "0u", rows.x) }};
        read_surroundings(&at, substep, index - p.tape_substep, path);
#if field
        at.field = field_outputs(at.x);
#elif rows.field
        at.field = {{ load("given", "row * " ~ given_quads ~ "u", rows.field) }};
#endif
        let raw = raw_features(at.x, at.field);
        let heads = z_outputs(features(at.x, at.field));
        let here = solution(at, substep.dt, {{ merge_heads(z, "heads", "f32(substep.coarse)") }});
        at.y = here.y;
        at.z = array({% for i in range(rows.z) %}finite(here.z[{{ i }}]), {% endfor %});

        if substep.phase < p.recorded_phases {
            let record = record_row(substep, path) * p.record_quads;
{{ store("records", "record", "at.x", rows.x) }}
{{ store("records", "record + " ~ rows.x ~ "u", "at.y", rows.y) }}
{{ store("records", "record + " ~ rows.state ~ "u", "at.field", rows.field) }}
            if p.record_quads == {{ rows.record }}u {
{{ store("records", "record + " ~ (rows.state + rows.field) ~ "u", "at.z", rows.z) }}
            }
        }

        add_tilt(&at, substep, tilted_from);
        let step = increment(at);
        let is_lenient = p.reach > 0.0;
        var next = state;
#for i in range(rows.state)
#if i >= rows.x
        next[{{ i }}] = select(state[{{ i }}], at.y[{{ i - rows.x }}], substep.half_step == 0u);
#endif
        let drift{{ i }} = step.drift_part[{{ i }}] * (p.share * substep.dt);
        let noise{{ i }} = step.noise_part[{{ i }}];
        next[{{ i }}] += select(drift{{ i }} + noise{{ i }}, finite(drift{{ i }}) + finite(noise{{ i }}), is_lenient);
#endfor

#if confine
        let confined = confine(at, {{ slice("next", "0u", rows.x) | trim }}, substep.dt);
#for i in range(rows.x)
        next[{{ i }}] = confined[{{ i }}];
#endfor
#endif
        // A path that would leave the network's reach, or a feature's domain, stays where it is.
        let there = raw_features({{ slice("next", "0u", rows.x) | trim }}, at.field);
        var stays = false;
#for i in range(z.point)
        let is_far{{ i }} = abs(there[{{ i }}] - centre[{{ i }}]) * per_size[{{ i }}] > vec4f(p.reach);
        stays |= is_lenient && any(select(is_finite(raw[{{ i }}]), is_far{{ i }}, is_finite(there[{{ i }}])));
#endfor
#for i in range(rows.x)
        next[{{ i }}] = select(next[{{ i }}], state[{{ i }}], stays);
#endfor
        next[{{ rows.x - 1 }}].{{ rows.time_lane }} = at.x[{{ rows.x - 1 }}].{{ rows.time_lane }} + substep.dt;
        let moves = index < p.first_still;
#for i in range(rows.state)
        fine[{{ i }}] = select(fine[{{ i }}], next[{{ i }}], moves && !substep.coarse);
        coarse[{{ i }}] = select(coarse[{{ i }}], next[{{ i }}], moves && substep.coarse);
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
