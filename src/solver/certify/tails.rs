//! What the paths that are too rare to be sampled add to each number.
//!
//! For an expression, and for each threshold within it, a ray runs from the sample's centre through the path on which
//! it is the largest, or the smallest. The sample's quantiles mark the ray in standard normal scores, and the expression
//! is integrated along it beyond the score that the paths reach. At t = 0 the ray runs through the initial law's own draws.

use std::f64::consts::{SQRT_2, TAU};

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::snapshot::{Doubt, Kind, Snapshot, Term};
use crate::expr::{Column, Graph, Id, Input, Program};
use crate::problem::boundary::Domain;

/// The paths that an error of Y is sure to show on.
const SHOT_PATHS: usize = 30_000;
/// Two upper quantiles, as shares beyond them and as scores.
const MARKS: [(f64, f64); 2] = [(0.1587, 1.0), (0.01, 2.326)];
/// The points between the centre and the extreme path that find those quantiles, and the scores that are integrated over.
const RAY_POINTS: usize = 64;
const SCORE_STEP: f64 = 0.1;
const LAST_SCORE: f64 = 8.0;
const MOST_THRESHOLDS: usize = 8;

/// One input in a form that is about normal.
struct Coordinate {
    input: Input,
    values: Vec<f64>,
    centre: f64,
    form: Form,
}

#[derive(Clone, Copy)]
enum Form {
    Plain,
    Logarithm,
    Uniform,
}

