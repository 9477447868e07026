// A network's passes and weight gradient for a subgroup: eight threads that run in step.
//
// Where a load costs dozens of multiply-adds, a thread cannot afford to read every weight for every
// row. So each thread loads an eighth of the weights, once, and the subgroup takes its rows in turn.
// An *octet* is eight units of a layer, one per thread. Of the two 4 x 4 blocks that lead from
// input quad k to octet g, the first four threads hold a row each of one, and the rest of the other.
// Every index into a thread's arrays is a constant: one that is not costs seconds of compilation.

// What a subgroup kernel declares once.
#macro subgroup_functions()
// The rows that the subgroup has in hand. The threads beyond them repeat the last one.
var<private> rows_in_hand: u32;

// The entry of a quad that matches this thread's row of a block.
fn own(quad: vec4f) -> f32 {
    let pair = select(quad.xy, quad.zw, (lane & 2u) == 2u);
    return select(pair.x, pair.y, (lane & 1u) == 1u);
}

// For each of four octets, that entry of the sum of four neighbours' quads.
fn own_totals(quads: mat4x4f) -> vec4f {
    let entries = transpose(quads);
    let high = (lane & 2u) == 2u;
    let first = select(entries[0], entries[2], high) + subgroupShuffle(select(entries[2], entries[0], high), lane ^ 2u);
    let second = select(entries[1], entries[3], high) + subgroupShuffle(select(entries[3], entries[1], high), lane ^ 2u);
    let odd = (lane & 1u) == 1u;
    return select(first, second, odd) + subgroupShuffle(select(second, first, odd), lane ^ 1u);
}

// The half of an octet that this thread's block leads to.
fn own_half(octet: f32) -> vec4f {
    let first = lane & 4u;
    return vec4f(
        subgroupShuffle(octet, first),
        subgroupShuffle(octet, first + 1u),
        subgroupShuffle(octet, first + 2u),
        subgroupShuffle(octet, first + 3u),
    );
}

// Four octets, each of two quads of which both halves of the subgroup have summed their own share.
fn joined(low: vec4f, high: vec4f) -> vec4f {
    return select(low, high, lane >= 4u) + subgroupShuffle(select(high, low, lane >= 4u), lane ^ 4u);
}
#endmacro

// Whether this thread's block of octet `g` exists.
#macro has_block(layer, g)
{{ "true" if 2 * g + 1 < layer.outputs else "lane < 4u" }}
#endmacro

