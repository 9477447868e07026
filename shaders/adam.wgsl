// Adam's step (lib/adam.wgsl) on the sum of a gradient's copies.
//
// Memory: `partials` is splits x quads.
// Threads: one per quad.

struct Params {
    threads: u32,
    splits: u32,
{{ adam_params() }}
}

@input partials

#include "lib/finite.wgsl"
{{ adam_step() }}

fn run(quad: u32) {
    var sum = vec4f();
    var split = 0u;
    loop {
        sum += partials(split * p.threads + quad);
        split++;
        if split >= p.splits { break; }
    }
    take_step(quad, sum);
}
