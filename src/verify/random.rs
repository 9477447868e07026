//! The twin of `random.wgsl`, `strata.wgsl` and `lib/threefry.wgsl`.

use std::f64::consts::{SQRT_2, TAU};

use sobol_burley::parts::sobol_rev;

use super::Comparison;
use crate::Result;
use crate::expr::Input;
use crate::gpu::{Array, Queue, Shader, args};
use crate::kernels::{Grid, Strata, Stream, quads};
use crate::problem::Model;
use crate::solver::Simulator;

/// Counter, key and result of Threefry-4x32-20, from Random123's file `kat_vectors`.
pub(super) const KNOWN_ANSWERS: [[[u32; 4]; 3]; 3] = [
    [
        [0; 4],
        [0; 4],
        [0x9c6ca96a, 0xe17eae66, 0xfc10ecd4, 0x5256a7d8],
    ],
    [
        [u32::MAX; 4],
        [u32::MAX; 4],
        [0x2a881696, 0x57012287, 0xf6c7446e, 0xa16a6732],
    ],
    [
        [0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344],
        [0xa4093822, 0x299f31d0, 0x082efa98, 0xec4e6c89],
        [0x59cd1dbb, 0xb8879579, 0x86b5d00c, 0xac8b6d84],
    ],
];

/// A stream in which every word of the key matters.
pub(super) const STREAM: Stream = Stream {
    seed: 0x0123_4567_89ab_cdef,
    purpose: 5,
    stage: 3,
    first: 0,
};

pub(super) fn threefry(counter: [u32; 4], key: [u32; 4]) -> [u32; 4] {
    const FIRST_ROTATIONS: [u32; 8] = [10, 11, 13, 23, 6, 17, 25, 18];
    const SECOND_ROTATIONS: [u32; 8] = [26, 21, 27, 5, 20, 11, 10, 20];
    let parity = key.iter().fold(0x1BD1_1BDA, |all, word| all ^ word);
    let schedule = [key[0], key[1], key[2], key[3], parity];
    let inject = |x: &mut [u32; 4], number: usize| {
        for (i, word) in x.iter_mut().enumerate() {
            *word = word.wrapping_add(schedule[(number + i) % 5]);
        }
        x[3] = x[3].wrapping_add(number as u32);
    };
    let mut x = counter;
    inject(&mut x, 0);
    for round in 0..20 {
        for (a, b, by) in [(0, 1, FIRST_ROTATIONS), (2, 3, SECOND_ROTATIONS)] {
            x[a] = x[a].wrapping_add(x[b]);
            x[b] = x[b].rotate_left(by[round % 8]) ^ x[a];
        }
        x.swap(1, 3);
        if round % 4 == 3 {
            inject(&mut x, round / 4 + 1);
        }
    }
    x
}

/// What the first of two twin paths draws: the second's are mirrored.
fn uniforms(stream: Stream, path: usize, grain: usize, quad: usize) -> [f64; 4] {
    let counter = [(stream.first + path) / 2, grain, quad, 0].map(|word| word as u32);
    let (low, high) = (stream.seed as u32, (stream.seed >> 32) as u32);
    let bits = threefry(counter, [low, high, stream.purpose, stream.stage as u32]);
    bits.map(|word| (f64::from(word >> 9) + 0.5) / f64::from(1 << 23))
}

fn normal(stream: Stream, path: usize, grain: usize, index: usize) -> f64 {
    let u = uniforms(stream, path, grain, index / 4);
    let radius = (-2.0 * u[index & 2].ln()).sqrt();
    let (sin, cos) = (TAU * (u[(index & 2) + 1] - 0.5)).sin_cos();
    radius * [cos, sin][index % 2] * [1.0, -1.0][path % 2]
}

/// One path's Brownian increment over the `index`-th interval of length `grid.dt`.
pub(super) fn increment(
    stream: Stream,
    path: usize,
    index: usize,
    grid: Grid,
    size: usize,
) -> Vec<f64> {
    let component = |i: usize| {
        let grains = index * grid.grains..(index + 1) * grid.grains;
        let sum: f64 = grains.map(|grain| normal(stream, path, grain, i)).sum();
        sum * (grid.dt / grid.grains as f64).sqrt()
    };
    (0..size).map(component).collect()
}

