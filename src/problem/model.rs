//! A checked problem as the solver sees it: scalar expressions over one graph.

use std::ops::Range;

use super::boundary::Boundary;
use super::calendar::Calendar;
use super::settings::Formulation;
use crate::expr::{Graph, Id, Input};

/// The most components of X, of Y, of the controls and of W.
pub const MAX_SIZE: usize = 512;
/// The most components of X on a grid.
pub const MOST_STATES: usize = 3;
/// The most particles in one scenario of the common noise, which one thread sums over.
pub const MAX_MEMBERS: usize = 4096;

/// A McKean-Vlasov FBSDE. It holds no known solution, so the solver cannot read one.
///
/// `Moment`, `Sum`, `OtherSum` and `Field` inputs index [`Model::terminal_law`] in `terminal` and
/// in the terminal cost, and [`Model::law`] everywhere else.
#[derive(Debug, Clone)]
pub struct Model {
    /// The arena of every expression below.
    pub graph: Graph,
    /// T.
    pub horizon: f64,
    /// The times that a grid must hold.
    pub calendar: Calendar,
    /// The number of Brownian motions, at least 1. Any common ones come last.
    pub noise: usize,
    /// The named slices of X, in order. There is at least one.
    pub forward: Vec<Variable>,
    /// The named slices of Y, in order. A particle system has none.
    pub backward: Vec<Variable>,
    /// X at t = 0, in `Normal`, `Uniform` and `Data` inputs.
    pub initial: Vec<Id>,
    /// What the initial law draws.
    pub draws: Draws,
    /// One entry per component of X, in `Time`, `X`, `Y`, `Z`, `Moment` and `Field` inputs.
    pub drift: Vec<Id>,
    /// Row-major, X's size by `noise`, in the same inputs.
    pub diffusion: Vec<Id>,
    /// One entry per component of Y, in the same inputs.
    pub driver: Vec<Id>,
    /// One entry per component of Y, in `X`, `Moment` and `Field` inputs.
    pub terminal: Vec<Id>,
    /// The controls, then the observed quantities, in the inputs of `drift`.
    pub observed: Vec<Quantity>,
    /// The entries of `mean_field` that are read before T, in the same inputs.
    pub mean_field: Vec<Quantity>,
    /// The cost of a game or control problem, with the optimal control put in.
    pub cost: Option<Cost>,
    /// What else is known of such a problem.
    pub objective: Option<Objective>,
    /// The averages over the law of (X, Y, Z) at t.
    pub law: Law,
    /// The averages over the law of X at T.
    pub terminal_law: Law,
    /// Walls, circles, exits and obstacles.
    pub boundary: Boundary,
    /// With common noise, the averages. The two laws above are then empty.
    pub common: Option<Common>,
}

/// Common noise. Every average is taken within a scenario as its paths run, so the equations read each
/// one as a `Field`: the moments' [`Slots`], then the sums'.
#[derive(Debug, Clone)]
pub struct Common {
    /// The number of Brownian motions that a scenario shares.
    pub noise: usize,
    /// The running and the terminal law.
    pub laws: [Law; 2],
    /// The moments of X that stand for a scenario's law.
    pub summary: Vec<Summary>,
    /// The terminal condition in the inputs of the drift, unless it has pair terms.
    pub terminal: Option<Vec<Id>>,
}

/// One moment that the networks read.
#[derive(Debug, Clone)]
pub struct Summary {
    pub name: String,
    /// Its `Field` input.
    pub field: usize,
    /// Whether they read its root.
    pub is_variance: bool,
}

/// Where averages lie in a row. Each pass starts on a quad, so that it can be written alone.
#[derive(Debug, Clone)]
pub struct Slots {
    /// Per average, its index in floats.
    pub columns: Vec<usize>,
    pub quads: usize,
}

