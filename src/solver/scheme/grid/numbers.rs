//! The numbers that one grid gives, and how far those of several differ.

use std::ops::Range;

use super::frame::Level;
use super::play::flow::{self, Flow, mean};
use super::play::switching::Switching;
use crate::expr::{Graph, Id, Input, Node, Op, Program};
use crate::kernels::grid::{Equations, Mesh, Softened, Transfer, soften, soften_at};
use crate::problem::{GridForm, Model};
use crate::solver::estimate::headline::{OTHER_SIGN, PATH_ALLOWANCE};
use crate::solver::records::OtherSolution;
use crate::solver::simulate::statistics::is_reported;

/// The most times that are reported, besides dates, unless the steps are given.
const MOST_TIMES: usize = 128;
/// A control counts as one that switches if a node beside its switch has this mass.
const AT_SWITCH: f64 = 1e-6;

/// One of the numbers that a verdict covers, of the variable with this index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Headline {
    /// Its mean or spread, at the worst time.
    Statistics(usize),
    /// Its value at t = 0, as a root mean square over the starts.
    Start(usize),
    /// It as a function, as a root mean square over the population and the horizon.
    Path(usize),
    Cost,
}

pub(crate) struct Reporter {
    /// The means of the reported components over a cell, and then their variances there.
    program: Program,
    /// The same variances of the terminal values, with the components that they are.
    terminal: (Program, Vec<usize>),
    /// What stands in for `program` at the horizon, if a game's terminal cost has a kink.
    kinked: Option<Program>,
    switching: Option<Switching>,
    pub variables: Vec<(String, Range<usize>)>,
    pub backward: Range<usize>,
    /// The components of the backward variables and the controls.
    functions: Range<usize>,
    pub headlines: Vec<Headline>,
    model: Model,
    keeps_every_step: bool,
}

/// Each table has a row for each reported time.
pub(crate) struct Numbers {
    pub times: Vec<f64>,
    pub mean: Vec<Vec<f64>>,
    pub variance: Vec<Vec<f64>>,
    pub cost: f64,
    pub cost_size: f64,
    pub mesh: Mesh,
    pub masses: Vec<Vec<f64>>,
    /// By component and node.
    functions: Vec<Vec<Vec<f32>>>,
    /// Per function, the largest mass of a node beside a switch of it.
    at_switch: Vec<f64>,
}

impl Numbers {
    pub fn as_other(&self, states: usize) -> OtherSolution {
        OtherSolution {
            cost: self.cost,
            terminal_mean: self.mean[self.times.len() - 1][..states].to_vec(),
        }
    }

    /// Each time's share of the horizon.
    fn shares(&self) -> impl Iterator<Item = f64> {
        let (times, last) = (&self.times, self.times.len() - 1);
        (0..=last).map(move |k| {
            0.5 * (times[(k + 1).min(last)] - times[k.saturating_sub(1)]) / times[last]
        })
    }
}

/// The means and standard deviations of a mix of some grids' numbers.
pub(super) fn statistics(
    all: &[&Numbers],
    weights: &[f64],
    is_one_path: bool,
) -> [Vec<Vec<f64>>; 2] {
    let mixed = |of: fn(&Numbers) -> &Vec<Vec<f64>>, then: &dyn Fn(f64) -> f64| -> Vec<Vec<f64>> {
        let entry = |time: usize, k: usize| {
            then(
                all.iter()
                    .zip(weights)
                    .map(|(it, weight)| weight * of(it)[time][k])
                    .sum(),
            )
        };
        of(all[0])
            .iter()
            .enumerate()
            .map(|(time, row)| (0..row.len()).map(|k| entry(time, k)).collect())
            .collect()
    };
    // Not `max`, which would hide a NaN.
    let root = |variance: f64| {
        if variance < 0.0 || is_one_path {
            0.0
        } else {
            variance.sqrt()
        }
    };
    [
        mixed(|it| &it.mean, &|mean| mean),
        mixed(|it| &it.variance, &root),
    ]
}

