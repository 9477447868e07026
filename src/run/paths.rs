//! `paths.npz`: a sample of the population's paths.

use std::io::{self, Cursor};
use std::path::Path;

use npyz::WriterBuilder;
use npyz::npz::NpzWriter;
use npyz::zip::CompressionMethod;
use npyz::zip::write::FileOptions;

use super::files::{self, damaged};
use crate::Result;

const TIMES: &str = "t";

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

pub(crate) fn to_npz(times: &[f64], sample: &[Paths]) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    write_arrays(&mut bytes, times, sample).expect("memory is always writable");
    bytes.into_inner()
}

fn write_arrays(bytes: &mut Cursor<Vec<u8>>, times: &[f64], sample: &[Paths]) -> io::Result<()> {
    // Random paths hardly compress, and a fixed date keeps one seed's bytes the same.
    let options = FileOptions::default()
        .compression_method(CompressionMethod::Stored)
        .last_modified_time(Default::default());
    let mut archive = NpzWriter::new(bytes);
    let array = archive.array::<f64>(TIMES, options)?.default_dtype();
    let mut array = array.shape(&[times.len() as u64]).begin_nd()?;
    array.extend(times.iter().copied())?;
    array.finish()?;
    for paths in sample {
        let array = archive.array::<f32>(&paths.name, options)?.default_dtype();
        let shape = paths.shape().map(|length| length as u64);
        let mut array = array.shape(&shape).begin_nd()?;
        array.extend(paths.values.iter().copied())?;
        array.finish()?;
    }
    archive.zip_writer().finish()?;
    Ok(())
}

/// Reads the paths of the variables with these names and sizes, on a grid of `times` points.
pub(crate) fn read(path: &Path, variables: &[(&str, usize)], times: usize) -> Result<Vec<Paths>> {
    let broken = |why: io::Error| damaged(path, why);
    let mut archive =
        npyz::npz::NpzArchive::new(Cursor::new(files::read(path)?)).map_err(broken)?;
    let mut sample: Vec<Paths> = Vec::new();
    for &(name, size) in variables {
        let array = archive.by_name(name).map_err(broken)?;
        let array = array.ok_or_else(|| damaged(path, format!("it lacks {name}")))?;
        let particles = match sample.first() {
            Some(first) => first.particles() as u64,
            None => array.shape().first().copied().unwrap_or(0),
        };
        if array.shape() != [particles, times as u64, size as u64] {
            return Err(damaged(path, format!("{name} has the wrong shape")));
        }
        sample.push(Paths {
            name: name.to_owned(),
            times,
            size,
            values: array.into_vec().map_err(broken)?,
        });
    }
    Ok(sample)
}
