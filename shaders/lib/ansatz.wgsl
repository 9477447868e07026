// The decoupling field of Markovian iteration: Y and Z as functions of (X, t), around one network.
// Also the tilt, a drift that training adds to the Brownian motions (see `kernels/ansatz.rs`).

#include "lib/finite.wgsl"

// Where a step would take X. `at_moved` makes a generated body read that in place of X.
@own moved {{ rows.x }}
// The features as computed, and as the network reads them: one may be undefined where the equations are sound.
@own raw {{ z.point }}
@own features {{ z.point }}
// The network's outputs for this copy of the path.
@own outputs {{ (z.size + 3) // 4 }}

#for name, text in [["here", features], ["moved", at_moved(features)]]
fn find_features_{{ name }}() {
{{ text }}
#for i in range(z.point)
    my.features[{{ i }}] = finite(my.raw[{{ i }}]);
#endfor
}
#endfor

// Fills `my.drift` and `my.noise`.
fn increment() {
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
@own untilted {{ rows.noise }}

fn add_tilt(substep: Substep, first: u32) {
    // The tilt passes through the array that then keeps the increments as they were.
{{ tilt }}
    let most = vec4f({{ most_tilt }} * sqrt(substep.dt));
    let time = select(0.0, p.share * substep.dt, substep.half_step >= first);
#for i in range(rows.noise)
    let shift{{ i }} = clamp(finite(my.untilted[{{ i }}]) * time, -most, most);
    my.untilted[{{ i }}] = my.dw[{{ i }}];
    my.dw[{{ i }}] += shift{{ i }};
#endfor
}
#else
fn add_tilt(substep: Substep, first: u32) {}
#endif