fn worse(a: f64, b: f64) -> f64 {
    if b.is_nan() { f64::INFINITY } else { a.max(b) }
}

impl Reporter {
    pub fn new(equations: &Equations, model: &Model, keeps_every_step: bool) -> Self {
        let (form, mut graph, mut first) = (&equations.form, equations.form.graph.clone(), 0);
        let softened: Vec<_> = form
            .reported
            .iter()
            .map(|&it| soften(&mut graph, it, form.states))
            .collect();
        let variable = |(name, size): (&str, usize)| {
            first += size;
            (name.to_owned(), first - size..first)
        };
        let variables: Vec<(String, Range<usize>)> =
            model.variables().into_iter().map(variable).collect();
        let backward = model.forward.len()..model.forward.len() + model.backward.len();
        let is_recorded = |&k: &usize| {
            form.choice.is_some()
                && form
                    .column(input_of(&graph, form.reported[k]))
                    .is_some_and(|it| it < form.values().start)
        };
        let mut functions = form.states..form.states + model.y_size();
        functions.end += (functions.end..form.reported.len())
            .take(form.values().start)
            .take_while(is_recorded)
            .count();
        let mut headlines = Vec::from_iter(form.choice.as_ref().map(|_| Headline::Cost));
        for (index, (_, range)) in variables.iter().enumerate() {
            headlines.extend([Headline::Statistics(index), Headline::Start(index)]);
            headlines.extend(
                (functions.contains(&range.start) && range.end <= functions.end)
                    .then_some(Headline::Path(index)),
            );
        }
        let ending = form
            .values()
            .zip(&equations.terminal)
            .filter_map(|(value, terminal)| {
                Some((
                    terminal.variance,
                    form.reported
                        .iter()
                        .position(|&it| input_of(&graph, it) == Input::Y(value))?,
                ))
            });
        let (variances, components): (Vec<_>, _) = ending.unzip();
        Self {
            program: means_then_variances(&graph, &softened),
            terminal: (graph.compile(&variances), components),
            kinked: at_kinked_end(form),
            switching: Switching::of(equations),
            model: model.clone(),
            variables,
            backward,
            functions,
            headlines,
            keeps_every_step,
        }
    }

    /// Whether the file states it, as it does the start of X.
    pub fn is_given(&self, headline: Headline) -> bool {
        matches!(headline, Headline::Start(index) if index < self.backward.start)
    }

    /// Whether it is of a control or an observed quantity, which no other method would know better.
    pub fn follows_from_y(&self, headline: Headline) -> bool {
        matches!(headline, Headline::Statistics(index) | Headline::Start(index) | Headline::Path(index) if index >= self.backward.end)
    }

    /// Whether everybody has one path, so that every spread is 0.
    pub fn is_one_path(&self) -> bool {
        !self.model.diffuses() && !self.model.has_random_start()
    }

    /// The indices of the reported times in any of a frame's grids.
    pub fn reported(&self, level: &Level) -> Vec<usize> {
        let steps = level.steps() / level.substeps;
        let stride = if self.keeps_every_step {
            1
        } else {
            steps.div_ceil(MOST_TIMES)
        };
        let is_kept = |&knot: &usize| {
            let time = level.times[knot * level.substeps];
            (knot % stride == 0 || knot == steps || self.model.calendar.dates.contains(&time))
                && is_reported(&self.model, time)
        };
        (0..=steps)
            .filter(is_kept)
            .map(|knot| knot * level.substeps)
            .collect()
    }

