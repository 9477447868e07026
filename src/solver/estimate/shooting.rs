//! How far Y at t = 0 is from making paths end where they should, with no known solution.
//!
//! If Y starts δ too high, paths end with a residual of about J δ on average, where J is the residual's
//! mean Jacobian in the start. So many paths from each of a few starts give δ at those starts:
//! one step of Newton's method on the shooting problem.
//!
//! A decoupling field's residual is its distance from the value that `targets.wgsl` carries back. That
//! is a Newton step already, so J is near 1.

use nalgebra::{DMatrix, DVector};

use crate::Result;
use crate::gpu::{Queue, Table};
use crate::kernels::{Grid, Keep, Noise, Origin, Stream, Tape, quads};
use crate::solver::approx::solution::{DeviceSolution, Solution};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::estimate::{MOST_TAPE_QUADS, STARTS};

/// Per segment, a column per path: the fine copies', then the coarse copies'.
pub(crate) type Residuals = Vec<DMatrix<f64>>;

/// What a batch gives besides its residuals, per segment.
enum Extra<'a> {
    None,
    Moves(&'a mut [DMatrix<f64>]),
    Values(&'a mut [[DMatrix<f64>; 2]]),
    /// X and Y at t = 0.
    Starts(&'a mut DMatrix<f64>, &'a mut DMatrix<f64>),
    /// Z where the tilt begins, and the Brownian moves from there to a step.
    Window(&'a mut DMatrix<f64>, &'a mut DMatrix<f64>, usize),
}

pub(crate) struct Shooting {
    pub tape: Tape,
    noise: Noise,
    /// Paths from each start in one batch, in antithetic pairs.
    pub repeats: usize,
    /// For a decoupling field: the step at which it is held to its targets.
    pub tilted_from: usize,
    /// Whether the paths go round the starts, so that a scenario has many. Columns stay in order of start.
    is_cycled: bool,
}

impl Shooting {
    pub fn new(simulator: &Simulator, steps_per_segment: usize, repeats: usize) -> Result<Self> {
        let (gpu, design) = (&simulator.gpu, &simulator.design);
        let keep = if design.ansatz.is_some() {
            Keep::Records
        } else {
            Keep::Ends
        };
        let widest = Tape::sizes(design, steps_per_segment, keep).widest();
        let widest = widest.max(simulator.random.quads_per_path(steps_per_segment));
        // A power of two, so that it divides a batch.
        let most = 1
            << (gpu.limits.array_quads.min(MOST_TAPE_QUADS) / widest)
                .max(2 * repeats)
                .ilog2();
        let is_cycled = design.members > 0;
        let paths = (STARTS * repeats)
            .min(most)
            .max(usize::from(is_cycled) * STARTS);
        Ok(Self {
            tape: Tape::new(gpu, design, paths, steps_per_segment, keep)?,
            noise: simulator.random.noise(gpu, paths, steps_per_segment)?,
            repeats,
            tilted_from: 0,
            is_cycled,
        })
    }

    /// Runs one batch. Batches of different `number` differ in their noise, not in their starts.
    pub fn residuals(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        noise: (Stream, usize),
        number: usize,
    ) -> Result<Residuals> {
        self.run(queue, simulator, solution, noise, number, Extra::None)
    }

    /// The same, and what each path's Brownian motions move over each segment.
    pub fn residuals_and_moves(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
        number: usize,
    ) -> Result<(Residuals, Vec<DMatrix<f64>>)> {
        let mut moves =
            vec![DMatrix::zeros(simulator.model.noise, STARTS * self.repeats); solution.segments];
        let residuals = self.run(
            queue,
            simulator,
            solution,
            (stream, 1),
            number,
            Extra::Moves(&mut moves),
        )?;
        Ok((residuals, moves))
    }

    /// The residuals of paths from fresh starts, and per segment their Y where they are held to their
    /// targets: at its start and its end, or for a decoupling field where the tilt begins.
    pub fn residuals_and_values(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        (stream, grains): (Stream, usize),
        number: usize,
    ) -> Result<(Residuals, Vec<[DMatrix<f64>; 2]>)> {
        let columns = simulator.design.levels * STARTS * self.repeats;
        let mut values = vec![
            [(); 2].map(|()| DMatrix::zeros(simulator.model.y_size(), columns));
            solution.segments
        ];
        let stream = with_fresh_starts(stream, number);
        let residuals = self.run(
            queue,
            simulator,
            solution,
            (stream, grains),
            0,
            Extra::Values(&mut values),
        )?;
        Ok((residuals, values))
    }

    /// The residuals of paths from fresh starts, and their X and Y there.
    pub fn residuals_and_starts(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
        number: usize,
    ) -> Result<(Residuals, DMatrix<f64>, DMatrix<f64>)> {
        let (model, columns) = (
            &simulator.model,
            simulator.design.levels * STARTS * self.repeats,
        );
        let [mut x, mut y] =
            [model.x_size(), model.y_size()].map(|size| DMatrix::zeros(size, columns));
        let (noise, extra) = (
            (with_fresh_starts(stream, number), 1),
            Extra::Starts(&mut x, &mut y),
        );
        let residuals = self.run(queue, simulator, solution, noise, 0, extra)?;
        Ok((residuals, x, y))
    }

    /// A decoupling field's residuals from fresh starts, its Z where the tilt begins, and what the
    /// Brownian motions move from there to the step `end`.
    pub fn residuals_and_window(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        stream: Stream,
        number: usize,
        end: usize,
    ) -> Result<(DMatrix<f64>, DMatrix<f64>, DMatrix<f64>)> {
        let (model, paths) = (&simulator.model, STARTS * self.repeats);
        let mut z = DMatrix::zeros(model.z_size(), simulator.design.levels * paths);
        let mut moves = DMatrix::zeros(model.noise, paths);
        let (noise, extra) = (
            (with_fresh_starts(stream, number), 1),
            Extra::Window(&mut z, &mut moves, end),
        );
        let mut residuals = self.run(queue, simulator, solution, noise, 0, extra)?;
        Ok((residuals.swap_remove(0), z, moves))
    }

    /// The column of a batch's path.
    fn column(&self, path: usize) -> usize {
        if self.is_cycled {
            path % STARTS * self.repeats + path / STARTS
        } else {
            path
        }
    }

    /// Reads X, Y or Z from a table with a row per copy of the tape's paths, into their columns from `first`.
    fn read(
        &self,
        queue: &mut Queue,
        table: Table,
        into: &mut DMatrix<f64>,
        first: usize,
    ) -> Result<()> {
        let (paths, size) = (self.tape.paths, into.nrows());
        let rows = into.ncols() / (STARTS * self.repeats) * paths;
        let values = queue.read(table.array, table.span(rows, quads(size)))?;
        for (row, values) in values.chunks(4 * table.stride).enumerate() {
            let column = row / paths * STARTS * self.repeats + self.column(first + row % paths);
            for (component, &value) in values[..size].iter().enumerate() {
                into[(component, column)] = value.into();
            }
        }
        Ok(())
    }

    fn run(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &DeviceSolution,
        (stream, grains): (Stream, usize),
        number: usize,
        mut extra: Extra,
    ) -> Result<Residuals> {
        let (tape, noise, repeats) = (&self.tape, &self.noise, self.repeats);
        let (paths, size) = (STARTS * repeats, simulator.model.y_size());
        let mut all =
            vec![DMatrix::zeros(size, simulator.design.levels * paths); solution.segments];
        let dt = solution.dt;
        for first in (0..paths).step_by(tape.paths) {
            let random = &simulator.random;
            random.draw_starts(
                queue,
                noise,
                stream.at(usize::from(!self.is_cycled) * first / repeats),
            )?;
            for (segment, residuals) in all.iter_mut().enumerate() {
                let (steps, grid) = (solution.steps_of(segment), Grid { dt, grains });
                let stream = stream.at(number * paths + first);
                random.draw_increments(queue, noise, stream, steps.clone(), grid)?;
                let drawn = match self.is_cycled {
                    true => Origin::Cycled {
                        noise,
                        starts: STARTS,
                    },
                    false => Origin::Drawn {
                        noise,
                        first: 0,
                        repeats,
                    },
                };
                let origin = if segment == 0 { drawn } else { Origin::Here };
                simulator.start(queue, solution, tape, origin, segment)?;
                let rows = &simulator.design.rows;
                if let (Extra::Values(values), None) = (&mut extra, &simulator.targets) {
                    self.read(
                        queue,
                        tape.states.rows(rows.state).skip_quads(rows.x),
                        &mut values[segment][0],
                        first,
                    )?;
                }
                if let (Extra::Starts(x, y), 0) = (&mut extra, segment) {
                    let states = tape.states.rows(rows.state);
                    self.read(queue, states, x, first)?;
                    self.read(queue, states.skip_quads(rows.x), y, first)?;
                }
                let mut pass = simulator.pass(solution, tape, noise, steps.start);
                pass.course.tilted_from = Some(self.tilted_from);
                simulator.advance(queue, solution, &pass)?;
                simulator.finish(queue, solution, tape, segment, 0.0)?;

                let mut held = tape.states.rows(rows.state);
                if let Some(targets) = &simulator.targets {
                    targets.run(queue, &pass, None)?;
                    held = tape
                        .records
                        .rows(rows.record)
                        .skip(self.tilted_from * simulator.design.substeps_per_step() * tape.paths);
                }
                self.read(queue, tape.residuals.rows(rows.y), residuals, first)?;
                match &mut extra {
                    Extra::None | Extra::Starts(..) => {}
                    Extra::Moves(moves) => self.add_brownian_moves(
                        queue,
                        simulator,
                        &mut moves[segment],
                        first,
                        &|_| 1.0,
                    )?,
                    Extra::Window(z, moves, end) => {
                        self.read(queue, held.skip_quads(rows.z_columns().start / 4), z, first)?;
                        let times = simulator.design.timeline.times(solution.steps);
                        let stretch = |step: usize| match (self.tilted_from..*end).contains(&step) {
                            true => ((times[step + 1] - times[step]) / dt).sqrt(),
                            false => 0.0,
                        };
                        self.add_brownian_moves(queue, simulator, moves, first, &stretch)?
                    }
                    Extra::Values(values) => self.read(
                        queue,
                        held.skip_quads(rows.x),
                        &mut values[segment][1],
                        first,
                    )?,
                }
            }
        }
        Ok(all)
    }

    /// Adds what the Brownian motions just drawn move over their segment to `moves`, from column `first`.
    /// Each step's move counts with its `weight`.
    fn add_brownian_moves(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        moves: &mut DMatrix<f64>,
        first: usize,
        weight: &dyn Fn(usize) -> f64,
    ) -> Result<()> {
        let (design, noise) = (&simulator.design, &self.noise);
        let (size, width) = (simulator.model.noise, 4 * design.rows.noise);
        let increments = queue.read_all(&noise.increments)?;
        // The substeps that span a whole step.
        let substeps = increments
            .chunks(noise.pairs * width)
            .skip(design.levels - 1);
        let substeps = substeps.step_by(design.substeps_per_step());
        for (step, substep) in substeps.enumerate() {
            let weight = weight(step);
            for path in (0..self.tape.paths).filter(|_| weight != 0.0) {
                for component in 0..size {
                    let source = if component < design.rows.first_common {
                        path
                    } else {
                        path / design.members
                    };
                    let value = weight * f64::from(substep[source / 2 * width + component]);
                    moves[(component, self.column(first + path))] +=
                        if source % 2 == 0 { value } else { -value };
                }
            }
        }
        Ok(())
    }

    /// Measures each segment's J by finite differences: a step of `nudges[i]` in component i.
    pub fn inverse_jacobians(
        &self,
        queue: &mut Queue,
        simulator: &Simulator,
        solution: &Solution,
        stream: Stream,
        nudges: &[f64],
    ) -> Result<InverseJacobians> {
        let mut mean_residuals = |solution: &Solution| -> Result<Vec<DVector<f64>>> {
            let on_device = solution.upload(&simulator.gpu)?;
            let residuals = self.residuals(queue, simulator, &on_device, (stream, 1), 0)?;
            let mean = |residuals| extrapolate(simulator, residuals).column_mean();
            Ok(residuals.iter().map(mean).collect())
        };
        let base = mean_residuals(solution)?;
        let (size, count) = (nudges.len(), base.len());
        let mut jacobians = vec![DMatrix::zeros(size, size); count];
        for (component, &nudge) in nudges.iter().enumerate() {
            let nudged = solution.nudged(component, nudge);
            for (segment, mean) in mean_residuals(&nudged)?.into_iter().enumerate() {
                let mut jacobian = (mean - &base[segment]) / nudge;
                // The next segment's start, which this one aims at, has moved as well.
                jacobian[component] += f64::from(segment + 1 < count);
                jacobians[segment].set_column(component, &jacobian);
            }
        }
        let invert = |jacobian: DMatrix<f64>| {
            let inverse = jacobian.try_inverse();
            let inverse = inverse.filter(|inverse| inverse.iter().all(|v| v.is_finite()));
            inverse.unwrap_or_else(|| DMatrix::identity(size, size))
        };
        Ok(InverseJacobians(
            jacobians.into_iter().map(invert).collect(),
        ))
    }
}

fn with_fresh_starts(stream: Stream, number: usize) -> Stream {
    Stream {
        seed: stream.seed.wrapping_add((number as u64) << 32),
        ..stream
    }
}

/// Each segment's inverse of J.
pub(crate) struct InverseJacobians(Vec<DMatrix<f64>>);

impl InverseJacobians {
    pub fn of_first_segment(&self) -> &DMatrix<f64> {
        &self.0[0]
    }

    /// Turns each path's residuals into the errors of Y at each segment's start that would explain
    /// them. A segment inherits the error of the start that it aims at.
    pub fn errors(&self, mut residuals: Residuals) -> Residuals {
        for segment in (0..residuals.len()).rev() {
            let inherited = match residuals.get(segment + 1) {
                Some(later) => &residuals[segment] + later,
                None => residuals[segment].clone(),
            };
            residuals[segment] = &self.0[segment] * inherited;
        }
        residuals
    }
}

/// One column per path, with the copies' weights applied.
pub(crate) fn extrapolate(simulator: &Simulator, values: &DMatrix<f64>) -> DMatrix<f64> {
    let (levels, weights) = (simulator.design.levels, simulator.design.level_weights());
    let paths = values.ncols() / levels;
    let weighted = (0..levels).map(|level| values.columns(level * paths, paths) * weights[level]);
    weighted.fold(DMatrix::zeros(values.nrows(), paths), |sum, term| {
        sum + term
    })
}
