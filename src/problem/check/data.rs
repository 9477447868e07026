//! An initial law that is drawn from the rows of a file.

use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::expr::{Graph, Input, Shape, Tensor};
use crate::problem::Draws;
use crate::problem::MAX_SIZE;
use crate::problem::read::document::Entry;
use crate::problem::read::schema::{DATA, keys};
use crate::problem::read::table::Table;
use crate::{Error, Result};

/// The data file of a problem, and the columns that its variables take.
#[derive(Default)]
pub struct Data {
    file: Option<(PathBuf, Table)>,
    columns: Vec<Vec<f32>>,
}

impl Data {
    /// The `Data` inputs for an `initial` that names a file.
    pub fn columns(&mut self, initial: &Entry, graph: &mut Graph) -> Result<Tensor> {
        initial.allow_keys(keys(DATA))?;
        let file = initial.require("file", "\"birds.csv\"")?;
        let path = initial.document.folder.join(file.text()?);
        let path = path.canonicalize().unwrap_or(path);
        let (known, table) = match self.file.take() {
            Some(read) => read,
            None => (
                path.clone(),
                Table::read(&path).map_err(|cause| file.error(cause.to_string()))?,
            ),
        };
        if known != path {
            return Err(file.error(format!(
                "each particle draws one row of one file, and {} is in use; put all columns there",
                known.display()
            )));
        }
        let place = initial.get("columns").unwrap_or_else(|| initial.clone());
        let located = |cause: Error| place.error(cause.to_string());
        let positions: Vec<usize> = match initial.get("columns") {
            None => (0..table.headers().len()).collect(),
            Some(entry) => {
                let items = entry.items().unwrap_or_else(|| vec![entry]);
                let position = |item: &Entry| match item.value.as_u64() {
                    Some(position) => Ok(position as usize),
                    None => table.position(item.text()?).map_err(located),
                };
                items.iter().map(position).collect::<Result<_>>()?
            }
        };
        let first = self.columns.len();
        if positions.is_empty() || first + positions.len() > MAX_SIZE {
            return Err(place.error(format!("name from 1 to {MAX_SIZE} columns in all")));
        }
        for &position in &positions {
            let values = table.column_at(position).map_err(located)?;
            if let Some(value) = values.iter().find(|&&value| !(value as f32).is_finite()) {
                return Err(
                    place.error(format!("{value:e} is beyond single precision; rescale it"))
                );
            }
            self.columns
                .push(values.iter().map(|&value| value as f32).collect());
        }
        self.file = Some((known, table));
        let shape = Shape::Vector(positions.len());
        Tensor::build(graph, shape, |graph, k| graph.input(Input::Data(first + k)))
            .map_err(|why| place.error(why))
    }

    /// Moves the rows into `draws`, and gives the file's path.
    pub fn finish(self, draws: &mut Draws) -> Option<PathBuf> {
        let (path, table) = self.file?;
        let row = |row| self.columns.iter().map(move |column| column[row]);
        draws.data_columns = self.columns.len();
        draws.data = (0..table.rows()).flat_map(row).collect();
        Some(path)
    }
}

/// Copies `file` into `folder` under the name `stem`, and points `document` at the copy.
pub fn copy_beside(file: &Path, folder: &Path, stem: &str, document: &mut Value) -> Result<()> {
    let is_npy = file
        .extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case("npy"));
    let name = format!("{stem}.{}", if is_npy { "npy" } else { "csv" });
    let copy = folder.join(&name);
    if copy.canonicalize().ok().as_deref() != Some(file) {
        let partial = copy.with_extension("partial");
        let copied = std::fs::copy(file, &partial).and_then(|_| std::fs::rename(&partial, &copy));
        copied.map_err(|cause| {
            Error::Input(format!(
                "cannot copy {} to {}: {cause}",
                file.display(),
                copy.display()
            ))
        })?;
    }
    let variables = document["forward"].as_object_mut().into_iter().flatten();
    for path in variables.filter_map(|(_, variable)| variable.pointer_mut("/initial/file")) {
        *path = name.as_str().into();
    }
    Ok(())
}