    pub fn numbers(&self, equations: &Equations, flow: &Flow) -> Numbers {
        let (form, mesh, reported) = (
            &equations.form,
            &flow.level.mesh,
            self.reported(&flow.level),
        );
        let first = flow.crowd(equations, 0);
        let costs = form
            .values()
            .last()
            .map_or(Vec::new(), |own| first.values(Input::Y(own)));
        let mut numbers = Numbers {
            times: reported
                .iter()
                .map(|&time| flow.level.times[time])
                .collect(),
            cost_size: mean(&first.weights(), costs.iter().map(|cost| cost.abs())),
            cost: mean(&first.weights(), costs),
            mesh: mesh.clone(),
            mean: Vec::new(),
            variance: Vec::new(),
            masses: Vec::new(),
            functions: Vec::new(),
            at_switch: vec![0.0; self.functions.len()],
        };
        for time in reported {
            let crowd = flow.crowd(equations, time);
            let (weights, mut values) = (
                crowd.weights(),
                self.program
                    .run_many(crowd.count(), |input| crowd.column(input)),
            );
            for switch in self
                .switching
                .iter()
                .flat_map(|it| it.switches(&crowd.clone().nodes_only()))
            {
                for (k, [mean, variance]) in switch
                    .reported
                    .into_iter()
                    .enumerate()
                    .skip(self.functions.start + self.model.y_size())
                {
                    (
                        values[k][switch.node],
                        values[form.reported.len() + k][switch.node],
                    ) = (mean, variance);
                }
                let controls = numbers.at_switch[self.model.y_size()..]
                    .iter_mut()
                    .zip(switch.jumps);
                controls
                    .filter(|it| it.1)
                    .for_each(|(mass, _)| *mass = mass.max(weights[switch.node]));
            }
            if let Some(program) = self.kinked.as_ref().filter(|_| time == flow.level.steps()) {
                let [running, ending] =
                    [time, time + 1].map(|row| flow.crowd(equations, row).nodes_only());
                let at_nodes = program.run_many(mesh.count(), |input| match input {
                    Input::Free(k) => ending.column(Input::Moment(k)),
                    other => running.column(other),
                });
                values
                    .iter_mut()
                    .zip(at_nodes)
                    .for_each(|(all, own)| all[..own.len()].copy_from_slice(&own));
            }
            let mut within = values.split_off(form.reported.len());
            if time == flow.level.steps() {
                let ending = flow.crowd(equations, time + 1);
                let variances = self
                    .terminal
                    .0
                    .run_many(ending.count(), |input| ending.column(input));
                self.terminal
                    .1
                    .iter()
                    .zip(variances)
                    .for_each(|(&k, variance)| within[k] = variance);
            }
            let means: Vec<f64> = values
                .iter()
                .map(|it| mean(&weights, it.iter().copied()))
                .collect();
            let variance = |k: usize| {
                mean(
                    &weights,
                    values[k]
                        .iter()
                        .zip(&within[k])
                        .map(|(it, own)| (it - means[k]).powi(2) + own),
                )
            };
            numbers
                .variance
                .push((0..means.len()).map(variance).collect());
            numbers.mean.push(means);
            numbers.masses.push(weights[..mesh.count()].to_vec());
            let at_nodes =
                |values: &Vec<f64>| values[..mesh.count()].iter().map(|&it| it as f32).collect();
            numbers.functions.push(
                values[self.functions.clone()]
                    .iter()
                    .map(at_nodes)
                    .collect(),
            );
        }
        numbers
    }

    /// The root mean square of some components over the population, at a time or else over the horizon.
    fn size(&self, numbers: &Numbers, range: &Range<usize>, time: Option<usize>) -> f64 {
        let square = |time: usize| {
            range
                .clone()
                .map(|k| numbers.mean[time][k].powi(2) + numbers.variance[time][k].max(0.0))
                .sum::<f64>()
        };
        let over_horizon = || {
            numbers
                .shares()
                .enumerate()
                .map(|(time, share)| share * square(time))
                .sum()
        };
        (time.map_or_else(over_horizon, square) / range.len() as f64).sqrt()
    }

    /// The size of all of Y over the horizon.
    pub fn y_size(&self, numbers: &Numbers) -> f64 {
        self.size(
            numbers,
            &(self.functions.start..self.functions.start + self.model.y_size()),
            None,
        )
    }

