// Counts the submissions that ran to their end: a watchdog can kill one with no error reported.
//
// Memory: one counter. Threads: one.

struct Params {
    threads: u32,
}

@output count: vec4u

fn run(thread: u32) {
    count[thread] += vec4u(1u);
}
