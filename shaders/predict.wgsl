// A network's outputs at given points.
//
// Memory: a row of `points` starts with (X, t), and a row of `values` is the outputs there.
// Threads: one per row.

struct Params {
    threads: u32,
    first_row: u32,
    points_at: u32,
    point_stride: u32,
    net_at: u32,
}

@input weights
@input points
@output values

#include "lib/activation.wgsl"
{{ mlp_forward("net", net) }}

fn run(thread: u32) {
    let row = p.first_row + thread;
    let forward = net_forward(p.net_at, {{ load("points", "p.points_at + row * p.point_stride", net.point) }});
    let result = {{ merge_heads(net, "forward.outputs", "-1.0") }};
#set quads = (net.size + 3) // 4
{{ store("values", "row * " ~ quads ~ "u", "result", quads) }}
}