    /// What each headline's error is held against.
    pub fn sizes(&self, numbers: &Numbers) -> Vec<f64> {
        let keeps_sign = |k: usize| {
            let mut sides = [0.0_f64; 2];
            for (masses, functions) in numbers.masses.iter().zip(&numbers.functions) {
                let pairs = masses.iter().zip(&functions[k - self.functions.start]);
                pairs.for_each(|(mass, &value)| {
                    sides[usize::from(value > 0.0)] += (mass * f64::from(value)).abs()
                });
            }
            sides[0].min(sides[1]) <= OTHER_SIGN * sides[0].max(sides[1])
        };
        let size = |headline: &Headline| match *headline {
            Headline::Cost => numbers.cost_size,
            Headline::Statistics(index) | Headline::Start(index) | Headline::Path(index) => {
                let range = &self.variables[index].1;
                let whole = self.size(numbers, range, None);
                match headline {
                    Headline::Path(_) => PATH_ALLOWANCE * whole,
                    Headline::Start(_)
                        if self.backward.contains(&index) && range.clone().all(keeps_sign) =>
                    {
                        whole.min(self.size(numbers, range, Some(0)))
                    }
                    _ => whole,
                }
            }
        };
        self.headlines.iter().map(size).collect()
    }

    /// Per headline, how far two mixes of `all` differ. Functions are compared at the nodes of the second, under the last one's masses.
    pub fn gaps(&self, all: &[&Numbers], one: &[f64], other: &[f64]) -> Vec<f64> {
        let ([mean, std], [other_mean, other_std]) = (
            statistics(all, one, self.is_one_path()),
            statistics(all, other, self.is_one_path()),
        );
        let (first, last) = (all.get(1).unwrap_or(&all[0]), all[all.len() - 1]);
        let differences: Vec<f64> = one.iter().zip(other).map(|(a, b)| a - b).collect();
        let transfers: Vec<Transfer> = all
            .iter()
            .map(|it| Transfer::new(&it.mesh, &first.mesh))
            .collect();
        let back = Transfer::new(&first.mesh, &last.mesh);
        // The horizon is left out, where Y is its terminal condition.
        let squares_at = |time: usize| -> Vec<f64> {
            let masses: Vec<f64> = back
                .gather(last.masses[time].clone())
                .into_iter()
                .map(|mass| mass.max(0.0))
                .collect();
            let square = |k: usize| {
                let mut gaps = vec![0.0; masses.len()];
                for ((numbers, transfer), weight) in all
                    .iter()
                    .zip(&transfers)
                    .zip(&differences)
                    .filter(|it| *it.1 != 0.0)
                {
                    let values = transfer.sample(
                        numbers.functions[time][k]
                            .iter()
                            .map(|&it| it.into())
                            .collect(),
                        1,
                    );
                    gaps.iter_mut()
                        .zip(values)
                        .for_each(|(gap, value)| *gap += weight * value);
                }
                // Any error in the place of a switch is a whole jump there, whose square would never be small.
                match last.at_switch[k] > AT_SWITCH {
                    true => flow::mean(&masses, gaps.into_iter().map(f64::abs)).powi(2),
                    false => flow::mean(&masses, gaps.into_iter().map(|gap| gap * gap)),
                }
            };
            (0..self.functions.len()).map(square).collect()
        };
        let squares: Vec<Vec<f64>> = (0..first.times.len() - 1).map(squares_at).collect();
        let of_function = |range: &Range<usize>, time: usize| {
            range
                .clone()
                .map(|k| squares[time][k - self.functions.start])
                .sum::<f64>()
                / range.len() as f64
        };
        let of_statistics = |range: &Range<usize>, time: usize| {
            let gaps = range.clone().flat_map(|k| {
                [
                    mean[time][k] - other_mean[time][k],
                    std[time][k] - other_std[time][k],
                ]
            });
            gaps.map(f64::abs).fold(0.0, worse)
        };
        let gap = |headline: &Headline| match *headline {
            Headline::Cost => all
                .iter()
                .zip(&differences)
                .map(|(it, weight)| weight * it.cost)
                .sum::<f64>()
                .abs(),
            Headline::Statistics(index) => (0..mean.len())
                .map(|time| of_statistics(&self.variables[index].1, time))
                .fold(0.0, worse),
            Headline::Start(index) if self.headlines.contains(&Headline::Path(index)) => {
                let range = &self.variables[index].1;
                worse(of_function(range, 0).sqrt(), of_statistics(range, 0))
            }
            Headline::Start(index) => of_statistics(&self.variables[index].1, 0),
            Headline::Path(index) => {
                let shares = first.shares().take(squares.len()).enumerate();
                shares
                    .map(|(time, share)| share * of_function(&self.variables[index].1, time))
                    .sum::<f64>()
                    .sqrt()
            }
        };
        self.headlines
            .iter()
            .map(|it| worse(0.0, gap(it)))
            .collect()
    }

