// Carries the terminal condition back along each path of feedback.wgsl, and regresses the
// decoupling field on it: Y on the value carried, and Z on its covariation with the noise.
//
// The paths and the targets are held fixed, so no weight can lower the loss by steering them. The
// equations' derivative in Y weighs each residual, which makes the fit a step of Newton's method,
// and the residual's mean the field's error.
// Memory: `costates` is levels x paths x (X, t | the value carried). `residuals` is levels x paths
// x Y: the field less its target, where each path's tilt begins. `traces` and `deltas` have a row per
// row of the tape, unless each subgroup sums its own copy of the gradient into `partials`.
// Threads: one per path, looping over substeps (lib/substeps.wgsl).

struct Params {
    threads: u32,
{{ course_params() }}
    // The copy of the gradient that the first subgroup writes.
    first_copy: u32,
    // 0 wants the residuals only.
    training: u32,
    // The loss's weight on each copy, and a residual's fastest growth per unit of time.
    fine_weight: f32,
    coarse_weight: f32,
    growth: f32,
    largest_residual: f32,
}

@input weights
@input moments
@input increments
@input records
@output costates
@output residuals
#if subgroup
@output partials
#else
@output traces
@output deltas
#endif

#include "lib/activation.wgsl"
#include "lib/substeps.wgsl"
#include "lib/ansatz.wgsl"
#if subgroup
{{ subgroup_functions() }}
{{ subgroup_weights("z", z, true) }}
#if steers or bounded
{{ subgroup_forward("z", z) }}
#endif
{{ subgroup_backward("z", z, true, false) }}

fn begin() {
    z_load(params.z_at);
}

fn finish(subgroup: u32) {
    if p.training == 1u {
        z_store((p.first_copy + subgroup) * {{ start.quads + z.quads }}u + {{ start.quads }}u);
    }
}
#else
{{ mlp_forward("z", z) }}
{{ mlp_backward("z", z, false) }}

fn z_outputs(raw: array<vec4f, {{ z.point }}>) -> array<vec4f, {{ z.outputs }}> {
    return z_forward(p.z_at, raw).outputs;
}
#endif

// What the drift (in `x`) and the driver (in `y`) gain if Y gains `gain`.
fn linearised(at: Point, gain: array<vec4f, {{ rows.y }}>) -> Point {
{{ linearised }}
}

