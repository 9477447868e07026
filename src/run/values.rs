//! A solution's values at given points, by name.

use super::text::components;
use crate::problem::boundary::Domain;
use crate::problem::{Model, Quantity};
use crate::solver::PointValues;
use crate::{Error, Result};

/// What [`Solution::evaluate`](crate::Solution::evaluate) found.
#[derive(Debug, Clone, PartialEq)]
pub struct Values {
    pub(crate) blocks: Vec<Block>,
    remoteness: Vec<f32>,
    outside: Vec<bool>,
}

/// One quantity at every point.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Block {
    name: String,
    /// The name of each component.
    pub columns: Vec<String>,
    /// Points by components.
    pub values: Vec<f32>,
}

impl Values {
    /// The quantities: the backward variables, their `Z(name)`, the mean-field terms, the
    /// controls and the observed quantities.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.blocks.iter().map(|block| block.name.as_str())
    }

    /// One quantity, with one row per point. A matrix is row-major within that row.
    pub fn get(&self, name: &str) -> Option<&[f32]> {
        let block = self.blocks.iter().find(|block| block.name == name)?;
        Some(&block.values)
    }

    /// Per point, how many standard deviations its furthest component lies from the population's
    /// mean. Beyond about 4 the networks have seen no particles, and the values are guesses.
    pub fn remoteness(&self) -> &[f32] {
        &self.remoteness
    }

    /// Per point, whether the solution does not cover it, so that its values there are extrapolated.
    pub fn outside(&self) -> &[bool] {
        &self.outside
    }

    pub(super) fn new(model: &Model, found: PointValues) -> Result<Self> {
        let plain = |name: &str, size| (name.to_owned(), components(name, size).collect());
        let named = |quantity: &Quantity| plain(&quantity.name, quantity.values.len());
        let backward = || model.backward.iter().map(|y| (&y.name, y.range.len()));

        let mut blocks = split(&found.y, backward().map(|(name, size)| plain(name, size)));
        let own = model.noise - model.common_noise();
        for (symbol, columns) in [("Z", 0..own), ("Z0", own..model.noise)]
            .into_iter()
            .filter(|(_, it)| !it.is_empty())
        {
            let z: Vec<f32> = found
                .z
                .chunks(model.noise)
                .flat_map(|row| &row[columns.clone()])
                .copied()
                .collect();
            blocks.extend(split(
                &z,
                backward().map(|(name, size)| {
                    z_columns(format!("{symbol}({name})"), size, columns.len())
                }),
            ));
        }
        // A learned term may be a named entry too, and that may be observed: the last one stays.
        let quantities = model.mean_field.iter().chain(&model.observed);
        let terms = found
            .field_names
            .iter()
            .map(|(name, size)| plain(name, *size));
        let fields = split(&found.fields, terms);
        for block in fields
            .into_iter()
            .chain(split(&found.named, quantities.clone().map(named)))
        {
            blocks.retain(|earlier| earlier.name != block.name);
            blocks.push(block);
        }

        for unknown in quantities.filter(|it| !model.can_evaluate(&it.values)) {
            blocks.retain(|block| block.name != unknown.name);
        }
        for block in &blocks {
            if let Some(index) = block.values.iter().position(|value| !value.is_finite()) {
                let size = block.columns.len();
                return Err(Error::Diverged(format!(
                    "`{}` is not finite at point {}. Leave out points where it is undefined.",
                    block.columns[index % size],
                    index / size + 1,
                )));
            }
        }
        Ok(Self {
            blocks,
            remoteness: found.remoteness,
            outside: found.outside,
        })
    }
}

/// Cuts rows, which hold these quantities side by side, into one block per quantity.
fn split(rows: &[f32], quantities: impl Iterator<Item = (String, Vec<String>)>) -> Vec<Block> {
    let quantities: Vec<_> = quantities.collect();
    let width = quantities.iter().map(|(_, columns)| columns.len()).sum();
    let mut start = 0;
    let block = |(name, columns): (String, Vec<String>)| {
        let range = start..start + columns.len();
        start = range.end;
        let mut values = Vec::with_capacity(rows.len() / width * columns.len());
        for row in rows.chunks_exact(width) {
            values.extend_from_slice(&row[range.clone()]);
        }
        Block {
            name,
            columns,
            values,
        }
    };
    quantities.into_iter().map(block).collect()
}

fn z_columns(name: String, size: usize, noise: usize) -> (String, Vec<String>) {
    let columns = if size == 1 {
        components(&name, noise).collect()
    } else {
        let entry = |index| format!("{name}[{}][{}]", index / noise, index % noise);
        (0..size * noise).map(entry).collect()
    };
    (name, columns)
}

/// The name of each component of X, then of each moment in a scenario's summary.
pub(crate) fn state_columns(model: &Model) -> Vec<String> {
    let forward = model.forward.iter();
    let x = forward.flat_map(|x| components(&x.name, x.range.len()));
    x.chain(model.summary().iter().map(|it| it.name.clone()))
        .collect()
}

pub(super) fn check_points(model: &Model, t: &[f32], x: &[f32]) -> Result<()> {
    let size = model.stated_size() + model.summary().len();
    if x.len() != t.len() * size {
        return Err(Error::Input(format!(
            "{} times need {} values of x, {size} for each, but there are {}.",
            t.len(),
            t.len() * size,
            x.len(),
        )));
    }
    // A time that was printed and read back may overshoot T by a rounding.
    let horizon = 0.0..=model.horizon as f32 * (1.0 + 1e-6);
    if let Some(index) = t.iter().position(|time| !horizon.contains(time)) {
        return Err(Error::Input(format!(
            "point {} has t = {}, but the solution is known only from 0 to {}.",
            index + 1,
            t[index],
            model.horizon,
        )));
    }
    if let Some(index) = x.iter().position(|value| !value.is_finite()) {
        return Err(Error::Input(format!(
            "point {} has {} = {}, but it must be finite in single precision.",
            index / size + 1,
            state_columns(model)[index % size],
            x[index],
        )));
    }
    let walls = model.boundary.domains.iter().map(|domain| match domain {
        Domain::Walls(walls) => *walls,
        _ => [None; 2],
    });
    let ranges = Vec::from_iter(
        walls.chain(
            model
                .summary()
                .iter()
                .map(|it| [it.is_variance.then_some(0.0), None]),
        ),
    );
    for (index, (&value, &[min, max])) in x.iter().zip(ranges.iter().cycle()).enumerate() {
        // A wall that was printed and read back may be a rounding off.
        let is_beyond = |wall: f64, side: f64| side * (f64::from(value) - wall) > 1e-6 * wall.abs();
        let below = min
            .filter(|&it| is_beyond(it, -1.0))
            .map(|it| ("below", it));
        if let Some((side, wall)) =
            below.or(max.filter(|&it| is_beyond(it, 1.0)).map(|it| ("above", it)))
        {
            return Err(Error::Input(format!(
                "point {} has {} = {value}, but that is never {side} {wall}. Leave such points out.",
                index / size + 1,
                state_columns(model)[index % size],
            )));
        }
    }
    Ok(())
}
