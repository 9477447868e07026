//! A problem as the engine understands it, for people to read.

use std::fmt::{Display, Formatter, Result};

use serde_json::Value;

use super::notation::{Derivation, number};
use crate::problem::derive::adjoint::Optimiser;
use crate::problem::read::document::expression;
use crate::problem::read::text::{printable, shortened};
use crate::problem::symbolic::Label;
use crate::problem::{Law, Model, Variable};

/// Displays a problem's equations, sizes, noise and averages.
pub struct Description<'a> {
    pub name: &'a str,
    pub document: &'a Value,
    pub model: &'a Model,
    pub derivation: Option<&'a Derivation>,
    /// The user's words for the moments before T, and at T.
    pub moment_labels: &'a [Vec<Label>; 2],
    pub has_exact: bool,
}

impl Display for Description<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let model = self.model;
        writeln!(f, "{}", shortened(self.name))?;
        let (x, y, common) = (model.stated_size(), model.y_size(), model.common_noise());
        let (horizon, noise) = (number(model.horizon), model.noise - common);
        write!(f, "  T = {horizon}; sizes: X {x}")?;
        if y > 0 {
            write!(f, ", Y {y}, Z {y} × {noise}")?;
        }
        write!(f, ", W {noise}")?;
        if common > 0 {
            write!(f, ", common W0 {common}")?;
        }
        writeln!(f)?;
        self.named(f, "Parameters", "params")?;
        self.named(f, "Definitions", "define")?;
        self.named(f, "Mean field", "mean_field")?;
        self.forward(f)?;
        match self.derivation {
            Some(derivation) => self.derived(f, derivation)?,
            None if y == 0 => writeln!(
                f,
                "\nA particle system: there is no backward equation, so `solve` simulates it"
            )?,
            None => self.backward(f)?,
        }
        self.named(f, "Observed", "observe")?;
        let [moments, terminal_moments] = self.moment_labels;
        let (whom, [law, terminal_law]) = match &model.common {
            Some(common) => ("within each scenario", common.laws.each_ref()),
            None => ("over the population", model.laws()),
        };
        let is_learned = model.common.is_none() && y > 0;
        writeln!(f, "\nAverages {whom}")?;
        averages(f, "", law, moments, is_learned)?;
        if !(terminal_law.moments.is_empty() && terminal_law.sums.is_empty()) {
            averages(f, " at T", terminal_law, terminal_moments, is_learned)?;
        }
        if let Some(common) = model.common.as_ref().filter(|_| y > 0) {
            let names: Vec<&str> = common.summary.iter().map(|it| it.name.as_str()).collect();
            writeln!(f, "  summary that the networks read: {}", names.join(", "))?;
        }
        match (self.has_exact, self.document.get("exact_when")) {
            (true, _) => self.named(f, "Known solution", "exact"),
            (false, Some(when)) => {
                writeln!(f, "\nKnown solution\n  none: it needs {}", written(when))
            }
            (false, None) => Ok(()),
        }
    }
}