/// X for each of the given start numbers.
pub(super) fn starts(
    model: &Model,
    stream: Stream,
    numbers: impl Iterator<Item = usize>,
) -> impl Iterator<Item = Vec<f64>> {
    let purpose = stream.purpose | 1 << 31;
    let (stream, draws) = (Stream { purpose, ..stream }, &model.draws);
    let program = model.graph.compile(&model.initial);
    numbers.map(move |number| {
        let uniform = |i: usize| {
            let u = uniforms(stream, number, 0, quads(draws.normals) + i / 4)[i % 4];
            [u, 1.0 - u][number % 2]
        };
        program.run(|input| match input {
            Input::Normal(i) => normal(stream, number, 0, i),
            Input::Uniform(i) => uniform(i),
            Input::Data(column) => {
                let bits =
                    |i| (uniform(4 * quads(draws.uniforms) + i) * f64::from(1 << 23)) as usize;
                let rows = draws.data.len() / draws.data_columns;
                let row = (bits(0) << 9 | bits(1) >> 14) % rows;
                draws.data[row * draws.data_columns + column].into()
            }
            other => unreachable!("a checked initial law does not read {other:?}"),
        })
    })
}

/// 0 if the device's Threefry gives the published bits, and infinity if not.
pub(super) fn threefry_error(queue: &mut Queue) -> Result<f64> {
    const MAIN: &str = "
        @group(0) @binding(1) var<storage, read_write> cases: array<array<vec4u, 3>>;
        @compute @workgroup_size(1)
        fn main(@builtin(workgroup_id) case_id: vec3u) {
            cases[case_id.x][2] = threefry(cases[case_id.x][0], cases[case_id.x][1]);
        }";
    let kernel = queue.gpu().compile(Shader {
        name: "threefry".to_owned(),
        text: [include_str!("../../shaders/lib/threefry.wgsl"), MAIN].concat(),
        workgroup: 1,
        team: 1,
        params: Vec::new(),
        stores_params: false,
        arrays: vec![("cases".to_owned(), true)],
    })?;
    let questions = KNOWN_ANSWERS.map(|[counter, key, _]| [counter, key, [0; 4]]);
    let cases = Array::with(queue.gpu(), "known answers", &questions)?;
    queue.run(&kernel, questions.len(), 0.0, &args![cases = &cases])?;
    let found = queue.read_all(&cases)?;
    let is_exact = bytemuck::cast_slice::<f32, [[u32; 4]; 3]>(&found) == KNOWN_ANSWERS;
    Ok(if is_exact { 0.0 } else { f64::INFINITY })
}

/// The increments of `paths` paths, from the middle of a stream and of the time grid.
pub(super) fn increments_error(
    queue: &mut Queue,
    simulator: &Simulator,
    paths: usize,
) -> Result<f64> {
    let (stream, steps, grid) = (STREAM.at(1 << 20), 2..5, Grid { dt: 0.1, grains: 2 });
    let (design, size) = (&simulator.design, simulator.model.noise);
    let noise = simulator.random.noise(&simulator.gpu, paths, steps.len())?;
    let random = &simulator.random;
    random.draw_increments(queue, &noise, stream, steps.clone(), grid)?;
    let found = queue.read_all(&noise.increments)?;

    let dt = grid.dt / design.levels as f64;
    let mut rows = found.chunks(4 * design.rows.noise);
    let mut comparison = Comparison::default();
    for step in steps {
        let fine = |half: usize| (design.levels * step + half, Grid { dt, ..grid });
        let grains = 2 * grid.grains;
        let substeps = [fine(0), (step, Grid { grains, ..grid }), fine(1)];
        for (index, grid) in substeps.into_iter().take(design.substeps_per_step()) {
            for (pair, row) in (0..noise.pairs).zip(&mut rows) {
                comparison.add(row, &increment(stream, 2 * pair, index, grid, size));
            }
        }
    }
    Ok(comparison.error())
}

