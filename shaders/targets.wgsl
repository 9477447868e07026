// Carries the terminal condition back along each path of feedback.wgsl, and regresses the
// decoupling field on it: Y on the value carried, and Z on its covariation with the noise.
//
// The paths and the targets are held fixed, so no weight can lower the loss by steering them. The
// equations' derivative in Y weighs each residual, which makes the fit a step of Newton's method,
// and the residual's mean the field's error.
// Memory: `costates` is levels x paths x (X, t | the value carried). `residuals` is levels x paths
// x Y: the field less its target, where each path's tilt begins. `traces` and `deltas` have a row per
// row of the tape, unless each subgroup sums its own copy of the gradient into `partials`.
// Threads: one or a team per path (lib/team.wgsl), looping over substeps (lib/substeps.wgsl).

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
{{ networks([["z", z, "features", ["forward", "train"] if steers or bounded or not subgroup else ["train"]]]) }}
#if subgroup

fn finish(subgroup: u32) {
    if p.training == 1u {
#call() in_each_turn(TURNS ~ "u")
        z_store((p.first_copy + subgroup) * {{ start.quads + z.quads }}u + {{ start.quads }}u, turn);
#endcall
    }
}
#endif

// Each has Y's size: the value carried back to a step's end, Y if it goes on for another step whatever
// any obstacle, the gap between that and the value, and the same after Newton's weight.
#for name in ["later", "going_on", "plain", "residual"]
@own {{ name }} {{ rows.y }}
#endfor
// What the functions below give in Y's size, and what the pullback is told.
#for name in ["found", "gain", "covariation"]
@own {{ name }} {{ rows.y }}
#endfor

// What the drift (in `my.moved`) and the driver (in `my.gain`) gain if Y gains `my.plain`.
fn linearise() {
{{ linearised }}
}

