//! The errors of Y and of the controls as functions, as a root mean square over the population and the horizon.

use nalgebra::{DMatrix, DVector};

use super::headline::{Headline, PATH_ALLOWANCE, Parts, Subject};
use super::request::Request;
use super::samples::Budget;
use super::shooting::{Extra, Shooting, Shot, extrapolate, repeats_on};
use super::start::Start;
use super::steepness::Typical;
use crate::Result;
use crate::expr::Input;
use crate::gpu::Queue;
use crate::kernels::Stream;
use crate::problem::{Model, Quantity};
use crate::solver::approx::marginal::{Marginal, root_mean_square};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, Solution};
use crate::solver::simulate::simulator::{Purpose, Simulator};
use crate::solver::tally::{Tally, batches_for};
use crate::solver::tuning::estimate::*;

/// `wanted` is the noise at which sampling stops, per component of Y. `known` has each variable's statistics,
/// whose errors other than training's are the function's too.
pub(super) fn headlines(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &DeviceSolution,
    request: &Request,
    (start, wanted): (&Start, &[f64]),
    known: &[Headline],
) -> Result<Vec<Headline>> {
    let model = &simulator.model;
    let errors = match simulator.design.ansatz {
        Some(_) => {
            let stream = simulator.stream(Purpose::Later, request.stage);
            of_y(
                queue,
                simulator,
                solution,
                (stream, wanted, request.budget),
                |_, _, [one, other]| Ok([one, other].map(|mut it| it.residuals.swap_remove(0))),
            )?
        }
        None => of_shots(start, solution.segments),
    };
    let backward = model
        .backward
        .iter()
        .map(|it| (&it.name, root_mean_square(&errors[it.range.clone()])));
    let sources = Sources {
        marginals: request.marginals,
        solution: request.solution,
        of_y: &errors,
        scatter: &start.scatter,
    };
    let controls = model
        .controls()
        .map(|it| (&it.name, of_control(model, it, &sources)));
    let headline = |(name, training): (&String, f64)| {
        let own = known
            .iter()
            .find(|it| it.subject == Subject::Statistics(name.clone()))?;
        let parts = Parts {
            training,
            change: 0.0,
            sampling: 0.0,
            ..own.parts
        };
        Some(Headline {
            subject: Subject::Path(name.clone()),
            size: PATH_ALLOWANCE * own.size,
            parts,
            at_start: own.at_start,
        })
    };
    Ok(backward.chain(controls).filter_map(headline).collect())
}

/// Along a shot, Z's error builds up to the residual, and at worst all of it is a function of the state. A fit to a
/// bridge then keeps a twelfth of its variance on average, and one to a segment with no bridge keeps half.
fn of_shots(start: &Start, segments: usize) -> Vec<f64> {
    let share = ((segments - 1) as f64 / 2.0 + 1.0 / 12.0) / (segments * segments) as f64;
    start
        .components
        .iter()
        .zip(&start.scatter)
        .map(|(it, scatter)| it.training.hypot((share * scatter).sqrt()))
        .collect()
}

