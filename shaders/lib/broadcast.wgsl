// A network's forward pass in which each thread takes its own row, and holds a copy of every weight.
//
// A subgroup loads the weights once, an eighth each, and shares them out. A pass then has no load and
// no shuffle. Its text has two operations for each weight, eight times those of subgroup.wgsl, so
// it suits only small networks.

#macro broadcast_network(name, net)
#set slots = (net.quads + 7) // 8
// This thread's eighth, and the whole network.
var<private> {{ name }}_share: array<vec4f, {{ slots }}>;
var<private> {{ name }}_all: array<vec4f, {{ net.quads }}>;

fn {{ name }}_load(at: u32, turn: u32) {
#for end in range(slots, 0, -TURNS)
{{ shift_in(name ~ "_share", [end - TURNS, 0] | max, end, "weights(at + min(8u * (turn + " ~ end ~ "u - " ~ TURNS ~ "u) + lane, " ~ (net.quads - 1) ~ "u))") }}
#endfor
}

fn {{ name }}_arrange(at: u32) {
#for quad in range(net.quads)
    {{ name }}_all[{{ quad }}] = subgroupShuffle({{ name }}_share[{{ quad // 8 }}], {{ quad % 8 }}u + unknown_zero());
#endfor
}

fn {{ name }}_outputs(raw: array<vec4f, {{ net.inputs }}>) -> array<vec4f, {{ net.outputs }}> {
#for i in range(net.inputs)
    let input{{ i }} = (raw[{{ i }}] - {{ name }}_all[{{ i }}]) * {{ name }}_all[{{ net.inputs + i }}];
#endfor
#set last = net.layers | length - 1
#for layer in net.gates + net.layers
#set l = layer.number
#set hidden = net.sizes[l] if layer.activated else 0
#set own = net.sizes[0] if layer.inputs > layer.activated else 0
#for c in range(layer.outputs)
    var out{{ l }}_{{ c }} = {{ name }}_all[{{ layer.biases + c }}];
#endfor
// Eight sums at a time stay in registers.
#for first in range(0, layer.outputs, 2)
#for i in range(4 * layer.activated, 4 * layer.activated + own) | list + range(hidden) | list
#for c in range(first, [first + 2, layer.outputs] | min)
    out{{ l }}_{{ c }} += {{ name }}_all[{{ layer.blocks + 4 * (i // 4 * layer.outputs + c) + i % 4 }}] * {% if i < hidden %}active{{ l - 1 }}_{{ i // 4 }}{% else %}input{{ i // 4 - layer.activated }}{% endif %}[{{ i % 4 }}];
#endfor
#endfor
#for c in range(first, [first + 2, layer.outputs] | min) if l < last
    let active{{ l }}_{{ c }} = activate(out{{ l }}_{{ c }}){% if net.gates and l + 1 == last %} * (1.0 + out{{ l + 2 }}_{{ c }}){% endif %};
#endfor
#endfor
#endfor
    return array({% for c in range(net.outputs) %}{{ first_of("(" ~ name ~ "_all[" ~ (2 * net.inputs + c) ~ "] + " ~ name ~ "_all[" ~ (2 * net.inputs + net.outputs + c) ~ "] * out" ~ last ~ "_" ~ c ~ ")", net.sizes[last + 1] - 4 * c) | trim }}, {% endfor %});
}
#endmacro
