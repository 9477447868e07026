// A network's forward and backward pass for one row, in registers.
//
// Weights, from quad `at`: the inputs' shifts and scales, the outputs' shifts and scales, then
// each layer's biases and blocks. The last layer reads the last hidden layer and the inputs.
// A `radial` network has one more input, which `Shape::radius_scaling` describes. With `gates`, each unit
// of the last hidden layer is multiplied by 1 plus an affine function of the inputs.
// A trace is what the backward pass and the weight gradient need of the forward pass: every
// hidden layer before its activation, any gates and gated units, then the scaled inputs.

#macro mlp_forward(name, net, source)
fn {{ name }}_forward() {
    let at = p.{{ name }}_at;
{{ fetch("scaling", net.scaling, "at") }}
#for i in range(net.point)
    let input{{ i }} = (my.{{ source }}[{{ i }}] - scaling{{ i }}) * scaling{{ net.inputs + i }};
#endfor
#if net.radial
    let time = input{{ net.point - 1 }}[{{ (net.sizes[0] - 1) % 4 }}];
    let square = {% for i in range(net.point) %}dot(input{{ i }}, input{{ i }}) + {% endfor %}-time * time;
    let typical = scaling{{ net.point }}.x + scaling{{ net.point }}.y * time;
    let input{{ net.point }} = vec4f((square - typical) * scaling{{ net.inputs + net.point }}.x, 0.0, 0.0, 0.0);
#endif
#for i in range(net.inputs)
    my.{{ name }}_trace[{{ net.hidden + i }}] = input{{ i }};
#endfor
#set last = net.layers | length - 1
#for layer in net.gates + net.layers
#set l = layer.number
#for i in range(layer.inputs)
#if i < layer.activated and l == last and net.gates
    let in{{ l }}_{{ i }} = activate(out{{ l - 1 }}_{{ i }}) * (1.0 + out{{ l + 1 }}_{{ i }});
    my.{{ name }}_trace[{{ layer.trace + i }}] = in{{ l }}_{{ i }};
#elif i < layer.activated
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
#if l > last
    my.{{ name }}_trace[{{ net.layers[last].deltas + c }}] = out{{ l }}_{{ c }};
#elif l < last
    my.{{ name }}_trace[{{ layer.deltas + c }}] = out{{ l }}_{{ c }};
#else
    my.{{ name }}_out[{{ c }}] = scaling{{ 2 * net.inputs + c }} + scaling{{ 2 * net.inputs + net.outputs + c }} * out{{ l }}_{{ c }};
#endif
#endfor
#endfor
}
#endmacro

// Deltas are the loss's derivatives in each layer's outputs before activation.
#macro mlp_backward(name, net, source, to_inputs)
fn {{ name }}_backward() {
    let at = p.{{ name }}_at;
#for i in range(net.point if to_inputs else 0)
    my.{{ name }}_back[{{ i }}] = vec4f();
#endfor
{{ fetch("scaling", net.scaling, "at") }}
#for c in range(net.outputs)
    let delta{{ net.layers | length - 1 }}_{{ c }} = my.{{ name }}_out[{{ c }}] * scaling{{ 2 * net.inputs + net.outputs + c }};
#endfor
#for layer in (net.gates + net.layers) | reverse
#set l = layer.number
#set wanted = layer.inputs if to_inputs else layer.activated
#for c in range(layer.outputs)
    my.{{ name }}_deltas[{{ layer.deltas + c }}] = delta{{ l }}_{{ c }};
#endfor
#for i in range(wanted)
    var back{{ l }}_{{ i }} = vec4f();
#endfor
#if wanted > 0
{{ multiply("back" ~ l ~ "_", wanted, "delta" ~ l ~ "_", layer.outputs, "at + " ~ layer.blocks ~ "u", 4, 4 * layer.outputs, true) }}
#endif
#for i in range(wanted)
#if i < layer.activated and net.gates and l + 1 == net.layers | length
    let unit{{ i }} = my.{{ name }}_trace[{{ net.layers[l - 1].deltas + i }}];
    let delta{{ l + 1 }}_{{ i }} = back{{ l }}_{{ i }} * activate(unit{{ i }});
    let delta{{ l - 1 }}_{{ i }} = back{{ l }}_{{ i }} * derivative(unit{{ i }}) * (1.0 + my.{{ name }}_trace[{{ layer.deltas + i }}]);
#elif i < layer.activated
    let delta{{ l - 1 }}_{{ i }} = back{{ l }}_{{ i }} * derivative(my.{{ name }}_trace[{{ layer.trace + i }}]);
#elif i - layer.activated == net.point
#for j in range(net.point)
    let scale{{ l }}_{{ j }} = scaling{{ net.inputs + j }};
    my.{{ name }}_back[{{ j }}] += 2.0 * back{{ l }}_{{ i }}.x * scaling{{ net.inputs + net.point }}.x * ((my.{{ source }}[{{ j }}] - scaling{{ j }}) * scale{{ l }}_{{ j }}) * scale{{ l }}_{{ j }};
#endfor
#else
    my.{{ name }}_back[{{ i - layer.activated }}] += back{{ l }}_{{ i }} * scaling{{ net.inputs + i - layer.activated }};
#endif
#endfor
#endfor
}
#endmacro
