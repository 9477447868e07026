// A weight gradient as a split-sum matrix product, and Adam's step on it, in one dispatch.
//
// Memory: `partials` holds a copy of the gradient for each part of a batch, laid out like the weights.
// The last part adds the earlier ones to its own, and steps.
// Threads: a workgroup per tile of one 4 x 4 block, with the rows split across it (lib/reduce.wgsl).

struct Params {
    threads: u32,
    // This part's copy.
    first_split: u32,
    weight_quads: u32,
    // 0 only stores it.
    stepping: u32,
{{ adam_params() }}
}

@input tiles
@input traces
@input deltas
@output partials

#include "lib/activation.wgsl"
#include "lib/finite.wgsl"
#include "lib/reduce.wgsl"
#include "lib/tile.wgsl"
{{ adam_step() }}

fn deliver(quad: u32, own: vec4f) {
    if p.stepping == 1u {
        var sum = own;
        for (var part = 0u; part < p.first_split; part++) {
            sum += partials[part * p.weight_quads + quad];
        }
        take_step(quad, sum);
    } else {
        partials[p.first_split * p.weight_quads + quad] = own;
    }
}

fn run(index: u32, local: u32) {
    let tile = tile_at(index);
    var block = mat4x4f();
    var bias = vec4f();
    for (var row = local; row < tile.rows; row += {{ workgroup }}u) {
        let delta = deltas(tile.delta_at + row * tile.delta_stride);
        let stored = traces(tile.trace_at + row * tile.trace_stride);
        let x = select(stored, activate(stored), tile.activated > 0u);
        block += mat4x4f(delta * x.x, delta * x.y, delta * x.z, delta * x.w);
        bias += delta;
    }
    let sums = reduced(array(block[0], block[1], block[2], block[3], bias), local);
    if local == 0u {
#for j in range(4)
        deliver(tile.block_at + {{ j }}u, sums[{{ j }}]);
#endfor
        if tile.has_bias == 1u {
            deliver(tile.bias_at, sums[4]);
        }
    }
}
