//! What the solver asks of a model's equations.

use super::model::{Jumps, Law, Model, Quantity, Summary, Variable};
use super::settings::Formulation;
use crate::expr::{Id, Input, Node, Op, Reads};

fn is_own(input: Input) -> bool {
    !matches!(input, Input::Time | Input::Moment(_))
}

impl Model {
    /// Whether the forward equation reads the agent's own Y or Z.
    pub(crate) fn is_coupled(&self) -> bool {
        let forward = [&self.drift[..], &self.diffusion].concat();
        let mut inputs = self.graph.inputs(&forward).into_iter();
        inputs.any(|input| matches!(input, Input::Y(_) | Input::Z(_)))
    }

    /// Whether the equations are affine in the agent's own X, Y and Z. So is Y then, in X.
    pub(crate) fn is_affine(&self) -> bool {
        matches!(self.graph.degree(&self.coefficients(), is_own), Some(..=1))
            && self.laws().iter().all(|law| law.fields.is_empty())
    }

    /// The terminal condition, driver, drift and diffusion. Stored decoupling fields depend on this order.
    pub(crate) fn coefficients(&self) -> Vec<Id> {
        [
            &self.terminal[..],
            &self.driver,
            &self.drift,
            &self.diffusion,
        ]
        .concat()
    }

    /// Whether it is affine and its noise additive, so that Z depends on t alone.
    pub(crate) fn is_linear_gaussian(&self) -> bool {
        self.is_affine()
            && self.graph.degree(&self.diffusion, is_own) == Some(0)
            && !self.needs_decoupling_field()
    }

