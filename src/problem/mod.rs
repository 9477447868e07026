//! From a problem file to a checked McKean-Vlasov FBSDE.
//!
//! `read` parses the file, and `check` gives each expression its value in a `symbolic` graph, where
//! `E(...)` is still an operator. There `derive` finds the backward equations of a game. `lower`
//! then turns each `E` into moments, pair sums and learned fields: the [`Model`]. `compile` calls
//! them in turn, and `print` shows the result.

pub(crate) mod boundary;
pub(crate) mod calendar;
mod check;
mod compile;
mod derive;
mod exact;
pub(crate) mod grid_form;
mod lower;
mod model;
mod print;
mod read;
mod reference;
mod settings;
mod statement;
mod symbolic;
mod traits;

#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::Value;

use crate::{Error, Result};
use check::data;
use compile::{Compiled, compile};
use print::describe::Description;
use read::document::{Document, MAX_FILE_SIZE};
use read::{examples, text};

pub(crate) use derive::saddle::Linearised;
pub(crate) use grid_form::GridForm;
pub(crate) use model::*;
pub use read::examples::Example;
pub(crate) use read::schema::schema;
pub(crate) use read::table::Table;
pub(crate) use reference::Cloud;
pub(crate) use settings::*;

const NO_OVERRIDES: [(&str, &str); 0] = [];

/// A checked problem: its equations, and the solver settings that it fixes. Clones are cheap.
#[derive(Debug, Clone)]
#[must_use = "a changed problem is a new value"]
pub struct Problem {
    document: Arc<Document>,
    compiled: Arc<Compiled>,
    default_name: Arc<str>,
}

impl Problem {
    /// The problem that `text` states. Data files are relative to the working directory.
    pub fn from_json(text: &str) -> Result<Problem> {
        Problem::new(
            Document::parse(text, "problem", PathBuf::new())?,
            "problem",
            NO_OVERRIDES,
        )
    }

