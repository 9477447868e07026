// One layer of a network at given points (see lib/mlp.wgsl). Its sizes are arguments, so one short kernel
// serves every network.
//
// Memory: a row of `points` starts with (X, t). `units` has a row of the layer before, and `values` gets
// one of this layer: activated, or from the last layer the network's extrapolated outputs.
// Threads: one per row and quad of `values`.

struct Params {
    threads: u32,
    quads: u32,
    first_value: u32,
    points_at: u32,
    point_stride: u32,
    // The network's first quad, and its `Shape`.
    net_at: u32,
    point: u32,
    net_inputs: u32,
    time_lane: u32,
    // Its `Layer`.
    inputs: u32,
    activated: u32,
    outputs: u32,
    biases: u32,
    // In the last layer, the outputs of one head and the heads. Otherwise 0.
    size: u32,
    heads: u32,
    // 1 for the gates, which multiply the units that `values` holds.
    gating: u32,
}

@input weights
@input points
@input units
@output values

#include "lib/activation.wgsl"

// A quad of the layer's outputs before activation.
fn sums(row: u32, quad: u32) -> vec4f {
    var sum = weights(p.net_at + p.biases + quad);
    var square = 0.0;
    var time = 0.0;
    var k = 0u;
    loop {
        let own = min(k - min(k, p.activated), p.point);
        let shift = weights(p.net_at + own);
        let scale = weights(p.net_at + p.net_inputs + own);
        var x = (points(p.points_at + row * p.point_stride + min(own, p.point - 1u)) - shift) * scale;
        if k < p.activated {
            x = units(row * p.activated + k);
        } else if own == p.point {
            x = vec4f((square - time * time - shift.x - shift.y * time) * scale.x, 0.0, 0.0, 0.0);
        } else {
            square += dot(x, x);
            time = dot(x, vec4f(vec4u(0u, 1u, 2u, 3u) == vec4u(p.time_lane)));
        }
        let block = p.net_at + p.biases + p.outputs + 4u * (k * p.outputs + quad);
        sum += mat4x4f(weights(block), weights(block + 1u), weights(block + 2u), weights(block + 3u)) * x;
        k++;
        if k >= p.inputs { break; }
    }
    return sum;
}

fn run(thread: u32) {
    let row = thread / p.quads;
    let quad = thread - row * p.quads;
    let columns = 4u * quad + vec4u(0u, 1u, 2u, 3u);
    // The second head's four values lie across two quads.
    var value = vec4f();
    var part = 0u;
    loop {
        let own = min(select(quad, quad + p.size / 4u + part - 1u, part > 0u), p.outputs - 1u);
        let found = sums(row, own);
        let scaling = p.net_at + 2u * p.net_inputs + own;
        let scaled = weights(scaling) + weights(scaling + p.outputs) * found;
        let wanted = columns + select(0u, p.size, part > 0u) - 4u * (quad + select(0u, p.size / 4u + part - 1u, part > 0u));
        var picked = vec4f();
#for lane in range(4)
        picked = select(picked, vec4f(scaled[{{ lane }}]), wanted == vec4u({{ lane }}u));
#endfor
        value += select(select(vec4f(), select(picked, -picked, part > 0u), columns < vec4u(p.size)), select(activate(found), 1.0 + found, p.gating == 1u), p.heads == 0u);
        part++;
        if part + 1u >= 2u * p.heads { break; }
    }
    values[p.first_value + thread] = select(value, value * values[p.first_value + thread], p.gating == 1u);
}
