// A network's forward and backward pass for one row, in registers.
//
// Weights, from quad `at`: the inputs' shifts and scales, the outputs' shifts and scales, then
// each layer's biases and blocks. The last layer reads the last hidden layer and the inputs.
// A `radial` network has one more input, which `Shape::radius_scaling` describes.
// A trace is what the backward pass and the weight gradient need of the forward pass: every
// hidden layer before its activation, then the scaled inputs.

#macro mlp_forward(name, net)
struct {{ name }}_Forward {
    trace: array<vec4f, {{ net.trace }}>,
    outputs: array<vec4f, {{ net.outputs }}>,
}

fn {{ name }}_forward(at: u32, raw: array<vec4f, {{ net.point }}>) -> {{ name }}_Forward {
    var result: {{ name }}_Forward;
{{ fetch("scaling", net.scaling, "at") }}
#for i in range(net.point)
    let input{{ i }} = (raw[{{ i }}] - scaling{{ i }}) * scaling{{ net.inputs + i }};
#endfor
#if net.radial
    let time = input{{ net.point - 1 }}[{{ (net.sizes[0] - 1) % 4 }}];
    let square = {% for i in range(net.point) %}dot(input{{ i }}, input{{ i }}) + {% endfor %}-time * time;
    let typical = scaling{{ net.point }}.x + scaling{{ net.point }}.y * time;
    let input{{ net.point }} = vec4f((square - typical) * scaling{{ net.inputs + net.point }}.x, 0.0, 0.0, 0.0);
#endif
#for i in range(net.inputs)
    result.trace[{{ net.hidden + i }}] = input{{ i }};
#endfor
#for layer in net.layers
#set l = loop.index0
#for i in range(layer.inputs)
#if i < layer.activated
    let in{{ l }}_{{ i }} = activate(out{{ l - 1 }}_{{ i }});
#else
    let in{{ l }}_{{ i }} = input{{ i - layer.activated }};
#endif
#endfor
{{ fetch("bias" ~ l ~ "_", layer.outputs, "at + " ~ layer.biases ~ "u") }}
#for c in range(layer.outputs)
    var out{{ l }}_{{ c }} = bias{{ l }}_{{ c }};
#endfor
{{ multiply("out" ~ l ~ "_", layer.outputs, "in" ~ l ~ "_", layer.inputs, "at + " ~ layer.blocks ~ "u", 4 * layer.outputs, 4, false) }}
#for c in range(layer.outputs)
#if l + 1 < net.layers | length
    result.trace[{{ layer.deltas + c }}] = out{{ l }}_{{ c }};
#else
    result.outputs[{{ c }}] = scaling{{ 2 * net.inputs + c }} + scaling{{ 2 * net.inputs + net.outputs + c }} * out{{ l }}_{{ c }};
#endif
#endfor
#endfor
    return result;
}
#endmacro

// `deltas` are the loss's derivatives in each layer's outputs before activation. `inputs`, its
// derivatives in the raw x, is filled only if `to_inputs`.
#macro mlp_backward(name, net, to_inputs)
struct {{ name }}_Backward {
    deltas: array<vec4f, {{ net.deltas }}>,
    inputs: array<vec4f, {{ net.point }}>,
}

fn {{ name }}_backward(
    at: u32,
    raw: array<vec4f, {{ net.point }}>,
    trace: array<vec4f, {{ net.trace }}>,
    outputs: array<vec4f, {{ net.outputs }}>,
) -> {{ name }}_Backward {
    var result: {{ name }}_Backward;
{{ fetch("scaling", net.scaling, "at") }}
#for c in range(net.outputs)
    let delta{{ net.layers | length - 1 }}_{{ c }} = outputs[{{ c }}] * scaling{{ 2 * net.inputs + net.outputs + c }};
#endfor
#for l in range(net.layers | length) | reverse
#set layer = net.layers[l]
#set wanted = layer.inputs if to_inputs else layer.activated
#for c in range(layer.outputs)
    result.deltas[{{ layer.deltas + c }}] = delta{{ l }}_{{ c }};
#endfor
#for i in range(wanted)
    var back{{ l }}_{{ i }} = vec4f();
#endfor
#if wanted > 0
{{ multiply("back" ~ l ~ "_", wanted, "delta" ~ l ~ "_", layer.outputs, "at + " ~ layer.blocks ~ "u", 4, 4 * layer.outputs, true) }}
#endif
#for i in range(wanted)
#if i < layer.activated
    let delta{{ l - 1 }}_{{ i }} = back{{ l }}_{{ i }} * derivative(trace[{{ layer.trace + i }}]);
#elif i - layer.activated == net.point
#for j in range(net.point)
    let scale{{ l }}_{{ j }} = scaling{{ net.inputs + j }};
    result.inputs[{{ j }}] += 2.0 * back{{ l }}_{{ i }}.x * scaling{{ net.inputs + net.point }}.x * ((raw[{{ j }}] - scaling{{ j }}) * scale{{ l }}_{{ j }}) * scale{{ l }}_{{ j }};
#endfor
#else
    result.inputs[{{ i - layer.activated }}] += back{{ l }}_{{ i }} * scaling{{ net.inputs + i - layer.activated }};
#endif
#endfor
#endfor
    return result;
}
#endmacro

// Under Richardson extrapolation the networks for Y and Z have two heads of `net.size` outputs:
// the fine copy's value, and what the coarse copy adds to it. Each copy trains on its own loss. A
// `gap` of 0 gives the fine value, 1 the coarse one, and -1 the extrapolated one, 2 fine - coarse.

#macro entry(array, i)
{{ array }}[{{ i // 4 }}].{{ "xyzw"[i % 4] }}
#endmacro

// An array value holding a network's values at `gap`.
#macro merge_heads(net, outputs, gap)
#if net.heads == 1
{{ outputs }}
#else
array(
#for quad in range(0, net.size, 4)
    vec4f({% for i in range(quad, quad + 4) %}{% if i < net.size %}{{ entry(outputs, i) | trim }} + {{ gap }} * {{ entry(outputs, net.size + i) | trim }}{% else %}0.0{% endif %}, {% endfor %}),
#endfor
)
#endif
#endmacro

// An array value holding the loss's derivatives in a network's outputs, given those in each head.
#macro split_heads(net, first, second, gap)
#if net.heads == 1
{{ first }}
#else
array(
#for quad in range(0, 2 * net.size, 4)
    vec4f({% for i in range(quad, quad + 4) %}{% if i < net.size %}{{ entry(first, i) | trim }}{% elif i < 2 * net.size %}{{ gap }} * {{ entry(second, i - net.size) | trim }}{% else %}0.0{% endif %}, {% endfor %}),
#endfor
)
#endif
#endmacro
