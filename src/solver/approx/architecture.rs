//! The networks' sizes, and with them all that the path kernels are compiled for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::solution::StandIn;
use super::{ansatz, layer, quiet, symmetry};
use crate::kernels::{Design, Invariants, Rows, Shape, Timeline, milstein};
use crate::problem::{Activation, Law, MeanField, Model, Settings};
use crate::solver::tuning::networks::*;
use crate::solver::tuning::scenarios::MEMBERS;
use crate::solver::tuning::symmetry::HIDDEN;

/// Each kind of network's hidden layers. `solver.hidden` sets them all.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Architecture {
    pub start: Vec<usize>,
    pub z: Vec<usize>,
    pub field: Vec<usize>,
    pub value: Vec<usize>,
    pub activation: Activation,
    /// Whether the pair terms' networks read the radius.
    #[serde(default)]
    pub radial: bool,
    /// Whether the networks for Y at the start and for the running pair terms have gates.
    #[serde(default)]
    pub gated: bool,
    /// If given, what a shot's networks for Z and the running pair terms read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub invariants: Option<Invariants>,
    /// That of the time grid, on which the networks were trained.
    #[serde(default)]
    pub grading: f64,
    /// Its knots, if the equations have dates or short periods.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub knots: Vec<f64>,
    /// Whether a decoupling field learns Γ.
    #[serde(default)]
    pub gamma: bool,
    /// Whether a shot does.
    #[serde(default)]
    pub milstein: bool,
    /// The paths of one scenario of the common noise, or 0 if there is none.
    #[serde(default)]
    pub members: usize,
}

/// The paths of a scenario in training: a power of two, so that it divides every batch.
pub(crate) fn first_members(model: &Model, settings: &Settings) -> usize {
    let members = settings
        .members()
        .map_or(MEMBERS.0, |given| 1 << given.min(MEMBERS.1).ilog2());
    usize::from(model.common.is_some()) * members
}

/// Whether a shot may learn Γ. Where Y steers X or is affine, or the user has sized the networks, it does not.
pub(crate) fn affords_milstein(model: &Model, settings: &Settings) -> bool {
    let is_open = !settings.is_markovian() && !settings.is_dbdp() && settings.hidden.is_none();
    is_open
        && model.y_size() == 1
        && model.diffuses()
        && !model.is_coupled()
        && !model.is_linear_gaussian()
}

impl Architecture {
    /// Z and the pair terms run at every step of every path, so they start small. Y at the start
    /// runs once a path, and its error is the solve's.
    pub fn first(model: &Model, settings: &Settings) -> Self {
        let size = (model.stated_size() + 1).max(model.y_size());
        let width = |many| if size <= FEW_COMPONENTS { many } else { WIDE };
        let small = vec![width(NARROW); SHALLOW];
        let decoupling = if size <= FEWEST_COMPONENTS {
            vec![NARROW; DEEP]
        } else {
            vec![WIDE; SHALLOW]
        };
        let large = vec![WIDE; DEEP];
        // From a random start, a misfit goes into Y there. From a fixed one, most of it averages out.

        let field = match model.has_random_start() {
            true => &large,
            false => &small,
        };
        let (start, z) = match () {
            _ if settings.is_markovian() => (&large, &decoupling),
            _ if settings.is_dbdp() => (&small, &small),
            _ if model.is_linear_gaussian() => (&Vec::new(), &Vec::from(OF_TIME)),
            // With little noise to hide it, Z's misfit is the error of Y along a shot.
            _ if quiet::is_quiet(model) => (&large, &vec![WIDE; SHALLOW]),
            _ => (&large, &small),
        };
        let chosen = |default: &Vec<usize>| settings.hidden.as_ref().unwrap_or(default).clone();
        let (invariants, few) = (symmetry::of(model, settings), Vec::from(HIDDEN));
        // The terminal pair terms read all of X.
        let reduced = |own| if invariants.is_some() { &few } else { own };
        let field = if model.terminal_law.fields.is_empty() {
            reduced(field)
        } else {
            field
        };
        let timeline = Timeline::of(
            &model.calendar,
            layer::grading(model, settings),
            settings.steps,
        );
        Self {
            start: chosen(start),
            z: chosen(reduced(z)),
            field: chosen(field),
            invariants,
            value: chosen(&small),
            activation: settings.activation.unwrap_or(Activation::Ramp),
            radial: model.x_size() >= MANY_COMPONENTS,
            gated: model.has_random_start()
                && (LEAST_GATED_COMPONENTS..MANY_COMPONENTS).contains(&model.x_size())
                && !model.is_linear_gaussian()
                && !settings.is_markovian()
                && !settings.is_dbdp()
                && settings.hidden.is_none(),
            grading: timeline.grading,
            knots: timeline.knots.to_vec(),
            gamma: ansatz::affords_gamma(model),
            milstein: affords_milstein(model, settings),
            members: first_members(model, settings),
        }
    }

    /// Half as wide again where asked, unless the user has fixed the widths.
    pub fn widened(&self, settings: &Settings, solution: bool, field: bool) -> Self {
        let widen = |layers: &Vec<usize>, wanted: bool| {
            let wider = |&width: &usize| {
                ((width as f64 * WIDENING) as usize)
                    .next_multiple_of(8)
                    .min(WIDEST)
                    .max(width)
            };
            match wanted && settings.hidden.is_none() {
                true => layers.iter().map(wider).collect(),
                false => layers.clone(),
            }
        };
        Self {
            start: widen(&self.start, solution),
            z: widen(&self.z, solution),
            field: widen(&self.field, field),
            value: widen(&self.value, solution),
            ..self.clone()
        }
    }

