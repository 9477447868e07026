//! How far Y at t = 0 is from making paths end where they should, with no known solution.
//!
//! If Y starts δ too high, paths miss their target by about J δ on average, where J is the miss's
//! mean sensitivity to the start. So many paths from each of a few starts give δ at those starts:
//! one step of Newton's method on the shooting problem.

use nalgebra::{DMatrix, DVector};

use super::engine::Engine;
use super::solution::{Resident, Solution};
use crate::Result;
use crate::gpu::Queue;
use crate::kernels::{Grid, Keep, Noise, Origin, Stream, Tape};

/// The starts that every batch of a probe shares.
pub(super) const STARTS: usize = 256;

/// Per segment, a column per path: the fine copies', then the coarse copies'.
pub(super) type Misses = Vec<DMatrix<f64>>;

pub(super) struct Probe {
    tape: Tape,
    noise: Noise,
    /// Paths from each start in one batch, in antithetic pairs.
    pub repeats: usize,
}

impl Probe {
    pub fn new(engine: &Engine, steps_per_segment: usize, repeats: usize) -> Result<Self> {
        let (gpu, design) = (&engine.gpu, &engine.design);
        let widest = Tape::sizes(design, steps_per_segment, Keep::Ends).widest();
        let widest = widest.max(engine.random.quads_per_path(steps_per_segment));
        // A power of two, so that it divides a batch.
        let most = 1 << (gpu.limits.array_quads / widest).max(2 * repeats).ilog2();
        let paths = (STARTS * repeats).min(most);
        Ok(Self {
            tape: Tape::new(gpu, design, paths, steps_per_segment, Keep::Ends)?,
            noise: engine.random.noise(gpu, paths, steps_per_segment)?,
            repeats,
        })
    }

    /// Runs one batch. Batches of different `number` differ in their noise, not in their starts.
    pub fn misses(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        (stream, grains): (Stream, usize),
        number: usize,
    ) -> Result<Misses> {
        let (tape, noise, repeats) = (&self.tape, &self.noise, self.repeats);
        let (paths, size) = (STARTS * repeats, engine.model.y_size());
        let mut all = vec![DMatrix::zeros(size, engine.design.levels * paths); solution.segments];
        let dt = solution.dt;
        for first in (0..paths).step_by(tape.paths) {
            let random = &engine.random;
            random.draw_starts(queue, noise, stream.at(first / repeats))?;
            for (segment, misses) in all.iter_mut().enumerate() {
                let (steps, grid) = (solution.steps_of(segment), Grid { dt, grains });
                let stream = stream.at(number * paths + first);
                random.draw_increments(queue, noise, stream, steps.clone(), grid)?;
                let drawn = Origin::Drawn {
                    noise,
                    first: 0,
                    repeats,
                };
                let origin = if segment == 0 { drawn } else { Origin::Here };
                engine.start(queue, solution, tape, origin, segment)?;
                let pass = engine.pass(solution, tape, noise, steps.start);
                engine.advance(queue, solution, &pass)?;
                engine.finish(queue, solution, tape, segment, 0.0)?;

                let values = queue.read_all(&tape.misses)?;
                for (row, miss) in values.chunks(4 * engine.design.rows.y).enumerate() {
                    let column = row / tape.paths * paths + first + row % tape.paths;
                    for (component, &value) in miss[..size].iter().enumerate() {
                        misses[(component, column)] = value.into();
                    }
                }
            }
        }
        Ok(all)
    }