    /// The problem in a file.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Problem> {
        Problem::read(path.as_ref(), NO_OVERRIDES)
    }

    /// The built-in example `name`.
    pub fn example(name: &str) -> Result<Problem> {
        Problem::new(example(name, "example")?, name, NO_OVERRIDES)
    }

    /// The built-in examples.
    pub fn examples() -> Vec<Example> {
        examples::all()
    }

    /// The problem in a file or, if there is no such file, the built-in example of that name.
    pub fn load(file_or_example: impl AsRef<Path>) -> Result<Problem> {
        Problem::load_with(file_or_example, NO_OVERRIDES)
    }

    /// Like [`Problem::load`], with each key and value [`set`](Problem::set) before any check.
    pub fn load_with(
        file_or_example: impl AsRef<Path>,
        overrides: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Problem> {
        let path = file_or_example.as_ref();
        let name = path.to_string_lossy();
        let is_example = examples::FILES.iter().any(|file| file.0 == name);
        // A run's folder often has the name of its example.
        let is_file = path.exists() && !(path.is_dir() && is_example);
        if is_file || path.components().count() > 1 {
            return Problem::read(path, overrides);
        }
        Problem::new(example(&name, "file or example")?, &name, overrides)
    }

    /// A copy with one value changed.
    ///
    /// `key` is a path in the file, such as `solver.steps`, or the name of a parameter. `value` is
    /// JSON or an expression, and `null` removes the key.
    pub fn set(&self, key: &str, value: &str) -> Result<Problem> {
        self.set_all([(key, value)])
    }

    /// A copy with several values [`set`](Problem::set) before any check.
    pub fn set_all(
        &self,
        overrides: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Problem> {
        Problem::new(
            Document::clone(&self.document),
            &self.default_name,
            overrides,
        )
    }

    /// The file's `name`, or else the name of the file.
    pub fn name(&self) -> &str {
        let given = self.document()["name"].as_str().map(str::trim);
        given
            .filter(|name| !name.is_empty())
            .unwrap_or(&self.default_name)
    }

    /// What the file says that may not be what was meant. Each names its place.
    pub fn warnings(&self) -> &[String] {
        &self.compiled.warnings
    }

    /// The problem as a file, with its overrides and without its comments.
    pub fn to_json(&self) -> String {
        format!("{:#}\n", self.document())
    }

    /// The equations.
    pub(crate) fn model(&self) -> &Model {
        &self.compiled.model
    }

    /// The equations as a grid solves them, or why no grid does.
    pub(crate) fn grid_form(&self) -> std::result::Result<&GridForm, &str> {
        self.compiled.grid_form.as_ref().map_err(String::as_str)
    }

    /// Refuses a problem that reads well, but that no solve could be trusted on. A run that an earlier
    /// release made of it still opens.
    pub(crate) fn expect_solvable(&self) -> Result<()> {
        self.compiled.refusal.clone().map_or(Ok(()), Err)
    }

    /// The same file in this formulation, unless it fixes its own or cannot have this one.
    pub(crate) fn in_formulation(&self, formulation: Formulation) -> Result<Problem> {
        let mut problem = self.clone();
        if self
            .model()
            .formulation()
            .is_some_and(|own| own != formulation)
        {
            problem.compiled = Arc::new(compile(&self.document, Some(formulation))?);
        }
        Ok(problem)
    }

    /// The known solution, if there is one for these parameters.
    pub(crate) fn exact(&self) -> Option<&Exact> {
        self.compiled.exact.as_ref()
    }

    /// The `solver` block.
    pub(crate) fn settings(&self) -> &Settings {
        &self.compiled.settings
    }

    /// The file's values: an object with no nulls and no numbers in quotes.
    pub(crate) fn document(&self) -> &Value {
        &self.document.value
    }

    /// Copies the data file, if there is one, into `folder`, and gives the document to keep there.
    pub(crate) fn document_for(&self, folder: &Path, stem: &str) -> Result<Value> {
        let mut document = self.document().clone();
        if let Some(file) = &self.compiled.data_file {
            data::copy_beside(file, folder, stem, &mut document)?;
        }
        Ok(document)
    }

    /// The equations as understood, with sizes, noise, moments and pair terms.
    pub(crate) fn describe(&self) -> String {
        let description = Description {
            name: self.name(),
            document: self.document(),
            model: self.model(),
            derivation: self.compiled.derivation.as_ref(),
            moment_labels: &self.compiled.moment_labels,
            has_exact: self.exact().is_some(),
        };
        description.to_string()
    }

    fn read(
        path: &Path,
        overrides: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Problem> {
        let text = text::decode(&text::read_bytes(path, MAX_FILE_SIZE)?);
        let absolute = std::path::absolute(path).unwrap_or_else(|_| path.into());
        let folder = absolute.parent().map(PathBuf::from).unwrap_or_default();
        let document = Document::parse(&text, &path.display().to_string(), folder)?;
        let stem = path.file_stem().unwrap_or_default().to_string_lossy();
        Problem::new(document, &stem, overrides)
    }

    fn new(
        mut document: Document,
        default_name: &str,
        overrides: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Problem> {
        for (key, value) in overrides {
            document.set(key.as_ref(), value.as_ref())?;
        }
        Ok(Problem {
            compiled: Arc::new(compile(&document, None)?),
            document: Arc::new(document),
            default_name: default_name.into(),
        })
    }
}

fn example(name: &str, sought: &str) -> Result<Document> {
    match examples::FILES.iter().find(|file| file.0 == name) {
        Some((_, text)) => Document::parse(text, name, PathBuf::new()),
        None => {
            let known = examples::FILES.iter().map(|file| file.0);
            let remedy = text::suggestion(name.trim_end_matches(".json"), known);
            let name = text::shortened(name);
            Err(Error::Input(format!(
                "there is no {sought} named `{name}`; {remedy}"
            )))
        }
    }
}
