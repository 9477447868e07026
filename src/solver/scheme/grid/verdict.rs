//! The verdict on a grid's answer.

use super::ladder::{Errors, Ladder};
use super::numbers::{Headline, Reporter};
use super::survey::Survey;
use crate::problem::Settings;
use crate::solver::plan::advice;
use crate::solver::records::{Estimate, Exploitability, LargestError, Verdict};

/// No number is known better than this share of its size, in single precision.
const ROUNDING: f64 = 2e-6;

/// The estimated error over all of Y at t = 0.
pub(super) fn of_start(reporter: &Reporter, errors: &Errors) -> f64 {
    let (mut squares, mut count) = (0.0, 0);
    for (k, headline) in reporter.headlines.iter().enumerate() {
        if let Headline::Start(index) = *headline
            && reporter.backward.contains(&index)
        {
            let size = reporter.variables[index].1.len();
            (squares, count) = (
                squares + size as f64 * errors.whole(k).powi(2),
                count + size,
            );
        }
    }
    (squares / count.max(1) as f64).sqrt()
}

pub(crate) struct Evidence<'a> {
    pub reporter: &'a Reporter,
    pub ladder: &'a Ladder,
    pub survey: &'a Survey,
    pub errors: &'a Errors,
    /// What a best response saves, in a game or control problem.
    pub saving: Option<f64>,
}

impl Evidence<'_> {
    pub fn verdict(&self, settings: &Settings, tolerance: f64) -> Verdict {
        let Self {
            reporter, errors, ..
        } = *self;
        let find = |headline: Headline| reporter.headlines.iter().position(|&it| it == headline);
        let published = |k: usize| {
            errors
                .whole(k)
                .max(ROUNDING * errors.sizes[k])
                .clamp(f32::MIN_POSITIVE.into(), f64::MAX)
        };
        let estimate = |index: usize| {
            let start = find(Headline::Start(index)).expect("every variable has a start");
            let (initial, mean_field) = (published(start), errors.of_mean_field[start]);
            Estimate {
                time_step: (initial.powi(2) - mean_field.powi(2))
                    .max(0.0)
                    .sqrt()
                    .min(initial),
                training: 0.0,
                statistics: find(Headline::Statistics(index)).map(published),
                path: find(Headline::Path(index)).map(published),
                initial,
                mean_field,
            }
        };
        let (worst, relative) = errors.worst();
        let cost = find(Headline::Cost);
        let exploited = self
            .saving
            .zip(cost)
            .map(|(saving, k)| (saving, saving / errors.sizes[k]))
            .filter(|it| it.1 > tolerance);
        let advice = match exploited {
            _ if relative > tolerance => Some(self.advice(worst, settings, tolerance)),
            Some((saving, share)) => Some(format!(
                "Another policy saves {saving:.2e}, or {:.1}% of the cost, so this one is no best response. {}",
                100.0 * share,
                Self::UNSETTLED
            )),
            None => None,
        };
        let y_size = reporter.y_size(&self.ladder.finest().numbers);
        Verdict {
            converged: advice.is_none(),
            estimates: reporter.backward.clone().map(estimate).collect(),
            others: (0..reporter.variables.len())
                .filter(|it| !reporter.backward.contains(it))
                .map(estimate)
                .collect(),
            cost_error: cost.map(published),
            exploitability: self.saving.map(|mean| Exploitability {
                mean,
                standard_error: 0.0,
            }),
            other_solution: self.survey.other.clone(),
            largest_error: Some(LargestError {
                number: reporter.name(reporter.headlines[worst]),
                relative: relative.clamp(ROUNDING, f64::MAX),
            }),
            particles: None,
            relative_error: (of_start(reporter, errors) / y_size.max(1e-300))
                .clamp(ROUNDING, f64::MAX),
            repelling_gain: self.survey.repelling_gain,
            advice,
            tolerance,
        }
    }

    const UNSETTLED: &'static str = "The mean field has not settled: weaken the interaction, shorten the horizon, or start from the run of a nearby problem.";

    fn advice(&self, worst: usize, settings: &Settings, tolerance: f64) -> String {
        let (errors, level) = (self.errors, &self.ladder.finest().flow.level);
        let remedy = match (settings.steps, &settings.nodes) {
            _ if errors.of_mean_field[worst] > errors.of_grid[worst] => Self::UNSETTLED.to_owned(),
            _ if self.survey.of_box[worst] > 0.7 * errors.of_grid[worst] => "It depends on what lies ever further out, as under a heavy tail: bound the states or the payoff.".to_owned(),
            (Some(steps), None) => format!("The time step is too long: raise `solver.steps` from {steps}."),
            (None, Some(nodes)) => format!("The nodes are too far apart: raise `solver.nodes` from {nodes:?}."),
            (Some(steps), Some(nodes)) => format!("The grid is too coarse: raise `solver.steps` from {steps}, or `solver.nodes` from {nodes:?}."),
            (None, None) => format!("No grid finer than {:?} nodes and {} steps was affordable: give a larger `solver.nodes` and `solver.steps`, or smooth what jumps in the equations.", level.mesh.counts(), level.steps()),
        };
        let name = self.reporter.name(self.reporter.headlines[worst]);
        let size = advice::on_number(&name, errors.whole(worst), errors.worst().1, tolerance);
        format!("{size} {remedy} {}", advice::OR_ACCEPT)
    }
}