    /// What the Brownian motions of the same batch move over each segment, a column per path.
    pub fn shocks(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Resident,
        stream: Stream,
        number: usize,
    ) -> Result<Vec<DMatrix<f64>>> {
        let (design, noise, paths) = (&engine.design, &self.noise, STARTS * self.repeats);
        let (size, width) = (engine.model.noise, 4 * design.rows.noise);
        let mut all = vec![DMatrix::zeros(size, paths); solution.segments];
        let grid = Grid {
            dt: solution.dt,
            grains: 1,
        };
        for first in (0..paths).step_by(self.tape.paths) {
            for (segment, shocks) in all.iter_mut().enumerate() {
                let (stream, steps) = (
                    stream.at(number * paths + first),
                    solution.steps_of(segment),
                );
                engine
                    .random
                    .draw_increments(queue, noise, stream, steps, grid)?;
                let increments = queue.read_all(&noise.increments)?;
                // The slabs that span a whole step.
                let slabs = increments
                    .chunks(noise.pairs * width)
                    .skip(design.levels - 1);
                let slabs = slabs.step_by(design.slabs_per_step());
                for (pair, row) in slabs.flat_map(|slab| slab.chunks(width).enumerate()) {
                    for (component, &value) in row[..size].iter().enumerate() {
                        shocks[(component, first + 2 * pair)] += f64::from(value);
                        shocks[(component, first + 2 * pair + 1)] -= f64::from(value);
                    }
                }
            }
        }
        Ok(all)
    }

    /// Measures each segment's J by finite differences: a step of `nudges[i]` in component i.
    pub fn sensitivity(
        &self,
        queue: &mut Queue,
        engine: &Engine,
        solution: &Solution,
        stream: Stream,
        nudges: &[f64],
    ) -> Result<Sensitivity> {
        let mut mean_misses = |solution: &Solution| -> Result<Vec<DVector<f64>>> {
            let resident = solution.upload(&engine.gpu)?;
            let misses = self.misses(queue, engine, &resident, (stream, 1), 0)?;
            let mean = |misses| extrapolate(engine, misses).column_mean();
            Ok(misses.iter().map(mean).collect())
        };
        let base = mean_misses(solution)?;
        let (size, count) = (nudges.len(), base.len());
        let mut slopes = vec![DMatrix::zeros(size, size); count];
        for (component, &nudge) in nudges.iter().enumerate() {
            let nudged = solution.nudged(component, nudge);
            for (segment, mean) in mean_misses(&nudged)?.into_iter().enumerate() {
                let mut slope = (mean - &base[segment]) / nudge;
                // The next segment's start, which this one aims at, has moved as well.
                slope[component] += f64::from(segment + 1 < count);
                slopes[segment].set_column(component, &slope);
            }
        }
        let invert = |slope: DMatrix<f64>| {
            let inverse = slope.try_inverse();
            let inverse = inverse.filter(|inverse| inverse.iter().all(|v| v.is_finite()));
            inverse.unwrap_or_else(|| DMatrix::identity(size, size))
        };
        Ok(Sensitivity(slopes.into_iter().map(invert).collect()))
    }
}

/// Each segment's inverse of J.
pub(super) struct Sensitivity(Vec<DMatrix<f64>>);

impl Sensitivity {
    pub fn of_first_segment(&self) -> &DMatrix<f64> {
        &self.0[0]
    }

    /// Turns each path's misses into the errors of Y at each segment's start that would explain
    /// them. A segment inherits the error of the start that it aims at.
    pub fn errors(&self, mut misses: Misses) -> Misses {
        for segment in (0..misses.len()).rev() {
            let inherited = match misses.get(segment + 1) {
                Some(later) => &misses[segment] + later,
                None => misses[segment].clone(),
            };
            misses[segment] = &self.0[segment] * inherited;
        }
        misses
    }
}

/// One column per path, with the copies' weights applied.
pub(super) fn extrapolate(engine: &Engine, values: &DMatrix<f64>) -> DMatrix<f64> {
    let (levels, weights) = (engine.design.levels, engine.design.level_weights());
    let paths = values.ncols() / levels;
    let weighted = (0..levels).map(|level| values.columns(level * paths, paths) * weights[level]);
    weighted.fold(DMatrix::zeros(values.nrows(), paths), |sum, term| {
        sum + term
    })
}
