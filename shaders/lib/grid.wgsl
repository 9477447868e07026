// What a grid's sweeps share: nodes, stencils, the equations at a node, and where a move ends.
//
// A point is a vec4f of the states' distances from their axes' centres.
// `gaps` has three quads for each gap of each axis: the places of its four neighbours, their node
// numbers, and the place and width of the node that follows it. `steps` has a row for each step:
// (t, dt, the next t, the discount), then the moments. `fields` has a row for each step and node.

struct Params {
    threads: u32,
    step: u32,
    // Where this pass reads and writes the values or the masses.
    read_at: u32,
    write_at: u32,
    // See `Rule`.
    half: u32,
    spacing: f32,
    decay: f32,
    height: f32,
    // Backward: the step whose record is the first guess, and the most evaluations of a step.
    guess: u32,
    tries: u32,
    // The node whose values the others are measured from, and the share of an axis's nodes over which they go on
    // beyond an open end.
    middle: u32,
    overhang: f32,
    // Forward: where the masses that exit go, and whether those that are read are scratch.
    exits_at: u32,
    clears: u32,
#for a in range(states)
    count{{ a }}: u32,
    centre{{ a }}: f32,
    // A point lies in the gap asinh(point * scale) * pitch + phase.
    scale{{ a }}: f32,
    pitch{{ a }}: f32,
    phase{{ a }}: f32,
#if domains[a] != "line"
    low{{ a }}: f32,
    high{{ a }}: f32,
#endif
#endfor
}

@input gaps
@input steps
@input fields

// The node's position along each axis, its place, and the widths of its cell.
var<private> position: vec4u;
var<private> own: vec4f;
var<private> cell: vec4f;
var<private> clock: vec4f;
var<private> record: array<vec4f, {{ record_quads or 1 }}>;
var<private> moment: array<vec4f, {{ moment_quads or 1 }}>;
var<private> field: array<vec4f, {{ field_quads or 1 }}>;
// Per value, its mean one step later in w, and the gradient of that in xyz.
var<private> later: array<vec4f, {{ values or 1 }}>;
#if has_hessian
// The first one's Hessian there, up to the diagonal.
var<private> bend: array<vec4f, {{ states }}>;
#endif

fn centre() -> vec4f {
    return vec4f({% for a in range(4) %}{{ "p.centre" ~ a if a < states else "0.0" }}, {% endfor %});
}

#for function in functions
fn {{ function.name }}(point: vec4f, time: f32, given: vec4f) -> array<vec4f, {{ function.quads }}> {
    let x = centre() + point;
    var result: array<vec4f, {{ function.quads }}>;
{{ function.body }}
    return result;
}
#endfor

#for a in range(states)
fn stride{{ a }}() -> u32 {
    return 1u{% for b in range(a) %} * p.count{{ b }}{% endfor %};
}

fn gap_at{{ a }}(gap: u32) -> u32 {
    return 3u * (gap{% for b in range(a) %} + p.count{{ b }} + 1u{% endfor %});
}
#endfor

fn visit(node: u32) {
    cell = vec4f(1.0);
    var rest = node;
#for a in range(states)
#if a + 1 < states
    position[{{ a }}] = rest % p.count{{ a }};
    rest /= p.count{{ a }};
#else
    position[{{ a }}] = rest;
#endif
    let node{{ a }} = gaps(gap_at{{ a }}(position[{{ a }}]) + 2u);
    own[{{ a }}] = node{{ a }}.x;
    cell[{{ a }}] = node{{ a }}.y;
#endfor
    let row = p.step * {{ moment_quads + 1 }}u;
    clock = steps(row);
#for i in range(moment_quads)
    moment[{{ i }}] = steps(row + {{ i + 1 }}u);
#endfor
#for i in range(field_quads)
    field[{{ i }}] = fields((p.step * p.threads + node) * {{ field_quads }}u + {{ i }}u);
#endfor
}

// Rates are read half way through a step, so one that jumps at a date is never in doubt.
fn midway() -> f32 {
    return clock.x + 0.5 * clock.y;
}

struct Stencil {
    nodes: vec4u,
    weights: vec4f,
    slopes: vec4f,
    bends: vec4f,
}

// Lagrange's cubic in the state itself, so it is exact for a cubic however the nodes are spaced.
// Beyond an open end all stays as at the last node, for a Y that steers X could blow up along a straight line.
// A game's value does follow one, so that it stays convex.
fn stencil_of(at: u32, place: f32) -> Stencil {
    let places = gaps(at);
    let unit = 1.0 / (places.z - places.y);
    let is_line = places.x == places.y;
    let q = select((places - places.y) * unit, vec4f(-1.0, 0.0, 1.0, 2.0), is_line);
    var s = (place - places.y) * unit;
#if is_forward or not is_game
    s = select(s, clamp(s, 0.0, 1.0), is_line);
#endif
    let a = s - q.yzwx;
    let b = s - q.zwxy;
    let c = s - q.wxyz;
    let scale = 1.0 / ((q - q.yzwx) * (q - q.zwxy) * (q - q.wxyz));
    return Stencil(
        gaps_bits(at + 1u),
        select(scale * a * b * c, vec4f(0.0, 1.0 - s, s, 0.0), is_line),
        unit * select(scale * (a * b + b * c + c * a), vec4f(0.0, -1.0, 1.0, 0.0), is_line),
        unit * unit * select(2.0 * scale * (a + b + c), vec4f(), is_line),
    );
}

