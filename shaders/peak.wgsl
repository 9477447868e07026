// Multiply-adds on registers and nothing else: the rate that other kernels are held against.
//
// Memory: one quad of `sink` per thread, so that the work cannot be optimised away.
// Threads: any number, each doing `turns` x `unrolled` x 12 multiply-adds in 12 chains.

struct Params {
    threads: u32,
    turns: u32,
    factor: f32,
}

@output sink

fn run(thread: u32) {
    let seed = f32(thread) * 1e-6;
    var a = vec4f(0.1, 0.2, 0.3, 0.4) + seed;
    var b = a + 0.5;
    var c = a + 1.0;
    var turn = 0u;
    loop {
#for _ in range(unrolled)
        a = a * p.factor + seed;
        b = b * p.factor + seed;
        c = c * p.factor + seed;
#endfor
        turn++;
        if turn >= p.turns { break; }
    }
    sink[thread] = a + b + c;
}
