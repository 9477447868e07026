// Starts paths: finds X, and sets Y to the start network's value there.
//
// Memory: `states` is levels x paths x (X, t | Y). `traces` gets one row per path.
// Threads: one or a team (lib/team.wgsl) per path, or per path and level when Y restarts where the paths stand.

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
{{ networks([["net", start, "x", ["forward", "once"]]]) }}

@own normal {{ normals or 1 }}
@own uniforms {{ uniforms or 1 }}
@own data {{ columns or 1 }}
@own x {{ rows.x }}
@own y {{ rows.y }}

fn find_initial() {
{{ initial }}
}

// Starts 2k and 2k + 1 are an antithetic pair.
fn draw(number: u32) {
    let mirrored = (number & 1u) == 1u;
    let first = (number >> 1u) * {{ normals + uniforms }}u;
#call(i) each(normals)
        my.normal[{{ i }}] = draws(first + {{ i }}) * select(1.0, -1.0, mirrored);
#endcall
#call(i) each(uniforms)
        let u = draws(first + {{ normals }}u + {{ i }});
        my.uniforms[{{ i }}] = select(u, 1.0 - u, mirrored);
#endcall
#if columns
    sync();
    // The last quad of uniforms gives the 32 bits that pick a data row.
    let bits = vec2u(my.uniforms[{{ uniforms - 1 }}].xy * 8388608.0);
    let row = ((bits.x << 9u) | (bits.y >> 14u)) % p.data_rows;
{{ read("data", columns, "data", "row * " ~ columns ~ "u") }}
#endif
}

// Writes a copy's state to the row at quad `at`.
fn write_state(at: u32, gap: f32) {
#call() alone()
{{ merge_heads("net", start, "y", "gap") }}
#endcall
{{ write_parts([["x", 0, rows.x], ["y", 0, rows.y]], "states", "at", rows.state ~ "u") }}
}

fn run(thread: u32) {
    let number = (p.first_path + thread) / p.repeats % p.cycle;
    let row = thread * {{ rows.state }}u;
    draw(select(0u, number, p.source == 0u));
#call() alone()
        find_initial();
#endcall
#if restarts
    if p.source == 1u {
{{ read("x", rows.x, "bank", "number % p.bank_rows * " ~ rows.state ~ "u") }}
    } else if p.source == 2u {
#call(i) each(rows.x)
        my.x[{{ i }}] = states[row + {{ i }}];
#endcall
    }
#endif
    net_forward();
#if not in_subgroups
    if p.tracing == 1u {
{{ write("net_trace", start.trace, "traces", "p.trace_at + thread * " ~ start.trace ~ "u") }}
    }
#endif
    write_state(row, f32(thread >= p.paths));
#if levels == 2
    if p.source != 2u {
        write_state(row + p.paths * {{ rows.state }}u, 1.0);
    }
#endif
}
