// The O(N^2) pair sums: for each target, the sum of generated terms over a range of sources.
//
// What depends on one particle only is hoisted: a source's features are packed beforehand, and a
// target's are computed once. The N x N matrix is never stored.
// Memory: `sources` is runs x `run_stride` rows of features; even and odd runs have their own
// weights. `partials` is splits x slices x targets x sums, and totals.wgsl adds the splits up.
// Threads: one per split of a run, slice and tile of `rows` targets, held in registers. Sources are
// summed in blocks, which keeps the rounding error far below that of one long sum.

struct Params {
    threads: u32,
    moments_at: u32,
    targets_at: u32,
    target_stride: u32,
    target_count: u32,
    first_source: u32,
    run_stride: u32,
    run_length: u32,
    splits_per_run: u32,
    even_weight: f32,
    odd_weight: f32,
    slices: u32,
    moments_pitch: u32,
    targets_pitch: u32,
    // In rows.
    sources_pitch: u32,
}

@input moments
@input targets
@input sources
#if half
@input origin
#endif
@output partials

// These are no WGSL aliases, for which naga writes invalid SPIR-V and HLSL.
#set Own = "array<vec4f, " ~ own_quads ~ ">"
#set Other = "u32" if streams else "array<vec4f, " ~ other_quads ~ ">"
#set Sums = "array<vec4f, " ~ sum_quads ~ ">"

// A thread that `streams` is told where the rows are, and is not given them.
fn own_features(x: {{ "u32" if streams else "array<vec4f, " ~ x_quads ~ ">" }}, moment: {{ "u32" if streams else "array<vec4f, " ~ moment_quads ~ ">" }}) -> {{ Own }} {
    var result: {{ Own }};
{{ own }}
    return result;
}

fn add_terms(sums: {{ Sums }}, own: {{ Own }}, other: {{ Other }}) -> {{ Sums }} {
    var result: {{ Sums }};
{{ terms }}
    return result;
}

fn source_at(row: u32) -> {{ Other }} {
#if half
    // Half precision holds each feature's distance from the origin's, in the origin's units.
    var other: {{ Other }};
#for i in range(other_quads)
#if i % 2 == 0
    let bits{{ i // 2 }} = sources_bits(row * {{ (other_quads + 1) // 2 }}u + {{ i // 2 }}u);
#endif
    let halves{{ i }} = bits{{ i // 2 }}.{{ "zw" if i % 2 else "xy" }};
    let offset{{ i }} = vec4f(unpack2x16float(halves{{ i }}.x), unpack2x16float(halves{{ i }}.y));
    other[{{ i }}] = centre[{{ i }}] + unit[{{ i }}] * offset{{ i }};
#endfor
    return other;
#elif streams
    return row * {{ other_quads }}u;
#else
    return {{ load("sources", "row * " ~ other_quads ~ "u", other_quads) }};
#endif
}
#if half
var<private> centre: {{ Other }};
var<private> unit: {{ Other }};
#endif

fn run(thread: u32) {
#if half
#for i in range(other_quads)
    centre[{{ i }}] = origin({{ i }}u);
    unit[{{ i }}] = sqrt(max(origin({{ other_quads + i }}u), vec4f()));
#endfor
#endif
    // Whole workgroups share a split, so that their threads read the same sources.
    let tiles = (p.target_count + {{ rows * workgroup - 1 }}u) / {{ rows * workgroup }}u * {{ workgroup }}u;
    let part = thread / tiles;
    let first_target = (thread - part * tiles) * {{ rows }}u;
    let split = part / p.slices;
    let slice = part - split * p.slices;
    let run_index = split / p.splits_per_run;
    let run_start = p.first_source + slice * p.sources_pitch + run_index * p.run_stride;
    let span = (p.run_length + p.splits_per_run - 1u) / p.splits_per_run;
    var source = run_start + (split - run_index * p.splits_per_run) * span;
    let end = min(source + span, run_start + p.run_length);

    let moments_at = p.moments_at + slice * p.moments_pitch;
    let moment = {{ "moments_at" if streams else load("moments", "moments_at", moment_quads) }};
#for r in range(rows)
    let at{{ r }} = p.targets_at + slice * p.targets_pitch + min(first_target + {{ r }}u, p.target_count - 1u) * p.target_stride;
    let own{{ r }} = own_features({{ "at" ~ r if streams else load("targets", "at" ~ r, x_quads) }}, moment);
    var total{{ r }}: {{ Sums }};
#endfor

    loop {
        let block_end = min(source + {{ block }}u, end);
#for r in range(rows)
        var sums{{ r }} = {{ Sums }}();
#endfor
        loop {
#if share
            let mine = source_at(min(source + lane, block_end - 1u));
            let count = min(8u, block_end - source);
            var turn = 0u;
            // Several sources a turn save a sum's trips through memory. The last few of a block go one by one.
#for together in [turns, 1] | unique
#if turns > 1
            if turn + {{ together }}u <= count {
#else
            {
#endif
                loop {
#for k in range(together)
                    let other{{ k }} = {{ Other }}({% for i in range(other_quads) %}subgroupShuffle(mine[{{ i }}], turn + {{ k }}u), {% endfor %});
#endfor
#for r in range(rows)
                    sums{{ r }} = {% for k in range(together) %}add_terms({% endfor %}sums{{ r }}{% for k in range(together) %}, own{{ r }}, other{{ k }}){% endfor %};
#endfor
                    turn += {{ together }}u;
                    if turn + {{ together }}u > count { break; }
                }
            }
#endfor
            source += count;
#else
            let other = source_at(source);
#for r in range(rows)
            sums{{ r }} = add_terms(sums{{ r }}, own{{ r }}, other);
#endfor
            source++;
#endif
            if source >= block_end { break; }
        }
#for r in range(rows)
#for i in range(sum_quads)
        total{{ r }}[{{ i }}] += sums{{ r }}[{{ i }}];
#endfor
#endfor
        if source >= end { break; }
    }

    let weight = select(p.even_weight, p.odd_weight, (run_index & 1u) == 1u);
#for r in range(rows)
    if first_target + {{ r }}u < p.target_count {
        let at = (part * p.target_count + first_target + {{ r }}u) * {{ sum_quads }}u;
#for i in range(sum_quads)
        partials[at + {{ i }}u] = weight * total{{ r }}[{{ i }}];
#endfor
    }
#endfor
}
