// What every kernel that draws random numbers is told, and the generator's key.

#macro stream_params()
    seed_low: u32,
    seed_high: u32,
    purpose: u32,
    stage: u32,
    first_pair: u32,
    quads: u32,
    // Quads from this one on are uniform on (0, 1).
    normal_quads: u32,
#endmacro

#macro stream_key()
vec4u(p.seed_low, p.seed_high, p.purpose, p.stage)
#endmacro