// A network's weights in the subgroup's hands, and the loss's derivatives in them if it is `trained`.
#macro subgroup_weights(name, net, trained)
var<private> {{ name }}_scaling: array<vec4f, {{ (net.scaling + 7) // 8 }}>;
#for layer in net.gates + net.layers
#for kind in ["", "_derivative"] if trained or not kind
var<private> {{ name }}_bias{{ kind }}{{ layer.number }}: array<vec4f, {{ (layer.octets + 3) // 4 }}>;
var<private> {{ name }}_weight{{ kind }}{{ layer.number }}: array<vec4f, {{ layer.inputs * layer.octets }}>;
#endfor
#endfor

fn {{ name }}_load(at: u32) {
#for i in range(0, net.scaling, 8)
    {{ name }}_scaling[{{ i // 8 }}] = weights(at + {{ i }}u + lane);
#endfor
#for layer in net.gates + net.layers
#for g in range(layer.octets)
#set exists = has_block(layer, g) | trim
    {{ name }}_bias{{ layer.number }}[{{ g // 4 }}][{{ g % 4 }}] = select(0.0, own(weights(at + {{ layer.biases + 2 * g }}u + (lane >> 2u))), {{ exists }});
#for k in range(layer.inputs)
    {{ name }}_weight{{ layer.number }}[{{ k * layer.octets + g }}] = select(vec4f(), weights(at + {{ layer.blocks + 4 * (k * layer.outputs + 2 * g) }}u + lane), {{ exists }});
#endfor
#endfor
#endfor
}
#if trained

// Writes the derivatives to `partials`, laid out like the weights. A store is slow to compile, so
// each takes eight quads in turn.
fn {{ name }}_store(at: u32) {
    var turn = 0u;
    loop {
#for layer in net.gates + net.layers
#set l = layer.number
#for g in range(layer.octets)
#set rows = layer.inputs + 1
#for first in range(0, rows, 8)
        {
            var quad = vec4f();
#for k in range(first, [first + 8, rows] | min)
            quad = select(quad, {% if k < layer.inputs %}{{ name }}_weight_derivative{{ l }}[{{ k * layer.octets + g }}]{% else %}own_half({{ name }}_bias_derivative{{ l }}[{{ g // 4 }}][{{ g % 4 }}]){% endif %}, turn == {{ k - first }}u);
#endfor
            let k = {{ first }}u + turn;
            if k < {{ rows }}u && {{ has_block(layer, g) | trim }} {
                partials[at + select({{ layer.blocks + 8 * g }}u + k * {{ 4 * layer.outputs }}u + lane, {{ layer.biases + 2 * g }}u + (lane >> 2u), k == {{ layer.inputs }}u)] = quad;
            }
        }
#endfor
#endfor
#endfor
        turn++;
        if turn >= 8u { break; }
    }
}
#endif
#endmacro

// The first `count` entries of a quad, with zeros for the rest, which lets the compiler drop them.
#macro first_of(quad, count)
vec4f({% for i in range(4) %}{% if i < count %}{{ quad }}[{{ i }}]{% else %}0.0{% endif %}, {% endfor %})
#endmacro

// Quad `quad` of `size` values that lie across the subgroup in the fours of octets `name0`, `name1`, ...
#macro gathered(name, quad, size)
vec4f({% for i in range(4 * quad, 4 * quad + 4) %}{% if i < size %}subgroupShuffle({{ name }}{{ i // 32 }}[{{ i // 8 % 4 }}], {{ i % 8 }}u){% else %}0.0{% endif %}, {% endfor %})
#endmacro

// Quad `quad` of the `size` values `name0`, `name1`, ... of the thread whose turn it is.
#macro shown(name, quad, size)
vec4f({% for i in range(4) %}{% if 4 * quad + i < size %}subgroupShuffle({{ name }}{{ quad }}[{{ i }}], turn){% else %}0.0{% endif %}, {% endfor %})
#endmacro

#macro scale_inputs(name, net)
#for i in range(net.scaling)
    let scaling{{ i }} = subgroupShuffle({{ name }}_scaling[{{ i // 8 }}], {{ i % 8 }}u);
#endfor
#for i in range(net.inputs)
    let input{{ i }} = (raw[{{ i }}] - scaling{{ i }}) * scaling{{ net.inputs + i }};
#endfor
    let mine = min(lane, rows_in_hand - 1u);
#endmacro

// The quad of every `step`-th of the values `name{first}`, ... below `name{end}`.
#macro four(name, first, step, end)
vec4f({% for i in range(first, first + 4 * step, step) %}{{ name ~ i if i < end else "0.0" }}, {% endfor %})
#endmacro

// For the row whose turn it is: each layer's inputs `in{l}_{k}`, and its octets, four to each
// `out{l}_{q}`. Work on different octets is interleaved, since a CPU waits on each chain of it.
#macro subgroup_layers(name, net)
#for k in range(net.inputs)
        let given{{ k }} = own({{ shown("input", k, net.sizes[0]) | trim }});
#endfor
#for layer in net.gates + net.layers
#set l = layer.number
#for k in range(layer.activated, layer.inputs) | list + range(layer.activated) | list
#if k < layer.activated
        let in{{ l }}_{{ k }} = subgroupShuffle(active{{ l - 1 }}_{{ k // 8 }}[{{ k // 2 % 4 }}], {{ k % 2 * 4 }}u + (lane & 3u));
#else
        let in{{ l }}_{{ k }} = given{{ k - layer.activated }};
#endif
#set is_first = loop.first
#for g in range(layer.octets)
        {{ "var " if is_first }}sum{{ l }}_{{ g }} {{ "=" if is_first else "+=" }} {{ name }}_weight{{ l }}[{{ k * layer.octets + g }}] * in{{ l }}_{{ k }};
#endfor
#endfor
#for q in range((layer.octets + 3) // 4)
        let out{{ l }}_{{ q }} = {{ name }}_bias{{ l }}[{{ q }}] + own_totals(mat4x4f({% for g in range(4 * q, 4 * q + 4) %}{{ first_of("sum" ~ l ~ "_" ~ g, layer.size - 8 * g) | trim }}, {% endfor %}));
#endfor
#for q in range((layer.octets + 3) // 4 if l + 1 < net.layers | length else 0)
        let active{{ l }}_{{ q }} = activate(out{{ l }}_{{ q }}){% if net.gates and l + 2 == net.layers | length %} * (1.0 + out{{ l + 2 }}_{{ q }}){% endif %};
#endfor
#endfor
#endmacro

#macro subgroup_forward(name, net)
#set last = net.layers | length - 1
fn {{ name }}_outputs(raw: array<vec4f, {{ net.inputs }}>) -> array<vec4f, {{ net.outputs }}> {
{{ scale_inputs(name, net) }}
    var result: array<vec4f, {{ net.outputs }}>;
    var turn = 0u;
    loop {
{{ subgroup_layers(name, net) }}
#for c in range(net.outputs)
        result[{{ c }}] = select(result[{{ c }}], {{ gathered("out" ~ last ~ "_", c, net.sizes[last + 1]) | trim }}, turn == mine);
#endfor
        turn++;
        if turn >= rows_in_hand { break; }
    }
    return array({% for c in range(net.outputs) %}scaling{{ 2 * net.inputs + c }} + scaling{{ 2 * net.inputs + net.outputs + c }} * result[{{ c }}], {% endfor %});
}
#endmacro

// Takes the loss's derivatives in the outputs. It adds up those in the weights if the network is
// `trained`, and returns those in the raw inputs if `to_inputs`. Computing the hidden layers again
// costs less than storing them.
#macro subgroup_backward(name, net, trained, to_inputs)
#set last = net.layers | length - 1
fn {{ name }}_pullback(
    raw: array<vec4f, {{ net.inputs }}>,
    outputs: array<vec4f, {{ net.outputs }}>,
) -> array<vec4f, {{ net.inputs }}> {
{{ scale_inputs(name, net) }}
#for c in range(net.outputs)
    let bar{{ c }} = outputs[{{ c }}] * scaling{{ 2 * net.inputs + net.outputs + c }};
#endfor
    var result: array<vec4f, {{ net.inputs }}>;
    var turn = 0u;
    loop {
{{ subgroup_layers(name, net) }}
#for layer in (net.layers[:-1] + net.gates + net.layers[-1:]) | reverse
#set l = layer.number
#set fours = (layer.octets + 3) // 4
#if l == last
#for g in range(layer.octets)
        let half{{ l }}_{{ g }} = select({{ shown("bar", 2 * g, layer.size) | trim }}, {{ shown("bar", 2 * g + 1, layer.size) | trim }}, lane >= 4u);
        let own{{ g }} = own(half{{ l }}_{{ g }});
#endfor
#for q in range(fours)
        let delta{{ l }}_{{ q }} = {{ four("own", 4 * q, 1, layer.octets) | trim }};
#endfor
#else
#for q in range(fours)
#if net.gates and l == last - 1
        let delta{{ l }}_{{ q }} = arrived{{ last + 1 }}_{{ q }} * (1.0 + out{{ last + 1 }}_{{ q }}) * derivative(out{{ l }}_{{ q }});
#else
#set back = "back" ~ ([l + 1, last] | min) ~ "_"
        let arrived{{ l }}_{{ q }} = joined({{ four(back, 8 * q, 2, layer.outputs) | trim }}, {{ four(back, 8 * q + 1, 2, layer.outputs) | trim }});
        let delta{{ l }}_{{ q }} = arrived{{ l }}_{{ q }} * {% if l > last %}activate(out{{ last - 1 }}_{{ q }}){% else %}derivative(out{{ l }}_{{ q }}){% endif %};
#endif
#endfor
#for g in range(layer.octets)
        let half{{ l }}_{{ g }} = own_half(delta{{ l }}_{{ g // 4 }}[{{ g % 4 }}]);
#endfor
#endif
#for g in range(layer.octets)
#for k in range(layer.inputs if to_inputs else layer.activated)
        {{ "var " if g == 0 }}back{{ l }}_{{ k }} {{ "+=" if g else "=" }} dot({{ name }}_weight{{ l }}[{{ k * layer.octets + g }}], half{{ l }}_{{ g }});
#endfor
#endfor
#for q in range(fours if trained else 0)
        {{ name }}_bias_derivative{{ l }}[{{ q }}] += delta{{ l }}_{{ q }};
#endfor
#for g in range(layer.octets if trained else 0)
#for k in range(layer.inputs)
        {{ name }}_weight_derivative{{ l }}[{{ k * layer.octets + g }}] += half{{ l }}_{{ g }} * in{{ l }}_{{ k }};
#endfor
#endfor
#endfor
#if to_inputs
#for k in range(net.inputs)
        let share{{ k }} = back0_{{ k }}{% if last > 0 %} + back{{ last }}_{{ net.layers[last].activated + k }}{% endif %}{% if net.gates %} + back{{ last + 1 }}_{{ k }}{% endif %};
#endfor
#for k in range(net.inputs)
#if k % 8 == 0
        let derivatives{{ k // 8 }} = joined({{ four("share", k, 2, net.inputs) | trim }}, {{ four("share", k + 1, 2, net.inputs) | trim }});
#endif
        result[{{ k }}] = select(result[{{ k }}], {{ gathered("derivatives", k, net.sizes[0]) | trim }}, turn == mine);
#endfor
#endif
        turn++;
        if turn >= rows_in_hand { break; }
    }
    return array({% for i in range(net.inputs) %}scaling{{ net.inputs + i }} * result[{{ i }}], {% endfor %});
}
#endmacro
