// A kernel's networks behind one interface, whether a thread (mlp.wgsl), a subgroup (subgroup.wgsl,
// broadcast.wgsl) or a team (team.wgsl) runs them.
//
// The network `name` lies at `p.name_at`, and reads `my.source`. `name_forward()` fills `my.name_out`.
// `name_backward()` takes the loss's derivatives in the outputs from that array, and gives those in the
// inputs in `my.name_back`. A subgroup adds up those in the weights by itself. The others go by
// `my.name_trace` and `my.name_deltas`, which the kernel stores for gradient.wgsl.

// Each entry is (name, shape or none, source, passes). The passes are among "forward", "train" and "inputs",
// and "once" says that a path takes them too seldom to keep the weights at hand.
#macro networks(entries)
#if subgroup
{{ subgroup_functions() }}
#endif
#for name, net, source, passes in entries if net
#set goes_back = "train" in passes or "inputs" in passes
#set is_held = team and team.holds and "once" not in passes
@own {{ name }}_out {{ net.outputs }}
#if "inputs" in passes
@own {{ name }}_back {{ net.inputs if team else net.point }}
#endif
#if subgroup and not goes_back and net.quads <= broadcast_quads
{{ broadcast_network(name, net) }}
fn {{ name }}_forward() {
    my.{{ name }}_out = {{ name }}_outputs(my.{{ source }});
}
#elif subgroup
{{ subgroup_weights(name, net, "train" in passes) }}
#if "forward" in passes
{{ subgroup_forward(name, net) }}
fn {{ name }}_forward() {
    my.{{ name }}_out = {{ name }}_outputs(my.{{ source }});
}
#endif
#if goes_back
{{ subgroup_backward(name, net, passes) }}
fn {{ name }}_backward() {
    {{ "my." ~ name ~ "_back" if "inputs" in passes else "_" }} = {{ name }}_pullback(my.{{ source }}, my.{{ name }}_out);
}
#endif
#else
@own {{ name }}_trace {{ net.trace }}
#if goes_back
@own {{ name }}_deltas {{ net.deltas }}
#endif
#if is_held
@held {{ name }}_held {{ net.quads }}
#endif
#if "forward" in passes and team
{{ team_forward(name, net, source, is_held) }}
#elif "forward" in passes
{{ mlp_forward(name, net, source) }}
#endif
#if goes_back and team
{{ team_backward(name, net, source, is_held, "inputs" in passes) }}
#elif goes_back
{{ mlp_backward(name, net, source, "inputs" in passes) }}
#endif
#endif
#endfor

fn begin({{ "local: u32" if team }}) {
#if subgroup
#call() in_each_turn(TURNS ~ "u")
#for name, net, source, passes in entries if net
        {{ name }}_load(p.{{ name }}_at, turn);
#endfor
#endcall
#endif
#for name, net, source, passes in entries if net
#if subgroup
    {{ name }}_arrange(p.{{ name }}_at);
#elif team and team.holds and "once" not in passes
    for (var k = local; k < {{ net.quads }}u; k += {{ workgroup }}u) {
        {{ name }}_held[k] = weights(p.{{ name }}_at + k);
    }
#endif
#endfor
}
#endmacro

// Under Richardson extrapolation the networks for Y and Z have two heads of `net.size` outputs:
// the fine copy's value, and what the coarse copy adds to it. Each copy trains on its own loss. A
// `gap` of 0 gives the fine value, and 1 the coarse one. Both macros belong in an `alone`.

#macro entry(name, i)
my.{{ name }}[{{ i // 4 }}].{{ "xyzw"[i % 4] }}
#endmacro

// Fills `my.values` with the values of the network `name` at `gap`.
#macro merge_heads(name, net, values, gap)
#for quad in range(0, net.size, 4)
        my.{{ values }}[{{ quad // 4 }}] = vec4f({% for i in range(quad, quad + 4) %}{% if i < net.size %}{{ entry(name ~ "_out", i) | trim }}{% if net.heads == 2 %} + {{ gap }} * {{ entry(name ~ "_out", net.size + i) | trim }}{% endif %}{% else %}0.0{% endif %}, {% endfor %});
#endfor
#endmacro

// Readies a backward pass, from the loss's derivatives in each head: `my.first`, and `gap` times `my.second`.
#macro split_heads(name, net, first, second, gap)
#for quad in range(0, net.heads * net.size, 4)
        my.{{ name }}_out[{{ quad // 4 }}] = vec4f({% for i in range(quad, quad + 4) %}{% if i < net.size %}{{ entry(first, i) | trim }}{% elif i < net.heads * net.size %}{{ gap }} * {{ entry(second, i - net.size) | trim }}{% else %}0.0{% endif %}, {% endfor %});
#endfor
#endmacro
