// How the kernels that run networks are written, so that one text serves a thread per path and a *team*
// of threads per path.
//
// `@own name quads` gives each path an array `my.name`. A lone thread keeps it in registers. A team keeps it
// in workgroup memory, and its members share the work. All that touches such an array stands in an `each`
// or an `alone`, and `sync()` parts what one member writes from what another reads.

// Opens a block in which a member has each of its values of `index` below `count`.
#macro in_turns(index, count)
#if count > team.members
    for (var {{ index }} = member; {{ index }} < {{ count }}u; {{ index }} += {{ team.members }}u) {
#else
    if member < {{ count }}u {
        let {{ index }} = member;
#endif
#endmacro

// Runs the body for each index below `count`. For a lone thread every index is a constant.
#macro each(count)
#if team and count
{{ in_turns("k", count) }}
{{ caller("k") }}
    }
#else
#for i in range(count)
    {
{{ caller(i) }}
    }
#endfor
#endif
#endmacro

// Runs the body once, between two barriers.
#macro alone()
    sync();
    {{ "if member == 0u " if team }}{
{{ caller() }}
    }
    sync();
#endmacro

// Fills `my.name` from the input `source`, from quad `at` on.
#macro read(name, count, source, at)
#call(i) each(count)
        my.{{ name }}[{{ i }}] = {{ source }}({{ at }} + {{ i }});
#endcall
#endmacro

// Writes `my.name` to the output `target`, from quad `at` on.
#macro write(name, count, target, at)
{{ write_parts([[name, 0, count]], target, at, count ~ "u") }}
#endmacro

// Writes the first `count` quads of some `parts`, one after another. Each is (name, first quad, quads).
//
// A store is slow for lavapipe to compile, and to skip. So a lone thread has one for every `TURNS` quads.
#macro write_parts(parts, target, at, count)
#set all = namespace(quads=[])
#for name, first, quads in parts
#if team
#call(i) each(quads)
        if {{ all.quads | length }}u + {{ i }} < {{ count }} {
            {{ target }}[{{ at }} + {{ all.quads | length }}u + {{ i }}] = my.{{ name }}[{{ first }} + {{ i }}];
        }
#endcall
#endif
#for i in range(first, first + quads)
#set all.quads = all.quads + ["my." ~ name ~ "[" ~ i ~ "]"]
#endfor
#endfor
#if all.quads and not team
#call() in_each_turn("min(" ~ count ~ ", " ~ TURNS ~ "u)" if all.quads | length > 1)
#for run in all.quads | batch(TURNS)
        if {{ loop.index0 * TURNS }}u + turn < {{ count }} {
            {{ target }}[{{ at }} + {{ loop.index0 * TURNS }}u + turn] = {{ of_turn(run) | trim }};
        }
#endfor
#endcall
#endif
#endmacro

#macro weight(name, is_held, index)
{{ name ~ "_held[" ~ index ~ "]" if is_held else "weights(p." ~ name ~ "_at + " ~ index ~ ")" }}
#endmacro

// The 4 x 4 block from a layer's input quad `k` to its output quad `c`.
#macro layer_block(name, is_held, layer)
            let at = {{ layer.blocks }}u + 4u * (k * {{ layer.outputs }}u + c);
            let block = mat4x4f({% for j in range(4) %}{{ weight(name, is_held, "at + " ~ j ~ "u") | trim }}, {% endfor %});
#endmacro

// A team's passes through a network (see mlp.wgsl), with each layer's quads across its members.
#macro team_forward(name, net, source, is_held)
fn {{ name }}_forward() {
    sync();
#call(i) each(net.point)
        my.{{ name }}_trace[{{ net.hidden }} + k] = (my.{{ source }}[k] - {{ weight(name, is_held, "k") | trim }}) * {{ weight(name, is_held, net.inputs ~ "u + k") | trim }};
#endcall
#if net.radial
#call() alone()
        let time = my.{{ name }}_trace[{{ net.hidden + net.point - 1 }}][{{ (net.sizes[0] - 1) % 4 }}];
        var square = -time * time;
        for (var k = {{ net.hidden }}u; k < {{ net.hidden + net.point }}u; k++) {
            square += dot(my.{{ name }}_trace[k], my.{{ name }}_trace[k]);
        }
        let typical = {{ weight(name, is_held, net.point ~ "u") | trim }};
        let radius = (square - typical.x - typical.y * time) * {{ weight(name, is_held, (net.inputs + net.point) ~ "u") | trim }}.x;
        my.{{ name }}_trace[{{ net.trace - 1 }}] = vec4f(radius, 0.0, 0.0, 0.0);
#endcall
#endif
#for layer in net.gates + net.layers
#set is_gated = net.gates and loop.last
    sync();
#if is_gated
#call(i) each(layer.activated)
        my.{{ name }}_trace[{{ layer.trace }} + k] = activate(my.{{ name }}_trace[{{ layer.deltas - layer.activated }} + k]) * (1.0 + my.{{ name }}_trace[{{ layer.deltas }} + k]);
#endcall
    sync();
#endif
{{ in_turns("c", layer.outputs) }}
        var sum = {{ weight(name, is_held, layer.biases ~ "u + c") | trim }};
        var k = 0u;
        loop {
{{ layer_block(name, is_held, layer) }}
            let stored = my.{{ name }}_trace[{{ layer.trace }} + k];
            sum += block * select(stored, activate(stored), k < {{ 0 if is_gated else layer.activated }}u);
            k++;
            if k == {{ layer.inputs }}u { break; }
        }
#if loop.last
        my.{{ name }}_out[c] = {{ weight(name, is_held, 2 * net.inputs ~ "u + c") | trim }} + {{ weight(name, is_held, (2 * net.inputs + net.outputs) ~ "u + c") | trim }} * sum;
#else
        my.{{ name }}_trace[{{ [layer.deltas, net.layers[-1].deltas] | min }} + c] = sum;
#endif
    }
#endfor
    sync();
}
#endmacro

