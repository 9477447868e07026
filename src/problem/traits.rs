//! What the solver asks of a model's equations.

use super::model::{Law, Model};
use super::settings::Formulation;
use crate::expr::{Id, Input, Node, Op, Reads};

impl Model {
    /// Whether the forward equation reads the agent's own Y or Z.
    pub(crate) fn is_coupled(&self) -> bool {
        let forward = [&self.drift[..], &self.diffusion].concat();
        let mut inputs = self.graph.inputs(&forward).into_iter();
        inputs.any(|input| matches!(input, Input::Y(_) | Input::Z(_)))
    }

    /// Whether anything depends on the population.
    pub(crate) fn has_mean_field(&self) -> bool {
        let mut laws = self.laws().into_iter();
        laws.any(|law| !law.moments.is_empty() || !law.fields.is_empty())
    }

    /// The running and the terminal law.
    pub(crate) fn laws(&self) -> [&Law; 2] {
        [&self.law, &self.terminal_law]
    }

    pub(crate) fn has_random_start(&self) -> bool {
        !self.graph.inputs(&self.initial).is_empty()
    }

    /// Whether any Brownian motion moves X.
    pub(crate) fn diffuses(&self) -> bool {
        self.diffusion.iter().any(|&id| !self.graph.is_zero(id))
    }

    /// Whether any of these expressions reads a Z.
    pub(crate) fn reads_z(&self, roots: &[Id]) -> bool {
        let mut inputs = self.graph.inputs(roots).into_iter();
        inputs.any(|input| matches!(input, Input::Z(_) | Input::OtherZ(_)))
    }

    /// Whether a control or an observed quantity reads Z itself, and not a Hessian in its place.
    pub(crate) fn reports_z(&self) -> bool {
        self.diffuses() && self.hessian().is_none() && self.reads_z(&self.observed_values())
    }

    /// Whether the coefficients before T have no jump, no kink and no root, so that Richardson's
    /// scheme has its full order.
    pub(crate) fn is_smooth(&self) -> bool {
        let kinks = |op| jumps(op) || matches!(op, Op::Abs | Op::Min | Op::Max);
        let rates = [&self.drift[..], &self.diffusion, &self.driver].concat();
        !self.applies(&rates, kinks) && !self.law_jumps()
    }

    /// Whether an average before T takes a comparison of the particles, such as a rank.
    pub(crate) fn law_jumps(&self) -> bool {
        self.applies(&self.law.bodies(), jumps)
    }

    /// Whether Y is a costate that cannot see a jump in the cost or the drift.
    pub(crate) fn hides_a_jump(&self) -> bool {
        self.objective
            .as_ref()
            .is_some_and(|it| it.jumps && it.formulation == Formulation::Costate)
    }

    /// Whether Y is a value, which does see it.
    pub(crate) fn has_value_that_jumps(&self) -> bool {
        self.objective
            .as_ref()
            .is_some_and(|it| it.jumps && it.formulation == Formulation::Value)
    }

    /// Whether that jump is in the terminal cost, so that the control grows without bound towards it.
    pub(crate) fn ends_on_a_jump(&self) -> bool {
        self.has_value_that_jumps() && self.applies(&self.terminal, jumps)
    }

    /// Whether Y is a costate, and the value could take its place.
    pub(crate) fn may_take_value(&self) -> bool {
        self.objective.as_ref().is_some_and(|it| {
            it.obstacle_to_value.is_none() && it.formulation == Formulation::Costate
        })
    }

    /// Whether an agent plays against others, whom its own deviation does not move.
    pub(crate) fn has_crowd(&self) -> bool {
        self.has_mean_field() && self.objective.as_ref().is_some_and(|it| !it.is_planned)
    }

    /// Whether it has an objective with stationary points that may be no optimum.
    pub(crate) fn may_have_local_optima(&self) -> bool {
        self.objective.as_ref().is_some_and(|it| !it.is_convex)
    }

    /// What Y is, in a game or control problem.
    pub(crate) fn formulation(&self) -> Option<Formulation> {
        self.objective.as_ref().map(|it| it.formulation)
    }

    /// Whether `roots` apply such an operator to something of a particle's.
    pub(crate) fn applies(&self, roots: &[Id], wanted: impl Fn(Op) -> bool) -> bool {
        let is_applied = |id: Id| {
            matches!(self.graph.node(id), Node::Apply(op, _) if wanted(op))
                && self.graph.reads(id, Reads::OWN.or(Reads::OTHER))
        };
        self.graph.reachable(roots).into_iter().any(is_applied)
    }

    /// The components of the controls and the observed quantities.
    pub(crate) fn observed_values(&self) -> Vec<Id> {
        let values = self.observed.iter().flat_map(|quantity| &quantity.values);
        values.copied().collect()
    }
}

fn jumps(op: Op) -> bool {
    matches!(op, Op::Less | Op::AtMost | Op::Sign)
}

impl Law {
    /// Everything that is averaged.
    pub(crate) fn bodies(&self) -> Vec<Id> {
        let averages = self.moments.iter().chain(&self.sums);
        averages.map(|average| average.body).collect()
    }
}
