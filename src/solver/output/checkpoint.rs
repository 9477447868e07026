//! A solve's state as named tensors, in a layout that owes nothing to the kernels'.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::kernels::{Shape, Slots};
use crate::solver::approx::network::Network;
use crate::solver::approx::solution::{RUNNING, Solution, TERMINAL, UNUSED};
use crate::solver::plan::round::Round;
use crate::solver::records::{Checkpoint, Tensor};
use crate::solver::simulate::simulator::Simulator;
use crate::solver::state::{Progress, State};
use crate::{Error, Result};

/// The stored name of the validation paths' points.
const VALIDATION_POINTS: &str = "witness";
const LAW_NAMES: [&str; 2] = ["", "terminal_"];

#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(flatten)]
    progress: Progress,
    /// Optimiser steps, by network.
    updates: BTreeMap<String, usize>,
    sample_size: usize,
}

/// Each tensor of a network: its name, its shape, and where its values lie in the network's own.
fn tensors_of(shape: &Shape) -> Vec<(String, Vec<usize>, Vec<usize>)> {
    let vector = |name: &str, size: usize, index: &dyn Fn(usize) -> usize| {
        (name.to_owned(), vec![size], (0..size).map(index).collect())
    };
    let inputs = shape.sizes[0];
    let mut all = vec![
        vector("input_shift", inputs, &|i| shape.input_scaling(i).0),
        vector("input_scale", inputs, &|i| shape.input_scaling(i).1),
    ];
    // The radius and Γ have tensors of their own, so a reader that knows nothing of them still works.
    let (plain, gamma): (Vec<usize>, Vec<usize>) = (0..shape.heads * shape.size)
        .partition(|output| output % shape.size + shape.gamma < shape.size);
    let last = shape.layers.len() - 1;
    let mut layers = vec![("gamma.", last, gamma.clone())];
    for (prefix, outputs) in [("", &plain), ("gamma.", &gamma)] {
        let scaling = |i: usize| shape.output_scaling(outputs[i]);
        all.push(vector(
            &format!("{prefix}output_shift"),
            outputs.len(),
            &|i| scaling(i).0,
        ));
        all.push(vector(
            &format!("{prefix}output_scale"),
            outputs.len(),
            &|i| scaling(i).1,
        ));
    }
    if shape.radial {
        all.push(vector("radius.scaling", 3, &|i| shape.radius_scaling()[i]));
    }
    for layer in 0..shape.all_layers().count() {
        let units = if layer == last {
            plain.clone()
        } else {
            (0..shape.units(layer)).collect()
        };
        layers.push(("", layer, units));
        let radial = shape.radius_weights(layer);
        all.push((format!("radius.layer{layer}"), vec![radial.len()], radial));
    }
    for (prefix, layer, units) in layers {
        let columns = shape.fan_in(layer).1 - shape.radius_weights(layer).len().min(1);
        let name = match layer <= last {
            true => format!("{prefix}layer{layer}"),
            false => "gate_layer".to_owned(),
        };
        let weights = units
            .iter()
            .flat_map(|&unit| (0..columns).map(move |input| shape.weight(layer, input, unit)));
        all.push((
            format!("{name}.weight"),
            vec![units.len(), columns],
            weights.collect(),
        ));
        all.push(vector(&format!("{name}.bias"), units.len(), &|i| {
            shape.bias(layer, units[i])
        }));
    }
    all
}

/// A gated or reduced network leaves its plain name to its stand-in.
fn stored_name(name: &str, shape: &Shape) -> String {
    if shape.is_gated() {
        format!("gated.{name}")
    } else if shape.reduced {
        format!("reduced.{name}")
    } else {
        name.to_owned()
    }
}

pub(crate) fn save(simulator: &Simulator, state: &State) -> Checkpoint {
    let State {
        solution,
        progress,
        validation_points,
    } = state;
    let mut tensors = BTreeMap::new();
    let mut put = |name: String, shape: Vec<usize>, values: Vec<f32>| {
        if !values.is_empty() {
            tensors.insert(name, Tensor { shape, values });
        }
    };
    let mut updates = BTreeMap::new();
    let mut networks = solution.networks();
    networks.retain(|(name, _)| name != UNUSED);
    networks.extend(
        solution
            .stand_ins
            .iter()
            .map(|(name, network)| (name.clone(), network)),
    );
    for (name, network) in networks {
        let name = stored_name(&name, &network.shape);
        for (part, shape, indices) in tensors_of(&network.shape) {
            let pick = |values: &[f32]| indices.iter().map(|&index| values[index]).collect();
            if part.contains("layer") {
                put(
                    format!("adam.mean.{name}.{part}"),
                    shape.clone(),
                    pick(&network.mean),
                );
                put(
                    format!("adam.square.{name}.{part}"),
                    shape.clone(),
                    pick(&network.square),
                );
            }
            put(format!("{name}.{part}"), shape, pick(&network.values));
        }
        updates.insert(name, network.updates);
    }
    for ((law, stated), name) in solution
        .laws
        .iter()
        .zip(simulator.model.laws())
        .zip(LAW_NAMES)
    {
        let slots = Slots::of(&stated.moments);
        let rows = law.moments.chunks(4 * slots.quads.max(1));
        let shape = vec![rows.len(), slots.columns.len()];
        let values = rows.flat_map(|row| slots.columns.iter().map(|&column| row[column]));
        put(format!("{name}moments"), shape, values.collect());
        put(
            format!("{name}sample"),
            vec![law.sample.len()],
            law.sample.clone(),
        );
    }
    let extent = vec![solution.steps + 1, 2, simulator.model.x_size()];
    put("extent".to_owned(), extent, solution.extent.clone());
    put(
        VALIDATION_POINTS.to_owned(),
        vec![validation_points.len()],
        validation_points.to_vec(),
    );

    let header = Header {
        progress: progress.clone(),
        updates,
        sample_size: solution.sample_size,
    };
    Checkpoint {
        progress: serde_json::to_string(&header).expect("the header's keys are all strings"),
        tensors,
    }
}