/// What the first of two twin paths draws in one column of a stratified table.
fn stratified(strata: &Strata, stream: Stream, path: usize, column: usize) -> f64 {
    let (low, high) = (stream.seed as u32, (stream.seed >> 32) as u32);
    let key = [low, high, stream.purpose, stream.stage as u32];
    let pair = ((stream.first + path) / 2) as u32;
    let keys = |i| threefry([pair >> Strata::BITS, i, column as u32 / 4, 1], key)[column % 4];
    let [order, place] = [0, 1].map(keys);
    let stirred = |x: u32, key: u32| {
        let mixed = x ^ x.wrapping_mul(0x9E37_79B6);
        mixed.wrapping_mul(0x2C1B_3C6D).wrapping_add(key)
    };
    let shuffled = (0..4).fold(pair.reverse_bits(), |x, turn| {
        stirred(x, order << (6 * turn))
    });
    let point = match strata.dimensions[column] {
        Some(dimension) => sobol_rev(pair.reverse_bits(), dimension),
        None => sobol_rev(shuffled, 0),
    };
    let bits = stirred(stirred(point, order), place).reverse_bits();
    (f64::from(bits >> 9) + 0.5) / f64::from(1 << 23)
}

/// The normal quantile, by bisection.
fn quantile(u: f64) -> f64 {
    let halve = |(low, high): (f64, f64), _| {
        let middle = 0.5 * (low + high);
        let is_below = 0.5 * libm::erfc(-middle / SQRT_2) < u;
        if is_below {
            (middle, high)
        } else {
            (low, middle)
        }
    };
    (0..50).fold((-8.0, 8.0), halve).0
}

/// A population's initial draws, and its increments against the modes that they must add up to.
pub(super) fn strata_error(queue: &mut Queue, simulator: &Simulator, paths: usize) -> Result<f64> {
    let (stream, steps, grid) = (STREAM.at((1 << 20) - 20), 3, Grid { dt: 0.1, grains: 1 });
    let (random, design, draws) = (&simulator.random, &simulator.design, &simulator.model.draws);
    let noise = random.noise(&simulator.gpu, paths, 1)?;
    let modes = random.modes(&simulator.gpu, &noise, steps)?;
    random.stratify(queue, &noise, &modes, stream)?;
    let stratified =
        |pair: usize, column: usize| stratified(&random.strata, stream, 2 * pair, column);

    let mut comparison = Comparison::default();
    let found = queue.read_all(&noise.draws)?;
    let width = found.len() / noise.pairs;
    for (index, value) in found.iter().enumerate() {
        let u = stratified(index / width, index % width);
        let is_normal = index % width < 4 * quads(draws.normals);
        comparison.add(&[*value], &[if is_normal { quantile(u) } else { u }]);
    }

    let (width, count) = (4 * design.rows.noise, steps * design.levels);
    let middle = (count - 1) as f64 / 2.0;
    let length = (0..count)
        .map(|i| (middle - i as f64).powi(2))
        .sum::<f64>()
        .sqrt();
    let unit = (grid.dt / design.levels as f64).sqrt();
    let mut found_modes = vec![0.0; 2 * noise.pairs * width];
    for step in 0..steps {
        random.draw_steps(queue, (&noise, &modes), stream, step..step + 1, grid)?;
        let found = queue.read_all(&noise.increments)?;
        // The fine copy's substeps.
        for (half, substep) in found.chunks(noise.pairs * width).step_by(2).enumerate() {
            let place = (step * design.levels + half) as f64;
            let weights = [(count as f64).sqrt().recip(), (middle - place) / length];
            for (index, sum) in found_modes.iter_mut().enumerate() {
                let increment = substep[index / (2 * width) * width + index % width];
                *sum += (weights[index / width % 2] / unit) as f32 * increment;
            }
        }
    }
    let wanted = |index: usize| {
        quantile(stratified(
            index / (2 * width),
            4 * random.draw_quads + index % (2 * width),
        ))
    };
    comparison.add(
        &found_modes,
        &Vec::from_iter((0..found_modes.len()).map(wanted)),
    );
    Ok(comparison.error())
}
