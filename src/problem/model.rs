//! A checked problem as the solver sees it: scalar expressions over one graph.

use std::ops::Range;

use super::settings::Formulation;
use crate::expr::{Graph, Id, Input};

/// The most components of X, of Y, of the controls and of W.
pub const MAX_SIZE: usize = 512;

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
    /// The number of Brownian motions, at least 1.
    pub noise: usize,
    /// The named slices of X, in order. There is at least one.
    pub forward: Vec<Variable>,
    /// The named slices of Y, in order. There is at least one.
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

    /// The states that the `Z` inputs are the Hessian's columns for, if they are not Z itself.
    pub fn hessian(&self) -> Option<&[usize]> {
        self.objective.as_ref()?.hessian.as_deref()
    }

    /// Z itself, in an extension of the model's graph.
    pub fn z_values(&self, graph: &mut Graph) -> Vec<Id> {
        z_values(
            graph,
            (self.y_size(), self.noise),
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
    /// What Y is.
    pub formulation: Formulation,
    /// Whether every stationary point is a best response.
    pub is_convex: bool,
    /// Whether the cost or the drift jumps as the state moves.
    pub jumps: bool,
    /// Why the value formulation cannot serve, if it cannot.
    pub obstacle_to_value: Option<&'static str>,
    /// If a control reaches the diffusion, the states that the noise moves. The `Z` inputs are then
    /// the value's Hessian, with a column for each of these. See [`z_values`].
    pub hessian: Option<Vec<usize>>,
}

/// Z itself, with `size` rows: the `Z` inputs, or the Hessian that they hold times the diffusion.
pub fn z_values(
    graph: &mut Graph,
    (size, noise): (usize, usize),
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
        graph.dot(&row, &column)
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
