// The hidden layers' activation and its derivative. Each is 0 at 0, so padding stays inert.

// The smooth ramp's gate is a cubic that rises from 0 to 1 over [-2, 2].
const REACH = vec4f(2.0);

fn logistic(u: vec4f) -> vec4f {
    return 1.0 / (1.0 + exp2(min(u * -1.442695041, vec4f(100.0))));
}

fn activate(u: vec4f) -> vec4f {
#if activation == "relu"
    return max(u, vec4f(0.0));
#elif activation == "tanh"
    return 2.0 * logistic(2.0 * u) - 1.0;
#elif activation == "silu"
    return u * logistic(u);
#else
    let s = clamp(u, -REACH, REACH);
    return u * (0.5 + s * (0.375 - 0.03125 * s * s));
#endif
}

fn derivative(u: vec4f) -> vec4f {
#if activation == "relu"
    return select(vec4f(0.0), vec4f(1.0), u > vec4f(0.0));
#elif activation == "tanh"
    let s = logistic(2.0 * u);
    return 4.0 * s * (1.0 - s);
#elif activation == "silu"
    let s = logistic(u);
    return s * (1.0 + u * (1.0 - s));
#else
    let s = clamp(u, -REACH, REACH);
    return 0.5 + s * (0.75 - 0.125 * s * s);
#endif
}
