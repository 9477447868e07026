//! How fast the equations move, judged from their linearisation at the initial particles.

use crate::expr::{Id, Input};
use crate::kernels::{Rows, Slots, Timeline};
use crate::problem::Model;
use crate::solver::tuning::rounds::LEAST_TURNS;
use crate::solver::tuning::stiffness::*;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Stiffness {
    /// The fastest rate in the equations, times the horizon. It bounds the time step.
    pub turns: f64,
    /// The log of the factor by which an error in Y grows over the horizon.
    pub growth: f64,
    /// What the steps must be a multiple of to hold every date, or 0.
    pub least_steps: usize,
}

impl Stiffness {
    /// A graded grid's first steps are up to twice as long, and its last turn by twice its grading.
    pub fn on_grid(self, timeline: &Timeline) -> Self {
        let least_steps = timeline.least_steps();
        let longest = (0..least_steps)
            .map(|knot| timeline.pace(knot as f64 / least_steps as f64))
            .fold(0.0, f64::max);
        Self {
            turns: (longest * self.turns).max(2.0 * timeline.grading),
            growth: longest * self.growth,
            least_steps,
        }
    }

    /// What a solve assumes after blowing up `retries` times: a finer grid and shorter segments.
    pub fn after_blow_ups(self, retries: usize) -> Self {
        let caution = caution(retries);
        Self {
            turns: self.turns.max(LEAST_TURNS) * caution * caution,
            growth: self.growth.max(GROWTH_PER_RETRY * retries as f64) * caution,
            ..self
        }
    }
}

/// The factor by which a solve slows down after blowing up `retries` times.
pub(crate) fn caution(retries: usize) -> f64 {
    CAUTION.powi(retries as i32)
}

/// The mean over `records`, with the mean field held at `moments`.
pub(crate) fn measure<'a>(
    model: &Model,
    records: impl Iterator<Item = &'a [f32]>,
    moments: &[f32],
) -> Stiffness {
    let (rows, slots) = (Rows::of(model), Slots::of(&model.law.moments));
    let roots: Vec<Id> = [&model.drift[..], &model.driver].concat();
    let program = model.graph.compile(&roots);
    let x_size = model.x_size();
    let mut found = Vec::new();
    for record in records {
        let stored = |input: Input| -> f64 {
            let value = match input {
                Input::Moment(k) => moments.get(slots.columns[k]),
                _ => rows.column(input).and_then(|column| record.get(column)),
            };
            value.map_or(0.0, |&value| value.into())
        };
        let rates = |offset: &[f64], by: f64| {
            program.run(|input| match input {
                Input::X(i) => stored(input) + by * offset[i],
                Input::Y(i) => stored(input) + by * offset[x_size + i],
                _ => stored(input),
            })
        };
        let sizes = record[..4 * rows.state].iter().map(|v| f64::from(v.abs()));
        let nudge = NUDGE * sizes.fold(LEAST_SIZE, f64::max);
        // The Jacobian of (drift, -driver) times a unit vector.
        let apply = |direction: &[f64]| -> Vec<f64> {
            let (above, below) = (rates(direction, nudge), rates(direction, -nudge));
            let sign = |i: usize| if i < x_size { 0.5 } else { -0.5 };
            let derivative = |i: usize| sign(i) * (above[i] - below[i]) / nudge;
            (0..roots.len()).map(derivative).collect()
        };
        found.push(linearised(apply, x_size, roots.len(), model.horizon));
    }
    found.retain(|one| one.turns.is_finite() && one.growth.is_finite());
    let mean = |part: fn(&Stiffness) -> f64| {
        found.iter().map(part).sum::<f64>() / found.len().max(1) as f64
    };
    Stiffness {
        least_steps: 0,
        turns: mean(|one| one.turns),
        growth: mean(|one| one.growth),
    }
}

fn linearised(
    apply: impl Fn(&[f64]) -> Vec<f64>,
    x_size: usize,
    size: usize,
    horizon: f64,
) -> Stiffness {
    // Scales a vector to length 1, and returns the log of the length it had.
    let normalise = |vector: &mut Vec<f64>| {
        let length = vector.iter().map(|v| v * v).sum::<f64>().sqrt().max(1e-300);
        vector.iter_mut().for_each(|v| *v /= length);
        length.ln()
    };
    let uneven = |i: usize| 1.0 + (0.618 * i as f64).fract();

    // The later half of a power iteration, averaged so that complex pairs do not disturb it.
    let mut vector: Vec<f64> = (0..size).map(uneven).collect();
    normalise(&mut vector);
    let mut log_rate = 0.0;
    for power in 0..2 * POWERS {
        vector = apply(&vector);
        log_rate += normalise(&mut vector) * f64::from(power >= POWERS) / POWERS as f64;
    }
    let turns = log_rate.exp() * horizon;

    // Follow an error in Y for a few turns, and extend its growth to the horizon.
    let share = (MOST_TURNS / turns).min(1.0);
    let dt = share * horizon / STEPS as f64;
    let mut error: Vec<f64> = (0..size)
        .map(|i| f64::from(i >= x_size) * uneven(i))
        .collect();
    normalise(&mut error);
    let mut growth = 0.0;
    for _ in 0..STEPS {
        let derivative = apply(&error);
        error
            .iter_mut()
            .zip(derivative)
            .for_each(|(e, s)| *e += dt * s);
        growth += normalise(&mut error);
    }
    growth += normalise(&mut error[x_size..].to_vec());
    Stiffness {
        least_steps: 0,
        turns,
        growth: growth / share,
    }
}