/// Per component, the error of a function that gives Y. For two batches from a step, `errors` gives that error at each
/// path's point plus noise of mean 0. The two share their past, so their product has the squared error as its mean.
pub(crate) fn of_y(
    queue: &mut Queue,
    simulator: &Simulator,
    solution: &DeviceSolution,
    (stream, wanted, budget): (Stream, &[f64], Budget),
    mut errors: impl FnMut(&mut Queue, usize, [Shot; 2]) -> Result<[DMatrix<f64>; 2]>,
) -> Result<Vec<f64>> {
    let (timeline, steps, pairs) = (
        &simulator.design.timeline,
        solution.steps,
        repeats_on(simulator, 1),
    );
    let nodes = PATH_TIMES.map(|share| {
        ((timeline.share(share * timeline.horizon) * steps as f64).round() as usize).min(steps - 1)
    });
    let shooting = Shooting::new(simulator, steps / solution.segments, 2 * pairs)?;
    let (mut squares, mut batches) = (Tally::new(wanted.len()), 0..LEAST_LATER_BATCHES);
    let most = budget.batches(4 * nodes.len() * STARTS * pairs);
    loop {
        let mut shots = Vec::new();
        for (number, &node) in
            (batches.start * nodes.len()..batches.end * nodes.len()).zip(nodes.iter().cycle())
        {
            let [one, other] = [false, true].map(|is_other| {
                shooting.shoot_afresh(
                    queue,
                    simulator,
                    solution,
                    ((stream, 1), number + 1),
                    (node, Extra::Future { is_other }),
                )
            });
            shots.push((node, one?, other?));
        }
        let mut products = Vec::new();
        for (node, one, other) in shots {
            let both = [one.wait(queue)?, other.wait(queue)?];
            let [one, other] = errors(queue, node, both)?.map(|it| extrapolate(simulator, &it));
            products.push(one.component_mul(&other).column_mean() / nodes.len() as f64);
        }
        products
            .chunks(nodes.len())
            .for_each(|batch| squares.add(&batch.iter().sum::<DVector<f64>>()));
        let (mean, noise) = (squares.mean(), squares.noise() / squares.count.sqrt());
        let excess = |i: usize| {
            let [near, clear] =
                PATH_NOISE.map(|share| share * (PATH_ALLOWANCE * wanted[i] / NOISE_SHARE).powi(2));
            noise[i]
                / near
                    .max(clear - mean[i].max(0.0))
                    .max(LARGE_ERROR_NOISE * mean[i])
        };
        match batches_for(
            batches.end,
            (0..wanted.len()).map(excess).fold(0.0, f64::max).powi(2),
            most,
        ) {
            Some(more) => batches = batches.end..more,
            None => {
                return Ok((0..wanted.len())
                    .map(|i| mean[i].max(0.0).hypot(noise[i]).sqrt())
                    .collect());
            }
        }
    }
}

/// The errors that a control inherits, and where it is evaluated.
pub(crate) struct Sources<'a> {
    pub marginals: &'a [Marginal],
    pub solution: &'a Solution,
    pub of_y: &'a [f64],
    /// By Itô's isometry, the residuals' scatter is Z's squared error over the horizon.
    pub scatter: &'a [f64],
}

pub(crate) fn of_control(
    model: &Model,
    control: &Quantity,
    &Sources {
        marginals,
        solution,
        of_y,
        scatter,
    }: &Sources,
) -> f64 {
    let mut graph = model.graph.clone();
    let (points, z) = (
        Typical::points(model, marginals, &solution.laws[RUNNING].moments, 0.0),
        model.z_values(&mut graph),
    );
    let [program, z] = [&control.values, &z].map(|roots| graph.compile(roots));
    let over_points = |values: &dyn Fn(&Typical) -> Vec<f64>| {
        root_mean_square(&Vec::from_iter(
            points.iter().flat_map(values).filter(|it| it.is_finite()),
        ))
    };
    // The inputs may hold a Hessian in the place of Z.
    let unit = over_points(&|it| it.z.clone()) / over_points(&|it| z.run(|input| it.input(input)));
    let error = |input: Input| match input {
        Input::Y(i) => of_y[i],
        Input::Z(k) if unit.is_finite() => {
            unit * (scatter[k / model.noise] / (model.horizon * model.noise as f64)).sqrt()
        }
        _ => 0.0,
    };
    let effect = |moved: Input| {
        over_points(&|it| {
            let [above, below] = [0.5, -0.5].map(|by| {
                program.run(|input| it.input(input) + f64::from(input == moved) * by * error(input))
            });
            above.iter().zip(below).map(|(a, b)| a - b).collect()
        })
    };
    graph
        .inputs(&control.values)
        .into_iter()
        .filter(|&it| error(it) > 0.0)
        .map(effect)
        .fold(0.0, f64::hypot)
}
