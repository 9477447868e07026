// The order of Euler steps along a path, shared by the rollout and its adjoint.
//
// A substep is one Euler step of all paths. Plain Euler has one per time step. With Richardson
// extrapolation each path has a fine and a coarse copy under one Brownian motion, and a time step
// has three substeps: the fine copy's first half, the coarse copy's whole, the fine copy's second half.

struct Substep {
    coarse: bool,
    // Its place among the substeps of its time step.
    phase: u32,
    // Half steps since t = 0: the substep's row of `moments`.
    half_step: u32,
    time: f32,
    dt: f32,
    // What a Brownian increment of an even step is scaled by.
    noise_scale: f32,
}

#if timeline
fn log_1p(x: f32) -> f32 {
    return select(log(1.0 + x), x * (1.0 - x * (0.5 - x * (1.0 / 3.0 - 0.25 * x))), x < 0.04);
}

fn exp_m1(x: f32) -> f32 {
    return select(exp(x) - 1.0, x * (1.0 + x * (0.5 + x / 6.0)), x < 0.02);
}
#endif

fn substep_at(index: u32) -> Substep {
#if levels == 2
    let step = index / 3u;
    let phase = index - 3u * step;
    let coarse = phase == 1u;
    let half_step = 2u * step + phase / 2u;
    let dt = select(0.5 * p.dt, p.dt, coarse);
#else
    let phase = 0u;
    let coarse = false;
    let half_step = 2u * index;
    let dt = p.dt;
#endif
    let time = f32(half_step) * 0.5 * p.dt;
#if timeline
    // See `Timeline`. Each difference of two softplus values is one logarithm, which keeps its digits.
    let horizon = f32({{ timeline.horizon }});
    let b = f32({{ timeline.grading }});
    let here = exp(b - 2.0 * b * time / horizon);
    let left = log_1p((here - exp(-b)) / (1.0 + exp(-b)));
    let fall = exp_m1(2.0 * b * dt / horizon);
    let length = log_1p(here * fall / (1.0 + fall + here)) * horizon / b;
    return Substep(coarse, phase, half_step, select(horizon - left * horizon / b, 0.0, half_step == 0u), length, sqrt(length / dt));
#else
    return Substep(coarse, phase, half_step, time, dt, 1.0);
#endif
}

#if records_nodes is defined
// A path's row among the records, which has the first `recorded_phases` substeps of each step.
fn record_row(substep: Substep, path: u32) -> u32 {
    let step = (substep.half_step >> 1u) - p.tape_substep / {{ 2 * levels - 1 }}u;
    return (step * p.recorded_phases + substep.phase) * p.count + path;
}
#endif

// Everything that the problem's coefficients may read.
struct Point {
    // X, then t.
    x: array<vec4f, {{ rows.x }}>,
    y: array<vec4f, {{ rows.y }}>,
    z: array<vec4f, {{ rows.z }}>,
    field: array<vec4f, {{ rows.field or 1 }}>,
    moment: array<vec4f, {{ rows.moment or 1 }}>,
    dw: array<vec4f, {{ rows.noise }}>,
}

// The change of (X, t, Y) over a step is drift_part * dt + noise_part.
struct Increment {
    drift_part: array<vec4f, {{ rows.state }}>,
    noise_part: array<vec4f, {{ rows.state }}>,
}

// Fills in what does not depend on the path's state. `row` counts substeps from the tape's first.
fn read_surroundings(at: ptr<function, Point>, substep: Substep, row: u32, path: u32) {
#if rows.moment
    (*at).moment = {{ load("moments", "substep.half_step * " ~ rows.moment ~ "u", rows.moment) }};
#endif
    // Paths 2k and 2k + 1 are an antithetic pair.
    let source = p.noise_path + path;
    let sign = select(1.0, -1.0, (source & 1u) == 1u) * substep.noise_scale;
    let first = (row * p.noise_pairs + (source >> 1u)) * {{ rows.noise }}u;
#for i in range(rows.noise)
    (*at).dw[{{ i }}] = sign * increments(first + {{ i }}u);
#endfor
#if rows.end_common > rows.first_common
    // So are scenarios 2k and 2k + 1, which read the common columns of pair k.
    let scenario = source / p.members;
    let common_sign = select(1.0, -1.0, (scenario & 1u) == 1u) * substep.noise_scale;
    let common_first = (row * p.noise_pairs + (scenario >> 1u)) * {{ rows.noise }}u;
#for i in range(rows.first_common // 4, (rows.end_common + 3) // 4)
    let is_common{{ i }} = vec4({% for k in range(4 * i, 4 * i + 4) %}{{ "true" if rows.first_common <= k and k < rows.end_common else "false" }}, {% endfor %});
    (*at).dw[{{ i }}] = select((*at).dw[{{ i }}], common_sign * increments(common_first + {{ i }}u), is_common{{ i }});
#endfor
#endif
}
