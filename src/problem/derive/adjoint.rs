//! Derivatives through `E(...)`, for one agent or for the planner of all.

use std::collections::BTreeMap;

use crate::expr::{Id, Input, Node, Reads};
use crate::problem::symbolic::{Label, Refusable, Symbolic};

/// Who minimises the objective.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Optimiser {
    /// Each agent, who takes the law as given.
    Agent,
    /// The planner, whose choice moves the law too.
    Planner,
}

impl Symbolic {
    /// The derivatives of `root` by the agent's `X(0)` to `X(count - 1)`.
    ///
    /// For the planner they are those of the population's total of `root`: they include the
    /// derivative in the measure. This is reverse mode, in which the adjoint of a mean is a mean.
    pub fn state_gradient(
        &mut self,
        root: Id,
        count: usize,
        optimiser: Optimiser,
    ) -> Refusable<Vec<Id>> {
        Ok(self.sweep(root, count, optimiser, None)?.states)
    }

    /// What one agent adds to everybody else's `root`, up to a constant: the planner's linear
    /// functional derivative. An agent in a game does not count it.
    pub fn externality(&mut self, root: Id, optimiser: Optimiser) -> Refusable<Id> {
        let terms = match optimiser {
            Optimiser::Agent => None,
            Optimiser::Planner => {
                self.sweep(root, 0, optimiser, Some(Vec::new()))?
                    .externalities
            }
        };
        Ok(self.graph.sum(&terms.unwrap_or_default()))
    }

    fn sweep(
        &mut self,
        root: Id,
        count: usize,
        optimiser: Optimiser,
        externalities: Option<Vec<Id>>,
    ) -> Refusable<Adjoints> {
        let root = self.without_fields(&[root])[0];
        let mut adjoints = Adjoints {
            optimiser,
            externalities,
            states: vec![self.graph.constant(0.0); count],
            averages: BTreeMap::new(),
        };
        for (input, slope) in adjoints.slopes(self, root) {
            adjoints.add(self, input, slope);
        }
        while let Some((id, adjoint)) = adjoints.averages.pop_last() {
            if let Node::Input(average) = self.graph.node(id) {
                adjoints.pass_through(self, average, adjoint)?;
            }
        }
        Ok(adjoints)
    }
}

struct Adjoints {
    optimiser: Optimiser,
    states: Vec<Id>,
    /// If they are wanted, each average's term of the externality.
    externalities: Option<Vec<Id>>,
    /// By the node of each average, so that the last one made comes first.
    averages: BTreeMap<Id, Id>,
}

impl Adjoints {
    /// The derivatives of `body` by each of its inputs that the optimiser can move.
    fn slopes(&self, symbolic: &mut Symbolic, body: Id) -> Vec<(Input, Id)> {
        let moves = |input: &Input| match input {
            Input::X(_) | Input::OtherX(_) if self.states.is_empty() => false,
            Input::X(_) | Input::Sum(_) => true,
            Input::OtherX(_) | Input::OtherSum(_) | Input::Moment(_) => {
                self.optimiser == Optimiser::Planner
            }
            _ => false,
        };
        let inputs: Vec<Input> = symbolic
            .graph
            .inputs(&[body])
            .into_iter()
            .filter(moves)
            .collect();
        let slopes = symbolic.graph.gradient(body, &inputs);
        inputs.into_iter().zip(slopes).collect()
    }

    fn add(&mut self, symbolic: &mut Symbolic, input: Input, share: Id) {
        let graph = &mut symbolic.graph;
        let total = match input {
            Input::X(i) => &mut self.states[i],
            _ => (self.averages.entry(graph.input(input))).or_insert(graph.constant(0.0)),
        };
        *total = graph.add(*total, share);
    }

    fn pass_through(
        &mut self,
        symbolic: &mut Symbolic,
        average: Input,
        adjoint: Id,
    ) -> Refusable<()> {
        let Some((body, label)) = symbolic.body(average) else {
            return Ok(());
        };
        let label: Label = format!("derivative of {label}").into();
        let (factor, adjoint) = symbolic.graph.split_factor(adjoint);
        if let Some(terms) = &mut self.externalities {
            let term = if matches!(average, Input::Moment(_)) {
                let mean = symbolic.moment(adjoint, &label);
                symbolic.graph.mul(mean, body)
            } else {
                let effect = symbolic.graph.mul(adjoint, body);
                let effect = symbolic.swap(&[effect])[0];
                symbolic.over_others(effect, &label)
            };
            terms.push(symbolic.graph.scale(factor, term));
        }
        for (input, slope) in self.slopes(symbolic, body) {
            let (slope_factor, slope) = symbolic.graph.split_factor(slope);
            let (input, share) = if matches!(average, Input::Moment(_)) {
                let mean = symbolic.moment(adjoint, &label);
                (input, symbolic.graph.mul(mean, slope))
            } else if Reads::of(input) == Reads::OTHER {
                // The agent is the other particle in everyone else's sum.
                let effect = symbolic.graph.mul(adjoint, slope);
                let effect = symbolic.swap(&[effect])[0];
                (input.swapped(), symbolic.over_others(effect, &label))
            } else {
                let mean = symbolic.over_others(slope, &label);
                (input, symbolic.graph.mul(adjoint, mean))
            };
            let share = symbolic.graph.scale(factor * slope_factor, share);
            self.add(symbolic, input, share);
            symbolic.graph.check_limits()?;
        }
        Ok(())
    }
}
