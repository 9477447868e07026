//! The twins of `feedback.wgsl` and `targets.wgsl`. Derivatives in Y are finite differences.

use super::mlp::{Mlp, sum_of_copies};
use super::paths::{Leg, Point, Twin};
use super::random::STREAM;
use super::rig::{Rig, Y_SIZE};
use super::{Comparison, spread_over};
use crate::Result;
use crate::expr::{Input, Program};
use crate::gpu::Queue;
use crate::kernels::{Ansatz, Course, Grid, Keep, Origin, Targets, Terminal};

/// One Euler step of one copy of a path.
struct Visit {
    at: Point,
    half_step: usize,
    dt: f64,
    /// The Brownian increment, without the tilt.
    dw: Vec<f64>,
    /// The Y that the backward equation brings to the next step.
    expected: Vec<f64>,
    /// What the next step carries back less what the field expects, and the same after Newton's weight.
    gap: Vec<f64>,
    residual: Vec<f64>,
}

struct Field<'a> {
    twin: &'a Twin,
    network: &'a Mlp,
    course: Course,
    y_size: usize,
    z_weights: (f64, f64),
    /// The features, Z, the tilt and Γ.
    programs: [Program; 4],
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl Field<'_> {
    fn features(&self, at: &Point) -> Vec<f64> {
        self.programs[0].run(|input| at.read(input))
    }

    /// Y and Z under `network`. A diffusion inside Z reads `held` for Y, if that is given.
    fn solution(&self, network: &Mlp, at: &Point, gap: f64, held: Option<&[f64]>) -> [Vec<f64>; 2] {
        let outputs = network.at(&self.features(at), gap);
        let z = self.programs[1].run(|input| match input {
            Input::Free(k) => outputs[k],
            Input::Y(i) => held.unwrap_or(&outputs)[i],
            _ => at.read(input),
        });
        [outputs[..self.y_size].to_vec(), z]
    }

    /// Per component of Y, Milstein's term under `network`.
    fn milstein(&self, network: &Mlp, at: &Point, gap: f64, (dt, dw): (f64, &[f64])) -> Vec<f64> {
        let outputs = network.at(&self.features(at), gap);
        let gamma = self.programs[3].run(|input| match input {
            Input::Free(k) => outputs[k],
            _ => at.read(input),
        });
        let (size, mut terms) = (dw.len(), vec![0.0; self.y_size]);
        for (term, triangle) in terms.iter_mut().zip(gamma.chunks(size * (size + 1) / 2)) {
            for (j, k) in (0..size * size).map(|index| (index / size, index % size)) {
                let entry = triangle[j.max(k) * (j.max(k) + 1) / 2 + j.min(k)];
                *term += 0.5 * entry * (dw[j] * dw[k] - f64::from(j == k) * dt);
            }
        }
        terms
    }

    fn horizon(&self) -> f64 {
        self.twin.dt * self.twin.steps as f64
    }

    /// The half step from which a path is tilted.
    fn first_tilted(&self, path: usize) -> usize {
        let (exploring, steps) = (self.course.exploring, self.twin.steps);
        let share = (path as u32 / 8 + exploring).wrapping_mul(2_654_435_769) >> 16;
        match exploring > 0 && path / 4 % 2 == 1 {
            true => 2 * ((share as usize * steps) >> 16),
            false => 2 * self.course.tilted_from.unwrap_or(steps),
        }
    }

    /// The steps of a leg, and where it ends, with the Y that the backward equation brings there.
    fn follow(&self, leg: &Leg, first_tilted: usize) -> (Vec<Visit>, Point) {
        let half_steps = 2 * self.twin.steps / leg.increments.len();
        let (mut at, mut visits, mut carried) = (Point::default(), Vec::new(), None);
        at.x.clone_from(&leg.x);
        for (step, dw) in leg.increments.iter().enumerate() {
            let half_step = step * half_steps;
            let (dt, dw) = self.twin.stretched(half_step, half_steps, dw);
            let (time, most) = (self.course.share * dt, Ansatz::MOST_TILT * dt.sqrt());
            at.look_around(&self.twin.laws[0], half_step);
            [at.y, at.z] = self.solution(self.network, &at, leg.gap, None);
            let tilt = self.programs[2].run(|input| at.read(input));
            let mut tilted = dw.clone();
            for (dw, tilt) in tilted
                .iter_mut()
                .zip(tilt)
                .filter(|_| half_step >= first_tilted)
            {
                *dw += (tilt * time).clamp(-most, most);
            }
            let mut next = self.twin.step(&at, time, &tilted);
            let milstein = self.milstein(self.network, &at, leg.gap, (dt, &dw));
            next.y
                .iter_mut()
                .zip(milstein)
                .for_each(|(y, term)| *y += term);
            let carried = carried.get_or_insert_with(|| at.y.clone());
            for (i, carried) in carried.iter_mut().enumerate() {
                *carried += next.y[i] - at.y[i];
            }
            visits.push(Visit {
                at: at.clone(),
                half_step,
                dt,
                dw: dw.clone(),
                expected: next.y.clone(),
                gap: Vec::new(),
                residual: Vec::new(),
            });
            let remoteness = self.network.remoteness(&self.features(&next));
            if self.course.reach.is_none_or(|reach| remoteness <= reach) {
                at.x = next.x;
            }
            at.x[leg.x.len() - 1] = self.twin.time(half_step + half_steps);
        }
        at.y = carried.expect("a leg has a step");
        (visits, at)
    }

    /// Follows a leg, and carries the terminal condition back along it.
    fn sweep(&self, leg: &Leg, first_tilted: usize, growth: f64, largest: f64) -> Vec<Visit> {
        let (mut visits, mut end) = self.follow(leg, first_tilted);
        let mut value = self.twin.terminal(&mut end);
        for visit in visits.iter_mut().rev() {
            let (at, time) = (&visit.at, self.course.share * visit.dt);
            let gaps = value.iter().zip(&visit.expected);
            visit.gap = gaps
                .map(|(value, y)| (value - y).clamp(-largest, largest))
                .collect();

            // How a step without noise changes if Y gains the gap.
            const NUDGE: f64 = 1e-6;
            let [up, down] = [NUDGE, -NUDGE].map(|nudge| {
                let mut at = at.clone();
                at.y.iter_mut()
                    .zip(&visit.gap)
                    .for_each(|(y, gap)| *y += nudge * gap);
                self.twin.step(&at, time, &vec![0.0; visit.dw.len()])
            });
            let mut moved = at.clone();
            for (i, x) in moved.x.iter_mut().enumerate() {
                *x += (up.x[i] - down.x[i]) / (2.0 * NUDGE);
            }
            let [there, _] = self.solution(self.network, &moved, leg.gap, None);
            let weighted = |i: usize| {
                let by_driver = visit.gap[i] - (up.y[i] - down.y[i]) / (2.0 * NUDGE);
                visit.gap[i] + by_driver + there[i] - at.y[i]
            };
            let residual: Vec<f64> = (0..self.y_size).map(weighted).collect();
            let ratio = (dot(&visit.gap, &visit.gap) / dot(&residual, &residual)).sqrt();
            let kept = ((1.0 + growth * visit.dt) * ratio).min(1.0);
            visit.residual = residual.iter().map(|residual| kept * residual).collect();
            value =
                at.y.iter()
                    .zip(&visit.residual)
                    .map(|(y, residual)| y + residual)
                    .collect();
        }
        visits
    }

    /// A loss that has the regression's gradient at the field's own network: the targets are held.
    fn loss(&self, network: &Mlp, visit: &Visit, gap: f64) -> f64 {
        let [y, z] = self.solution(network, &visit.at, gap, Some(&visit.at.y));
        let of_start = f64::from(visit.half_step == 0) * Targets::START_WEIGHT;
        let left =
            (1.0 + self.twin.timeline.lead()) * self.horizon() - self.twin.time(visit.half_step);
        let timeline = &self.twin.timeline;
        let pace = timeline.pace(visit.half_step as f64 * self.twin.dt / 2.0 / timeline.horizon);
        let span = visit.dt
            / if timeline.knots.is_empty() {
                1.0
            } else {
                pace.min(1.0)
            };
        let of_y = (span / self.horizon() + Targets::CLOCK_WEIGHT * visit.dt / left + of_start)
            * dot(&visit.residual, &y);
        let rows = z.chunks(visit.dw.len()).zip(&visit.gap);
        let shocks = self.twin.shocks(&visit.at, &visit.dw);
        let milstein = self.milstein(network, &visit.at, gap, (visit.dt, &visit.dw));
        let of_z = rows.map(|(row, gap)| gap * dot(row, &shocks)).sum::<f64>()
            + dot(&visit.gap, &milstein);
        let at_start = f64::from(visit.half_step == 0) * self.horizon() / visit.dt;
        -2.0 * (of_y + (self.z_weights.0 + self.z_weights.1 * at_start) * of_z)
    }
}

