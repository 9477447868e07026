//! `paths.npz`: a sample of the population's paths.

use std::io::{self, Cursor, Read, Write};
use std::path::Path;

use bytemuck::Pod;
use npyz::zip::write::FileOptions;
use npyz::zip::{CompressionMethod, ZipWriter};
use npyz::{AutoSerialize, Order, WriteOptions, WriterBuilder, npz};

use super::files::{self, unreadable};
use crate::Result;

const TIMES: &str = "t";
const SCENARIO: &str = "scenario";

/// The paths of one variable for a sample of the particles.
#[derive(Debug, Clone, PartialEq)]
pub struct Paths {
    pub(crate) name: String,
    pub(crate) times: usize,
    pub(crate) size: usize,
    pub(crate) values: Vec<f32>,
}

impl Paths {
    /// The variable's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The numbers of particles, times and components.
    pub fn shape(&self) -> [usize; 3] {
        [self.particles(), self.times, self.size]
    }

    /// All values, row-major in that shape.
    pub fn values(&self) -> &[f32] {
        &self.values
    }

    /// The components of one particle at one index of the time grid.
    ///
    /// # Panics
    /// If either index is outside [`Paths::shape`].
    pub fn at(&self, particle: usize, time: usize) -> &[f32] {
        assert!(time < self.times, "time {time} of {}", self.times);
        &self.values[(particle * self.times + time) * self.size..][..self.size]
    }

    pub(crate) fn particles(&self) -> usize {
        self.values.len() / (self.times * self.size)
    }

    /// One component of every particle at one index of the time grid.
    pub(crate) fn across(&self, time: usize, component: usize) -> impl Iterator<Item = f64> {
        let values = self.values.iter().skip(time * self.size + component);
        let values = values.step_by(self.times * self.size);
        values.map(|&value| f64::from(value))
    }
}

pub(crate) fn to_npz(times: &[f64], sample: &[Paths], scenarios: Option<Vec<usize>>) -> Vec<u8> {
    let write = || -> io::Result<_> {
        let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
        write_array(&mut archive, TIMES, &[times.len()], times)?;
        for paths in sample {
            write_array(&mut archive, &paths.name, &paths.shape(), &paths.values)?;
        }
        // A variable of that name keeps it.
        if let Some(scenarios) =
            scenarios.filter(|_| sample.iter().all(|paths| paths.name != SCENARIO))
        {
            let numbers: Vec<i64> = scenarios.into_iter().map(|number| number as i64).collect();
            write_array(&mut archive, SCENARIO, &[numbers.len()], &numbers)?;
        }
        Ok(archive.finish()?.into_inner())
    };
    write().expect("memory is always writable")
}

/// Writes the values in one piece, which is far faster than one by one.
fn write_array<T: AutoSerialize + Pod>(
    archive: &mut ZipWriter<Cursor<Vec<u8>>>,
    name: &str,
    shape: &[usize],
    values: &[T],
) -> io::Result<()> {
    // Random paths hardly compress, and a fixed date keeps one seed's bytes the same.
    let options = FileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .last_modified_time(Default::default());
    archive.start_file(npz::file_name_from_array_name(name), options)?;
    let shape: Vec<_> = shape.iter().map(|&length| length as u64).collect();
    let header = WriteOptions::new_header_only().dtype(T::default_dtype());
    let data = header.shape(&shape).writer(archive).write_header_only()?;
    data.write_all(bytemuck::cast_slice(values))
}

/// Reads the paths of the variables with these names and sizes, on a grid of `times` points.
pub(crate) fn read(path: &Path, variables: &[(&str, usize)], times: usize) -> Result<Vec<Paths>> {
    let broken = |why: io::Error| unreadable(path, why);
    let mut archive = npz::NpzArchive::new(Cursor::new(files::read(path)?)).map_err(broken)?;
    let mut sample: Vec<Paths> = Vec::new();
    for &(name, size) in variables {
        let array = archive.by_name(name).map_err(broken)?;
        let array = array.ok_or_else(|| unreadable(path, format!("it lacks {name}")))?;
        let particles = match sample.first() {
            Some(first) => first.particles() as u64,
            None => array.shape().first().copied().unwrap_or(0),
        };
        let is_ours = array.shape() == [particles, times as u64, size as u64]
            && (array.dtype(), array.order()) == (f32::default_dtype(), Order::C);
        let length = array.len();
        let mut data = Vec::new();
        array.into_inner().read_to_end(&mut data).map_err(broken)?;
        let values: Vec<f32> = bytemuck::pod_collect_to_vec(&data);
        if !is_ours || values.len() as u64 != length {
            return Err(unreadable(
                path,
                format!("{name} has the wrong shape or type"),
            ));
        }
        sample.push(Paths {
            name: name.to_owned(),
            times,
            size,
            values,
        });
    }
    Ok(sample)
}
