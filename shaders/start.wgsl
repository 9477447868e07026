// Starts paths: finds X, and sets Y to the start network's value there.
//
// Memory: `states` is levels x paths x (X, t | Y). `traces` gets one row per path.
// Threads: one per path, or per path and level when Y restarts where the paths stand.

struct Params {
    threads: u32,
    paths: u32,
    // 0: draw X from the initial law. 1: take it from `bank`. 2: keep the X of `states`.
    source: u32,
    // Path i has start number (first_path + i) / repeats, taken round a `cycle` of starts.
    first_path: u32,
    repeats: u32,
    cycle: u32,
    bank_rows: u32,
    data_rows: u32,
    net_at: u32,
    tracing: u32,
    trace_at: u32,
}

@input weights
@input draws
@input data
@input bank
@output states
@output traces

#include "lib/activation.wgsl"
{{ mlp_forward("start", start) }}

struct Draws {
    normal: array<vec4f, {{ normals or 1 }}>,
    uniforms: array<vec4f, {{ uniforms or 1 }}>,
    data: array<vec4f, {{ columns or 1 }}>,
}

fn initial(at: Draws) -> array<vec4f, {{ rows.x }}> {
{{ initial }}
}

// Starts 2k and 2k + 1 are an antithetic pair.
fn draw(number: u32) -> Draws {
    var at: Draws;
    let mirrored = (number & 1u) == 1u;
    let first = (number >> 1u) * {{ normals + uniforms }}u;
#for i in range(normals)
    at.normal[{{ i }}] = draws(first + {{ i }}u) * select(1.0, -1.0, mirrored);
#endfor
#for i in range(uniforms)
    let u{{ i }} = draws(first + {{ normals + i }}u);
    at.uniforms[{{ i }}] = select(u{{ i }}, 1.0 - u{{ i }}, mirrored);
#endfor
#if columns
    // The last quad of uniforms gives the 32 bits that pick a data row.
    let bits = vec2u(at.uniforms[{{ uniforms - 1 }}].xy * 8388608.0);
    let row = ((bits.x << 9u) | (bits.y >> 14u)) % p.data_rows;
    at.data = {{ load("data", "row * " ~ columns ~ "u", columns) }};
#endif
    return at;
}

fn run(thread: u32) {
    let number = (p.first_path + thread) / p.repeats % p.cycle;
    let row = thread * {{ rows.state }}u;
    var x = initial(draw(select(0u, number, p.source == 0u)));
#if restarts
    if p.source == 1u {
        let first = (number % p.bank_rows) * {{ rows.state }}u;
        x = {{ load("bank", "first", rows.x) }};
    } else if p.source == 2u {
        x = {{ slice("states", "row", rows.x) }};
    }
#endif
    let net = start_forward(p.net_at, x);
#if not in_subgroups
    if p.tracing == 1u {
{{ store("traces", "p.trace_at + thread * " ~ start.trace ~ "u", "net.trace", start.trace) }}
    }
#endif
{{ store("states", "row", "x", rows.x) }}
    let y = {{ merge_heads(start, "net.outputs", "f32(thread >= p.paths)") }};
{{ store("states", "row + " ~ rows.x ~ "u", "y", rows.y) }}
#if levels == 2
    if p.source != 2u {
        let coarse = row + p.paths * {{ rows.state }}u;
{{ store("states", "coarse", "x", rows.x) }}
        let coarse_y = {{ merge_heads(start, "net.outputs", "1.0") }};
{{ store("states", "coarse + " ~ rows.x ~ "u", "coarse_y", rows.y) }}
    }
#endif
}
