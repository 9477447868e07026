// Damps freshly measured moments into the table that paths read.
//
// Memory: `fresh` has one row of totals (moments.wgsl) per node of the time grid. `table` has one
// row of means per half step; half-way rows are interpolated by a cubic.
// Threads: one per row and quad of `table`.

struct Params {
    threads: u32,
    quads: u32,
    steps: u32,
    damping: f32,
}

@input fresh
@output table

fn mean_at(node: u32, quad: u32) -> vec4f {
    return fresh(4u * p.quads * min(node, p.steps) + quad);
}

fn run(thread: u32) {
    let half_step = thread / p.quads;
    let quad = thread - half_step * p.quads;
    let node = half_step / 2u;
    let before = mean_at(max(node, 1u) - 1u, quad);
    let left = mean_at(node, quad);
    let right = mean_at(node + 1u, quad);
    let after = mean_at(node + 2u, quad);

    // The mean of the second differences that exist on either side.
    let sides = vec2f(f32(node > 0u), f32(node + 2u <= p.steps));
    let bends = sides.x * (before - left + right - left) + sides.y * (left - right + after - right);
    let curved = 0.5 * (left + right) - 0.125 * bends / max(sides.x + sides.y, 1.0);
    // Staying between the neighbours keeps a variance from going negative.
    let halfway = clamp(curved, min(left, right), max(left, right));

    let value = select(halfway, left, half_step == 2u * node);
    table[thread] = value + p.damping * (table[thread] - value);
}
