// The weighted sums of generated integrands, and of their sizes, over runs of particles.
//
// Memory: a row of `particles` has the weight, then what the integrands read. `sums` has a row for each run: the
// integrands' quads, then their sizes'. The host adds the runs up in f64.
// Threads: one per run.

struct Params {
    threads: u32,
}

@input particles
@output sums

fn run(thread: u32) {
    var totals: array<vec4f, {{ 2 * quads }}>;
    for (var k = unknown_zero(); k < {{ run }}u; k++) {
        let row = {{ load("particles", "(thread * " ~ run ~ "u + k) * " ~ row_quads ~ "u", row_quads) }};
        var result: array<vec4f, {{ quads }}>;
{{ integrands }}
#for i in range(quads)
        // An integrand may be undefined where there is no mass.
        let term{{ i }} = select(row[0].x * result[{{ i }}], vec4f(), row[0].x == 0.0);
        totals[{{ i }}] += term{{ i }};
        totals[{{ quads + i }}] += abs(term{{ i }});
#endfor
    }
{{ store("sums", "thread * " ~ (2 * quads) ~ "u", "totals", 2 * quads) }}
}
