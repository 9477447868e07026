//! The `solver` block of a problem file.

use serde::{Deserialize, Serialize};

/// What the user fixed. The solver chooses, and may adapt, every key left out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Settings {
    /// What Y is, in a game or control problem.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub formulation: Option<Formulation>,
    /// The BSDE solver.
    pub method: Option<Method>,
    /// Whether pair terms are learned or summed on the spot.
    pub mean_field: Option<MeanField>,
    /// The wanted relative error of every headline number.
    pub tolerance: Option<f64>,
    /// The time-stepping scheme.
    pub scheme: Option<Scheme>,
    /// The number of time steps.
    pub steps: Option<usize>,
    /// A grid's nodes along each state, or one number for all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nodes: Option<Vec<usize>>,
    /// How much shorter the last steps are than the first, as a logarithm.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grading: Option<f64>,
    /// The population per stage.
    pub particles: Option<usize>,
    /// The paths of the common noise that the population is shared among.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scenarios: Option<usize>,
    /// How many particles get pair-term labels.
    pub labelled: Option<usize>,
    /// Stages of fictitious play.
    pub stages: Option<usize>,
    /// Optimiser steps on the BSDE per stage (for DBDP, per stage and time step).
    pub iterations: Option<usize>,
    /// Optimiser steps on the mean-field fit per stage.
    pub fit_iterations: Option<usize>,
    /// Paths per optimiser step.
    pub batch: Option<usize>,
    /// The widths of the hidden layers.
    pub hidden: Option<Vec<usize>>,
    /// The activation of the hidden layers.
    pub activation: Option<Activation>,
    /// The starting learning rate.
    pub learning_rate: Option<f64>,
    /// How the learning rate falls.
    pub schedule: Option<Schedule>,
    /// The weight kept on the previous stage's mean field, in [0, 1).
    pub damping: Option<f64>,
    /// How the pair kernel stores the population.
    pub storage: Option<Storage>,
    /// One seed on one device gives the same bits.
    pub seed: Option<u64>,
}

impl Settings {
    /// The particles of one scenario, if the user has fixed that.
    pub fn members(&self) -> Option<usize> {
        Some((self.particles? / self.scenarios?).max(1))
    }

    /// The method that is given, if it trains networks.
    pub fn network_method(&self) -> Option<Method> {
        self.method.filter(|&method| method != Method::Grid)
    }

    /// Whether the user asks for a grid, by name or by its nodes.
    pub fn asks_for_grid(&self) -> bool {
        self.method == Some(Method::Grid) || self.nodes.is_some()
    }

    /// The first key that is given and that a grid has no use for.
    pub fn key_against_grid(&self) -> Option<&'static str> {
        let keys = [
            ("method", self.network_method().is_some()),
            // It only says how networks get the mean field, so it gives way to a grid that is asked for.
            (
                "mean_field",
                self.mean_field.is_some() && !self.asks_for_grid(),
            ),
            ("particles", self.particles.is_some()),
            ("scenarios", self.scenarios.is_some()),
            ("labelled", self.labelled.is_some()),
            ("stages", self.stages.is_some()),
            ("iterations", self.iterations.is_some()),
            ("fit_iterations", self.fit_iterations.is_some()),
            ("batch", self.batch.is_some()),
            ("hidden", self.hidden.is_some()),
            ("activation", self.activation.is_some()),
            ("learning_rate", self.learning_rate.is_some()),
            ("schedule", self.schedule.is_some()),
            ("damping", self.damping.is_some()),
            ("storage", self.storage.is_some()),
        ];
        keys.into_iter().find(|key| key.1).map(|key| key.0)
    }

    /// Whether the user asks for DBDP.
    pub fn is_dbdp(&self) -> bool {
        self.method == Some(Method::Dbdp)
    }

    /// Whether the method is Markovian iteration.
    pub fn is_markovian(&self) -> bool {
        self.method == Some(Method::Markovian)
    }

    /// Whether the user asks for plain Euler steps.
    pub fn is_euler(&self) -> bool {
        self.scheme == Some(Scheme::Euler)
    }
}

/// The backward equation of a game or control problem.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Formulation {
    /// The maximum principle's: Y is the gradient of the value.
    Costate,
    /// Dynamic programming's: Y is the value, and Z gives its gradient.
    Value,
}

/// The solver of the FBSDE within a stage.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    /// One loss over whole paths.
    DeepBsde,
    /// A backward sweep, with networks for Y and Z at each step.
    Dbdp,
    /// One network for Y and Z at any (t, x), regressed on values carried back along its own paths.
    Markovian,
    /// Tables in place of networks, and weighted particles at their nodes.
    Grid,
}

/// How pair terms enter the FBSDE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MeanField {
    /// Through networks fitted to the particles.
    Learned,
    /// As sums over a sample of the last stage's particles.
    Direct,
}

/// The time-stepping scheme.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// Euler-Maruyama, of weak order 1.
    Euler,
    /// Twice the Euler scheme on half steps less the one on whole steps, of weak order 2.
    Richardson,
}

/// The activation of the hidden layers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Activation {
    /// max(x, 0).
    Relu,
    /// tanh(x).
    Tanh,
    /// x / (1 + exp(-x)).
    Silu,
    /// x times a cubic smoothstep over [-2, 2]: the shape of GELU, with no exponential.
    Ramp,
}

/// How the learning rate falls. In a file: `"cosine"`, `"constant"` or a list.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Schedule {
    /// Half a cosine wave.
    Cosine,
    /// Not at all.
    Constant,
    /// Tenfold at each of these fractions of the run.
    #[serde(untagged)]
    Cuts(Vec<f64>),
}

/// The number format in which the pair kernel reads the population.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Storage {
    /// Single precision.
    F32,
    /// Half precision, with sums still in single precision.
    F16,
}