// The derivatives in the network's outputs of <Y, gain> + <Z, covariation dw'> + <Milstein's term, covariation>.
fn solution_pullback(at: Point, dt: f32, gain: array<vec4f, {{ rows.y }}>, covariation: array<vec4f, {{ rows.y }}>) -> array<vec4f, {{ (z.size + 3) // 4 }}> {
{{ pullback }}
}

#if steers or bounded
// Y if it goes on for another step, whatever any obstacle.
fn continuation(at: Point, outputs: array<vec4f, {{ (z.size + 3) // 4 }}>) -> array<vec4f, {{ rows.y }}> {
{{ continuation }}
}
#endif

#if bounded
fn bounded(at: Point, outputs: array<vec4f, {{ (z.size + 3) // 4 }}>) -> array<vec4f, {{ rows.y }}> {
{{ bounded }}
}
#endif

#if survivors
// What is left of the costates `later` after a step that would end at `end`. A wall that pushes a
// component makes it forget its past, so its costate is 0 there.
fn survivors(at: Point, end: array<vec4f, {{ rows.x }}>, dt: f32, later: array<vec4f, {{ rows.y }}>) -> array<vec4f, {{ rows.y }}> {
{{ survivors }}
}
#endif

fn length_of(v: array<vec4f, {{ rows.y }}>) -> f32 {
    return sqrt({% for i in range(rows.y) %}dot(v[{{ i }}], v[{{ i }}]) + {% endfor %}1e-37);
}

fn run(path: u32) {
    let fine_at = path * {{ rows.state }}u + {{ rows.x }}u;
    let coarse_at = fine_at + {{ levels - 1 }}u * p.count * {{ rows.state }}u;
    var fine = {{ slice("costates", "fine_at", rows.y) }};
    var coarse = {{ slice("costates", "coarse_at", rows.y) }};
    let tilted_from = first_tilted(path);
    let horizon = f32(p.steps) * p.dt;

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
        var tilted = at;
        add_tilt(&tilted, substep, tilted_from);
        let step = increment(tilted);
        let time = p.share * substep.dt;
        let is_lenient = p.reach > 0.0;

        var later = array({% for i in range(rows.y) %}select(fine[{{ i }}], coarse[{{ i }}], substep.coarse), {% endfor %});
#if survivors
        let end = array({% for i in range(rows.x) %}at.x[{{ i }}] + step.drift_part[{{ i }}] * time + step.noise_part[{{ i }}], {% endfor %});
        later = survivors(tilted, end, substep.dt, later);
#endif
#if bounded
        let own_heads = z_outputs(features(at.x, at.field));
        let outputs = {{ merge_heads(z, "own_heads", "f32(substep.coarse)") }};
        let going_on = continuation(at, outputs);
        let within = bounded(at, outputs);
#else
        let going_on = at.y;
#endif
        var plain: array<vec4f, {{ rows.y }}>;
#for i in range(rows.y)
        let ahead{{ i }} = going_on[{{ i }}] + step.drift_part[{{ rows.x + i }}] * time + step.noise_part[{{ rows.x + i }}];
        let gap{{ i }} = later[{{ i }}] - ahead{{ i }};
        plain[{{ i }}] = select(gap{{ i }}, clamp(finite(gap{{ i }}), vec4f(-p.largest_residual), vec4f(p.largest_residual)), is_lenient);
#endfor

        let gains = linearised(at, plain);
        var gain = array({% for i in range(rows.y) %}gains.y[{{ i }}] * time, {% endfor %});
#if steers
        var steered = at;
        steered.x = array({% for i in range(rows.x) %}at.x[{{ i }}] + finite(gains.x[{{ i }}]) * time, {% endfor %});
        let heads = z_outputs(features(steered.x, at.field));
        let moved = continuation(steered, {{ merge_heads(z, "heads", "f32(substep.coarse)") | trim }});
#for i in range(rows.y)
        gain[{{ i }}] += moved[{{ i }}] - going_on[{{ i }}];
#endfor
#endif
        var residual = array({% for i in range(rows.y) %}plain[{{ i }}] + finite(gain[{{ i }}]), {% endfor %});
        let kept = min(1.0, (1.0 + p.growth * substep.dt) * length_of(plain) / length_of(residual));
#for i in range(rows.y)
        residual[{{ i }}] *= kept;
#if bounded
        // Longstaff and Schwartz: where the field stops, the obstacle is carried back.
        let target{{ i }} = select(going_on[{{ i }}] + residual[{{ i }}], within[{{ i }}], within[{{ i }}] != going_on[{{ i }}]);
        let miss{{ i }} = at.y[{{ i }}] - target{{ i }};
#else
        let target{{ i }} = at.y[{{ i }}] + residual[{{ i }}];
        let miss{{ i }} = -residual[{{ i }}];
#endif
        fine[{{ i }}] = select(target{{ i }}, fine[{{ i }}], substep.coarse);
        coarse[{{ i }}] = select(coarse[{{ i }}], target{{ i }}, substep.coarse);
#endfor
        if substep.half_step == tilted_from {
            let copy = select(path, p.count + path, substep.coarse);
#for i in range(rows.y)
            residuals[copy * {{ rows.y }}u + {{ i }}u] = miss{{ i }};
#endfor
        }

        if p.training == 1u {
            let weight = select(0.0, -2.0 * select(p.fine_weight, p.coarse_weight, substep.coarse), substep.half_step >= tilted_from);
            let left = {{ 1 + clock_lead }} * horizon - at.x[{{ rows.x - 1 }}].{{ rows.time_lane }};
            let of_y = weight * (substep.dt / horizon + {{ clock_weight }} * substep.dt / left + select(0.0, {{ start_weight }}, substep.half_step == 0u));
            let of_z = weight * ({{ z_weight }} + select(0.0, {{ z_start_weight }} * horizon / substep.dt, substep.half_step == 0u));
            let raw_bar = solution_pullback(
                at,
                substep.dt,
                array({% for i in range(rows.y) %}of_y * residual[{{ i }}], {% endfor %}),
                array({% for i in range(rows.y) %}of_z * plain[{{ i }}], {% endfor %}),
            );
            let bar = array({% for i in range(0, z.size, 4) %}finite(raw_bar[{{ i // 4 }}]), {% endfor %});
            let heads_bar = {{ split_heads(z, "bar", "bar", "f32(substep.coarse)") }};
            let inputs = features(at.x, at.field);
#if subgroup
            _ = z_pullback(inputs, heads_bar);
#else
            let trace = z_forward(p.z_at, inputs).trace;
            let backward = z_backward(p.z_at, inputs, trace, heads_bar);
{{ store("traces", "row * " ~ z.trace ~ "u", "trace", z.trace) }}
{{ store("deltas", "row * " ~ z.deltas ~ "u", "backward.deltas", z.deltas) }}
#endif
        }
        if index <= p.first_substep { break; }
    }

{{ store("costates", "fine_at", "fine", rows.y) }}
#if levels == 2
{{ store("costates", "coarse_at", "coarse", rows.y) }}
#endif
}
