// Adds up the splits of a pair sum, in a fixed order.
//
// Memory: `partials` is splits x slices x rows x quads. Row r of slice s of `sums` starts at
// `at + r * stride + s * pitch`.
// Threads: one per slice, row and quad.

struct Params {
    threads: u32,
    quads: u32,
    splits: u32,
    at: u32,
    stride: u32,
    rows: u32,
    pitch: u32,
    // 1 adds to the sums over earlier sources.
    adding: u32,
}

@input partials
@output sums

fn run(thread: u32) {
    var sum = vec4f();
    var split = 0u;
    loop {
        sum += partials(split * p.threads + thread);
        split++;
        if split >= p.splits { break; }
    }
    let row = thread / p.quads;
    let slice = row / p.rows;
    let at = p.at + slice * p.pitch + (row - slice * p.rows) * p.stride + thread - row * p.quads;
    if p.adding == 1u {
        sum += sums[at];
    }
    sums[at] = sum;
}