impl Description<'_> {
    fn named(&self, f: &mut Formatter<'_>, title: &str, section: &str) -> Result {
        let entries = self.document[section].as_object();
        if let Some(entries) = entries.filter(|entries| !entries.is_empty()) {
            writeln!(f, "\n{title}")?;
            for (name, value) in entries {
                writeln!(f, "  {name} = {}", written(value))?;
            }
        }
        Ok(())
    }

    fn forward(&self, f: &mut Formatter<'_>) -> Result {
        let model = self.model;
        writeln!(f, "\nForward")?;
        for Variable { name, range } in &model.forward {
            let entry = &self.document["forward"][name];
            let terms = [
                ("drift", "dt"),
                ("diffusion", "dW"),
                ("common_diffusion", "dW0"),
            ]
            .into_iter();
            let terms = terms
                .filter_map(|(key, unit)| Some(format!("({}) {unit}", written(entry.get(key)?))));
            let change = terms.reduce(|drift, noise| format!("{drift} + {noise}"));
            writeln!(f, "  d{name} = {}", change.as_deref().unwrap_or("0"))?;
            let start = match entry["initial"].get("file") {
                None => written(&entry["initial"]),
                Some(file) => {
                    let columns = entry["initial"]
                        .get("columns")
                        .map_or("all".into(), written);
                    let rows = model.draws.data.len() / model.draws.data_columns;
                    format!(
                        "one of the {rows} rows of {}, columns {columns}",
                        written(file)
                    )
                }
            };
            writeln!(f, "    {name}(0) = {start}")?;
            let drives = |j: &usize| {
                range
                    .clone()
                    .any(|i| !model.graph.is_zero(model.diffusion[i * model.noise + j]))
            };
            let motions: Vec<usize> = (0..model.noise - model.common_noise())
                .filter(drives)
                .collect();
            let shared = if entry.get("common_diffusion").is_some() {
                ", besides the common noise"
            } else {
                ""
            };
            writeln!(
                f,
                "    size {}, {}{shared}",
                range.len(),
                driven_by(&motions)
            )?;
            limits(
                f,
                entry,
                &[
                    ("min", "reflected above"),
                    ("max", "reflected below"),
                    ("period", "on a circle of length"),
                ],
            )?;
        }
        if let Some(exit) = self.document.get("exit") {
            writeln!(f, "  exit when {}", written(exit))?;
        }
        Ok(())
    }

    fn backward(&self, f: &mut Formatter<'_>) -> Result {
        writeln!(f, "\nBackward")?;
        for variable in &self.model.backward {
            let entry = &self.document["backward"][&variable.name];
            backward_equation(
                f,
                variable,
                &written(&entry["driver"]),
                &written(&entry["terminal"]),
            )?;
            limits(
                f,
                entry,
                &[
                    ("min", "kept above the obstacle"),
                    ("max", "kept below the obstacle"),
                ],
            )?;
        }
        Ok(())
    }

    fn derived(&self, f: &mut Formatter<'_>, derivation: &Derivation) -> Result {
        let Derivation { backward, game, .. } = derivation;
        let objective = &self.document["objective"];
        let (title, measure) = match game.optimiser {
            Optimiser::Agent => ("Game: each agent minimises, given the law", ""),
            Optimiser::Planner => (
                "Control: the planner minimises",
                ", with its derivative in the measure",
            ),
        };
        writeln!(f, "\n{title}")?;
        writeln!(f, "  running cost = {}", written(&objective["running"]))?;
        writeln!(f, "  terminal cost = {}", written(&objective["terminal"]))?;
        if game.discount != 0.0 {
            writeln!(f, "  discount = {}", number(game.discount))?;
        }
        let (formulation, noise_term) = match (&derivation.value, &game.objective.hessian) {
            (Some(_), _) => ("value (dynamic programming)", ""),
            (None, None) => ("costate (the maximum principle)", " + tr(diffusionᵀ Z)"),
            (None, Some(_)) => (
                "costate, with its gradient Γ in the states that have noise",
                " + tr(diffusionᵀ Γ diffusion) / 2",
            ),
        };
        writeln!(f, "  formulation: {formulation}")?;
        writeln!(
            f,
            "\nDerived from H = drift·Y{noise_term} + running cost{measure}"
        )?;
        let first = game.controls[0].range.start;
        for Variable { name, range } in &game.controls {
            let formula = derivation.formula(&game.optimal[range.start - first..range.end - first]);
            writeln!(f, "  {name} = {}", formula.as_deref().unwrap_or("argmin H"))?;
        }
        if let Some(value) = &derivation.value {
            let name = &value.variables[0].name;
            for (costate, state) in backward.variables.iter().zip(&self.model.forward) {
                writeln!(
                    f,
                    "  {} = ∂{name}/∂{}, from Z({name}) = diffusionᵀ Y",
                    costate.name, state.name
                )?;
            }
            let formula = |ids: &[_], of: &str| {
                derivation
                    .formula(ids)
                    .unwrap_or_else(|| format!("{of} cost"))
            };
            let mut driver = formula(&value.driver, "running");
            if game.discount != 0.0 {
                driver += &format!(" - {} * {name}", number(game.discount));
            }
            return backward_equation(
                f,
                &value.variables[0],
                &driver,
                &formula(&value.terminal, "terminal"),
            );
        }
        for (variable, state) in backward.variables.iter().zip(&self.model.forward) {
            let formula = |ids: &[_], of: &str| {
                let formula = derivation.formula(&ids[variable.range.clone()]);
                formula.unwrap_or_else(|| format!("∂{of}/∂{}", state.name))
            };
            let driver = formula(&backward.driver, "H");
            backward_equation(
                f,
                variable,
                &driver,
                &formula(&backward.terminal, "(terminal cost)"),
            )?;
        }
        Ok(())
    }
}

