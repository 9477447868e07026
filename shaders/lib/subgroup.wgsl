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

// A layer is held in *slots* of a quad per thread: its blocks by input quad and octet, then each octet's
// biases. Declares `quad`, where this thread's part of `slot` lies, and whether that `exists`.
#macro locate(layer, slot)
        let k = ({{ slot }}) / {{ layer.octets }}u;
        let half = 2u * (({{ slot }}) - k * {{ layer.octets }}u) + (lane >> 2u);
        let quad = at + select({{ layer.blocks }}u + 4u * (k * {{ layer.outputs }}u + half) + (lane & 3u), {{ layer.biases }}u + half, k == {{ layer.inputs }}u);
        let exists = half < {{ layer.outputs }}u && k <= {{ layer.inputs }}u;
#endmacro

// The biases of four octets, or their derivatives, from `first` on.
#macro biases(name, layer, first)
vec4f({% for g in range(first, first + 4) %}{% if g < layer.octets %}own({{ name }}_weight{{ layer.number }}[{{ layer.inputs * layer.octets + g }}]){% else %}0.0{% endif %}, {% endfor %})
#endmacro

// A network's weights in the subgroup's hands, and the loss's derivatives in them if it is `trained`.
#macro subgroup_weights(name, net, trained)
var<private> {{ name }}_scaling: array<vec4f, {{ (net.scaling + 7) // 8 }}>;
#for layer in net.gates + net.layers
#for kind in ["", "_derivative"] if trained or not kind
var<private> {{ name }}_bias{{ kind }}{{ layer.number }}: array<vec4f, {{ (layer.octets + 3) // 4 }}>;
var<private> {{ name }}_weight{{ kind }}{{ layer.number }}: array<vec4f, {{ (layer.inputs + 1) * layer.octets }}>;
#endfor
#endfor

// Each run of slots is a shift register, which takes a quad in at its end.
fn {{ name }}_load(at: u32, turn: u32) {
#for layer in net.gates + net.layers
#set held = name ~ "_weight" ~ layer.number
#for end in range((layer.inputs + 1) * layer.octets, 0, -TURNS)
    {
{{ locate(layer, "turn + " ~ end ~ "u - " ~ TURNS ~ "u") }}
{{ shift_in(held, [end - TURNS, 0] | max, end, "select(vec4f(), weights(select(at, quad, exists)), exists)") }}
    }
#endfor
#endfor
}

fn {{ name }}_arrange(at: u32) {
#for i in range(0, net.scaling, 8)
    {{ name }}_scaling[{{ i // 8 }}] = weights(at + {{ i }}u + lane);
#endfor
#for layer in net.gates + net.layers
#for g in range(0, layer.octets, 4)
    {{ name }}_bias{{ layer.number }}[{{ g // 4 }}] = {{ biases(name, layer, g) | trim }};
#endfor
#endfor
}
#if trained

fn {{ name }}_clear() {
#for layer in net.gates + net.layers
#for kind in ["", "_derivative"]
    {{ name }}_bias{{ kind }}{{ layer.number }} = array<vec4f, {{ (layer.octets + 3) // 4 }}>();
    {{ name }}_weight{{ kind }}{{ layer.number }} = array<vec4f, {{ (layer.inputs + 1) * layer.octets }}>();
#endfor
#endfor
}

// Writes a turn's share of the derivatives to `partials`, laid out like the weights.
fn {{ name }}_store(at: u32, turn: u32) {
#for layer in net.gates + net.layers
#set l = layer.number
#set blocks = layer.inputs * layer.octets
#for first in range(0, blocks + layer.octets, TURNS)
    {
        var value = vec4f();
#for i in range(first, [first + TURNS, blocks + layer.octets] | min)
        value = select(value, {% if i < blocks %}{{ name }}_weight_derivative{{ l }}[{{ i }}]{% else %}own_half({{ name }}_bias_derivative{{ l }}[{{ (i - blocks) // 4 }}][{{ (i - blocks) % 4 }}]){% endif %}, turn == {{ i - first }}u);
#endfor
{{ locate(layer, "turn + " ~ first ~ "u") }}
        if exists {
            partials[quad] = value;
        }
    }
#endfor
#endfor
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

// Gives the last layer's outputs to the thread whose turn it is, in `result`.
#macro keep_outputs(net)
#set last = net.layers | length - 1
#for c in range(net.outputs)
        result[{{ c }}] = select(result[{{ c }}], {{ gathered("out" ~ last ~ "_", c, net.sizes[last + 1]) | trim }}, turn == mine);
#endfor
#endmacro

#macro unscaled(net, c)
scaling{{ 2 * net.inputs + c }} + scaling{{ 2 * net.inputs + net.outputs + c }} * result[{{ c }}]
#endmacro

#macro subgroup_forward(name, net)
fn {{ name }}_outputs(raw: array<vec4f, {{ net.inputs }}>) -> array<vec4f, {{ net.outputs }}> {
{{ scale_inputs(name, net) }}
    var result: array<vec4f, {{ net.outputs }}>;
    var turn = 0u;
    loop {
{{ subgroup_layers(name, net) }}
{{ keep_outputs(net) }}
        turn++;
        if turn >= rows_in_hand { break; }
    }
    return array({% for c in range(net.outputs) %}{{ unscaled(net, c) | trim }}, {% endfor %});
}
#endmacro

// Takes the loss's derivatives in the outputs. It adds up those in the weights if the `passes` include
// "train", and returns those in the raw inputs if they include "inputs". Computing the hidden layers again
// costs less than storing them.
//
// For a "fit" it takes labels instead, trains on the loss of regress.wgsl, and returns the outputs less the labels.
#macro subgroup_backward(name, net, passes)
#set last = net.layers | length - 1
#set fits = "fit" in passes
#set trained = fits or "train" in passes
#set to_inputs = "inputs" in passes
#set Result = "array<vec4f, " ~ (net.outputs if fits else net.inputs) ~ ">"
fn {{ name }}_pullback(raw: array<vec4f, {{ net.inputs }}>, outputs: array<vec4f, {{ net.outputs }}>) -> {{ Result }} {
{{ scale_inputs(name, net) }}
#for c in range(net.outputs)
#set scale = "scaling" ~ (2 * net.inputs + net.outputs + c)
#if fits
    // Padding has a scale of 0.
    let heard{{ c }} = {{ scale }} > vec4f();
    let bar{{ c }} = (outputs[{{ c }}] - scaling{{ 2 * net.inputs + c }}) / select(vec4f(1.0), {{ scale }}, heard{{ c }});
#else
    let bar{{ c }} = outputs[{{ c }}] * {{ scale }};
#endif
#endfor
#for g in range(net.layers[last].octets if fits else 0)
    let weight{{ g }} = select(vec4f(), vec4f(2.0 * p.weight), select(heard{{ 2 * g }}, {{ "heard" ~ (2 * g + 1) if 2 * g + 1 < net.outputs else "vec4(false)" }}, lane >= 4u));
#endfor
    var result: {{ Result }};
    var turn = 0u;
    loop {
        // Never true. Without it, lavapipe keeps each sum of the loop twice.
        if turn >= rows_in_hand { break; }
{{ subgroup_layers(name, net) }}
#if fits
{{ keep_outputs(net) }}
#endif
#for layer in (net.layers[:-1] + net.gates + net.layers[-1:]) | reverse
#set l = layer.number
#set fours = (layer.octets + 3) // 4
#if l == last
#for g in range(layer.octets)
        let shown{{ g }} = select({{ shown("bar", 2 * g, layer.size) | trim }}, {{ shown("bar", 2 * g + 1, layer.size) | trim }}, lane >= 4u);
#if fits
        let half{{ l }}_{{ g }} = weight{{ g }} * (own_half(out{{ l }}_{{ g // 4 }}[{{ g % 4 }}]) - shown{{ g }});
#else
        let half{{ l }}_{{ g }} = shown{{ g }};
#endif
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
#if fits
    return array({% for c in range(net.outputs) %}{{ unscaled(net, c) | trim }} - outputs[{{ c }}], {% endfor %});
#else
    return array({% for i in range(net.inputs) %}scaling{{ net.inputs + i }} * result[{{ i }}], {% endfor %});
#endif
}
#endmacro
