// The weighted mean and variance of each column of a table, in a fixed order.
//
// Sums are taken about a reference row, so that a cloud far from the origin keeps its variance.
// Memory: `totals` has four groups of columns, `group_stride` apart: mean, variance, reference,
// and mean less reference. `source` is the table in the first dispatch, and the first dispatch's
// `results` (splits x slices x quads x (reference, sum, sum of squares)) in the second. Each slice has
// a row of `totals`.
// Threads: one per split, slice and quad, then one per slice and quad.
// A kernel that `reduces` does both in one dispatch, with a workgroup per slice and quad (lib/reduce.wgsl).

struct Params {
    threads: u32,
    quads: u32,
    splits: u32,
    slices: u32,
    at: u32,
    stride: u32,
    pitch: u32,
    rows: u32,
    // Rows before this one have the first weight, and the rest the second.
    boundary: u32,
    first_weight: f32,
    second_weight: f32,
    totals_at: u32,
    group_stride: u32,
    // 1 adds to the totals of earlier rows of the same population.
    adding: u32,
}

@input source
@output totals
#if not (reduces or finishing)
@output results
#endif

// Where a column's mean lies in `totals`.
fn cell(slice: u32, quad: u32) -> u32 {
    return p.totals_at + 4u * slice * p.group_stride + quad;
}

#if not finishing
// The reference, and the sums about it over every `p.splits`-th row from `split` on.
fn share_of(slice: u32, quad: u32, split: u32) -> array<vec4f, 3> {
    let first = p.at + slice * p.pitch + quad;
    var reference = source(first);
    if p.adding == 1u {
        reference = totals[cell(slice, quad) + 2u * p.group_stride];
    }
    var sum = vec4f();
    var squares = vec4f();
    var row = split;
    loop {
        let offset = source(first + row * p.stride) - reference;
        let weighted = offset * select(p.second_weight, p.first_weight, row < p.boundary);
        sum += weighted;
        squares += weighted * offset;
        row += p.splits;
        if row >= p.rows { break; }
    }
    return array(reference, sum, squares);
}
#endif

#if reduces or finishing
fn finish(column: u32, reference: vec4f, sums: array<vec4f, 2>) {
    let at = cell(column / p.quads, column % p.quads);
    var sum = sums[0];
    var squares = sums[1];
    if p.adding == 1u {
        let earlier = totals[at + 3u * p.group_stride];
        sum += earlier;
        squares += totals[at + p.group_stride] + earlier * earlier;
    }
    totals[at] = reference + sum;
    totals[at + p.group_stride] = squares - sum * sum;
    totals[at + 2u * p.group_stride] = reference;
    totals[at + 3u * p.group_stride] = sum;
}
#endif

#if reduces
#include "lib/reduce.wgsl"

fn run(column: u32, local: u32) {
    var own = array<vec4f, 3>();
    if local < p.splits {
        own = share_of(column / p.quads, column % p.quads, local);
    }
    // Every thread has read the reference before one writes it again.
    storageBarrier();
    let sums = reduced(array(own[1], own[2]), local);
    if local == 0u {
        finish(column, own[0], sums);
    }
}
#elif finishing
fn run(column: u32) {
    var sum = vec4f();
    var squares = vec4f();
    var split = 0u;
    loop {
        let at = 3u * (split * p.threads + column);
        sum += source(at + 1u);
        squares += source(at + 2u);
        split++;
        if split >= p.splits { break; }
    }
    finish(column, source(3u * column), array(sum, squares));
}
#else
fn run(thread: u32) {
    let part = thread / p.quads;
    let own = share_of(part % p.slices, thread % p.quads, part / p.slices);
{{ store("results", "3u * thread", "own", 3) }}
}
#endif