    /// Whether it also reads only first moments, which antithetic pairs of paths give with no noise.
    pub(crate) fn has_exact_moments(&self) -> bool {
        let bodies = self.laws().map(Law::bodies).concat();
        self.is_linear_gaussian() && matches!(self.graph.degree(&bodies, is_own), Some(..=1))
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

    /// Whether a running pair term reads the other particle's Y or Z.
    pub(crate) fn pair_terms_read_y(&self) -> bool {
        let bodies: Vec<Id> = self.law.sums.iter().map(|sum| sum.body).collect();
        let mut inputs = self.graph.inputs(&bodies).into_iter();
        inputs.any(|input| matches!(input, Input::OtherY(_) | Input::OtherZ(_)))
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

    /// Whether Z enters only the driver of a scalar Y, so that one change of measure stands for all its effect.
    pub(crate) fn has_likelihood_ratio(&self) -> bool {
        self.y_size() == 1
            && self.diffuses()
            && self.reads_z(&self.driver)
            && !self.reads_z(&[&self.drift[..], &self.diffusion].concat())
    }

    /// Whether a scalar Y that steers nothing is discounted at a rate that differs from path to path.
    pub(crate) fn has_random_discount(&self) -> bool {
        let mut graph = self.graph.clone();
        let slope = graph.gradient(self.driver[0], &[Input::Y(0)]);
        let is_shared = |input: &Input| matches!(input, Input::Time | Input::Moment(_));
        self.y_size() == 1
            && self.diffuses()
            && !self.is_coupled()
            && !graph.inputs(&slope).iter().all(is_shared)
    }

    /// Whether a control or an observed quantity reads Z itself, and not a Hessian in its place.
    pub(crate) fn reports_z(&self) -> bool {
        self.diffuses() && self.hessian().is_none() && self.reads_z(&self.observed_values())
    }

    /// Whether the coefficients before T have no jump, no kink and no root, so that Richardson's
    /// scheme has its full order.
    pub(crate) fn is_smooth(&self) -> bool {
        let kinks = |op: Op| op.jumps() || op.kinks();
        let rates = [&self.drift[..], &self.diffusion, &self.driver].concat();
        !self.applies(&rates, kinks) && !self.law_jumps() && !self.has_edges()
    }

    /// Whether an average before T takes a comparison of the particles, such as a rank.
    pub(crate) fn law_jumps(&self) -> bool {
        self.applies(&self.running_law().bodies(), Op::jumps)
    }

    /// The averages before T, whether over everybody or within a scenario.
    pub(crate) fn running_law(&self) -> &Law {
        self.common
            .as_ref()
            .map_or(&self.law, |common| &common.laws[0])
    }

    /// The moments that stand for a scenario's law.
    pub(crate) fn summary(&self) -> &[Summary] {
        self.common.as_ref().map_or(&[], |common| &common.summary)
    }

    /// Whether `input` is a part of the Markov state: t, X, or the summary of a scenario's law.
    pub(crate) fn is_state(&self, input: Input) -> bool {
        matches!(input, Input::Time | Input::X(_))
            || self
                .summary()
                .iter()
                .any(|it| input == Input::Field(it.field))
    }

    /// Whether `roots` have a value at a given state. A scenario's other averages need all its particles.
    pub(crate) fn can_evaluate(&self, roots: &[Id]) -> bool {
        self.graph
            .inputs(roots)
            .into_iter()
            .all(|input| self.can_read(input))
    }

    pub(crate) fn can_read(&self, input: Input) -> bool {
        self.common.is_none() || !matches!(input, Input::Field(_)) || self.is_state(input)
    }

    /// The names and sizes of the forward, backward, control and observed variables, in that order.
    pub(crate) fn variables(&self) -> Vec<(&str, usize)> {
        let states = self.forward.iter().chain(&self.backward);
        let states = states.map(|state| (state.name.as_str(), state.range.len()));
        states
            .chain(
                self.observed
                    .iter()
                    .map(|quantity| (quantity.name.as_str(), quantity.values.len())),
            )
            .collect()
    }

    /// Whether 0 solves a backward variable's equation, whatever the others do.
    pub(crate) fn vanishes(&self, variable: &Variable) -> bool {
        let range = &variable.range;
        self.terminal[range.clone()]
            .iter()
            .all(|&id| self.graph.is_zero(id))
            && {
                let mut graph = self.graph.clone();
                let zero = graph.constant(0.0);
                let driver =
                    graph.substitute(&self.driver[range.clone()], |_, input| match input {
                        Input::Y(i) => range.contains(&i).then_some(zero),
                        Input::Z(k) => range.contains(&(k / self.noise)).then_some(zero),
                        _ => None,
                    });
                driver.iter().all(|&id| id == zero)
            }
    }

    /// Whether there is no backward equation.
    pub(crate) fn is_particle_system(&self) -> bool {
        self.backward.is_empty()
    }

    /// Whether paths meet a wall, an exit or an obstacle.
    pub(crate) fn has_edges(&self) -> bool {
        self.boundary.draws() > 0 || self.boundary.stops_y()
    }

    /// Whether only Markovian iteration can solve it.
    pub(crate) fn needs_decoupling_field(&self) -> bool {
        self.boundary.confines_x() || self.boundary.stops_y() || self.common.is_some()
    }

    /// Whether an average reads the population's size, as a density and a quantile's derivative do.
    pub(crate) fn smooths_law(&self) -> bool {
        let bodies = self.laws().map(Law::bodies).concat();
        self.graph.inputs(&bodies).contains(&Input::Count)
    }

    /// Whether a pair term is a kernel estimate, whose bias falls as the population grows.
    pub(crate) fn has_bandwidth(&self) -> bool {
        self.smooths_law() && self.laws().iter().any(|law| !law.sums.is_empty())
    }

    /// Whether an average within a scenario reads Y or Z, which in turn read the scenario's summary.
    pub(crate) fn shares_y(&self) -> bool {
        let is_backward = |input: Input| {
            [input, input.swapped()]
                .iter()
                .any(|&it| Reads::of(it) == Reads::BACKWARD)
        };
        self.common.is_some()
            && self
                .graph
                .inputs(&self.running_law().bodies())
                .into_iter()
                .any(is_backward)
    }

    /// The arithmetic of one pair of particles in a scenario before T.
    pub(crate) fn scenario_pair_flops(&self) -> f64 {
        let sums = self.common.iter().flat_map(|common| &common.laws[0].sums);
        self.graph.cost(&Vec::from_iter(sums.map(|sum| sum.body))) as f64
    }

    /// Whether an agent plays against the others of its scenario.
    pub(crate) fn has_scenario_crowd(&self) -> bool {
        self.common.is_some() && self.objective.as_ref().is_some_and(|it| !it.is_planned)
    }

    /// Whether Y is a costate that cannot see a jump in the cost or the drift.
    pub(crate) fn hides_a_jump(&self) -> bool {
        self.objective
            .as_ref()
            .is_some_and(|it| it.jumps != Jumps::None && it.formulation == Formulation::Costate)
    }

    /// Whether it is a game with an exit whose value's Z cannot give the control, so that no network solves it.
    pub(crate) fn needs_grid(&self) -> bool {
        self.boundary.exit.is_some() && self.formulation() == Some(Formulation::Costate)
    }

    /// Whether Y is a value, which does see it, and the jump is a wide front.
    pub(crate) fn has_value_that_jumps(&self) -> bool {
        self.objective
            .as_ref()
            .is_some_and(|it| it.jumps == Jumps::Widely && it.formulation == Formulation::Value)
    }

    /// Whether that jump is in the terminal cost, so that the control grows without bound towards it.
    pub(crate) fn ends_on_a_jump(&self) -> bool {
        self.has_value_that_jumps()
            && (self.boundary.exit.is_some() || self.applies(&self.terminal, Op::jumps))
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

    pub(crate) fn controls(&self) -> impl Iterator<Item = &Quantity> {
        let names = self.objective.as_ref().map_or(&[][..], |it| &it.controls);
        self.observed.iter().filter(|it| names.contains(&it.name))
    }

    /// The components of the controls and the observed quantities.
    pub(crate) fn observed_values(&self) -> Vec<Id> {
        let values = self.observed.iter().flat_map(|quantity| &quantity.values);
        values.copied().collect()
    }
}

impl Law {
    /// Everything that is averaged.
    pub(crate) fn bodies(&self) -> Vec<Id> {
        let averages = self.moments.iter().chain(&self.sums);
        averages.map(|average| average.body).collect()
    }
}
