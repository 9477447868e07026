// Stratified draws for antithetic pairs of paths: a scrambled Sobol sequence (Burley, 2020).
//
// In each column, an aligned run of 2^m pairs has one draw in each of 2^m equally likely intervals. The
// first columns are also spread evenly together. Each of the rest has an order of its own, as in a Latin hypercube.
// Memory: `values` is pairs x quads. For each quad of columns, `directions` has the reversed direction
// numbers of every bit, and then whether each column is shuffled.
// Threads: one per pair and quad.

struct Params {
    threads: u32,
{{ stream_params() }}
    // The first quad's place in `directions`.
    first_quad: u32,
}

@input directions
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
    let number = p.first_pair + pair;
    // Where the sequence ends, it begins again under new keys.
    var order = vec4u();
    var place = vec4u();
#call() in_each_turn("2u")
        order = place;
        place = threefry(vec4u(number >> {{ bits }}u, turn, p.first_quad + quad, 1u), {{ stream_key() | trim }});
#endcall

    let first = (p.first_quad + quad) * {{ bits + 1 }}u;
    var shuffled = vec4u(reverseBits(number));
#for turn in range(4)
    shuffled = stirred(shuffled, order << vec4u({{ 6 * turn }}u));
#endfor
    let index = select(vec4u(number), reverseBits(shuffled), directions_bits(first + {{ bits }}u) == vec4u(1u));
    var x = vec4u();
#call() in_each_turn(bits ~ "u")
        x ^= directions_bits(first + turn) * ((index >> vec4u(turn)) & vec4u(1u));
#endcall
    let u = uniforms(reverseBits(stirred(stirred(x, order), place)));
    values[thread] = select(u, quantile(u), quad < p.normal_quads);
}
