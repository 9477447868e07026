// Takes a growing share of each path's terminal residual from its recorded Y, so that it ends on the
// terminal condition.
//
// Memory: `records` has a slice of rows for each node; `states` and `residuals` have those rows once.
// Threads: one per row and quad of Y, looping over the slices.

struct Params {
    threads: u32,
    slices: u32,
    quads: u32,
    // Where the first Y lies in `records`, and the layout of that table.
    at: u32,
    stride: u32,
    pitch: u32,
    // The quads of X in a state.
    x_quads: u32,
    // The bridge's steps, and how many of them lie before the first slice.
    steps: u32,
    passed: u32,
}

@input states
@input residuals
@output records

fn run(thread: u32) {
    let row = thread / p.quads;
    let residual = residuals(thread);
    // At the horizon a decoupling field records its own Y, which is not the one that has the residual.
    let last = states((row + 1u) * p.x_quads + thread);
    var at = p.at + row * p.stride + thread - row * p.quads;
    var passed = p.passed;
    loop {
        records[at] = select(records[at], last, passed == p.steps) - f32(passed) / f32(p.steps) * residual;
        at += p.pitch;
        passed++;
        if passed >= p.passed + p.slices { break; }
    }
}
