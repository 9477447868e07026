//! The solver's pair kernel, on the caller's own arrays.

use serde_json::{Map, json};

use crate::gpu::{Cancel, Gpu};
use crate::kernels::observe_cloud;
use crate::problem::Problem;
use crate::{Error, Result};

/// The names that the made-up problem needs for itself.
const RESULT: &str = "pair_sum";
const UNUSED_BACKWARD: &str = "pair_sum_y";

/// An average over a cloud of points, for each point of another: O(N·M) work in O(N + M) memory.
///
/// ```
/// use mvbsde::{Gpu, PairSum};
///
/// let gpu = Gpu::new()?;
/// let kernel = PairSum::new("E(exp(-norm2(x - x')))", &[("x", 2)])?;
/// let density = kernel.compute(&gpu, &[0.0, 0.0], &[0.0, 0.0, 1.0, 1.0])?;
/// assert!((density[0] - (1.0 + (-2.0f32).exp()) / 2.0).abs() < 1e-5);
/// # Ok::<(), mvbsde::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct PairSum {
    problem: Problem,
    cancel: Cancel,
}

impl PairSum {
    /// `expression` is in the language of problem files: `E(...)` averages over the sources, whose
    /// variables are primed. `variables` gives the names and sizes of the parts of one point.
    ///
    /// # Errors
    /// [`Error::Input`] if the expression or a variable is not valid.
    pub fn new(expression: &str, variables: &[(&str, usize)]) -> Result<Self> {
        let mut forward = Map::new();
        for &(name, size) in variables {
            let variable = json!({ "initial": format!("zeros({size})") });
            if forward.insert(name.to_owned(), variable).is_some() {
                return Err(Error::Input(format!(
                    "the variable `{name}` is given twice. Rename one of them."
                )));
            }
        }
        let document = json!({
            "horizon": 1,
            "forward": forward,
            "backward": { UNUSED_BACKWARD: { "terminal": 0 } },
            "observe": { RESULT: expression },
        });
        let problem = Problem::from_json(&format!("{document:#}"))?;
        Ok(Self {
            problem,
            cancel: Cancel::default(),
        })
    }

    /// Makes [`PairSum::compute`] stop with [`Error::Interrupted`] once `cancel` is set.
    #[must_use]
    pub fn cancel(self, cancel: Cancel) -> Self {
        Self { cancel, ..self }
    }

    /// The number of values in one point.
    pub fn input_size(&self) -> usize {
        self.problem.model().x_size()
    }

    /// The number of values in one point's result.
    pub fn output_size(&self) -> usize {
        self.problem.model().observed[0].values.len()
    }

    /// The expression at each row of `targets`, averaged over the rows of `sources`.
    ///
    /// # Errors
    /// [`Error::Input`] if an array is not whole rows of finite values or there are no sources,
    /// and [`Error::Device`] if the GPU fails.
    pub fn compute(&self, gpu: &Gpu, targets: &[f32], sources: &[f32]) -> Result<Vec<f32>> {
        let size = self.input_size();
        for (name, rows) in [("targets", targets), ("sources", sources)] {
            if !rows.len().is_multiple_of(size) {
                let length = rows.len();
                return Err(Error::Input(format!(
                    "{name} has {length} values, which is not a whole number of rows of {size}."
                )));
            }
            if let Some(index) = rows.iter().position(|value| !value.is_finite()) {
                let value = rows[index];
                return Err(Error::Input(format!(
                    "{name}[{index}] is {value}, but every value must be finite."
                )));
            }
        }
        if sources.is_empty() {
            return Err(Error::Input("an average needs at least 1 source.".into()));
        }
        if targets.is_empty() {
            return Ok(Vec::new());
        }
        observe_cloud(
            gpu,
            self.problem.model(),
            self.cancel.clone(),
            targets,
            sources,
        )
    }
}
