//! The twins of `scenario.wgsl` and `shocks.wgsl`.

use super::{Comparison, Numbers};
use crate::Result;
use crate::expr::{Graph, Input};
use crate::gpu::{Array, Queue};
use crate::kernels::{Deal, Rows, Scenarios, Shocks};
use crate::problem::{Law, Problem};

/// Moments of moments, a moment of a pair sum, and a pair sum of the others' sums.
const NESTED: &str = r#"{
    "horizon": 1, "noise": 2, "common_noise": 1,
    "forward": { "x": { "initial": "normal(2)", "drift": "Var(x) + E(near) + E(near' * tanh(x - x'))" } },
    "define": { "near": "E(exp(-norm2(x - x')))" }
}"#;

/// The rows of one scenario.
struct Twin<'a> {
    graph: &'a Graph,
    law: &'a Law,
    members: &'a [&'a [f32]],
}

impl Twin<'_> {
    /// The value of `input` for an agent, who need not be a member, and for one other particle.
    fn value(&self, input: Input, own: &[f32], other: &[f32]) -> f64 {
        let mean = |body, own: Option<&[f32]>| {
            let program = self.graph.compile(&[body]);
            let terms = self.members.iter().map(|other| {
                program.run(|input| self.value(input, own.unwrap_or(other), other))[0]
            });
            terms.sum::<f64>() / self.members.len() as f64
        };
        match input {
            Input::X(i) => own[i].into(),
            Input::Moment(k) => mean(self.law.moments[k].body, None),
            Input::Sum(k) => mean(self.law.sums[k].body, Some(own)),
            _ => self.value(input.swapped(), other, own),
        }
    }
}

/// The averages within `count` scenarios of `members`, and those that outsiders feel from them.
pub(super) fn scenarios_error(queue: &mut Queue, count: usize, members: usize) -> Result<f64> {
    let (gpu, problem, numbers) = (
        queue.gpu().clone(),
        Problem::from_json(NESTED)?,
        &mut Numbers::new(6),
    );
    let (model, rows) = (problem.model(), count * members);
    let (law, layout) = (model.running_law(), Rows::of(model));
    let kernel = Scenarios::new(&gpu, &model.graph, law, |input| layout.column(input))?;
    let values = [(); 2].map(|()| numbers.normals(4 * rows));
    let [crowd, outsiders] = [
        Array::with(&gpu, "crowd", &values[0])?,
        Array::with(&gpu, "outsiders", &values[1])?,
    ];
    let given = Array::new(&gpu, "averages", rows * kernel.quads)?;
    kernel.run(
        queue,
        crowd.rows(1),
        (rows, members),
        given.rows(kernel.quads),
    )?;
    let within = queue.read_all(&given)?;
    kernel.against(
        queue,
        [outsiders.rows(1), crowd.rows(1)],
        (rows, members),
        given.rows(kernel.quads),
    )?;

    let (mut comparison, column, all) = (
        Comparison::default(),
        law.row_columns(),
        Vec::from_iter(values[0].chunks(4)),
    );
    for (found, agents) in [within, queue.read_all(&given)?].iter().zip(&values) {
        for (row, (found, agent)) in found
            .chunks(4 * kernel.quads)
            .zip(agents.chunks(4))
            .enumerate()
        {
            let twin = Twin {
                graph: &model.graph,
                law,
                members: &all[row / members * members..][..members],
            };
            for input in (0..law.moments.len())
                .map(Input::Moment)
                .chain((0..law.sums.len()).map(Input::Sum))
            {
                comparison.add(
                    &found[column(input).expect("it is an average")..],
                    &[twin.value(input, agent, agent)],
                );
            }
        }
    }
    Ok(comparison.error())
}

pub(super) fn shocks_error(queue: &mut Queue, particles: usize, is_paired: bool) -> Result<f64> {
    let (gpu, deal) = (
        queue.gpu().clone(),
        Deal {
            quads: 3,
            normal_quads: 2,
            is_paired,
            common: 3..6,
            members: 5,
            scale: 0.5,
        },
    );
    let (width, draws) = (
        4 * deal.quads,
        Numbers::new(7).normals(4 * deal.quads * particles),
    );
    let values = Array::new(&gpu, "increments", particles * deal.quads)?;
    Shocks::new(&gpu)?.run(
        queue,
        &Array::with(&gpu, "increments", &draws)?,
        &deal,
        particles,
        &values,
    )?;
    let wanted = |index: usize| {
        let (particle, column) = (index / width, index % width);
        let number = if deal.common.contains(&column) {
            particle / deal.members
        } else {
            particle
        };
        let draw = f64::from(draws[if is_paired { number / 2 } else { number } * width + column]);
        let mirrored = f64::from(column >= 4 * deal.normal_quads) - draw;
        deal.scale
            * if is_paired && number % 2 == 1 {
                mirrored
            } else {
                draw
            }
    };
    let mut comparison = Comparison::default();
    comparison.add(
        &queue.read_all(&values)?,
        &Vec::from_iter((0..particles * width).map(wanted)),
    );
    Ok(comparison.error())
}
