// Deals the draws of random.wgsl or strata.wgsl out to particles, a row each.
//
// Memory: `draws` has a row per pair of particles, of which the second takes its mirror image, or a row
// per particle unless `paired`. The common columns go by scenario in the same way.
// Threads: one per particle and quad.

struct Params {
    threads: u32,
    quads: u32,
    // Quads from this one on are uniform on (0, 1).
    normal_quads: u32,
    paired: u32,
    members: u32,
    first_common: u32,
    end_common: u32,
    scale: f32,
}

@input draws
@output values

fn draw(number: u32, quad: u32) -> vec4f {
    let value = draws((number >> p.paired) * p.quads + quad);
    return select(value, f32(quad >= p.normal_quads) - value, (number & p.paired) == 1u);
}

fn run(thread: u32) {
    let particle = thread / p.quads;
    let quad = thread - particle * p.quads;
    let columns = 4u * quad + vec4u(0u, 1u, 2u, 3u);
    let is_common = (columns >= vec4u(p.first_common)) & (columns < vec4u(p.end_common));
    values[thread] = p.scale * select(draw(particle, quad), draw(particle / p.members, quad), is_common);
}