fn backward_equation(
    f: &mut Formatter<'_>,
    variable: &Variable,
    driver: &str,
    terminal: &str,
) -> Result {
    let Variable { name, range } = variable;
    match driver {
        "0" => writeln!(f, "  d{name} = Z({name}) dW")?,
        _ => writeln!(f, "  d{name} = -({driver}) dt + Z({name}) dW")?,
    }
    writeln!(f, "    {name}(T) = {terminal}\n    size {}", range.len())
}

fn limits(f: &mut Formatter<'_>, variable: &Value, keys: &[(&str, &str)]) -> Result {
    let given = keys
        .iter()
        .filter_map(|(key, words)| Some((words, variable.get(key)?)));
    { given }.try_for_each(|(words, value)| writeln!(f, "    {words} {}", written(value)))
}

fn averages(
    f: &mut Formatter<'_>,
    when: &str,
    law: &Law,
    moment_labels: &[Label],
    is_learned: bool,
) -> Result {
    let moment_labels = Vec::from_iter(indexmap::IndexSet::<&str>::from_iter(
        moment_labels.iter().map(AsRef::as_ref),
    ));
    match law.moments.len() {
        0 => writeln!(f, "  moments{when}: none")?,
        count => writeln!(
            f,
            "  moments{when}, O(N): {count}, from {}",
            moment_labels.join(", ")
        )?,
    }
    match law.sums.len() {
        0 => writeln!(f, "  pair terms{when}: none")?,
        count => writeln!(
            f,
            "  pair terms{when}, O(N²): {}",
            counted(count, "sum", "sums")
        )?,
    }
    for field in law.fields.iter().filter(|_| is_learned) {
        writeln!(
            f,
            "    {}: learned, size {}",
            field.name,
            field.values.len()
        )?;
    }
    match law
        .moments
        .iter()
        .chain(&law.sums)
        .map(|average| average.pass)
        .max()
    {
        Some(last @ 1..) => writeln!(f, "  passes{when}: {}", last + 1),
        _ => Ok(()),
    }
}

fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

fn driven_by(motions: &[usize]) -> String {
    let run = |run: &[usize]| match run {
        [first, .., last] => format!("W[{first}:{}]", last + 1),
        _ => format!("W[{}]", run[0]),
    };
    let runs: Vec<String> = motions.chunk_by(|a, b| a + 1 == *b).map(run).collect();
    match runs.len() {
        0 => "no noise".into(),
        _ => format!("driven by {}", runs.join(", ")),
    }
}

/// An expression as the file has it, on one line. A missing one is 0.
fn written(value: &Value) -> String {
    let text = expression(value).unwrap_or_else(|| "0".into());
    if value.is_array() {
        return shortened(&text);
    }
    let text: String = text.chars().map(printable).collect();
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}
