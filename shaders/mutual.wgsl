// Pair sums of a cloud over itself, in which one evaluation of a pair serves both its particles.
//
// The rows fall into `groups` of equal length, which meet as in a round-robin tournament. In a round,
// groups a and b meet if a + b is the round's number, modulo `groups`. So each group meets one other or itself, and
// a meeting adds to the sums of its own rows with no other thread near them.
// Memory: `features` has a row for each particle, and row r of `sums` starts at `at + r * stride`.
// Threads: a subgroup per meeting. It holds a tile of the first group, `rows` to a thread, and passes
// eight rows of the second round its threads, each with its sums. A row's sums are only ever stored by one thread.

struct Params {
    threads: u32,
    groups: u32,
    // The tiles of a group.
    tiles: u32,
    round: u32,
    first_meeting: u32,
    at: u32,
    stride: u32,
    weight: f32,
    // 1 adds to the sums over earlier sources.
    adding: u32,
}

@input features
@output sums

#set sum_quads = (sum_count + 3) // 4
#set Features = "array<vec4f, " ~ feature_quads ~ ">"
#set Sums = "array<vec4f, " ~ sum_quads ~ ">"

// The sums of both particles of a pair, the first's first.
fn add_terms(own_sums: {{ Sums }}, other_sums: {{ Sums }}, own: {{ Features }}, other: {{ Features }}) -> array<{{ Sums }}, 2> {
    var result: array<{{ Sums }}, 2>;
{{ terms }}
    return result;
}

fn add_to(row: u32, values: {{ Sums }}, is_adding: bool) {
    let at = p.at + row * p.stride;
#for i in range(sum_count // 4)
    sums[at + {{ i }}u] = select(vec4f(), sums[at + {{ i }}u], is_adding) + p.weight * values[{{ i }}];
#endfor
// Each value costs a load and a store, so padding is left as it is.
#for entry in "xyz"[:sum_count % 4]
#set sum = "sums[at + " ~ sum_count // 4 ~ "u]." ~ entry
    {{ sum }} = select(0.0, {{ sum }}, is_adding) + p.weight * values[{{ sum_count // 4 }}].{{ entry }};
#endfor
}

#macro from_next_thread(values, count)
array({% for i in range(count) %}subgroupShuffle({{ values }}[{{ i }}], (lane + 1u) & 7u), {% endfor %})
#endmacro

fn run(thread: u32) {
    let meeting = p.first_meeting + thread / 8u;
    let length = p.tiles * {{ 8 * rows }}u;
    let first_own = ((p.round + 1u) / 2u + meeting) % p.groups * length + lane;
    let first_other = (p.round / 2u + p.groups - meeting) % p.groups * length + lane;
    var tile = 0u;
    loop {
        let first = first_own + tile * {{ 8 * rows }}u;
        var own: array<{{ Features }}, {{ rows }}>;
#call() in_each_turn(rows ~ "u")
{{ shift_in("own", 0, rows, load("features", "(first + 8u * turn) * " ~ feature_quads ~ "u", feature_quads) | trim) }}
#endcall
        var own_sums = array<{{ Sums }}, {{ rows }}>();

        var row = first_other;
        loop {
            var other = {{ load("features", "row * " ~ feature_quads ~ "u", feature_quads) }};
            var other_sums = {{ Sums }}();
#call() in_each_turn("8u")
#for r in range(rows)
            let both{{ r }} = add_terms(own_sums[{{ r }}], other_sums, own[{{ r }}], other);
            own_sums[{{ r }}] = both{{ r }}[0];
            other_sums = both{{ r }}[1];
#endfor
            other = {{ from_next_thread("other", feature_quads) }};
            other_sums = {{ from_next_thread("other_sums", sum_quads) }};
#endcall
            // A group that meets itself has each pair both ways round.
            if first_own != first_other {
                add_to(row, other_sums, p.adding == 1u || tile > 0u);
            }
            row += 8u;
            if row >= first_other + length { break; }
        }

#call() in_each_turn(rows ~ "u")
        add_to(first + 8u * turn, own_sums[0], p.adding == 1u);
{{ shift_in("own_sums", 0, rows, Sums ~ "()") }}
#endcall
        tile++;
        if tile >= p.tiles { break; }
    }
}
