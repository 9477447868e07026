// A pair sum that only counts: the weight of the sorted keys below a target's own value, or above it.
//
// Memory: `sorted` is slices x runs x `length` keys from merge.wgsl. Even and odd runs have their own
// weights. Row r of slice s of `sums` starts at `at + r * stride + s * pitch`.
// Threads: one per slice and target.

struct Params {
    threads: u32,
    count: u32,
    moments_at: u32,
    moments_pitch: u32,
    targets_at: u32,
    target_stride: u32,
    targets_pitch: u32,
    runs: u32,
    length: u32,
    even_weight: f32,
    odd_weight: f32,
    at: u32,
    stride: u32,
    pitch: u32,
    // 1 adds to the sums over earlier sources.
    adding: u32,
}

@input moments
@input targets
@input sorted
@output sums

fn own_value(x: u32, moment: u32) -> f32 {
    var result: array<vec4f, 1>;
{{ own }}
    return result[0].x;
}

fn run(thread: u32) {
    let slice = thread / p.count;
    let row = thread - slice * p.count;
    let own = own_value(p.targets_at + slice * p.targets_pitch + row * p.target_stride, p.moments_at + slice * p.moments_pitch);
    var sum = 0.0;
    var index = 0u;
    loop {
        let first = (slice * p.runs + index) * p.length;
        var passed = 0u;
        var step = 1u << firstLeadingBit(p.length);
        loop {
            let found = sorted(first + min(passed + step, p.length) - 1u).x;
            passed += select(0u, step, passed + step <= p.length && found {{ "<=" if passes_ties else "<" }} own);
            step >>= 1u;
            if step == 0u { break; }
        }
        sum += select(p.even_weight, p.odd_weight, (index & 1u) == 1u) * f32({{ "p.length - " if is_of_above }}passed);
        index++;
        if index >= p.runs { break; }
    }
    let at = p.at + slice * p.pitch + row * p.stride;
    sums[at].{{ lane }} = sum + select(0.0, sums[at].{{ lane }}, p.adding == 1u);
}
