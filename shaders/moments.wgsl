// The weighted mean and variance of each column of a table, in two dispatches and a fixed order.
//
// Sums are taken about a reference row, so that a cloud far from the origin keeps its variance.
// Memory: `totals` has four groups of columns, `group_stride` apart: mean, variance, reference,
// and mean less reference. `source` is the table in the first dispatch, and the first dispatch's
// `results` (splits x slices x quads x (reference, sum, sum of squares)) in the second. Each slice has
// a row of `totals`.
// Threads: one per split, slice and quad, then one per slice and quad.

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
@output results
#if not finishing
@output totals
#endif

#if finishing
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
    let slice = column / p.quads;
    let at = p.totals_at + slice * (4u * p.group_stride - p.quads) + column;
    if p.adding == 1u {
        let earlier = results[at + 3u * p.group_stride];
        sum += earlier;
        squares += results[at + p.group_stride] + earlier * earlier;
    }
    let reference = source(3u * column);
    results[at] = reference + sum;
    results[at + p.group_stride] = squares - sum * sum;
    results[at + 2u * p.group_stride] = reference;
    results[at + 3u * p.group_stride] = sum;
}
#else
fn run(thread: u32) {
    let part = thread / p.quads;
    let quad = thread - part * p.quads;
    var row = part / p.slices;
    let slice = part - row * p.slices;
    let first = p.at + slice * p.pitch + quad;
    var reference = source(first);
    if p.adding == 1u {
        reference = totals[p.totals_at + (4u * slice + 2u) * p.group_stride + quad];
    }
    var sum = vec4f();
    var squares = vec4f();
    loop {
        let offset = source(first + row * p.stride) - reference;
        let weighted = offset * select(p.second_weight, p.first_weight, row < p.boundary);
        sum += weighted;
        squares += weighted * offset;
        row += p.splits;
        if row >= p.rows { break; }
    }
    results[3u * thread] = reference;
    results[3u * thread + 1u] = sum;
    results[3u * thread + 2u] = squares;
}
#endif
