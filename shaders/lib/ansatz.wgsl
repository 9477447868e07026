// The decoupling field of Markovian iteration: Y and Z as functions of (X, t), around one network.
// Also the tilt, a drift that training adds to the Brownian motions (see `kernels/ansatz.rs`).

#include "lib/finite.wgsl"

fn raw_features(x: array<vec4f, {{ rows.x }}>, field: array<vec4f, {{ rows.field or 1 }}>) -> array<vec4f, {{ z.point }}> {
{{ features }}
}

// The network's inputs. A feature may be undefined where the equations are sound.
fn features(x: array<vec4f, {{ rows.x }}>, field: array<vec4f, {{ rows.field or 1 }}>) -> array<vec4f, {{ z.point }}> {
    let raw = raw_features(x, field);
    return array({% for i in range(z.point) %}finite(raw[{{ i }}]), {% endfor %});
}

fn increment(at: Point) -> Increment {
{{ increment }}
}

// The half step from which a path is tilted. If `exploring`, every other four paths first follow
// the population for a while, so that the field is also trained wherever that goes.
fn first_tilted(path: u32) -> u32 {
    let share = (((path >> 3u) + p.exploring) * 2654435769u) >> 16u;
    let explores = p.exploring > 0u && (path & 4u) == 4u;
    return select(p.first_tilted, 2u * ((share * p.steps) >> 16u), explores);
}

#if tilt
fn raw_tilt(at: Point) -> array<vec4f, {{ rows.noise }}> {
{{ tilt }}
}

fn add_tilt(at: ptr<function, Point>, substep: Substep, first: u32) {
    let tilt = raw_tilt(*at);
    let most = vec4f({{ most_tilt }} * sqrt(substep.dt));
    let time = select(0.0, p.share * substep.dt, substep.half_step >= first);
#for i in range(rows.noise)
    (*at).dw[{{ i }}] += clamp(finite(tilt[{{ i }}]) * time, -most, most);
#endfor
}
#else
fn add_tilt(at: ptr<function, Point>, substep: Substep, first: u32) {}
#endif
