// Evaluates generated expressions on each row of up to four tables.
//
// Memory: row r of slice k of table s starts at quad at_s + r * stride_s + k * pitch_s, so a stride of 0
// gives every row the same values. `values` is addressed alike.
// Threads: one per slice and row.

struct Params {
    threads: u32,
    rows: u32,
    scalar: f32,
    values_at: u32,
    values_stride: u32,
    values_pitch: u32,
#for s in range(tables | length)
    at{{ s }}: u32,
    stride{{ s }}: u32,
    pitch{{ s }}: u32,
#endfor
}

#for s in range(tables | length)
@input table{{ s }}
#endfor
@output values

fn run(thread: u32) {
    let slice = thread / p.rows;
    let row = thread - slice * p.rows;
#for quads in tables
#set s = loop.index0
    let first{{ s }} = p.at{{ s }} + row * p.stride{{ s }} + slice * p.pitch{{ s }};
    // Where loads are dear, each quad is read once. Elsewhere it is read where it is used, and not held.
#for i in quads if mirror
    let table{{ s }}_{{ i }} = table{{ s }}(first{{ s }} + {{ i }}u);
#endfor
#endfor
    let first = p.values_at + row * p.values_stride + slice * p.values_pitch;
{{ statements }}
}