impl Slots {
    pub fn of(averages: &[Average]) -> Self {
        let mut columns = Vec::new();
        let mut start = 0;
        for pass in averages.chunk_by(|a, b| a.pass == b.pass) {
            columns.extend((0..pass.len()).map(|i| 4 * start + i));
            start += pass.len().div_ceil(4);
        }
        Self {
            columns,
            quads: start,
        }
    }
}

impl Model {
    /// The number of components of X.
    pub fn x_size(&self) -> usize {
        self.drift.len()
    }

    /// The number of components of Y.
    pub fn y_size(&self) -> usize {
        self.driver.len()
    }

    /// The number of entries of Z.
    pub fn z_size(&self) -> usize {
        self.y_size() * self.noise
    }

    /// The number of Brownian motions that a scenario shares.
    pub fn common_noise(&self) -> usize {
        self.common.as_ref().map_or(0, |common| common.noise)
    }

    /// The number of components of X that the file states. Those of an exit follow.
    pub fn stated_size(&self) -> usize {
        self.boundary.domains.len()
    }

    /// The number of `Field` inputs of the running law (0) or the terminal one (1).
    pub fn field_size(&self, law: usize) -> usize {
        match &self.common {
            Some(common) => 4 * common.laws[law].row_quads(),
            None => [&self.law, &self.terminal_law][law].field_values().len(),
        }
    }

    /// Y at the horizon, which an agent who has exited brings along.
    pub fn final_values(&self, graph: &mut Graph) -> Vec<Id> {
        let Some(exit) = &self.boundary.exit else {
            return self.terminal.clone();
        };
        let alive = graph.input(Input::X(exit.alive));
        let value = |(&terminal, held): (&Id, usize)| {
            let held = graph.input(Input::X(held));
            graph.choose(alive, terminal, held)
        };
        self.terminal.iter().zip(exit.held()).map(value).collect()
    }

    /// The states that the `Z` inputs are the Hessian's columns for, if they are not Z itself.
    pub fn hessian(&self) -> Option<&[usize]> {
        self.objective.as_ref()?.hessian.as_deref()
    }

    /// Z itself, in an extension of the model's graph.
    pub fn z_values(&self, graph: &mut Graph) -> Vec<Id> {
        z_values(
            graph,
            (self.y_size(), self.noise, self.common_noise()),
            &self.diffusion,
            self.hessian(),
        )
    }
}

/// A named slice of X or Y.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Variable {
    /// The user's name for it.
    pub name: String,
    /// Its components.
    pub range: Range<usize>,
}

/// A named expression, flattened row-major.
#[derive(Debug, Clone)]
pub struct Quantity {
    /// The user's name for it.
    pub name: String,
    /// Its components.
    pub values: Vec<Id>,
}

/// The random inputs of the initial law.
#[derive(Debug, Clone, Default)]
pub struct Draws {
    /// The number of `Normal` inputs.
    pub normals: usize,
    /// The number of `Uniform` inputs.
    pub uniforms: usize,
    /// The number of `Data` inputs.
    pub data_columns: usize,
    /// Rows of `data_columns` values, of which each particle draws one whole.
    pub data: Vec<f32>,
}

/// How a game or control problem is posed.
#[derive(Debug, Clone)]
pub struct Objective {
    /// Whether a planner minimises, and not each agent.
    pub is_planned: bool,
    /// The names of the controls.
    pub controls: Vec<String>,
    /// What Y is.
    pub formulation: Formulation,
    /// Whether every stationary point is a best response.
    pub is_convex: bool,
    /// Whether the cost or the drift jumps as the state moves.
    pub jumps: Jumps,
    /// Why the value formulation cannot serve, if it cannot.
    pub obstacle_to_value: Option<&'static str>,
    /// If a control reaches the diffusion, the states that the noise moves. The `Z` inputs are then
    /// the value's Hessian, with a column for each of these. See [`z_values`].
    pub hessian: Option<Vec<usize>>,
}

/// Whether a function of the state jumps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Jumps {
    None,
    /// Perhaps, but only in a region that random points do not meet.
    Locally,
    /// Across a front that parts the space, which a decoupling field is shaped for.
    Widely,
}