impl Rig {
    fn field(&self, course: Course) -> Field<'_> {
        let ansatz = self
            .simulator
            .design
            .ansatz
            .as_ref()
            .expect("the method is Markovian iteration");
        Field {
            twin: &self.twin,
            network: self.twin.segments[0]
                .z
                .as_ref()
                .expect("an ansatz has a network"),
            course,
            y_size: ansatz.y.len(),
            z_weights: Targets::z_weights(&self.simulator.model),
            programs: [&ansatz.features, &ansatz.z, &ansatz.tilt, &ansatz.gamma]
                .map(|ids| ansatz.graph.compile(ids)),
        }
    }

    /// The errors of `paths` paths under a decoupling field, and of their residuals where the tilt begins.
    pub fn feedback_errors(
        &self,
        queue: &mut Queue,
        paths: usize,
        course: Course,
    ) -> Result<[f64; 2]> {
        let (simulator, solution, field) = (&self.simulator, &self.on_device, self.field(course));
        let (rows, (tape, noise)) = (&simulator.design.rows, &self.room(paths, Keep::Everything)?);
        let grid = Grid {
            dt: solution.dt,
            grains: 1,
        };
        simulator.random.draw_starts(queue, noise, STREAM)?;
        simulator
            .random
            .draw_increments(queue, noise, STREAM, 0..solution.steps, grid)?;
        let mut pass = simulator.pass(solution, tape, noise, 0);
        pass.course = course;
        simulator.start(
            queue,
            solution,
            tape,
            Origin::Drawn {
                noise,
                first: 0,
                repeats: 1,
            },
            0,
        )?;
        simulator.advance(queue, solution, &pass)?;
        simulator.finish(queue, solution, tape, 0, 0.0)?;
        simulator
            .targets
            .as_ref()
            .expect("an ansatz has targets")
            .run(queue, &pass, None)?;

        let (records, states) = (
            queue.read_all(&tape.records)?,
            queue.read_all(&tape.states)?,
        );
        let residuals = queue.read_all(&tape.residuals)?;
        let [mut feedback, mut targets] = [(); 2].map(|()| Comparison::default());
        for (path, x) in spread_over(paths, 12).zip(self.drawn(spread_over(paths, 12))) {
            for level in 0..simulator.design.levels {
                let (leg, row) = (self.leg(0, path, level, &x), level * paths + path);
                let first_tilted = field.first_tilted(path);
                let (visits, end) = field.follow(&leg, first_tilted);
                let (record, state) = (
                    &records[4 * rows.record * row..],
                    &states[4 * rows.state * row..],
                );
                feedback.add(&record[4 * rows.x..], &visits[0].at.y);
                feedback.add(&record[4 * (rows.state + rows.field)..], &visits[0].at.z);
                feedback.add(state, &end.x);
                feedback.add(&state[4 * rows.x..], &end.y);
                let swept = field.sweep(&leg, first_tilted, 2.0 / solution.dt, f64::MAX);
                for visit in swept.iter().filter(|visit| visit.half_step == first_tilted) {
                    let wanted: Vec<f64> =
                        visit.residual.iter().map(|residual| -residual).collect();
                    targets.add(&residuals[4 * rows.y * row..], &wanted);
                }
            }
        }
        Ok([feedback.error(), targets.error()])
    }

    /// The gradient of one batch's regression against finite differences of the twin's loss.
    pub fn regression_error(&self, queue: &mut Queue, batch: usize) -> Result<f64> {
        let trainer = self.trainer(batch)?;
        self.training(&trainer).learn(queue, (0, 0), None)?;
        let found = sum_of_copies(
            &queue.read_all(&trainer.partials)?,
            self.on_device.segment_quads(0).len(),
        );

        let mut field = self.field(self.on_device.course);
        let is_tilted = self
            .simulator
            .design
            .ansatz
            .iter()
            .any(|ansatz| !ansatz.tilt.is_empty());
        field.course.tilted_from = Some(0);
        field.course.exploring = u32::from(is_tilted) * (1 + STREAM.stage as u32);
        let growth = Targets::TRAINING_GROWTH / field.horizon();
        let largest = field.course.reach.map_or(f64::MAX, |reach| reach * Y_SIZE);
        let repeats = if self.simulator.model.diffuses() {
            2
        } else {
            1
        };
        let mut visits = Vec::new();
        for (path, x) in self
            .drawn((0..batch).map(|path| path / repeats))
            .enumerate()
        {
            for level in 0..self.simulator.design.levels {
                let first_tilted = field.first_tilted(path);
                let swept =
                    field.sweep(&self.leg(0, path, level, &x), first_tilted, growth, largest);
                let trained = swept
                    .into_iter()
                    .filter(|visit| visit.half_step >= first_tilted);
                visits.extend(trained.map(|visit| (level, visit)));
            }
        }
        let loss = |network: &Mlp| {
            let terms = visits.iter().map(|(level, visit)| {
                [1.0, Terminal::COARSE_SHARE][*level] * field.loss(network, visit, *level as f64)
            });
            terms.sum::<f64>() / (batch as f64 * Y_SIZE * Y_SIZE)
        };
        Ok(field
            .network
            .gradient_error(&found[4 * self.simulator.design.start.quads..], loss))
    }
}