    /// The same, but nowhere smaller than `least`. Networks of unlike depths stay, unless they have no hidden layer.
    pub fn at_least(&self, least: &Self) -> Self {
        let larger = |own: &[usize], least: &[usize]| match own.len() {
            0 => least.to_vec(),
            depth if depth == least.len() => {
                own.iter().zip(least).map(|(&a, &b)| a.max(b)).collect()
            }
            _ => own.to_vec(),
        };
        Self {
            start: larger(&self.start, &least.start),
            z: larger(&self.z, &least.z),
            gated: self.gated || least.gated,
            ..self.clone()
        }
    }

    /// The same with the widest network for Y at the start, unless the user has fixed the widths.
    pub fn with_widest_start(&self, settings: &Settings) -> Self {
        let widest = vec![WIDEST; self.start.len()];
        Self {
            start: settings.hidden.clone().unwrap_or(widest),
            ..self.clone()
        }
    }

    pub fn design(&self, model: &Model, settings: &Settings, restarts: bool) -> Design {
        let inputs = model.x_size() + 1;
        let levels = if settings.is_euler() { 1 } else { 2 };
        let network = |hidden: &[usize], size: usize, heads: usize| {
            (size > 0).then(|| Shape::new(inputs, hidden, size, heads))
        };
        let field = |law: &Law| {
            let shape = network(&self.field, law.field_values().len(), 1)?;
            Some(if self.radial {
                shape.with_radius()
            } else {
                shape
            })
        };
        let gated = |shape: Shape| {
            if self.gated && !shape.radial {
                shape.gated()
            } else {
                shape
            }
        };
        let reduced = |hidden: &[usize], size: usize, heads: usize| {
            let inputs = self.invariants.as_ref()?.inputs();
            (size > 0).then(|| Shape {
                reduced: true,
                ..Shape::new(inputs, hidden, size, heads)
            })
        };
        let factors = self.invariants.as_ref().map_or(0, Invariants::factors) * model.y_size();
        let gamma = usize::from(self.milstein) * milstein::factors(model.noise);
        // From a fixed start, Y at t = 0 is a constant.
        let is_constant = settings.is_markovian() || !restarts && !model.has_random_start();
        let timeline = Timeline {
            horizon: model.horizon,
            grading: self.grading,
            knots: self.knots[..].into(),
        };
        let ansatz = settings
            .is_markovian()
            .then(|| Arc::new(ansatz::of(model, &timeline, self.gamma)));
        let start = if is_constant { &[] } else { &self.start[..] };
        Design {
            rows: Rows::of(model),
            levels,
            timeline,
            activation: self.activation,
            start: gated(Shape::new(inputs, start, model.y_size(), levels)),
            z: match &ansatz {
                Some(ansatz) => Some(Shape::new(
                    ansatz.features.len(),
                    &self.z,
                    ansatz.outputs(),
                    levels,
                )),
                None => reduced(&self.z, factors + gamma, levels)
                    .or_else(|| {
                        network(
                            &self.z,
                            usize::from(model.diffuses()) * model.z_size() + gamma,
                            levels,
                        )
                    })
                    .map(|shape| Shape { gamma, ..shape }),
            },
            field: reduced(&self.field, model.law.field_values().len(), 1)
                .or_else(|| field(&model.law).map(gated)),
            invariants: self.invariants.clone(),
            terminal_field: field(&model.terminal_law),
            direct: settings.mean_field == Some(MeanField::Direct),
            coupled: model.is_coupled() && ansatz.is_none(),
            weighted: ansatz.is_none()
                && (model.has_likelihood_ratio() || model.has_random_discount()),
            ansatz,
            restarts,
            in_subgroups: false,
            members: self.members,
            scenario_terminal: model.common.as_ref().map_or(0, |it| it.laws[1].row_quads()),
            shares_y: model.shares_y(),
        }
    }

    /// The layers of the largest network in use.
    pub fn largest(&self, design: &Design) -> Vec<usize> {
        let shapes = [&design.z, &design.field, &design.terminal_field]
            .into_iter()
            .flatten();
        let layers = shapes
            .chain([&design.start])
            .map(|shape| &shape.sizes[1..shape.layers.len()]);
        let largest = layers
            .chain([&self.value[..]])
            .max_by_key(|layers| layers.iter().sum::<usize>());
        largest.unwrap_or_default().to_vec()
    }

    /// The shape of a plain fit, unless there is nothing to fit.
    pub fn stand_in_shape(&self, model: &Model, design: &Design, kind: StandIn) -> Option<Shape> {
        let (size, heads) = match kind {
            StandIn::Value => (model.y_size(), 1),
            StandIn::Start => (model.y_size(), design.levels),
            StandIn::Z => (
                usize::from(model.diffuses()) * model.z_size(),
                design.levels,
            ),
            StandIn::Field => (model.law.field_values().len(), 1),
        };
        (size > 0).then(|| Shape::new(model.x_size() + 1, &self.value, size, heads))
    }

    /// The network for Y at any (x, t).
    pub fn value_shape(&self, model: &Model) -> Shape {
        match &self.invariants {
            Some(invariants) => Shape {
                reduced: true,
                ..Shape::new(invariants.inputs(), &self.z, model.y_size(), 1)
            },
            None => self.plain_value_shape(model),
        }
    }

    pub fn plain_value_shape(&self, model: &Model) -> Shape {
        Shape::new(model.x_size() + 1, &self.value, model.y_size(), 1)
    }
}