    /// The largest relative difference between the costs and the populations of two solutions.
    pub fn distance(&self, one: &Numbers, other: &Numbers) -> f64 {
        let gaps = self
            .gaps(&[one, other], &[1.0, 0.0], &[0.0, 1.0])
            .into_iter()
            .zip(self.sizes(one));
        let counts = |headline: &Headline| {
            matches!(*headline, Headline::Statistics(index) if index < self.backward.start)
                || *headline == Headline::Cost
        };
        gaps.zip(&self.headlines)
            .filter(|it| counts(it.1))
            .map(|((gap, size), _)| gap / size)
            .fold(0.0, f64::max)
    }

    pub fn name(&self, headline: Headline) -> String {
        match headline {
            Headline::Cost => "the expected cost".into(),
            Headline::Statistics(index) => {
                format!("the mean or spread of `{}`", self.variables[index].0)
            }
            Headline::Start(index) => format!("`{}` at t = 0", self.variables[index].0),
            Headline::Path(index) => {
                format!("`{}` as a function of the state", self.variables[index].0)
            }
        }
    }
}

/// The input that a node is, or else the time, which no record holds.
fn input_of(graph: &Graph, id: Id) -> Input {
    match graph.node(id) {
        Node::Input(input) => input,
        _ => Input::Time,
    }
}

/// A kink makes the value's slope and the controls jump within a cell, which their records cannot show. This reads
/// the terminal law's moments as `Free` inputs.
fn at_kinked_end(form: &GridForm) -> Option<Program> {
    let (choice, mut graph) = (
        form.choice
            .as_ref()
            .filter(|_| form.laws[1].fields.is_empty())?,
        form.graph.clone(),
    );
    let cost = graph.substitute(&form.terminal[..1], |graph, input| match input {
        Input::Moment(k) => Some(graph.input(Input::Free(k))),
        _ => None,
    });
    let mut record = graph.gradient(cost[0], &Vec::from_iter((0..form.states).map(Input::X)));
    let jumps = graph.applications(&record, Op::jumps);
    if jumps.is_empty() {
        return None;
    }
    let mut given = |roots: &[Id], record: &[Id]| {
        graph.substitute(roots, |_, input| match input {
            Input::Y(i) => record.get(i).copied(),
            _ => None,
        })
    };
    record.extend(given(&choice.optimal, &record));
    let reported = given(&form.reported, &record);
    let jumps = [jumps, graph.applications(&form.reported, Op::jumps)].concat();
    let softened = Vec::from_iter(
        reported
            .into_iter()
            .map(|it| soften_at(&mut graph, it, &jumps, form.states)),
    );
    Some(means_then_variances(&graph, &softened))
}

fn means_then_variances(graph: &Graph, softened: &[Softened]) -> Program {
    let means = softened.iter().map(|it| it.mean);
    graph.compile(&Vec::from_iter(
        means.chain(softened.iter().map(|it| it.variance)),
    ))
}
