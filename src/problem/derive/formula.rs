//! Holds a user's `optimal` against the Hamiltonian, by the search that a control without one gets.

use std::collections::HashMap;

use super::line_search::{RUN_OFF, minimiser, part_with};
use super::optimum::{Choice, Hamiltonian, control};
use super::probe::trial::{TRIALS, Trial};
use crate::expr::{Id, Input, Reads};
use crate::problem::symbolic::Symbolic;

/// A formula may have solved for the averages of the controls, so they are taken over a real crowd of this size.
const CROWD: usize = 3;
/// States and costates are tried up to these sizes.
const REACH: f64 = 30.0;
/// A formula is beaten by a control that costs less and differs by this share.
const DIFFERENT: f64 = 0.01;
/// The components that are searched, spread over all. The rest are mostly their copies.
const MOST_COMPONENTS: usize = 32;

/// A point at which a formula is not the best control.
pub struct Counterexample {
    pub choice: usize,
    /// The states and costates that the control's part of the Hamiltonian reads.
    pub point: Vec<(Input, f64)>,
    pub given: f64,
    pub better: f64,
    pub saving: f64,
    /// The share of the points at which that choice's formula is beaten.
    pub share: f64,
}

/// One of the formula that is beaten most often. `optimal` has the value of each choice.
pub fn counterexample(
    symbolic: &Symbolic,
    hamiltonian: &Hamiltonian,
    choices: &[Choice],
    optimal: &[Id],
) -> Option<Counterexample> {
    let given = Vec::from_iter((0..choices.len()).filter(|&j| choices[j].optimal.is_some()));
    given.first()?;
    let stride = given.len().div_ceil(MOST_COMPONENTS);
    let is_searched = |&(k, &j): &(usize, &usize)| {
        k % stride == 0 || choices[j].name != choices[given[k - 1]].name
    };
    let (mut symbolic, mut searches) = (symbolic.clone(), Vec::new());
    for (_, &j) in given.iter().enumerate().filter(is_searched) {
        let unknown = Input::X(hamiltonian.first + j);
        let mut bodies = symbolic
            .graph
            .inputs(&[hamiltonian.value])
            .into_iter()
            .filter(|it| Reads::of(*it) == Reads::SUM);
        if bodies.any(|sum| {
            symbolic
                .body(sum)
                .is_some_and(|it| symbolic.graph.inputs(&[it.0]).contains(&unknown))
        }) {
            continue;
        }
        let graph = &mut symbolic.graph;
        let part = part_with(graph, hamiltonian.value, unknown);
        searches.extend(
            minimiser(graph, part, unknown, choices[j].bounds, true).map(|best| {
                let least =
                    graph.substitute(&[part], |_, input| (input == unknown).then_some(best))[0];
                (j, [optimal[j], best, part, least])
            }),
        );
    }
    let mut crowds = Vec::from_iter(
        (0..TRIALS).map(|number| Crowd::new(&symbolic, hamiltonian, optimal, number)),
    );
    let mut beaten = |&(choice, roots): &(usize, [Id; 4])| {
        let (program, mut found, mut tested) = (symbolic.graph.compile(&roots), Vec::new(), 0);
        let mut inputs = symbolic.graph.inputs(&roots[2..3]);
        inputs.retain(|&it| {
            matches!(it, Input::X(_) | Input::Y(_)) && control(it, hamiltonian.first).is_none()
        });
        for crowd in &mut crowds {
            let [given, better, cost, least] = program.run(|input| crowd.input([0, 0], input))[..]
            else {
                unreachable!("there are four roots")
            };
            // Where the Hamiltonian has no minimum or no value, no solution goes, and a formula is free.
            if !((cost - least).is_finite() && better.abs() < RUN_OFF) {
                continue;
            }
            tested += 1;
            if least < cost - 1e-9 * cost.abs()
                && (given - better).abs() > DIFFERENT * given.abs().max(better.abs())
            {
                let point = inputs
                    .iter()
                    .map(|&input| (input, crowd.input([0, 0], input)))
                    .collect();
                found.push(Counterexample {
                    choice,
                    point,
                    given,
                    better,
                    saving: cost - least,
                    share: 0.0,
                });
            }
        }
        let share = found.len() as f64 / f64::from(tested);
        Some(Counterexample {
            share,
            ..found.into_iter().next()?
        })
    };
    searches
        .iter()
        .filter_map(&mut beaten)
        .max_by(|a, b| a.share.total_cmp(&b.share))
}

/// A few random agents at one time, who all follow the formulas.
struct Crowd<'a> {
    symbolic: &'a Symbolic,
    optimal: &'a [Id],
    first: usize,
    time: f64,
    costate_size: f64,
    agents: [Trial; CROWD],
    known: HashMap<(usize, Input), f64>,
}

impl<'a> Crowd<'a> {
    fn new(
        symbolic: &'a Symbolic,
        hamiltonian: &Hamiltonian,
        optimal: &'a [Id],
        number: u64,
    ) -> Self {
        let mut agents =
            std::array::from_fn(|agent| Trial::new(number + TRIALS * agent as u64, REACH));
        let [time, size] = [(); 2].map(|()| Trial::draw(&mut agents[0], Input::Time));
        Self {
            symbolic,
            optimal,
            first: hamiltonian.first,
            time: time * hamiltonian.horizon,
            costate_size: REACH.powf(size),
            agents,
            known: HashMap::new(),
        }
    }

    fn value(&mut self, pair: [usize; 2], id: Id) -> f64 {
        self.symbolic
            .graph
            .compile(&[id])
            .run(|input| self.input(pair, input))[0]
    }

    fn input(&mut self, [own, other]: [usize; 2], input: Input) -> f64 {
        let key = (
            if matches!(input, Input::Moment(_)) {
                0
            } else {
                own
            },
            input,
        );
        if let Some(&value) = self.known.get(&key) {
            return value;
        }
        let body = self.symbolic.body(input).map(|it| it.0);
        let mut mean = |body: Id, pair: &dyn Fn(usize) -> [usize; 2]| {
            (0..CROWD).map(|k| self.value(pair(k), body)).sum::<f64>() / CROWD as f64
        };
        let value = match (input, body) {
            (Input::Moment(_), Some(body)) => mean(body, &|k| [k, k]),
            (Input::Sum(_), Some(body)) => mean(body, &|k| [own, k]),
            (_, Some(body)) => self.value([own, own], body),
            _ if Reads::of(input) == Reads::OTHER => {
                return self.input([other, own], input.swapped());
            }
            (Input::Time, _) => self.time,
            (Input::Alive, _) => 1.0,
            (Input::Count, _) => CROWD as f64,
            (Input::Y(_), _) => self.costate_size * self.agents[own].get(input),
            _ => match control(input, self.first) {
                Some(j) => self.value([own, own], self.optimal[j]),
                None => self.agents[own].get(input),
            },
        };
        self.known.insert(key, value);
        value
    }
}
