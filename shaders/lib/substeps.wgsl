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

#if timeline and timeline.pieces
// The time at which the piece of `Timeline` around a half step begins, and the time since. At a knot, `side` picks the piece.
fn in_piece(half_step: u32, side: f32) -> vec2f {
    let each = 2.0 * round(f32({{ timeline.horizon }}) / p.dt) / {{ timeline.least_steps }}.0;
    var piece = vec3f();
#for piece in timeline.pieces
    piece = select(piece, vec3f({{ piece[0] }}.0, {{ piece[1] }}, {{ piece[2] }}), f32(half_step) + side > {{ piece[0] }}.0 * each);
#endfor
    return vec2f(piece.y, (f32(half_step) - round(piece.x * each)) * piece.z / each);
}
#elif timeline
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
#if timeline and timeline.pieces
    let start = in_piece(half_step, 0.25);
    let passed = in_piece(half_step + u32(round(2.0 * dt / p.dt)), -0.25) - start;
    let length = max(passed.x + passed.y, 1e-7 * dt);
    let delay = select(f32({{ timeline.delay }}), 0.0, half_step == 0u);
    return Substep(coarse, phase, half_step, start.x + (start.y + delay), length, sqrt(length / dt));
#elif timeline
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

// Everything that the problem's coefficients may read. `x` is X, then t.
@own x {{ rows.x }}
@own y {{ rows.y }}
@own z {{ rows.z }}
@own field {{ rows.field or 1 }}
@own moment {{ rows.moment or 1 }}
@own dw {{ rows.noise }}
// The change of (X, t | Y) over a step is drift * dt + noise.
@own drift {{ rows.state }}
@own noise {{ rows.state }}
// What each copy of the path carries from one substep to the next.
@own fine {{ rows.state }}
@own coarse {{ rows.state }}

#if factored
// What Z and Γ are made of (see `Design::factored`).
@own factors {{ (z.size + 3) // 4 }}
#endif
#if invariants
// What the networks read in the place of (X, t) (see `Invariants`).
@own invariants 1

fn find_invariants() {
{{ invariants }}
}
#endif

// The quad of (X, t) with this index, at another time.
fn at_time(quad: vec4f, index: u32, time: f32) -> vec4f {
    return select(quad, vec4f(time), 4u * index + vec4u(0u, 1u, 2u, 3u) == vec4u({{ rows.x_size }}u));
}

// Fills in what does not depend on the path's state. `row` counts substeps from the tape's first.
fn read_surroundings(substep: Substep, row: u32, path: u32) {
{{ read("moment", rows.moment, "moments", "substep.half_step * " ~ rows.moment ~ "u") }}
    // Paths 2k and 2k + 1 are an antithetic pair.
    let source = p.noise_path + path;
    let sign = select(1.0, -1.0, (source & 1u) == 1u) * substep.noise_scale;
    let first = (row * p.noise_pairs + (source >> 1u)) * {{ rows.noise }}u;
#call(i) each(rows.noise)
        my.dw[{{ i }}] = sign * increments(first + {{ i }});
#endcall
    sync();
#if rows.end_common > rows.first_common
    // So are scenarios 2k and 2k + 1, which read the common columns of pair k.
    let scenario = source / p.members;
    let common_sign = select(1.0, -1.0, (scenario & 1u) == 1u) * substep.noise_scale;
    let common_first = (row * p.noise_pairs + (scenario >> 1u)) * {{ rows.noise }}u;
#call(i) each((rows.end_common + 3) // 4 - rows.first_common // 4)
#set quad = rows.first_common // 4 ~ "u + " ~ i
        let columns = 4u * ({{ quad }}) + vec4u(0u, 1u, 2u, 3u);
        let is_common = (columns >= vec4u({{ rows.first_common }}u)) & (columns < vec4u({{ rows.end_common }}u));
        my.dw[{{ quad }}] = select(my.dw[{{ quad }}], common_sign * increments(common_first + {{ quad }}), is_common);
#endcall
    sync();
#endif
}
