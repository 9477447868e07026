//! The known solution, evaluated in f64 on the sampled paths.

use std::collections::HashMap;

use crate::expr::{Input, Node};
use crate::problem::{Exact, Model, Variable};
use crate::run::outcome::Population;
use crate::run::paths::Paths;

/// About how many operations the overlay may take, which bounds the particles that it uses.
const BUDGET: usize = 1 << 20;
const FEWEST_PARTICLES: usize = 16;

/// By variable, the exact paths of the first particles of the sample.
pub fn exact_paths(
    model: &Model,
    exact: &Exact,
    population: &Population,
) -> HashMap<String, Paths> {
    let graph = &model.graph;
    let unknowns = model.variables().into_iter().skip(model.forward.len());
    let known = unknowns.zip(exact.y.iter().chain(&exact.observed));
    let known: Vec<_> = known
        .filter_map(|((name, _), ids)| Some((name, ids.as_deref()?)))
        .collect();
    let roots: Vec<_> = known.iter().flat_map(|(_, ids)| *ids).copied().collect();
    let program = graph.compile(&roots);
    let moments = exact.law.moments.iter();
    let moments: Vec<_> = moments
        .map(|moment| graph.compile(&[moment.body]))
        .collect();

    let x = components(&model.forward, population);
    let sampled = population.sample.first().map_or(0, Paths::particles);
    let times = population.times.len();
    let affordable = BUDGET / (times * graph.reachable(&roots).len()).max(1);
    let particles = sampled.min(affordable.max(FEWEST_PARTICLES));

    let input = |input, particle, time: usize, moments: &[f64]| match input {
        Input::Time => population.times[time],
        Input::X(index) => x[index].value(particle, time),
        Input::Moment(index) => moments[index],
        _ => f64::NAN,
    };
    // Per time, the moments: those of a component itself are known for the whole population.
    let mut tables = vec![Vec::new(); times];
    for (time, table) in tables.iter_mut().enumerate() {
        for (moment, program) in exact.law.moments.iter().zip(&moments) {
            table.push(match graph.node(moment.body) {
                Node::Input(Input::X(index)) => x[index].means[time][x[index].index],
                _ => {
                    let body = |particle| program.run(|leaf| input(leaf, particle, time, table))[0];
                    (0..sampled).map(body).sum::<f64>() / sampled as f64
                }
            });
        }
    }

    let empty = |&(name, ids): &(&str, &[_])| Paths {
        name: name.to_owned(),
        times,
        size: ids.len(),
        values: Vec::new(),
    };
    let mut found: Vec<_> = known.iter().map(empty).collect();
    for particle in 0..particles {
        for (time, table) in tables.iter().enumerate() {
            let values = program.run(|leaf| input(leaf, particle, time, table));
            let mut values = values.into_iter().map(|value| value as f32);
            for paths in &mut found {
                paths.values.extend(values.by_ref().take(paths.size));
            }
        }
    }
    found
        .into_iter()
        .map(|paths| (paths.name.clone(), paths))
        .collect()
}

/// One component of X.
struct Component<'a> {
    paths: &'a Paths,
    means: &'a [Vec<f64>],
    index: usize,
}

impl Component<'_> {
    fn value(&self, particle: usize, time: usize) -> f64 {
        f64::from(self.paths.at(particle, time)[self.index])
    }
}

fn components<'a>(variables: &[Variable], population: &'a Population) -> Vec<Component<'a>> {
    let mut components = Vec::new();
    for variable in variables {
        let paths = population
            .paths(&variable.name)
            .expect("every variable is sampled");
        let means = &population.variables[&variable.name].mean;
        components.extend((0..paths.size).map(|index| Component {
            paths,
            means,
            index,
        }));
    }
    components
}
