//! What a particle system's runs cost, and which are worth it.

use crate::problem::Settings;
use crate::solver::plan::accuracy;
use crate::solver::swarm::{Kernels, Plan};
use crate::solver::tuning::swarm::{POLISHED, ROW_WORK, STAGE_WORK};
use crate::solver::tuning::work::PAIR_WEIGHT;

pub(super) struct Budget {
    settings: Settings,
    flops: (f64, f64),
    has_scenarios: bool,
    pub most: f64,
}

impl Budget {
    pub fn new(kernels: &Kernels, settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            flops: kernels.flops,
            most: accuracy::most_work(settings, kernels.gpu.limits.patience),
            has_scenarios: kernels.model.common.is_some(),
        }
    }

    pub fn work(&self, plan: &Plan) -> f64 {
        let (others, (own, pair)) = (
            if self.has_scenarios {
                plan.members.0
            } else {
                plan.particles
            },
            self.flops,
        );
        plan.steps as f64
            * plan.particles as f64
            * (ROW_WORK + own + PAIR_WEIGHT * pair * others as f64)
    }

    pub fn nodes_per_stage(&self, plan: &Plan) -> usize {
        ((STAGE_WORK * plan.steps as f64 / self.work(plan)) as usize).max(1)
    }

    /// Whether a relative `error` is worth this `work`, if it may take `share` of what is aimed at.
    pub fn is_worth(&self, error: f64, share: f64, work: f64) -> bool {
        let is_owed = error > share * accuracy::tolerance(&self.settings) && work <= self.most;
        is_owed
            || self.settings.tolerance.is_none() && error > share * POLISHED.0 && work <= POLISHED.1
    }
}
