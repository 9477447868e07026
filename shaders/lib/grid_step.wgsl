// A node's record is implicit: it moves the point at which the later values are read. `solve_step` iterates
// on it from the guess in `record`, with Aitken's relaxation.

#set Record = "array<vec4f, " ~ record_quads ~ ">"
// A move of less than this share of a cell is not worth another interpolation.
const NEAR = 0.005;

// The moves of a step under the present record: the drift's, then any noise's.
struct Moves {
    all: array<vec4f, {{ columns + 1 }}>,
}

fn moves_from(start: vec4f) -> Moves {
    var moves: Moves;
    moves.all[0] = clock.y * drift(start, midway(), vec4f())[0];
#for j in range(columns)
    moves.all[{{ j + 1 }}] = sqrt(clock.y) * noise(start, midway(), vec4f())[{{ j }}];
#endfor
    return moves;
}

fn are_near(a: Moves, b: Moves) -> bool {
    return {% for j in range(columns + 1) %}all(abs(a.all[{{ j }}] - b.all[{{ j }}]) <= NEAR * cell) && {% endfor %}true;
}

// The share of the next change to take, from the last two.
fn relaxed(share: f32, otherwise: f32, before: {{ Record }}, now: {{ Record }}) -> f32 {
    var along = 0.0;
    var square = 0.0;
#for i in range(record_quads)
    along += dot(before[{{ i }}], before[{{ i }}] - now[{{ i }}]);
    square += dot(before[{{ i }}] - now[{{ i }}], before[{{ i }}] - now[{{ i }}]);
#endfor
    return select(otherwise, clamp(share * along / square, 1e-4, 1.0), along > 0.0 && square > 0.0 && square < 1e37);
}

#if is_game
fn is_number(v: vec4f) -> bool {
    return all((bitcast<vec4u>(v) & vec4u(0x7f800000u)) != vec4u(0x7f800000u));
}

#if may_leap
// A change of the value's slope that sends the agent into a better well, or 0. Nodes at doubling distances are
// held against the parabola that a move costs. `ahead` is what `later` was at the foot.
fn leap(reach: vec4f, foot: vec4f, ahead: vec4f, node: u32) -> vec4f {
    var best = vec4f();
    var saving = 1e-5 * (abs(ahead.w) + abs(level[0]));
#for a in range(states)
    for (var k = 0u; 1u << (k >> 1u) < p.count{{ a }} && reach[{{ a }}] > 0.0; k++) {
        let distance = 1i << (k >> 1u);
        let there = u32(clamp(i32(position[{{ a }}]) + select(distance, -distance, (k & 1u) == 1u), 0i, i32(p.count{{ a }}) - 1i));
        var further = own - foot;
        further[{{ a }}] = gaps(gap_at{{ a }}(there) + 2u).x - foot[{{ a }}];
        let value = clock.w * (tables[p.read_at + (node + (there - position[{{ a }}]) * stride{{ a }}()) * {{ values }}u] - level[0]);
        let push = further[{{ a }}] / reach[{{ a }}];
        let saved = ahead.w + dot(ahead.xyz, further.xyz) - value - 0.5 * push * further[{{ a }}];
        // The first of two equal wells is kept on every grid.
        if saved > 1.01 * saving {
            saving = saved;
            best = vec4f();
            best[{{ a }}] = -push;
        }
    }
#endfor
    return best;
}
#endif

// Only controls that lower the step's cost are kept, so a poor guess or a kink cannot lead it astray.
fn solve_step(start: vec4f, node: u32) {
    var kept = record;
    var kept_moves: Moves;
    var least = 3e38;
    var change: {{ Record }};
    var share = 1.0;
    var ahead = vec4f();
    // How far the foot moves for a unit of the value's slope.
    var reach = vec4f();
    var is_small = false;
    var leaps = 0u;
    for (var turn = 0u; turn < p.tries; turn++) {
        let moves = moves_from(start);
        var is_fresh = false;
        var push = vec4f();
        if turn > 0u && are_near(moves, kept_moves) && (is_small || turn > 2u) {
            kept = record;
#if may_leap
            if leaps == 0u {
                push = leap(reach, start + moves.all[0], ahead, node);
            }
#endif
            if all(push == vec4f()) { break; }
            leaps = 1u;
        } else {
            let duration = look_ahead(start, moves.all[0]);
            let found = next(start, midway(), vec4f(duration));
            let cost = found[{{ first_value // 4 }}][{{ first_value % 4 }}];
            let is_defined = is_number(vec4f(cost));
            is_fresh = turn == 0u || is_defined && cost <= least + 1e-6 * (abs(least) + abs(later[0].w) + abs(level[0]));
            if is_fresh {
                kept = found;
                kept_moves = moves;
                ahead = later[0];
                least = select(3e38, cost, is_defined);
            } else if leaps == 1u {
                break;
            }
            leaps *= 2u;
        }
        record = kept;
        record[0] += push;
        let wanted = wanted_change(start, midway(), vec4f());
        if !({% for i in range(record_quads) %}is_number(wanted[{{ i }}]) && {% endfor %}true) { break; }
        if is_fresh {
            // Newton's share, where there is no earlier change to go by.
            reach = clock.y * gains(start, midway(), vec4f())[0];
            let stiffness = {% for a in range(states) %}max(reach[{{ a }}] * bend[{{ a }}][{{ a }}], {% endfor %}0.0{{ ")" * states }};
            share = relaxed(share, select(1.0, 1.0 / (1.0 + stiffness), stiffness < 1e4), change, wanted);
        } else {
            share *= 0.25;
        }
        share = select(share, 1.0, leaps == 1u);
        change = wanted;
        is_small = true;
#for i in range(record_quads)
        record[{{ i }}] = kept[{{ i }}] + share * wanted[{{ i }}];
        is_small = is_small && all(abs(share * wanted[{{ i }}]) <= 0.01 * abs(kept[{{ i }}]));
#endfor
    }
    record = kept;
}
#else
fn solve_step(start: vec4f, node: u32) {
    let guess = record;
    var kept_moves: Moves;
    var last_shift = vec4f();
    var change: {{ Record }};
    var share = 1.0;
    var duration = 0.0;
    for (var turn = 0u; turn < p.tries; turn++) {
        let moves = moves_from(start);
        if turn == 0u || !are_near(moves, kept_moves) {
            duration = look_ahead(start, moves.all[0]);
            kept_moves = moves;
        } else {
#for c in range(values)
            later[{{ c }}].w += dot(later[{{ c }}].xyz, (moves.all[0] - last_shift).xyz);
#endfor
        }
        last_shift = moves.all[0];
        let found = next(start, midway(), vec4f(duration));
        var wanted: {{ Record }};
        var has_settled = true;
#for i in range(record_quads)
        // Z moves Y by its product with the noise.
        wanted[{{ i }}] = (found[{{ i }}] - record[{{ i }}]) * vec4f({% for k in range(4) %}{{ "1.0" if 4 * i + k < values else "sqrt(clock.y)" }}, {% endfor %});
        has_settled = has_settled && all(abs(found[{{ i }}] - record[{{ i }}]) <= 1e-4 * abs(found[{{ i }}] - guess[{{ i }}]) + 1e-6 * abs(found[{{ i }}]));
#endfor
        share = select(relaxed(share, 1.0, change, wanted), 1.0, has_settled);
        change = wanted;
#for i in range(record_quads)
        record[{{ i }}] = select(record[{{ i }}] + share * (found[{{ i }}] - record[{{ i }}]), found[{{ i }}], share == 1.0);
#endfor
        if has_settled { break; }
    }
}
#endif
