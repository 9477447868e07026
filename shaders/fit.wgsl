// One least-squares pass of a network over labelled rows: forward, then backward.
//
// Memory: a row of `labels` is (X, t | wanted outputs). `traces`, `deltas` and `errors` get one
// row per thread; `errors` is the network's output less the label. Subgroups keep no
// traces or deltas: each sums its own copy of the gradient into `partials`.
// Threads: one per row, which walk through the labels with a stride coprime to their number.

struct Params {
    threads: u32,
#if subgroup
    // The rows.
    count: u32,
    // 0 wants the errors only.
    training: u32,
#endif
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
#if subgroup
@output partials
#else
@output traces
@output deltas
#endif

#include "lib/activation.wgsl"
#if subgroup
{{ subgroup_functions() }}
{{ subgroup_weights("net", net, true) }}
{{ subgroup_forward("net", net) }}
{{ subgroup_backward("net", net, true, false) }}

fn begin() {
    net_load(params.net_at);
}

fn finish(subgroup: u32) {
    net_store(subgroup * {{ net.quads }}u);
}
#else
{{ mlp_forward("net", net) }}
{{ mlp_backward("net", net, false) }}
#endif

fn run(row: u32) {
    let label = p.first_label + (p.offset + row * p.stride) % p.label_count;
    let first = label * {{ net.point + net.outputs }}u;
    let point = {{ load("labels", "first", net.point) }};
#if subgroup
    let outputs = net_outputs(point);
#else
    let forward = net_forward(p.net_at, point);
    let outputs = forward.outputs;
#endif
{{ fetch("scale", net.outputs, "p.net_at + " ~ (2 * net.inputs + net.outputs) ~ "u") }}
    var bar: array<vec4f, {{ net.outputs }}>;
#for i in range(net.outputs)
    let error{{ i }} = outputs[{{ i }}] - labels(first + {{ net.point + i }}u);
    errors[row * {{ net.outputs }}u + {{ i }}u] = error{{ i }};
    // Padding has a scale of 0.
    let unit{{ i }} = select(vec4f(1.0), scale{{ i }}, scale{{ i }} > vec4f());
    bar[{{ i }}] = 2.0 * p.weight * (error{{ i }} / unit{{ i }}) / unit{{ i }};
#endfor
#if subgroup
    if p.training == 1u {
        _ = net_pullback(point, bar);
    }
#else
    let backward = net_backward(p.net_at, point, forward.trace, bar);
{{ store("traces", "row * " ~ net.trace ~ "u", "forward.trace", net.trace) }}
{{ store("deltas", "row * " ~ net.deltas ~ "u", "backward.deltas", net.deltas) }}
#endif
}
