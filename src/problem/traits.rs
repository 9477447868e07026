//! What the solver asks of a model's equations.

use super::model::{Law, Model};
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

    /// Whether a game's cost is multiplied by a comparison of the agent's own state.
    pub(crate) fn cost_jumps(&self) -> bool {
        let graph = &self.graph;
        let costs: Vec<Id> = self
            .cost
            .iter()
            .flat_map(|cost| [cost.running, cost.terminal])
            .collect();
        // A comparison with Y in it is the control's, and one in a `where` may join two pieces.
        let is_step = |&id: &Id| {
            matches!(graph.node(id), Node::Apply(op, _) if jumps(op))
                && graph.reads(id, Reads::FORWARD)
                && !graph.reads(id, Reads::BACKWARD)
        };
        let is_constant = |id: Id| !graph.reads(id, Reads::OWN);
        let uses_step = |id: Id| match graph.node(id) {
            Node::Apply(Op::Where, [test, a, b]) => {
                is_step(&test) && is_constant(a) && is_constant(b)
            }
            Node::Apply(Op::Mul, [a, b, _]) => {
                is_constant(a) && is_step(&b) || is_step(&a) && is_constant(b)
            }
            node => node.operands().iter().any(is_step),
        };
        costs.iter().any(is_step) || graph.reachable(&costs).into_iter().any(uses_step)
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
