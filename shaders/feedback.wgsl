// Euler-Maruyama steps of X, with Y and Z read from the decoupling field at each one.
//
// Memory: as in rollout.wgsl, with no traces. A record's Y is the field's. A state's Y follows the
// backward equation from the field's first value, so that its terminal residual is the loss.
// Threads: one or a team per path (lib/team.wgsl), looping over substeps (lib/substeps.wgsl).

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
#include "lib/substeps.wgsl"
#include "lib/ansatz.wgsl"
{{ networks([["z", z, "features", ["forward"]], ["field", field, "x", ["forward"]]]) }}
#if subgroup

fn finish(subgroup: u32) {}
#endif

// The network's centre and scales, the raw features before a step, and whether the step is refused.
@own centre {{ z.point }}
@own per_size {{ z.point }}
@own before {{ z.point }}
@own stays 1

// Fills `my.y` and `my.z`.
fn solution(dt: f32) {
{{ solution }}
}

#if confine
@own confined {{ rows.x }}

// Where walls, circles and exits leave a step that would end at `my.moved`.
fn confine(dt: f32) {
{{ confine }}
}
#endif

// A quad of the step's change.
fn change(drift: vec4f, noise: vec4f, dt: f32) -> vec4f {
    let drifted = drift * (p.share * dt);
    return select(drifted + noise, finite(drifted) + finite(noise), p.reach > 0.0);
}

fn run(path: u32) {
{{ read("centre", z.point, "weights", "p.z_at") }}
{{ read("per_size", z.point, "weights", "p.z_at + " ~ z.inputs ~ "u") }}
{{ load_copies("states", 0) }}
    let tilted_from = first_tilted(path);

    var index = p.first_substep;
    loop {
        let substep = substep_at(index);
        let row = (index - p.tape_substep) * p.count + path;
        // The time is set anew each step, so that rounding does not build up.
#call(i) each(rows.x)
        my.x[{{ i }}] = at_time({{ carried(i) | trim }}, {{ i }}, substep.time);
#endcall
#if not field
{{ read("field", rows.field, "given", "row * " ~ given_quads ~ "u") }}
#endif
        read_surroundings(substep, index - p.tape_substep, path);
#if field
        field_forward();
#endif
#call() alone()
#if field
{{ merge_heads("field", field, "field", "") }}
#endif
        find_features_here();
#endcall
        z_forward();
#call() alone()
{{ merge_heads("z", z, "outputs", "f32(substep.coarse)") }}
        solution(substep.dt);
#for i in range(rows.z)
        my.z[{{ i }}] = finite(my.z[{{ i }}]);
#endfor
        add_tilt(substep, tilted_from);
        increment();
#endcall
{{ write_record() }}

        let moves = index < p.first_still;
#call(i) each(rows.y)
#set at = rows.x ~ " + " ~ i
        let next = select({{ carried(at) | trim }}, my.y[{{ i }}], substep.half_step == 0u) + change(my.drift[{{ at }}], my.noise[{{ at }}], substep.dt);
{{ carry(at, "next", "moves") }}
#endcall
#call(i) each(rows.x)
        my.moved[{{ i }}] = my.x[{{ i }}] + change(my.drift[{{ i }}], my.noise[{{ i }}], substep.dt);
#endcall
#call() alone()
#if confine
        confine(substep.dt);
#for i in range(rows.x)
        my.moved[{{ i }}] = at_time(my.confined[{{ i }}], {{ i }}, substep.time + substep.dt);
#endfor
#endif
        // A path that would leave the network's reach, or a feature's domain, stays where it is.
#for i in range(z.point)
        my.before[{{ i }}] = my.raw[{{ i }}];
#endfor
        find_features_moved();
        var leaves = false;
#for i in range(z.point)
        leaves |= any(select(is_finite(my.before[{{ i }}]), abs(my.raw[{{ i }}] - my.centre[{{ i }}]) * my.per_size[{{ i }}] > vec4f(p.reach), is_finite(my.raw[{{ i }}])));
#endfor
        my.stays[0] = vec4f(f32(leaves && p.reach > 0.0));
#endcall
#call(i) each(rows.x)
        let next = at_time(select(my.moved[{{ i }}], my.x[{{ i }}], my.stays[0].x > 0.0), {{ i }}, substep.time + substep.dt);
{{ carry(i, "next", "moves") }}
#endcall
        sync();
        index++;
        if index >= p.end_substep { break; }
    }

    if p.first_substep < p.first_still {
{{ store_copies("states", 0) }}
    }
}
