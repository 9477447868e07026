// Takes a growing share of each path's terminal residual from its recorded Y, so that it ends on the
// terminal condition.
//
// Memory: `records` has a slice of `rows` rows for each node; `states` and `residuals` have those rows once.
// Threads: one per slice, row and quad of Y.

struct Params {
    threads: u32,
    rows: u32,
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
    let slice = thread / (p.rows * p.quads);
    let within = thread - slice * p.rows * p.quads;
    let row = within / p.quads;
    let quad = within - row * p.quads;
    let at = p.at + slice * p.pitch + row * p.stride + quad;
    let passed = p.passed + slice;
    // At the horizon a decoupling field records its own Y, which is not the one that has the residual.
    let y = select(records[at], states((row + 1u) * p.x_quads + within), passed == p.steps);
    records[at] = y - f32(passed) / f32(p.steps) * residuals(within);
}
