// One step of Adam (Kingma and Ba, 2015), with weight decay.
//
// `averages` holds, per quad of `weights`, the running mean of the gradient and of its square. A weight
// with no gradient, such as a scale, does not move.

#macro adam_params()
    weights_at: u32,
    rate: f32,
    weight_decay: f32,
    mean_decay: f32,
    square_decay: f32,
    // One over Adam's two bias corrections.
    mean_gain: f32,
    square_gain: f32,
#endmacro

// It needs lib/finite.wgsl.
#macro adam_step()
@output weights
@output averages

fn take_step(quad: u32, sum: vec4f) {
    // A path that blew up must not poison the weights.
    let gradient = finite(sum);

    let at = p.weights_at + quad;
    let mean = mix(gradient, averages[2u * at], p.mean_decay);
    let square = mix(gradient * gradient, averages[2u * at + 1u], p.square_decay);
    averages[2u * at] = mean;
    averages[2u * at + 1u] = square;
    let weight = weights[at];
    let pull = select(vec4f(), p.weight_decay * weight, square > vec4f());
    weights[at] = weight - p.rate * (p.mean_gain * mean / (sqrt(square * p.square_gain) + 1e-10) + pull);
}
#endmacro