// The first node of the line, square or cube that this pass interpolates over, and its stencils.
var<private> corner: u32;
#for a in axes
var<private> stencil{{ a }}: Stencil;
#endfor

fn locate(point: vec4f) {
    corner = 0u{% for a in range(states) if a not in axes %} + position[{{ a }}] * stride{{ a }}(){% endfor %};
#for a in axes
    {
        var place = point[{{ a }}];
#if domains[a] == "circle"
        let period = p.high{{ a }} - p.low{{ a }};
        place -= period * floor((place - p.low{{ a }}) / period);
#endif
        let size = min(abs(place) * p.scale{{ a }}, 1e18);
        let level = sign(place) * log(size + sqrt(size * size + 1.0));
        let gap = u32(clamp(level * p.pitch{{ a }} + p.phase{{ a }}, 0.0, 1e6));
        stencil{{ a }} = stencil_of(gap_at{{ a }}(min(gap, p.count{{ a }})), place);
    }
#endfor
}

fn within_walls(point: vec4f) -> vec4f {
    var inside = point;
#for a in range(states) if domains[a] == "walls"
    inside[{{ a }}] = clamp(point[{{ a }}], p.low{{ a }}, p.high{{ a }});
#endfor
    return inside;
}

// A mass of 1 becomes `alive` at `point`, and the rest exits near `place` once `share` of the step has
// passed. An odd image has an `alive` of -1. `flips` is -1 along each axis in which a wall has mirrored it.
struct Landing {
    point: vec4f,
    flips: vec4f,
    place: vec4f,
    alive: f32,
    share: f32,
}

fn at_rest(point: vec4f) -> Landing {
    return Landing(point, vec4f(1.0), point, 1.0, 1.0);
}

// Where this node's step begins. A ghost's begins at its image inside.
fn origin(time: f32) -> Landing {
    var landing = at_rest(own);
#if has_barrier
    let near = nearest(own, time, vec4f())[0];
    if near.w <= 0.0 {
        landing.point = within_walls(2.0 * (vec4f(near.xyz, 0.0) - centre()) - own);
        let has_image = near.w > -{{ ghost_cells }} && nearest(landing.point, time, vec4f())[0].w > 0.0;
        landing.alive = select(0.0, -1.0, has_image);
        landing.share = f32(time > clock.x);
    }
#endif
    return landing;
}

// The drift's move, which a wall or an exit stops.
fn drifted(start: vec4f, shift: vec4f) -> Landing {
    var landing = at_rest(within_walls(start + shift));
#if has_barrier
    let share = crossing(start, clock.x, vec4f(shift.xyz, clock.y))[0].x;
    if share <= 1.0 {
        landing.point = within_walls(start + share * shift);
        landing.alive = 0.0;
        landing.share = share;
    }
    landing.place = landing.point;
#endif
    return landing;
}

// The noise's move along one line, by the method of images: even in a wall, and odd in an exit.
fn shaken(start: vec4f, shift: vec4f) -> Landing {
    var landing = at_rest(start + shift);
#if has_barrier
    let share = crossing(start, clock.z, vec4f(shift.xyz, 0.0))[0].x;
    if share <= 1.0 {
        landing.place = within_walls(start + share * shift);
        landing.point = start + (2.0 * share - 1.0) * shift;
        landing.alive = select(0.0, -1.0, nearest(landing.point, clock.z, vec4f())[0].w > 0.0);
    }
#endif
    let inside = within_walls(landing.point);
    landing.flips = select(vec4f(-1.0), vec4f(1.0), inside == landing.point);
    landing.point = within_walls(inside + (inside - landing.point));
    return landing;
}

// The noise of a pass is the mean over its columns of one along each. This gives the move and the
// weight of one of their `points()`.
fn points() -> u32 {
    return {{ columns }}u * (2u * p.half + 1u);
}

#if columns
fn quadrature(noise: array<vec4f, {{ columns }}>, index: u32) -> vec4f {
    var direction = noise[0];
    var own_index = index;
#for j in range(1, columns)
    if own_index > 2u * p.half {
        direction = noise[{{ j }}];
        own_index -= 2u * p.half + 1u;
    }
#endfor
    let score = (f32(own_index) - f32(p.half)) * p.spacing;
    let weight = p.height * exp(-p.decay * score * score) / {{ columns }}.0;
    return vec4f(direction.xyz * (score * sqrt({{ columns }}.0 * clock.y)), weight);
}
#endif