/// A checkpoint whose header has been read.
pub(crate) struct Saved<'a> {
    header: Header,
    tensors: &'a BTreeMap<String, Tensor>,
}

impl<'a> Saved<'a> {
    pub fn open(checkpoint: &'a Checkpoint) -> Result<Self> {
        let header: Header = serde_json::from_str(&checkpoint.progress)
            .map_err(|error| unusable(&format!("its progress cannot be read ({error})")))?;
        let Round {
            steps, segments, ..
        } = header.progress.round;
        if steps == 0 || segments == 0 || !steps.is_multiple_of(segments) {
            return Err(unusable("its time grid is malformed"));
        }
        Ok(Self {
            header,
            tensors: &checkpoint.tensors,
        })
    }

    pub fn progress(&self) -> &Progress {
        &self.header.progress
    }

    pub fn validation_points(&self) -> Vec<f32> {
        let tensor = self.tensors.get(VALIDATION_POINTS);
        tensor.map_or(Vec::new(), |tensor| tensor.values.clone())
    }

    /// A tensor's values. One with no values is never stored.
    fn values(&self, name: &str, shape: &[usize]) -> Result<&'a [f32]> {
        match self.tensors.get(name) {
            _ if shape.contains(&0) => Ok(&[]),
            Some(tensor) if tensor.shape == shape => Ok(&tensor.values),
            Some(tensor) => Err(unusable(&format!(
                "its `{name}` has the shape {:?}, where this problem needs {shape:?}",
                tensor.shape
            ))),
            None => Err(unusable(&format!("it has no `{name}`"))),
        }
    }

    pub fn has_network(&self, name: &str) -> bool {
        self.header.updates.contains_key(name)
    }

    /// A network of the shape that it was saved with.
    pub fn network(&self, name: &str, shape: &Shape) -> Result<Network> {
        let (mut network, name) = (Network::zero(shape), stored_name(name, shape));
        network.updates = self.header.updates.get(&name).copied().unwrap_or(0);
        for (part, shape, indices) in tensors_of(shape) {
            let groups = [
                ("", &mut network.values),
                ("adam.mean.", &mut network.mean),
                ("adam.square.", &mut network.square),
            ];
            let count = if part.contains("layer") { 3 } else { 1 };
            for (prefix, values) in groups.into_iter().take(count) {
                let saved = self.values(&format!("{prefix}{name}.{part}"), &shape)?;
                indices
                    .iter()
                    .zip(saved)
                    .for_each(|(&index, &value)| values[index] = value);
            }
        }
        Ok(network)
    }

    /// The whole solution, for the problem that it was saved from.
    pub fn solution(&self, simulator: &Simulator) -> Result<Solution> {
        let (model, design, progress) = (&simulator.model, &simulator.design, self.progress());
        let steps = progress.round.steps;
        let mut solution = Solution::zero(design, model.horizon, steps, progress.round.segments);
        solution.sample_size = self.header.sample_size;
        if self.has_network("value") {
            // A run may have only a plain fit of Y beside its reduced networks.
            let architecture = &progress.architecture;
            let shape = match self.has_network("reduced.value") {
                true => architecture.value_shape(model),
                false => architecture.plain_value_shape(model),
            };
            solution.value = Some(Network::zero(&shape));
            for (name, kind) in solution.wanted_stand_ins() {
                if let Some(shape) = progress.architecture.stand_in_shape(model, design, kind) {
                    let network = self.network(&name, &shape)?;
                    solution.stand_ins.insert(name, network);
                }
            }
            solution.extent = self
                .values("extent", &[steps + 1, 2, model.x_size()])?
                .to_vec();
        }
        let names: Vec<String> = solution
            .networks()
            .into_iter()
            .map(|(name, _)| name)
            .collect();
        for (name, network) in names
            .iter()
            .zip(solution.networks_mut())
            .filter(|(name, _)| *name != UNUSED)
        {
            *network = self.network(name, &network.shape)?;
        }
        for index in [RUNNING, TERMINAL] {
            let (rows, nodes) = solution.law_sizes(index);
            let (law, name) = (&mut solution.laws[index], LAW_NAMES[index]);
            let slots = Slots::of(&model.laws()[index].moments);
            let saved = self.values(&format!("{name}moments"), &[rows, slots.columns.len()])?;
            law.moments = vec![0.0; rows * 4 * slots.quads];
            for (i, &value) in saved.iter().enumerate() {
                let (row, k) = (i / slots.columns.len(), i % slots.columns.len());
                law.moments[row * 4 * slots.quads + slots.columns[k]] = value;
            }
            let length = nodes * simulator.sample_floats(index, solution.sample_size);
            law.sample = self.values(&format!("{name}sample"), &[length])?.to_vec();
        }
        Ok(solution)
    }
}

fn unusable(why: &str) -> Error {
    Error::Input(format!(
        "the saved model does not fit this problem: {why}. Use a model of a problem with the same \
         sizes and `solver.hidden`, or solve from the start"
    ))
}
