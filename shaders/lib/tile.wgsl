// A tile of a weight gradient: some 4 x 4 blocks of one layer. The input `tiles` describes each in three quads.

struct Tile {
    trace_at: u32,
    trace_stride: u32,
    delta_at: u32,
    delta_stride: u32,
    rows: u32,
    ins: u32,
    outs: u32,
    // How many of its input quads are hidden units, stored before their activation.
    activated: u32,
    block_at: u32,
    block_stride: u32,
    bias_at: u32,
    has_bias: u32,
}

fn tile_at(index: u32) -> Tile {
    let a = tiles_bits(3u * index);
    let b = tiles_bits(3u * index + 1u);
    let c = tiles_bits(3u * index + 2u);
    return Tile(a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w, c.x, c.y, c.z, c.w);
}
