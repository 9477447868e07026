// Stratified draws for antithetic pairs of paths: a Latin hypercube that any number of pairs extends.
//
// In each column, the first 2^m pairs have one draw in each of 2^m equally likely intervals, in an
// order of the column's own. It is a shuffled, scrambled van der Corput sequence (Burley, 2020).
// Memory: `values` is pairs x quads.
// Threads: one per pair and quad.

struct Params {
    threads: u32,
{{ stream_params() }}
}

@output values

#include "lib/threefry.wgsl"

// A permutation in which no bit of the result depends on a higher bit of `x`.
fn stirred(x: vec4u, key: vec4u) -> vec4u {
    return (x ^ (x * 0x9E3779B6u)) * 0x2C1B3C6Du + key;
}

// The normal quantile, from Giles's polynomials for the inverse error function (2011).
fn quantile(u: vec4f) -> vec4f {
    let w = -log(4.0 * u * (1.0 - u));
    var central = vec4f(2.81022636e-8);
#for coefficient in ["3.43273939e-7", "-3.5233877e-6", "-4.39150654e-6", "2.1858087e-4", "-1.25372503e-3", "-4.17768164e-3", "0.246640727", "1.50140941"]
    central = central * (w - 2.5) + ({{ coefficient }});
#endfor
    let root = sqrt(max(w, vec4f()));
    var tail = vec4f(-2.00214257e-4);
#for coefficient in ["1.00950558e-4", "1.34934322e-3", "-3.67342844e-3", "5.73950773e-3", "-7.6224613e-3", "9.43887047e-3", "1.00167406", "2.83297682"]
    tail = tail * (root - 3.0) + ({{ coefficient }});
#endfor
    return 1.414213562 * (2.0 * u - 1.0) * select(tail, central, w < vec4f(5.0));
}

fn run(thread: u32) {
    let pair = thread / p.quads;
    let quad = thread - pair * p.quads;
    let key = {{ stream_key() | trim }};
    let order = threefry(vec4u(0u, 0u, quad, 1u), key);
    let place = threefry(vec4u(0u, 1u, quad, 1u), key);

    var x = vec4u(reverseBits(p.first_pair + pair));
#for turn in range(4)
    x = stirred(x, order << vec4u({{ 6 * turn }}u));
#endfor
    x = stirred(stirred(reverseBits(x), order), place);
    let u = uniforms(reverseBits(x));
    values[thread] = select(u, quantile(u), quad < p.normal_quads);
}