#macro team_backward(name, net, source, is_held, to_inputs)
fn {{ name }}_backward() {
    sync();
#call(i) each(net.outputs)
        my.{{ name }}_deltas[{{ net.layers[-1].deltas }} + k] = my.{{ name }}_out[k] * {{ weight(name, is_held, (2 * net.inputs + net.outputs) ~ "u + k") | trim }};
#endcall
#call(i) each(net.inputs if to_inputs else 0)
        my.{{ name }}_back[k] = vec4f();
#endcall
#for layer in (net.gates + net.layers) | reverse if to_inputs or layer.activated
    sync();
{{ in_turns("k", layer.inputs if to_inputs else layer.activated) }}
        var sum = vec4f();
        var c = 0u;
        loop {
{{ layer_block(name, is_held, layer) }}
            sum += my.{{ name }}_deltas[{{ layer.deltas }} + c] * block;
            c++;
            if c == {{ layer.outputs }}u { break; }
        }
        if k < {{ layer.activated }}u {
#set before = layer.deltas - layer.activated if layer.activated else 0
            let unit = my.{{ name }}_trace[{{ before }} + k];
#if net.gates and loop.first
            my.{{ name }}_deltas[{{ net.gates[0].deltas }} + k] = sum * activate(unit);
            sum *= 1.0 + my.{{ name }}_trace[{{ layer.deltas }} + k];
#endif
            my.{{ name }}_deltas[{{ before }} + k] = sum * derivative(unit);
#if to_inputs
        } else {
            my.{{ name }}_back[k - {{ layer.activated }}] += sum;
#endif
        }
    }
#endfor
    sync();
#if to_inputs
#call(i) each(net.point)
        let scale = {{ weight(name, is_held, net.inputs ~ "u + k") | trim }};
#if net.radial
        let of_radius = 2.0 * my.{{ name }}_back[{{ net.point }}].x * {{ weight(name, is_held, (net.inputs + net.point) ~ "u") | trim }}.x;
        my.{{ name }}_back[k] += of_radius * (my.{{ source }}[k] - {{ weight(name, is_held, "k") | trim }}) * scale;
#endif
        my.{{ name }}_back[k] *= scale;
#endcall
    sync();
#endif
}
#endmacro