@own outputs_bar {{ (z.size + 3) // 4 }}

// The derivatives in the network's outputs of <Y, gain> + <Z, covariation dw'> + <Milstein's term, covariation>.
fn solution_pullback(dt: f32) {
{{ pullback }}
}

#if bounded
fn find_continuation() {
{{ continuation }}
}

// Y within its obstacles.
@own within {{ rows.y }}

fn find_within() {
{{ bounded }}
}
#endif

#if steers
fn find_moved_continuation() {
{{ at_moved(continuation) }}
}
#endif

#if survivors
// What is left of the costates `my.later` after a step that would end at `my.moved`. A wall that pushes a
// component makes it forget its past, so its costate is 0 there.
fn find_survivors(dt: f32) {
{{ survivors }}
}
#endif

#macro length_of(name)
sqrt({% for i in range(rows.y) %}dot(my.{{ name }}[{{ i }}], my.{{ name }}[{{ i }}]) + {% endfor %}1e-37)
#endmacro

fn run(path: u32) {
{{ load_copies("costates", rows.x) }}
    let tilted_from = first_tilted(path);
    let horizon = f32(p.steps) * p.dt;

    var index = p.end_substep;
    loop {
        index--;
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        let time = p.share * substep.dt;
{{ read_record() }}
        read_surroundings(substep, index - p.tape_substep, path);
#if bounded
#call() alone()
        find_features_here();
#endcall
        z_forward();
#endif

#call() alone()
        add_tilt(substep, tilted_from);
        increment();
#for i in range(rows.y)
        my.later[{{ i }}] = {{ carried(rows.x + i) | trim }};
#endfor
#if survivors
#for i in range(rows.x)
        my.moved[{{ i }}] = my.x[{{ i }}] + my.drift[{{ i }}] * time + my.noise[{{ i }}];
#endfor
        find_survivors(substep.dt);
#for i in range(rows.y)
        my.later[{{ i }}] = my.found[{{ i }}];
#endfor
#endif
#if bounded
{{ merge_heads("z", z, "outputs", "f32(substep.coarse)") }}
        find_continuation();
        find_within();
#endif
#for i in range(rows.y)
        my.going_on[{{ i }}] = my.{{ "found" if bounded else "y" }}[{{ i }}];
        let gap{{ i }} = my.later[{{ i }}] - (my.going_on[{{ i }}] + my.drift[{{ rows.x + i }}] * time + my.noise[{{ rows.x + i }}]);
        my.plain[{{ i }}] = select(gap{{ i }}, clamp(finite(gap{{ i }}), vec4f(-p.largest_residual), vec4f(p.largest_residual)), p.reach > 0.0);
#endfor
        linearise();
#if steers
#for i in range(rows.x)
        my.moved[{{ i }}] = my.x[{{ i }}] + finite(my.moved[{{ i }}]) * time;
#endfor
        find_features_moved();
#endif
#endcall
#if steers
        z_forward();
#endif

#call() alone()
#if steers
{{ merge_heads("z", z, "outputs", "f32(substep.coarse)") }}
        find_moved_continuation();
#endif
#for i in range(rows.y)
        my.residual[{{ i }}] = my.plain[{{ i }}] + finite(my.gain[{{ i }}] * time{% if steers %} + (my.found[{{ i }}] - my.going_on[{{ i }}]){% endif %});
#endfor
        let kept = min(1.0, (1.0 + p.growth * substep.dt) * {{ length_of("plain") | trim }} / {{ length_of("residual") | trim }});
#for i in range(rows.y)
        my.residual[{{ i }}] *= kept;
#if bounded
        // Longstaff and Schwartz: where the field stops, the obstacle is carried back.
        let target{{ i }} = select(my.going_on[{{ i }}] + my.residual[{{ i }}], my.within[{{ i }}], my.within[{{ i }}] != my.going_on[{{ i }}]);
        my.found[{{ i }}] = my.y[{{ i }}] - target{{ i }};
#else
        let target{{ i }} = my.y[{{ i }}] + my.residual[{{ i }}];
        my.found[{{ i }}] = -my.residual[{{ i }}];
#endif
{{ carry(rows.x + i, "target" ~ i, "true") }}
#endfor
#endcall
        if substep.half_step == tilted_from {
{{ write("found", rows.y, "residuals", "select(path, p.count + path, substep.coarse) * " ~ rows.y ~ "u") }}
        }

        if p.training == 1u {
#call() alone()
            let weight = select(0.0, -2.0 * select(p.fine_weight, p.coarse_weight, substep.coarse), substep.half_step >= tilted_from);
            let left = {{ 1 + clock_lead }} * horizon - my.x[{{ rows.x - 1 }}].{{ rows.time_lane }};
#if timeline and timeline.pieces
            // The field reads a short pulse as long as any other step, so it must fit it as well.
            let span = substep.dt / min(substep.noise_scale * substep.noise_scale, 1.0);
#else
            let span = substep.dt;
#endif
            let of_y = weight * (span / horizon + {{ clock_weight }} * substep.dt / left + select(0.0, {{ start_weight }}, substep.half_step == 0u));
            let of_z = weight * ({{ z_weight }} + select(0.0, {{ z_start_weight }} * horizon / substep.dt, substep.half_step == 0u));
#for i in range(rows.y)
            my.gain[{{ i }}] = of_y * my.residual[{{ i }}];
            my.covariation[{{ i }}] = of_z * my.plain[{{ i }}];
#endfor
            solution_pullback(substep.dt);
#for i in range((z.size + 3) // 4)
            my.outputs_bar[{{ i }}] = finite(my.outputs_bar[{{ i }}]);
#endfor
            find_features_here();
#endcall
#if not subgroup
            z_forward();
{{ write("z_trace", z.trace, "traces", "row * " ~ z.trace ~ "u") }}
#endif
#call() alone()
{{ split_heads("z", z, "outputs_bar", "outputs_bar", "f32(substep.coarse)") }}
#endcall
            z_backward();
#if not subgroup
{{ write("z_deltas", z.deltas, "deltas", "row * " ~ z.deltas ~ "u") }}
#endif
        }
        sync();
        if index <= p.first_substep { break; }
    }
{{ store_copies("costates", rows.x) }}
}
