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
#for i in quads
    let table{{ s }}_{{ i }} = table{{ s }}(p.at{{ s }} + row * p.stride{{ s }} + slice * p.pitch{{ s }} + {{ i }}u);
#endfor
#endfor
{{ statements }}
#for value in values
    values[p.values_at + row * p.values_stride + slice * p.values_pitch + {{ loop.index0 }}u] = {{ value }};
#endfor
}
