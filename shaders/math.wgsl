// The functions that generated expressions call. None branches, and each stays within the
// arguments for which WGSL bounds the error of its built-ins.

// A function call is not a constant expression, so this can stand for an infinity or a NaN.
fn m_from_bits(bits: u32) -> f32 {
    return bitcast<f32>(bits);
}

// The same angle in [-pi, pi]. 2 pi is split so that the first product is exact.
fn m_reduce(x: f32) -> f32 {
    let turns = round(x * 0.15915494);
    // The `min` changes no value. It keeps a compiler from merging the two products.
    let rough = min(fma(turns, -6.28125, x), 1e38);
    return fma(turns, -0.0019353072, rough);
}

fn m_sin(x: f32) -> f32 {
    return sin(m_reduce(x));
}

fn m_cos(x: f32) -> f32 {
    return cos(m_reduce(x));
}

fn m_tan(x: f32) -> f32 {
    return m_sin(x) / m_cos(x);
}

// Beyond 10 the result is 1 in f32, and some backends overflow.
fn m_tanh(x: f32) -> f32 {
    return tanh(clamp(x, -10.0, 10.0));
}

fn m_sigmoid(x: f32) -> f32 {
    let small = exp2(-1.442695 * abs(x));
    return select(small, 1.0, x >= 0.0) / (1.0 + small);
}

// The series takes over where 1 + small would round small away.
fn m_softplus(x: f32) -> f32 {
    let small = exp2(-1.442695 * abs(x));
    let series = small * (1.0 - small * (0.5 - small * 0.33333334));
    return max(x, 0.0) + select(log(1.0 + small), series, small < 0.02);
}

// Abramowitz and Stegun 7.1.26, with an absolute error below 1.5e-7.
fn m_erf(x: f32) -> f32 {
    let s = 1.0 / (1.0 + 0.3275911 * abs(x));
    let tail = 1.4214137 + s * (-1.4531521 + s * 1.0614054);
    let series = s * (0.2548296 + s * (-0.28449672 + s * tail));
    return sign(x) * (1.0 - series * exp2(-1.442695 * x * x));
}

// x^y for y > 0 and x >= 0.
fn m_pow_positive(x: f32, y: f32) -> f32 {
    return select(exp2(y * log2(x)), 0.0, x == 0.0);
}

// x^y, also for a negative x where y is whole.
fn m_pow(x: f32, y: f32) -> f32 {
    let whole = y == round(y);
    let size = exp2(y * log2(select(x, abs(x), whole)));
    let signed_size = select(size, -size, (x < 0.0) & (fract(0.5 * y) == 0.5));
    return select(signed_size, f32(y == 0.0), (x == 0.0) & (y >= 0.0));
}
