// One least-squares pass of a network over labelled rows: forward, then backward.
//
// Memory: a row of `labels` is (X, t | wanted outputs). `traces`, `deltas` and `errors` get one
// row per thread; `errors` is the network's output less the label.
// Threads: one or a team (lib/team.wgsl) per row. They walk through the labels with a stride coprime to their number.

struct Params {
    threads: u32,
    // 0 wants the errors only.
    training: u32,
    first_label: u32,
    label_count: u32,
    offset: u32,
    stride: u32,
    net_at: u32,
    // The loss is the sum over rows of weight * |error / the network's output scale|^2.
    weight: f32,
}

@input weights
@input labels
@output errors
@output traces
@output deltas

#include "lib/activation.wgsl"
{{ networks([["net", net, "point", ["forward", "train", "once"]]]) }}

@own point {{ net.point }}

fn run(row: u32) {
    let label = p.first_label + (p.offset + row * p.stride) % p.label_count;
    let first = label * {{ net.point + net.outputs }}u;
{{ read("point", net.point, "labels", "first") }}
    net_forward();
#call(i) each(net.outputs)
        let error = my.net_out[{{ i }}] - labels(first + {{ net.point }}u + {{ i }});
        errors[row * {{ net.outputs }}u + {{ i }}] = error;
        // Padding has a scale of 0.
        let scale = weights(p.net_at + {{ 2 * net.inputs + net.outputs }}u + {{ i }});
        let unit = select(vec4f(1.0), scale, scale > vec4f());
        my.net_out[{{ i }}] = 2.0 * p.weight * (error / unit) / unit;
#endcall
    if p.training == 1u {
        net_backward();
{{ write("net_trace", net.trace, "traces", "row * " ~ net.trace ~ "u") }}
{{ write("net_deltas", net.deltas, "deltas", "row * " ~ net.deltas ~ "u") }}
    }
}
