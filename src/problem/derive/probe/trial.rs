//! Random values of an expression's inputs, at which its shape is tested in f64.

use std::collections::HashMap;

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::{Graph, Id, Input, Program};

/// The points of one test. A shape that fails on a tenth of the space is then missed once in a thousand.
pub const TRIALS: u64 = 64;

/// A share of a value that is well above the rounding of f64.
pub const ROUNDING: f64 = 1e-9;

/// One point. Each input is drawn when it is first read.
pub struct Trial {
    rng: ChaCha8Rng,
    values: HashMap<Input, f64>,
    /// The largest size of a state or a control.
    reach: f64,
    is_positive: bool,
}

impl Trial {
    /// Every other point is positive, as many states must be. Their sizes run from 1 to `reach`.
    pub fn new(number: u64, reach: f64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(number);
        Self {
            reach: reach.powf(rng.random()),
            rng,
            values: HashMap::new(),
            is_positive: number.is_multiple_of(2),
        }
    }

    /// Another value that `input` might have.
    pub fn draw(&mut self, input: Input) -> f64 {
        let size = self.rng.random_range(0.05..1.0);
        let sign = if self.rng.random() { 1.0 } else { -1.0 };
        match input {
            Input::X(_) | Input::OtherX(_) if self.is_positive => self.reach * size,
            Input::X(_) | Input::OtherX(_) => self.reach * size * sign,
            Input::Y(_) | Input::OtherY(_) => size * sign,
            _ => size,
        }
    }

    pub fn get(&mut self, input: Input) -> f64 {
        let drawn = self.draw(input);
        *self.values.entry(input).or_insert(drawn)
    }

    pub fn set(&mut self, input: Input, value: f64) {
        self.values.insert(input, value);
    }

    pub fn run(&mut self, program: &Program) -> Vec<f64> {
        program.run(|input| self.get(input))
    }
}

/// A segment between two random values of some inputs, with the others held still.
pub struct Segment {
    pub trial: Trial,
    pub ends: Vec<(Input, f64, f64)>,
}

impl Segment {
    pub fn new(number: u64, reach: f64, moving: &[Input]) -> Self {
        let mut trial = Trial::new(number, reach);
        let ends = moving
            .iter()
            .map(|&input| (input, trial.draw(input), trial.draw(input)));
        Self {
            ends: ends.collect(),
            trial,
        }
    }

    pub fn at(&mut self, program: &Program, share: f64) -> Vec<f64> {
        for &(input, from, to) in &self.ends {
            self.trial.set(input, from + share * (to - from));
        }
        self.trial.run(program)
    }
}

pub fn inputs_of(graph: &Graph, roots: &[Id], moves: impl Fn(Input) -> bool) -> Vec<Input> {
    graph
        .inputs(roots)
        .into_iter()
        .filter(|&input| moves(input))
        .collect()
}
