// The order of Euler steps along a path, shared by the rollout and its adjoint.
//
// A substep is one Euler step of all paths. Plain Euler has one per time step. With Richardson
// extrapolation each path has a fine and a coarse copy under one Brownian motion, and a time step
// has three substeps: the fine copy's first half, the coarse copy's whole, the fine copy's second half.

struct Substep {
    coarse: bool,
    // Half steps since t = 0: the substep's row of `moments`.
    half_step: u32,
    dt: f32,
}

fn substep_at(index: u32) -> Substep {
#if levels == 2
    let step = index / 3u;
    let phase = index - 3u * step;
    return Substep(phase == 1u, 2u * step + phase / 2u, select(0.5 * p.dt, p.dt, phase == 1u));
#else
    return Substep(false, 2u * index, p.dt);
#endif
}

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
    let sign = select(1.0, -1.0, (source & 1u) == 1u);
    let first = (row * p.noise_pairs + (source >> 1u)) * {{ rows.noise }}u;
#for i in range(rows.noise)
    (*at).dw[{{ i }}] = sign * increments(first + {{ i }}u);
#endfor
}