/// Z itself, with `size` rows: the `Z` inputs, or the Hessian that they hold times the diffusion. The
/// `common` columns then hold what the common noise adds through the law.
pub fn z_values(
    graph: &mut Graph,
    (size, noise, common): (usize, usize, usize),
    diffusion: &[Id],
    hessian: Option<&[usize]>,
) -> Vec<Id> {
    let entry = |index: usize| {
        let Some(states) = hessian else {
            return graph.input(Input::Z(index));
        };
        let (first, j) = (index / noise * noise, index % noise);
        let row: Vec<Id> = (first..first + states.len())
            .map(|k| graph.input(Input::Z(k)))
            .collect();
        let column: Vec<Id> = states
            .iter()
            .map(|state| diffusion[state * noise + j])
            .collect();
        let through_x = graph.dot(&row, &column);
        if j + common < noise {
            return through_x;
        }
        let through_law = graph.input(Input::Z(index));
        graph.add(through_x, through_law)
    };
    (0..size * noise).map(entry).collect()
}

/// The two parts of an objective.
#[derive(Debug, Clone, Copy)]
pub struct Cost {
    /// The cost per unit of time, in the inputs of `drift`.
    pub running: Id,
    /// The cost at T, in the inputs of `terminal`.
    pub terminal: Id,
}

/// How a set of expressions depends on the population.
#[derive(Debug, Clone, Default)]
pub struct Law {
    /// `Moment(k)` is the mean of a body in `Time` and the averaged particle's `X`, `Y`, `Z` and
    /// `Sum`, and in earlier `Moment`s.
    pub moments: Vec<Average>,
    /// `Sum(k)` is the mean, over the other particle, of a body in `Time`, the agent's `X`,
    /// `OtherX`, `OtherY`, `OtherZ`, and earlier `OtherSum`s and `Moment`s.
    pub sums: Vec<Average>,
    /// The pair terms, in `Time`, `X`, `Moment` and `Sum` inputs. `Field(k)` is component k of
    /// their concatenation. Unnamed entries are named by their text.
    pub fields: Vec<Quantity>,
}

impl Law {
    /// The quads that one particle's moments and sums take together.
    pub fn row_quads(&self) -> usize {
        Slots::of(&self.moments).quads + Slots::of(&self.sums).quads
    }

    /// Where each `Moment`, `Sum` and `OtherSum` lies in such a row, in floats.
    pub fn row_columns(&self) -> impl Fn(Input) -> Option<usize> + use<> {
        let (moments, sums) = (Slots::of(&self.moments), Slots::of(&self.sums));
        move |input| match input {
            Input::Moment(k) => Some(moments.columns[k]),
            Input::Sum(k) | Input::OtherSum(k) => Some(4 * moments.quads + sums.columns[k]),
            _ => None,
        }
    }

    /// The components of all pair terms, in the order of their `Field` inputs.
    pub fn field_values(&self) -> Vec<Id> {
        let values = self.fields.iter().flat_map(|field| &field.values);
        values.copied().collect()
    }
}

/// One scalar average over the population.
#[derive(Debug, Clone, Copy)]
pub struct Average {
    /// What is averaged.
    pub body: Id,
    /// The body reads only averages of lower passes. Moments and sums are each sorted by pass.
    pub pass: usize,
}

/// A known solution, in the graph of its [`Model`]. It serves only to report errors.
#[derive(Debug, Clone)]
pub struct Exact {
    /// Per backward variable, its value in `Time`, `X` and `Moment` inputs, if given.
    pub y: Vec<Option<Vec<Id>>>,
    /// Per backward variable, its rows of Z, if given.
    pub z: Vec<Option<Vec<Id>>>,
    /// Per entry of [`Model::observed`], its value, if given.
    pub observed: Vec<Option<Vec<Id>>>,
    /// The moments that these read. It has no sums.
    pub law: Law,
}
