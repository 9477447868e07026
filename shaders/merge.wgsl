// One pass of a merge sort: joins neighbouring sorted stretches of `width` keys within each run.
//
// Memory: `keys` is runs x `length` rows of `stride` quads, and the key is lane `column` of quad `at`.
// `merged` has one quad a row, with the key in its first lane.
// Threads: one per key. It finds its place by bisection in the other stretch.

struct Params {
    threads: u32,
    length: u32,
    // A power of two.
    width: u32,
    at: u32,
    stride: u32,
    column: u32,
}

@input keys
@output merged

fn key_of(row: u32) -> f32 {
    let quad = keys(p.at + row * p.stride);
    let pair = select(quad.xy, quad.zw, p.column >= 2u);
    return select(pair.x, pair.y, (p.column & 1u) == 1u);
}

fn run(thread: u32) {
    let place = thread % p.length;
    let first = thread - place;
    let key = key_of(thread);
    let other = (place & ~(p.width - 1u)) ^ p.width;
    let is_later = other < place;
    // Of equal keys, those of the earlier stretch stay first, so that no two take one place.
    var passed = 0u;
    var step = p.width;
    loop {
        let probe = other + passed + step - 1u;
        let found = key_of(first + min(probe, p.length - 1u));
        let is_inside = passed + step <= p.width && probe < p.length;
        passed += select(0u, step, is_inside && (found < key || (is_later && found == key)));
        step >>= 1u;
        if step == 0u { break; }
    }
    merged[first + (place & ~p.width) + passed] = vec4f(key, 0.0, 0.0, 0.0);
}
