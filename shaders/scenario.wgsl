// Averages within each scenario of the common noise, whose `members` are consecutive rows.
//
// Memory: `given` has a row of moments and then pair sums for each row of `others`. A kernel fills
// some quads of it, and may read those of earlier kernels.
// Threads: for moments one per scenario, through all `passes`. For pair sums one per row of `own`.

struct Params {
    threads: u32,
    first_thread: u32,
    members: u32,
    own_at: u32,
    own_stride: u32,
    others_at: u32,
    others_stride: u32,
    given_at: u32,
    given_stride: u32,
}

#if pairs
@input own
@input others
#else
// Each row is read once a pass, which would not repay a copy to a mirror.
@output others
#endif
@output given

fn run(thread: u32) {
    let index = p.first_thread + thread;
    let first = {{ "index / p.members" if pairs else "index" }} * p.members;
    let end = first + p.members;
#for i in own
    let own{{ i }} = own(p.own_at + index * p.own_stride + {{ i }}u);
#endfor
#for i in earlier
    let mean{{ i }} = given[p.given_at + first * p.given_stride + {{ i }}u];
#endfor
    var row: u32;
#for pass in passes
#for i in pass.quads
    var mean{{ i }} = vec4f();
#endfor
    row = first;
    loop {
#for i in pass.others
#if pairs
        let other{{ i }} = others(p.others_at + row * p.others_stride + {{ i }}u);
#else
        let other{{ i }} = others[p.others_at + row * p.others_stride + {{ i }}u];
#endif
#endfor
#for i in pass.sums
        let sum{{ i }} = given[p.given_at + row * p.given_stride + {{ i }}u];
#endfor
{{ pass.statements }}
#for i in pass.quads
        mean{{ i }} += {{ pass["values"][loop.index0] }};
#endfor
        row++;
        if row >= end { break; }
    }
#for i in pass.quads
    mean{{ i }} /= f32(p.members);
#endfor
#endfor

    row = {{ "index" if pairs else "first" }};
    loop {
#for pass in passes
#for i in pass.quads
        given[p.given_at + row * p.given_stride + {{ i }}u] = mean{{ i }};
#endfor
#endfor
        row++;
        if row >= {{ "index" if pairs else "end" }} { break; }
    }
}
