// Steps of Adam on a least-squares fit, for a network that a subgroup holds (lib/subgroup.wgsl).
//
// A small batch costs less than a dispatch does. So one subgroup takes many steps in a row, and passes
// the gradient and the weights through memory between them, for which its threads must run in step.
// Otherwise it does what fit.wgsl does.
// Memory: as in fit.wgsl. `schedule` has three quads for each step: its offset among the labels, then
// what changes among `adam_params`.
// Threads: one subgroup if it takes steps. Otherwise any number, each with its own copy of the gradient.

struct Params {
    threads: u32,
    // The rows of a step.
    count: u32,
    // The steps of `schedule` to take. With none, there is one pass from `offset`.
    steps: u32,
    // 0 wants the errors only.
    training: u32,
    first_label: u32,
    label_count: u32,
    offset: u32,
    stride: u32,
    // The loss is the sum over rows of weight * |error / the network's output scale|^2.
    weight: f32,
{{ adam_params() }}
}

@input labels
@input schedule
@output errors
@output partials

#include "lib/activation.wgsl"
#include "lib/finite.wgsl"
{{ adam_step() }}

fn weight_at(quad: u32) -> vec4f {
    return weights[quad];
}

{{ subgroup_functions() }}
{{ subgroup_weights("net", net, true) | replace("weights(", "weight_at(") }}
{{ subgroup_backward("net", net, ["fit"]) }}

@own found {{ net.outputs }}

fn take_row(row: u32, is_stepping: bool) {
    let label = p.first_label + (p.offset + row * p.stride) % p.label_count;
    let first = label * {{ net.point + net.outputs }}u;
    my.found = net_pullback({{ load("labels", "first", net.point) }}, {{ load("labels", "first + " ~ net.point ~ "u", net.outputs) }});
    if !is_stepping {
{{ write("found", net.outputs, "errors", "row * " ~ net.outputs ~ "u") }}
    }
}

fn run(thread: u32) {
    let is_stepping = p.steps > 0u;
    var step = 0u;
    loop {
        p.offset = select(p.offset, schedule_bits(3u * step).x, is_stepping);
        let rates = schedule(3u * step + 1u);
        let gains = schedule(3u * step + 2u);
        p.rate = rates.x;
        p.weight_decay = rates.y;
        p.square_decay = rates.z;
        p.mean_gain = gains.x;
        p.square_gain = gains.y;

        net_clear();
#call() in_each_turn(TURNS ~ "u")
        net_load(p.weights_at, turn);
#endcall
        net_arrange(p.weights_at);
        var next = thread - lane;
        loop {
            rows_in_hand = min(8u, p.count - next);
            take_row(min(next + lane, p.count - 1u), is_stepping);
            next += p.threads;
            if next >= p.count { break; }
        }
        if p.training == 1u {
#call() in_each_turn(TURNS ~ "u")
            net_store(thread / 8u * {{ net.quads }}u, turn);
#endcall
        }
        if is_stepping {
            var quad = {{ net.scaling }}u + lane;
            loop {
                if quad < {{ net.quads }}u {
                    take_step(quad, partials[quad]);
                }
                quad += 8u;
                if quad - lane >= {{ net.quads }}u { break; }
            }
        }
        step++;
        if step >= p.steps { break; }
    }
}