fn beyond(score: f64) -> f64 {
    0.5 * libm::erfc(score / SQRT_2)
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn skew(values: &[f64]) -> f64 {
    let centre = mean(values);
    let [second, third] = [2, 3].map(|power| {
        values
            .iter()
            .map(|it| (it - centre).powi(power))
            .sum::<f64>()
    });
    (third / second.powf(1.5)).abs()
}

impl Coordinate {
    fn of(input: Input, at: &Snapshot, rng: &mut ChaCha8Rng) -> Option<Self> {
        let mut normals = || (0..at.count).map(|_| rng.sample(StandardNormal)).collect();
        let (values, form) = match input {
            Input::Normal(_) => (normals(), Form::Plain),
            Input::Uniform(_) => (normals(), Form::Uniform),
            Input::X(i) => {
                let logarithms = Vec::from_iter(at.x[i].iter().map(|it| it.ln()));
                match skew(&logarithms) < skew(&at.x[i]) {
                    true => (logarithms, Form::Logarithm),
                    false => (at.x[i].clone(), Form::Plain),
                }
            }
            _ => return None,
        };
        Some(Self {
            input,
            centre: mean(&values),
            values,
            form,
        })
    }

    fn restored(&self, at: &Snapshot, value: f64) -> f64 {
        let value = match self.form {
            Form::Plain => value,
            Form::Logarithm => value.exp(),
            Form::Uniform => beyond(value),
        };
        match self.input {
            Input::X(i) if i < at.model.stated_size() => match at.model.boundary.domains[i] {
                Domain::Walls([min, max]) => {
                    value.clamp(min.unwrap_or(f64::MIN), max.unwrap_or(f64::MAX))
                }
                _ => value,
            },
            _ => value,
        }
    }
}

/// `particles` is the size of the reported population.
pub(super) fn missed(at: &Snapshot, particles: usize) -> Vec<Doubt> {
    let (model, mut graph) = (at.model, at.graph.clone());
    let inside = model
        .boundary
        .exit
        .as_ref()
        .map(|exit| exit.is_inside(&mut graph));
    let doubt = |term: &Term| {
        let mut roots = [term.root, inside.unwrap_or(graph.constant(1.0))].to_vec();
        if at.node == 0 {
            roots = graph.substitute(&roots, |_, input| {
                if let Input::X(i) = input {
                    Some(model.initial[i])
                } else {
                    None
                }
            });
        }
        let paths = if matches!(term.kind, Kind::Reported(_)) {
            particles
        } else {
            SHOT_PATHS
        };
        let error = largest_miss(at, &mut graph, term, &roots, paths);
        (error > 0.0).then(|| Doubt {
            advice: format!(
                "Paths that are too rare to be sampled add about {error:.2e} to {}, or {:.1}% of its size. Bound that tail or \
                 payoff, or solve a model of up to three states on a grid.",
                term.number,
                100.0 * error / term.size
            ),
            number: term.number.clone(),
            relative: error / term.size,
        })
    };
    at.terms
        .iter()
        .filter(|it| it.size > 0.0)
        .filter_map(doubt)
        .collect()
}

/// `roots` are the term, and whether a point is inside the exits.
fn largest_miss(at: &Snapshot, graph: &mut Graph, term: &Term, roots: &[Id], paths: usize) -> f64 {
    let (inputs, rng) = (graph.inputs(&roots[..1]), &mut ChaCha8Rng::seed_from_u64(0));
    if inputs.iter().any(|it| matches!(it, Input::Data(_))) {
        return 0.0;
    }
    let coordinates = Vec::from_iter(
        inputs
            .into_iter()
            .filter_map(|input| Coordinate::of(input, at, rng)),
    );
    // With no ray, on each path. With one, at these distances along that through a path.
    let run = |program: &Program, ray: Option<(usize, &[f64])>| {
        program.run_many(ray.map_or(at.count, |it| it.1.len()), |input| {
            match (coordinates.iter().find(|it| it.input == input), ray) {
                (Some(it), None) => it
                    .values
                    .iter()
                    .map(|&value| it.restored(at, value))
                    .collect(),
                (Some(it), Some((path, distances))) => distances
                    .iter()
                    .map(|by| it.restored(at, it.centre + by * (it.values[path] - it.centre)))
                    .collect::<Column>(),
                (None, _) => at.column(input, term.is_terminal, ray.map(|it| it.0)),
            }
        })
    };
    let thresholds = graph.applications(&roots[..1], |op| op.jumps() || op.kinks());
    let stride = thresholds.len().div_ceil(MOST_THRESHOLDS).max(1);
    let mut guides = Vec::from_iter(
        thresholds
            .into_iter()
            .step_by(stride)
            .map(|it| graph.gap(it)),
    );
    guides.extend((!coordinates.is_empty()).then_some(roots[0]));
    let program = graph.compile(roots);
    let centre = mean(&run(&program, None)[0]);
    let scores = (0..)
        .map(|k| f64::from(k) * SCORE_STEP)
        .take_while(|&it| it <= LAST_SCORE);
    let scores = Vec::from_iter(scores.skip_while(|&it| beyond(it) * paths as f64 > 1.0));
    let near = Vec::from_iter((0..=RAY_POINTS).map(|k| k as f64 / RAY_POINTS as f64));
    let mut largest = 0.0_f64;
    for guide in guides.into_iter().map(|it| graph.compile(&[it])) {
        let sample = run(&guide, None).swap_remove(0);
        for sign in [1.0, -1.0] {
            let mut order = Vec::from_iter(0..at.count);
            let mut ranked = |share: f64| {
                let by_size =
                    |a: &usize, b: &usize| (sign * sample[*b]).total_cmp(&(sign * sample[*a]));
                *order
                    .select_nth_unstable_by((share * at.count as f64) as usize, by_size)
                    .1
            };
            let extreme = ranked(0.0);
            let along = run(&guide, Some((extreme, &near))).swap_remove(0);
            let [first, second] = MARKS.map(|(share, _)| {
                let level = sign * sample[ranked(share)];
                near[along.iter().rposition(|it| sign * it < level).unwrap_or(0)]
                    + 0.5 / RAY_POINTS as f64
            });
            let distance = |score: &f64| {
                second + (score - MARKS[1].1) * (second - first) / (MARKS[1].1 - MARKS[0].1)
            };
            let far = run(
                &program,
                Some((extreme, &Vec::from_iter(scores.iter().map(distance)))),
            );
            let reached = scores
                .iter()
                .zip(&far[0])
                .zip(&far[1])
                .take_while(|((_, value), inside)| value.is_finite() && **inside != 0.0);
            let (mut shift, mut variance) = (0.0, 0.0);
            for ((score, value), _) in reached {
                let mass = SCORE_STEP * (-0.5 * score * score).exp() / TAU.sqrt();
                shift += mass * (value - far[0][0]).abs();
                variance +=
                    mass * ((value - centre).powi(2) - (far[0][0] - centre).powi(2)).max(0.0);
            }
            largest = largest.max(match term.kind {
                Kind::Reported(spread) => shift.max((spread * spread + variance).sqrt() - spread),
                Kind::Expected(weight) => weight * shift,
                Kind::Rate => 0.5 * at.model.horizon * shift,
            });
        }
    }
    largest
}
