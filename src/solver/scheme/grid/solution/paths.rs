//! Particles that follow a table, by Euler's scheme.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::lookup::Lookup;
use crate::expr::{Column, Id, Input, Program};
use crate::problem::boundary::{Exit, FreeStep};

/// What some particles have done.
pub(crate) struct Paths {
    /// By reported time, component and particle.
    pub values: Vec<Vec<Vec<f64>>>,
    pub costs: Vec<f64>,
}

pub(crate) struct Walk<'a> {
    lookup: &'a Lookup<'a>,
    start: Program,
    /// From the increments and then the step's length, as `Free` inputs: the running cost, the states, and with an
    /// exit `alive` and the values held.
    step: Program,
    reported: Program,
    increments: usize,
}

impl<'a> Walk<'a> {
    pub fn new(lookup: &'a Lookup<'a>) -> Self {
        let form = &lookup.equations.form;
        let (mut graph, mut boundary) = (form.graph.clone(), form.boundary.clone());
        boundary.exit = (!form.exits.is_empty()).then(|| Exit {
            conditions: form.exits.clone(),
            alive: form.states,
            values: form.exit_values.clone(),
            holds_y: true,
            is_immediate: false,
        });
        let increments = form.noise + boundary.draws();
        let free: Vec<Id> = (0..=increments)
            .map(|k| graph.input(Input::Free(k)))
            .collect();
        let (dw, dt) = (&free[..form.noise], free[increments]);
        let end = FreeStep::euler(&mut graph, &form.drift, &form.diffusion, dw, dt);
        let step = FreeStep {
            end: &end,
            dt,
            diffusion: &form.diffusion,
            draws: &free[form.noise..increments],
        };
        let cost = form
            .choice
            .as_ref()
            .and(form.rates.last().copied())
            .unwrap_or(graph.constant(0.0));
        let next = [vec![cost], boundary.confine(&mut graph, &step)].concat();
        Self {
            start: graph.compile(&form.initial),
            step: graph.compile(&next),
            reported: graph.compile(&form.reported),
            lookup,
            increments,
        }
    }

    /// The particles of one `batch` of a seed, in antithetic pairs, with `substeps` (1 or 2) to each of the table's.
    /// Both follow the same Brownian paths.
    pub fn run(&self, count: usize, seed: u64, batch: u64, substeps: usize) -> Paths {
        let (form, layout) = (&self.lookup.equations.form, &self.lookup.table.layout);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(batch);
        let paired = |rng: &mut ChaCha8Rng, is_normal: bool| -> Vec<f64> {
            let pair = |_| match is_normal {
                true => {
                    let score: f64 = rng.sample(StandardNormal);
                    [score, -score]
                }
                false => {
                    let share = rng.random_range(f64::EPSILON..1.0);
                    [share, 1.0 - share]
                }
            };
            (0..count.div_ceil(2)).flat_map(pair).take(count).collect()
        };
        let (data, width) = (&form.draws.data, form.draws.data_columns);
        let rows: Vec<usize> = (0..count * width.min(1))
            .map(|_| rng.random_range(0..data.len() / width))
            .collect();
        let mut state = self.start.run_many(count, |input| match input {
            Input::Data(column) => rows
                .iter()
                .map(|row| f64::from(data[row * width + column]))
                .collect(),
            _ => Column::Each(paired(&mut rng, matches!(input, Input::Normal(_)))),
        });
        let (discount, mut paths) = (
            form.choice.as_ref().map_or(0.0, |it| it.discount),
            Paths {
                values: Vec::new(),
                costs: vec![0.0; count],
            },
        );
        // When each particle's last value is paid: at its exit, or at the horizon.
        let mut ends = vec![0.0; count];
        let visit = |state: &mut Vec<Vec<f64>>, time: f64| {
            let mut sampled = self
                .lookup
                .sample(vec![time; count], &state[..form.states], false);
            if !form.exits.is_empty() {
                if time == 0.0 {
                    let (have_exited, values) = self.lookup.exits(&sampled);
                    state.push(have_exited.into_iter().map(|it| f64::from(!it)).collect());
                    state.extend(values);
                }
                let have_exited: Vec<bool> = state[form.states]
                    .iter()
                    .map(|&alive| alive == 0.0)
                    .collect();
                self.lookup
                    .retire(&mut sampled, &have_exited, &state[form.states + 1..]);
                sampled.inputs.extend(
                    (0..)
                        .map(Input::X)
                        .zip(state.iter().cloned())
                        .skip(form.states + 1),
                );
            }
            sampled
        };
        for pair in layout.times.windows(2) {
            let (dt, mut draw) = ((pair[1] - pair[0]) / substeps as f64, || {
                Vec::from_iter((0..self.increments).map(|_| paired(&mut rng, true)))
            });
            let halves = [draw(), draw()];
            for (substep, halves) in halves.chunks(2 / substeps).enumerate() {
                let time = pair[0] + dt * substep as f64;
                let mut sampled = visit(&mut state, time);
                if layout.reported.contains(&time) {
                    paths.values.push(sampled.run(&self.reported));
                }
                let root = (0.5 * (pair[1] - pair[0])).sqrt();
                let increment = |k: usize| {
                    (0..count)
                        .map(|index| root * halves.iter().map(|it| it[k][index]).sum::<f64>())
                        .collect()
                };
                sampled.inputs.extend(
                    (0..)
                        .map(Input::Free)
                        .zip((0..self.increments).map(increment).chain([vec![dt; count]])),
                );
                // A rate that jumps at a date is read on the right side of it.
                sampled
                    .inputs
                    .insert(Input::Time, vec![time + 1e-9 * dt; count]);
                state = sampled.run(&self.step);
                let rates = state.remove(0);
                for (index, _) in sampled.inputs[&Input::X(form.states)]
                    .iter()
                    .enumerate()
                    .filter(|it| *it.1 != 0.0)
                {
                    paths.costs[index] += dt * (-discount * time).exp() * rates[index];
                    ends[index] = time + dt;
                }
            }
        }
        let sampled = visit(&mut state, form.horizon);
        paths.values.push(sampled.run(&self.reported));
        let last = form
            .values()
            .last()
            .map(|own| &sampled.inputs[&Input::Y(own)])
            .into_iter()
            .flatten();
        paths
            .costs
            .iter_mut()
            .zip(last.zip(ends))
            .for_each(|(cost, (last, end))| *cost += (-discount * end).exp() * last);
        paths
    }
}
