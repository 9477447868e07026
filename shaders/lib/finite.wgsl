// Whether values are finite and small enough to square, below 2^60. The test is on the exponent's
// bits, since a backend may assume that there is no NaN.

fn is_finite(v: vec4f) -> vec4<bool> {
    return (bitcast<vec4u>(v) & vec4u(0x7f800000u)) < vec4u(0x5d800000u);
}

// 0 for the others.
fn finite(v: vec4f) -> vec4f {
    return select(vec4f(), v, is_finite(v));
}
