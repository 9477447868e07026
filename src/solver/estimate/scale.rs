//! The sizes that each backward variable's errors are held against.

use super::headline::OTHER_SIGN;
use super::request::Request;
use super::statistics::Sampler;
use crate::Result;
use crate::gpu::Queue;
use crate::solver::approx::marginal::{root_mean_square, y_sizes};
use crate::solver::records::Series;

pub(super) struct Scale {
    /// Its root mean square over the horizon.
    pub whole: f64,
    /// That at t = 0, but no less than `whole` unless it keeps one sign, as a price does.
    pub first: f64,
}

pub(super) fn of_y(queue: &mut Queue, sampler: &Sampler, request: &Request) -> Result<Vec<Scale>> {
    let (model, sizes) = (&sampler.simulator.model, y_sizes(request.marginals));
    let firsts = Vec::from_iter(
        request.marginals[0]
            .y
            .iter()
            .map(|y| y.mean_square().sqrt()),
    );
    let (simulation, mut scales) = (sampler.paths(queue, request.solution)?, Vec::new());
    for (variable, series) in model
        .backward
        .iter()
        .zip(&simulation.variables[model.forward.len()..])
    {
        let [own, first] =
            [&sizes, &firsts].map(|it| root_mean_square(&it[variable.range.clone()]));
        let whole = if model.vanishes(variable) {
            root_mean_square(&sizes)
        } else {
            own
        };
        let is_price =
            whole == own && first > 0.0 && (0..series.size).all(|i| keeps_sign(series, i));
        scales.push(Scale {
            whole,
            first: if is_price { first } else { first.max(whole) },
        });
    }
    Ok(scales)
}

/// A rough fit may cross 0 where the truth does not, so it is enough that the terminal values and the means keep one sign.
fn keeps_sign(series: &Series, component: usize) -> bool {
    let times = series.mean.len();
    let sign = |values: &mut dyn Iterator<Item = &f32>| {
        let mut sides = [0.0_f64; 2];
        values.for_each(|&it| sides[usize::from(it > 0.0)] += f64::from(it.abs()));
        (sides[0].min(sides[1]) < OTHER_SIGN * sides[0].max(sides[1]))
            .then_some((sides[1] - sides[0]).signum())
    };
    let all = series.paths.iter().skip(component).step_by(series.size);
    let at_end = sign(&mut all.clone().skip(times - 1).step_by(times));
    sign(&mut { all }).is_some()
        || at_end.is_some_and(|sign| series.mean.iter().all(|it| sign * it[component] > 0.0))
}
