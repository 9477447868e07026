//! How far Y at t = 0 is from making paths end where they should, with no known solution.
//!
//! If Y starts δ too high, paths end with a residual of about J δ on average, where J is the residual's
//! mean Jacobian in the start. So many paths from each of a few starts give δ at those starts:
//! one step of Newton's method on the shooting problem.
//!
//! A decoupling field's residual is its distance from the value that `targets.wgsl` carries back. That
//! is a Newton step already, so J is near 1.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::Result;
use crate::gpu::{Pending, Queue, Table};
use crate::kernels::{Grid, Keep, Noise, Origin, Rows, Stream, Tape, quads};
use crate::solver::approx::solution::{DeviceSolution, Solution};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::tuning::estimate::{MOST_TAPE_QUADS, STARTS, TILT};

/// Per segment, a column per path: the fine copies', then the coarse copies'.
pub(crate) type Residuals = Vec<DMatrix<f64>>;

/// What a batch is to give besides its residuals.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Extra {
    None,
    Moves,
    Values,
    Starts,
    /// The paths are then tilted.
    Ratios,
    /// Z where the tilt begins, and the Brownian moves from there to this step.
    Window(usize),
    /// One of two futures from the step at which the paths are held, after one past. A shot's X and Y there are its `first`.
    Future {
        is_other: bool,
    },
}

/// One batch of paths. Each list has a matrix per segment, unless it was not asked for.
#[derive(Default)]
pub(crate) struct Shot {
    pub residuals: Residuals,
    /// X and Y at the segment's start.
    pub first_x: Residuals,
    pub first_y: Residuals,
    /// Y and Z where the paths are held to their targets: at the segment's end, or where the tilt begins.
    pub held_y: Residuals,
    pub held_z: Residuals,
    /// The likelihood ratios over the segment, then the logarithm of its density (see [`crate::kernels::Design::weighted`]).
    pub ratios: Residuals,
    /// What each path's Brownian motions move.
    pub moves: Residuals,
}

/// Rows on their way from the device, which become some columns of a shot.
type Part<'a> = Pending<'a, Box<dyn FnOnce(&mut Shot) + 'a>>;

/// Which list of a shot they go to.
type List = fn(&mut Shot) -> &mut Residuals;

pub(crate) struct Shooting {
    pub tape: Tape,
    noise: Noise,
    /// Paths from each start in one batch, in antithetic pairs.
    pub repeats: usize,
    /// Per segment, the logarithm of a scalar J, if likelihood ratios are wanted.
    log_jacobians: Vec<f64>,
    /// Whether the paths go round the starts, so that a scenario has many. Columns stay in order of start.
    is_cycled: bool,
}

