//! All that one stage hands to the next.

use serde::{Deserialize, Serialize};

use super::approx::architecture::Architecture;
use super::approx::solution::Solution;
use super::estimate::request::Trust;
use super::estimate::statistics::Snapshot;
use super::law::damping::Damping;
use super::newton::Newton;
use super::plan::accuracy;
use super::plan::round::Round;
use super::plan::stopping::Standing;
use super::records::{Stage, Verdict};
use crate::problem::{Method, Model, Settings};

/// A solve's counters and decisions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub round: Round,
    /// The round's number, from 1, and how many of its stages are done.
    pub round_number: usize,
    pub round_stages: usize,
    pub stages: Vec<Stage>,
    pub damping: Damping,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newton: Option<Newton>,
    /// The size of Y, in which the loss is measured.
    pub y_size: f64,
    /// See [`crate::kernels::Tape::emphasis`]. It is empty until a stage has shown Y's sizes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub emphasis: Vec<f32>,
    /// How often the solve has begun again on a finer grid, after blowing up.
    pub retries: usize,
    /// The arithmetic of the rounds so far, in the planner's rough measure.
    pub work: f64,
    pub architecture: Architecture,
    pub verdict: Option<Verdict>,
    /// The method in use, and the tolerance that the solve was started with.
    #[serde(default)]
    pub method: Option<Method>,
    #[serde(default = "tolerance_of_format_1")]
    pub tolerance: f64,
    /// The blow-ups that it has gone on from since.
    #[serde(default)]
    pub setbacks: usize,
    /// Whether an earlier attempt failed while it took Newton steps.
    #[serde(default)]
    pub has_lost_newton: bool,
    /// The better policies that it has carried on from.
    #[serde(default)]
    pub adoptions: usize,
    /// Whether it is to begin again in the value formulation.
    #[serde(default)]
    pub wants_value: bool,
    /// The rounds before the solve last began again.
    #[serde(default)]
    pub abandoned_rounds: usize,
    /// The numbers that the round before would have reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earlier: Option<Snapshot>,
}

fn tolerance_of_format_1() -> f64 {
    0.05
}

#[derive(Clone)]
pub(crate) struct State {
    pub solution: Solution,
    pub progress: Progress,
    /// The validation paths' points after the last stage.
    pub validation_points: Vec<f32>,
}

impl Progress {
    /// Makes a fresh beginning part of the solve that it takes over from.
    pub fn follow_on_from(&mut self, before: &Self) {
        self.abandoned_rounds = before.stages.last().map_or(0, |stage| stage.round);
        self.round_number += self.abandoned_rounds;
        self.stages.clone_from(&before.stages);
        (self.tolerance, self.work) = (before.tolerance, before.work);
    }

    /// The user's settings, with what the solve has fixed since.
    pub fn settings(&self, given: &Settings) -> Settings {
        let kept = Some(self.tolerance).filter(|&kept| kept != accuracy::tolerance(given));
        Settings {
            method: given.method.or(self.method),
            tolerance: given.tolerance.or(kept),
            ..given.clone()
        }
    }

    /// The weight that the next stage keeps on the previous mean field.
    pub fn next_damping(&self, model: &Model, settings: &Settings) -> f64 {
        self.round.damping_in(
            model,
            settings,
            self.round_stages,
            self.damping.weight,
            self.newton.is_some(),
        )
    }

    /// Makes the last stage the warm-up's last, if more would gain nothing. Stages that need damping go on.
    pub fn end_warm_up_if_done(&mut self, model: &Model, settings: &Settings, y_size: f64) {
        if !self.round.warm_up || self.damping.weight > 0.0 {
            return;
        }
        let (first, square) = (
            self.stages.len() - self.round_stages,
            model.y_size() as f64 * y_size * y_size,
        );
        let losses: Vec<f64> = self.stages[first..]
            .iter()
            .map(|it| it.loss / square.max(f64::MIN_POSITIVE))
            .collect();
        if self.round.has_warmed_up(model, settings, &losses) {
            self.round.stages = self.round_stages;
            self.stages[first + self.round_stages - 1].round_end = first + self.round_stages;
        }
    }

    /// The learning rate when the share `done` of the next stage has passed.
    pub fn next_rate(&self, settings: &Settings, done: f64) -> f64 {
        self.round.rate_at(
            settings,
            (self.round_stages as f64 + done) / self.round.stages as f64,
        )
    }

    pub fn standing(&self, trust: Trust, may_change_method: bool) -> Standing<'_> {
        Standing {
            round: &self.round,
            round_number: self.round_number - self.abandoned_rounds,
            trust,
            is_refitted: false,
            may_change_method,
            may_have_missed_one: self.has_lost_newton && self.newton.is_none(),
            architecture: &self.architecture,
            stages: self.stages.len(),
            work: self.work,
            law_distance: self.stages.last().and_then(|stage| stage.law_distance),
            repelling_gain: self.newton.as_ref().and_then(Newton::repelling_gain),
        }
    }
}
