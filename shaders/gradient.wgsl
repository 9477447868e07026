// Weight gradients as a split-sum matrix product: inputs transposed times deltas.
//
// Memory: split s sums its share of the rows into copy s of `partials`, which is laid out like the
// weights; Adam adds the copies up.
// Threads: one per tile and split, each with `ins` x `outs` 4 x 4 blocks in registers. Eight
// neighbours take one tile over interleaved rows, and a run of rows stays in cache for all tiles.

struct Params {
    threads: u32,
    tile_count: u32,
    // A multiple of 8.
    splits: u32,
    first_split: u32,
    weight_quads: u32,
}

@input tiles
@input traces
@input deltas
@output partials

#include "lib/activation.wgsl"
#include "lib/tile.wgsl"

fn run(thread: u32) {
    let octet = thread >> 3u;
    let group = octet / p.tile_count;
    let tile = tile_at(octet - group * p.tile_count);
    let span = 8u * ((tile.rows + p.splits - 1u) / p.splits);
    let end = min(tile.rows, (group + 1u) * span);

#for c in range(outs)
    var bias{{ c }} = vec4f();
#for k in range(ins)
    var block{{ k }}_{{ c }} = mat4x4f();
#endfor
#endfor
    var row = group * span + (thread & 7u);
    if row < end {
        loop {
            // An edge tile repeats its last quad, and drops those sums at the end.
#for c in range(outs)
            let delta{{ c }} = deltas(tile.delta_at + row * tile.delta_stride + min({{ c }}u, tile.outs - 1u));
            bias{{ c }} += delta{{ c }};
#endfor
#for k in range(ins)
            let stored{{ k }} = traces(tile.trace_at + row * tile.trace_stride + min({{ k }}u, tile.ins - 1u));
            let x{{ k }} = select(stored{{ k }}, activate(stored{{ k }}), {{ k }}u < tile.activated);
#for c in range(outs)
            block{{ k }}_{{ c }} += mat4x4f({% for j in "xyzw" %}delta{{ c }} * x{{ k }}.{{ j }}, {% endfor %});
#endfor
#endfor
            row += 8u;
            if row >= end { break; }
        }
    }

    let copy = (p.first_split + 8u * group + (thread & 7u)) * p.weight_quads;
#for c in range(outs)
    if tile.has_bias == 1u && {{ c }}u < tile.outs {
        partials[copy + tile.bias_at + {{ c }}u] = bias{{ c }};
    }
#for k in range(ins)
    if {{ k }}u < tile.ins && {{ c }}u < tile.outs {
        let at = copy + tile.block_at + {{ k }}u * tile.block_stride + {{ 4 * c }}u;
{{ store("partials", "at", "block" ~ k ~ "_" ~ c, 4) }}
    }
#endfor
#endfor
}