/// The paths from each start, in the batches of a measurement that takes many. A wide device takes
/// fewer and larger ones.
pub(super) fn repeats_on(simulator: &Simulator, least: usize) -> usize {
    least * (simulator.full_batch / STARTS).max(1)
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
            log_jacobians: Vec::new(),
            is_cycled,
        })
    }

    /// The same for likelihood ratios, which are relative to these Jacobians.
    pub fn relative_to(self, InverseJacobians(inverses): &InverseJacobians) -> Self {
        Self {
            log_jacobians: inverses.iter().map(|it| -it[(0, 0)].abs().ln()).collect(),
            ..self
        }
    }

    /// Runs one batch. Batches of different `number` differ in their noise, not in their starts.
    pub fn shoot<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        solution: &DeviceSolution,
        (noise, number): ((Stream, usize), usize),
        extra: Extra,
    ) -> Result<Pending<'a, Shot>> {
        self.run(queue, simulator, solution, (noise, number), (0, extra))
    }

    pub fn residuals<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        solution: &DeviceSolution,
        noise: (Stream, usize),
        number: usize,
    ) -> Result<Pending<'a, Residuals>> {
        Ok(self
            .shoot(queue, simulator, solution, (noise, number), Extra::None)?
            .map(|shot| shot.residuals))
    }

    /// Runs a batch from starts of its own. A decoupling field is held to its targets at the step `tilted_from`.
    pub fn shoot_afresh<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        solution: &DeviceSolution,
        ((stream, grains), number): ((Stream, usize), usize),
        (tilted_from, extra): (usize, Extra),
    ) -> Result<Pending<'a, Shot>> {
        let stream = Stream {
            seed: stream.seed.wrapping_add((number as u64) << 32),
            ..stream
        };
        self.run(
            queue,
            simulator,
            solution,
            ((stream, grains), 0),
            (tilted_from, extra),
        )
    }

    /// The column of a batch's path.
    fn column(&self, path: usize) -> usize {
        if self.is_cycled {
            path % STARTS * self.repeats + path / STARTS
        } else {
            path
        }
    }

    /// Fetches some values from each row of a table with a row per copy of the tape's paths, for the
    /// columns from `first` of a segment's matrix.
    fn fetch<'a>(
        &'a self,
        queue: &mut Queue,
        (table, columns): (Table, Range<usize>),
        (levels, segment, first): (usize, usize, usize),
        list: List,
    ) -> Part<'a> {
        let (paths, all, width) = (self.tape.paths, STARTS * self.repeats, 4 * table.stride);
        let values = queue.fetch(table.array, table.span(levels * paths, quads(columns.end)));
        values.map(move |values| -> Box<dyn FnOnce(&mut Shot)> {
            Box::new(move |shot| {
                let matrix = matrix_of(list(shot), segment, (columns.len(), levels * all));
                for (row, values) in values.chunks(width).enumerate() {
                    let column = row / paths * all + self.column(first + row % paths);
                    for (component, &value) in values[columns.clone()].iter().enumerate() {
                        matrix[(component, column)] = value.into();
                    }
                }
            })
        })
    }

    fn run<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        solution: &DeviceSolution,
        ((stream, grains), number): ((Stream, usize), usize),
        (tilted_from, extra): (usize, Extra),
    ) -> Result<Pending<'a, Shot>> {
        let (tape, noise, repeats) = (&self.tape, &self.noise, self.repeats);
        let (design, random, rows) = (&simulator.design, &simulator.random, &simulator.design.rows);
        let (paths, dt, mut parts) = (STARTS * repeats, solution.dt, Vec::new());
        for first in (0..paths).step_by(tape.paths) {
            random.draw_starts(
                queue,
                noise,
                stream.at(usize::from(!self.is_cycled) * first / repeats),
            )?;
            for segment in 0..solution.segments {
                let (steps, place) = (solution.steps_of(segment), (design.levels, segment, first));
                let (own, mut drawn) = (stream.at(number * paths + first), steps.clone());
                if extra == (Extra::Future { is_other: true }) {
                    let other = Stream {
                        seed: !own.seed,
                        ..own
                    };
                    random.draw_increments(queue, noise, other, drawn, Grid { dt, grains })?;
                    drawn = steps.start..tilted_from.min(steps.end);
                }
                if !drawn.is_empty() {
                    random.draw_increments(queue, noise, own, drawn, Grid { dt, grains })?;
                }
                let origin = match self.is_cycled {
                    _ if segment > 0 => Origin::Here,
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
                simulator.start(queue, solution, tape, origin, segment)?;
                let mut held = tape.states.rows(rows.state);
                if extra == Extra::Starts {
                    parts.push(
                        self.fetch(queue, (held, 0..rows.x_size), place, |it| &mut it.first_x),
                    );
                }
                if matches!(extra, Extra::Starts | Extra::Values) && simulator.targets.is_none() {
                    parts.push(self.fetch(
                        queue,
                        (held.skip_quads(rows.x), 0..rows.y_size),
                        place,
                        |it| &mut it.first_y,
                    ));
                }
                let mut pass = simulator.pass(solution, tape, noise, steps.start);
                pass.course.tilted_from = Some(tilted_from);
                pass.tilt = f64::from(extra == Extra::Ratios) * TILT;
                if let Some(log_jacobian) = self.log_jacobians.get(segment) {
                    let time =
                        |step: usize| design.timeline.time(step as f64 / solution.steps as f64);
                    pass.growth = log_jacobian / (time(steps.end) - time(steps.start));
                }
                if matches!(extra, Extra::Future { .. })
                    && simulator.targets.is_none()
                    && steps.contains(&tilted_from)
                {
                    if steps.start < tilted_from {
                        simulator.advance_through(
                            queue,
                            solution,
                            &pass,
                            steps.start..tilted_from,
                            false,
                        )?;
                    }
                    let place = (design.levels, 0, first);
                    parts.push(
                        self.fetch(queue, (held, 0..rows.x_size), place, |it| &mut it.first_x),
                    );
                    parts.push(self.fetch(
                        queue,
                        (held.skip_quads(rows.x), 0..rows.y_size),
                        place,
                        |it| &mut it.first_y,
                    ));
                    simulator.advance_through(
                        queue,
                        solution,
                        &pass,
                        tilted_from..steps.end,
                        false,
                    )?;
                } else {
                    simulator.advance(queue, solution, &pass)?;
                }
                simulator.finish(queue, solution, tape, segment, 0.0)?;
                if let Some(targets) = &simulator.targets {
                    targets.run(queue, &pass, None)?;
                    held = tape
                        .records
                        .rows(rows.record)
                        .skip(tilted_from * design.substeps_per_step() * tape.paths);
                }
                parts.push(self.fetch(
                    queue,
                    (tape.residuals.rows(rows.y), 0..rows.y_size),
                    place,
                    |it| &mut it.residuals,
                ));
                match extra {
                    Extra::None | Extra::Starts | Extra::Future { .. } => {}
                    Extra::Ratios => parts.push(self.fetch(
                        queue,
                        (
                            tape.residuals.rows(rows.y),
                            Rows::RATIOS.start..Rows::SPARE + 1,
                        ),
                        place,
                        |it| &mut it.ratios,
                    )),
                    Extra::Values => parts.push(self.fetch(
                        queue,
                        (held.skip_quads(rows.x), 0..rows.y_size),
                        place,
                        |it| &mut it.held_y,
                    )),
                    Extra::Moves => parts.push(self.brownian_moves(
                        queue,
                        simulator,
                        (segment, first),
                        vec![1.0; steps.len()],
                    )),
                    Extra::Window(end) => {
                        let z = held.skip_quads(rows.z_columns().start / 4);
                        parts.push(
                            self.fetch(queue, (z, 0..rows.z_size), place, |it| &mut it.held_z),
                        );
                        let times = design.timeline.times(solution.steps);
                        let stretch = |step: usize| {
                            f64::from(step >= tilted_from)
                                * ((times[step + 1] - times[step]) / dt).sqrt()
                        };
                        parts.push(self.brownian_moves(
                            queue,
                            simulator,
                            (segment, first),
                            (0..end).map(stretch).collect(),
                        ));
                    }
                }
            }
        }
        Ok(Pending::all(parts).map(|parts| {
            let mut shot = Shot::default();
            parts.into_iter().for_each(|fill| fill(&mut shot));
            shot
        }))
    }

    /// What the Brownian motions just drawn move, for the columns from `first` of a segment's matrix.
    /// Each step's move counts with its entry of `weights`.
    fn brownian_moves<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        (segment, first): (usize, usize),
        weights: Vec<f64>,
    ) -> Part<'a> {
        let (design, noise) = (&simulator.design, &self.noise);
        let (size, width) = (simulator.model.noise, 4 * design.rows.noise);
        let substep_quads = noise.pairs * design.rows.noise;
        let counted = weights
            .into_iter()
            .enumerate()
            .filter(|&(_, weight)| weight != 0.0);
        let steps = counted.map(|(step, weight)| {
            // The substep that spans the whole step.
            let at = (step * design.substeps_per_step() + design.levels - 1) * substep_quads;
            queue
                .fetch(&noise.increments, at..at + substep_quads)
                .map(move |values| (weight, values))
        });
        Pending::all(steps).map(move |steps| -> Box<dyn FnOnce(&mut Shot)> {
            Box::new(move |shot| {
                let moves = matrix_of(&mut shot.moves, segment, (size, STARTS * self.repeats));
                for (weight, increments) in steps {
                    for path in 0..self.tape.paths {
                        for component in 0..size {
                            let source = if component < design.rows.first_common {
                                path
                            } else {
                                path / design.members
                            };
                            let value =
                                weight * f64::from(increments[source / 2 * width + component]);
                            moves[(component, self.column(first + path))] +=
                                if source % 2 == 0 { value } else { -value };
                        }
                    }
                }
            })
        })
    }

    /// A batch's residuals, and each segment's J by finite differences: a step of `nudges[i]` in component i.
    pub fn linearise<'a>(
        &'a self,
        queue: &mut Queue,
        simulator: &'a Simulator,
        solution: &Solution,
        stream: Stream,
        nudges: &'a [f64],
    ) -> Result<Pending<'a, (Residuals, InverseJacobians)>> {
        let nudged = nudges
            .iter()
            .enumerate()
            .map(|(component, &nudge)| solution.nudged(component, nudge));
        let mut shots = Vec::new();
        for solution in nudged.chain([solution.clone()]) {
            shots.push(self.residuals(
                queue,
                simulator,
                &solution.upload(&simulator.gpu)?,
                (stream, 1),
                0,
            )?);
        }
        Ok(Pending::all(shots).map(move |mut shots| {
            let inverses = InverseJacobians::of(simulator, &shots, nudges);
            (shots.swap_remove(nudges.len()), inverses)
        }))
    }
}

