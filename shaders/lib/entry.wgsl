// The entry point of every kernel: it numbers the threads and calls the kernel's `run`.

#if team or reduces
// Barriers may stand only where control flow is known to be uniform, which a copy would hide.
@group(0) @binding(0) var<uniform> p: Params;
#endif
#if team
// This thread's place in its team, and where the team's arrays begin.
var<private> member: u32;
var<private> room: u32;
var<workgroup> rooms: array<vec4f, {{ team.rooms * team.room }}>;
#elif not reduces
#if stores_params
// lavapipe would specialise the shader anew for each value of a uniform that steers a branch.
@group(0) @binding(0) var<storage, read> params: Params;
#else
@group(0) @binding(0) var<uniform> params: Params;
#endif
// A copy, read once: lavapipe's loads are slow inside loops.
var<private> p: Params;
#endif
#if share
// Eight threads run in step, and each loads an eighth of what all of them need.
var<private> lane: u32;
#endif

// No compiler can know that this is 0, so none unrolls a loop or folds a shuffle that it is added to.
fn unknown_zero() -> u32 {
    return p.threads >> 31u;
}

fn sync() {
#if team
    workgroupBarrier();
#endif
}

@compute @workgroup_size({{ workgroup }})
fn main(
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) local: u32,
#if share
    @builtin(subgroup_invocation_id) subgroup_lane: u32,
#endif
) {
#if share
    lane = subgroup_lane;
#endif
#if team
    for (var k = local; k < {{ team.rooms * team.room }}u; k += {{ workgroup }}u) {
        rooms[k] = vec4f();
    }
    begin(local);
    sync();
    // Neighbours have different paths, so what one member does alone fills few of a device's subgroups.
    let row = (group.y * {{ groups_per_row }}u + group.x) * {{ team.rooms }}u + local % {{ team.rooms }}u;
    room = local % {{ team.rooms }}u * {{ team.room }}u;
    // A team beyond the last row meets every barrier, but none of its members has any work.
    member = select(0x7fffffffu, local / {{ team.rooms }}u, row < p.threads);
    run(row);
#elif reduces
    let item = group.y * {{ groups_per_row }}u + group.x;
    if item < p.threads {
        run(item, local);
    }
#else
    p = params;
    let first = (group.y * {{ groups_per_row }}u + group.x) * {{ workgroup }}u;
#if subgroup
    // Each subgroup loads the weights, then takes its share of the `p.count` rows.
    begin();
    if first < p.threads {
        var next = first;
        loop {
            rows_in_hand = min(8u, p.count - next);
            run(min(next + lane, p.count - 1u));
            next += p.threads;
            if next >= p.count { break; }
        }
        finish(first / 8u);
    }
#elif share
    // A tail thread still has loads to share, so it repeats the last thread's work.
    if first < p.threads {
        run(min(first + local, p.threads - 1u));
    }
#else
    if first + local < p.threads {
        run(first + local);
    }
#endif
#endif
}