/// A segment's matrix, which is made when first wanted.
fn matrix_of(
    list: &mut Residuals,
    segment: usize,
    (rows, columns): (usize, usize),
) -> &mut DMatrix<f64> {
    list.resize_with(list.len().max(segment + 1), || {
        DMatrix::zeros(rows, columns)
    });
    &mut list[segment]
}

/// Each segment's inverse of J.
#[derive(Default)]
pub(crate) struct InverseJacobians(Vec<DMatrix<f64>>);

impl InverseJacobians {
    /// From the residuals under each nudge, and then under none.
    fn of(simulator: &Simulator, shots: &[Residuals], nudges: &[f64]) -> Self {
        let mean = |residuals| extrapolate(simulator, residuals).column_mean();
        let means: Vec<Vec<DVector<f64>>> = shots
            .iter()
            .map(|it| it.iter().map(mean).collect())
            .collect();
        let (size, count) = (nudges.len(), shots[0].len());
        let mut jacobians = vec![DMatrix::zeros(size, size); count];
        for (component, &nudge) in nudges.iter().enumerate() {
            for (segment, (mean, base)) in means[component].iter().zip(&means[size]).enumerate() {
                let mut jacobian = (mean - base) / nudge;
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
        Self(jacobians.into_iter().map(invert).collect())
    }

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
