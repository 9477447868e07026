use std::path::{Path, PathBuf};

use super::lowering::assert_contract;
use super::*;
use crate::expr::{Graph, Input};

fn files_in(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.extension().is_some_and(|found| found == extension))
        .collect()
}

#[test]
fn every_config_is_an_example_with_no_tuned_setting() {
    assert_eq!(files_in("configs", "json").len(), Problem::examples().len());
    for example in Problem::examples() {
        let problem = Problem::example(example.name).unwrap();
        assert!(problem.describe().starts_with(&example.title));
        // The paper's examples keep its method in any dimension.
        let untuned = crate::problem::Settings {
            mean_field: None,
            ..problem.settings().clone()
        };
        assert_eq!(untuned, Default::default());
        assert_contract(problem.model());
        let again = Problem::from_json(&problem.to_json()).unwrap();
        assert_eq!(again.describe(), problem.describe());
    }
}

#[test]
fn the_papers_configs_differ_from_the_examples_only_in_their_settings() {
    let files = files_in("configs/paper", "json");
    assert_eq!(files.len(), 3);
    for path in files {
        let paper = Problem::from_file(&path).unwrap();
        assert_eq!(paper.settings().scheme, Some(crate::problem::Scheme::Euler));
        let stem = path.file_stem().unwrap().to_string_lossy();
        let example = Problem::example(stem.split('-').next().unwrap()).unwrap();
        let bare = with(&paper, &[("solver", "null"), ("name", example.name())]);
        assert_eq!(
            bare.document(),
            with(&example, &[("solver", "null")]).document()
        );
    }
}

#[test]
fn every_check_problem_loads_with_a_known_solution_and_no_solver_block() {
    let files = files_in("configs/checks", "json");
    assert!(files.len() >= 5);
    for path in files {
        let problem = Problem::from_file(&path).unwrap();
        assert!(problem.exact().is_some(), "{}", path.display());
        assert_eq!(problem.settings(), &Default::default());
    }
}

#[test]
fn the_reference_names_every_function() {
    let page = include_str!("../../../docs/problem-file.md");
    for name in crate::expr::function_names() {
        assert!(
            page.contains(&format!("`{name}`")) || page.contains(&format!("`{name}(")),
            "{name}"
        );
    }
}

/// The exact Y and Z of the first backward variable, for one particle.
fn exact_at(problem: &Problem, time: f64, x: &[f64]) -> Cloud {
    let (graph, exact) = (&problem.model().graph, problem.exact().unwrap());
    let mut cloud = Cloud {
        time,
        x: vec![x.to_vec()],
        ..Cloud::default()
    };
    let averages = exact.law.evaluate(graph, &cloud);
    (cloud.y, cloud.z) = [&exact.y[0], &exact.z[0]]
        .map(|ids| averages.per_particle(graph, ids.as_ref().unwrap()))
        .into();
    cloud
}

/// The mean of a linear problem follows the drift of a lone particle at the mean.
fn mean_state(problem: &Problem, start: f64, until: f64) -> f64 {
    let (model, steps) = (problem.model(), 400);
    let drift = |time, x| values(model, &exact_at(problem, time, &[x]), &model.drift)[0];
    let dt = until / f64::from(steps);
    (0..steps)
        .map(|k| f64::from(k) * dt)
        .fold(start, |x, time| {
            x + dt * drift(time + dt / 2.0, x + dt / 2.0 * drift(time, x))
        })
}

#[test]
fn exact_solutions_give_the_published_values() {
    for (name, start, y, end) in [
        ("linear", 2.0, 2.306059, None),
        ("price-impact", 1.0, 2.445664, Some(0.081079)),
        ("price-impact-planner", 1.0, 1.556489, Some(0.409769)),
        ("systemic-risk", 1.5, 0.131806, None),
        ("lq-game", 1.0, 0.430529, Some(0.793278)),
        ("lq-planner", 1.0, 0.231059, Some(0.886819)),
        ("y-diffusion", std::f64::consts::FRAC_PI_2, 1.809675, None),
    ] {
        let problem = Problem::example(name).unwrap();
        let x = vec![start; problem.model().x_size()];
        assert_close(&exact_at(&problem, 0.0, &x).y[0], &[y], 2e-6);
        if let Some(end) = end {
            assert_close(&[mean_state(&problem, start, 1.0)], &[end], 1e-5);
        }
    }
}

/// By Itô's formula, Y = u(t, X) is a solution if Z = ∇u σ and the drift of u is -driver.
#[test]
fn exact_solutions_solve_their_equations() {
    for (name, start) in [
        ("linear", 2.0),
        ("price-impact", 1.0),
        ("price-impact-planner", 1.0),
        ("systemic-risk", 0.5),
        ("lq-game", 1.0),
        ("lq-planner", 1.0),
        ("y-diffusion", 1.0),
    ] {
        let problem = Problem::example(name).unwrap();
        let (model, size) = (problem.model(), problem.model().x_size());
        let centre = if size == 1 {
            mean_state(&problem, start, 0.4)
        } else {
            start
        };
        let u = problem.exact().unwrap().y[0].as_ref().unwrap()[0];
        let mut graph: Graph = model.graph.clone();
        let mut residuals = vec![graph.gradient(u, &[Input::Time])[0], model.driver[0]];
        let mut z_errors = Vec::new();
        for i in 0..size {
            let (slope, sigma) = (
                graph.gradient(u, &[Input::X(i)])[0],
                model.diffusion[i * (size + 1)],
            );
            let (curvature, variance) = (
                graph.gradient(slope, &[Input::X(i)])[0],
                graph.mul(sigma, sigma),
            );
            let half = graph.scale(0.5, variance);
            residuals.push(graph.dot(&[slope, curvature], &[model.drift[i], half]));
            let (z, wanted) = (graph.input(Input::Z(i)), graph.mul(slope, sigma));
            z_errors.push(graph.sub(z, wanted));
        }
        let errors = [vec![graph.sum(&residuals)], z_errors].concat();
        let terminal_error = graph.sub(u, model.terminal[0]);
        let model = Model {
            graph,
            ..model.clone()
        };
        let pair = |time, centre: f64| {
            let [a, b] =
                [-0.3, 0.3].map(|offset| exact_at(&problem, time, &vec![centre + offset; size]));
            Cloud {
                x: [a.x, b.x].concat(),
                y: [a.y, b.y].concat(),
                z: [a.z, b.z].concat(),
                ..a
            }
        };
        assert_close(
            &values(&model, &pair(0.4, centre), &errors),
            &vec![0.0; 2 * errors.len()],
            1e-4,
        );
        let end = pair(
            1.0,
            if size == 1 {
                mean_state(&problem, start, 1.0)
            } else {
                start
            },
        );
        let at_end = model.terminal_law.evaluate(&model.graph, &end);
        assert_close(
            &at_end
                .per_particle(&model.graph, &[terminal_error])
                .concat(),
            &[0.0; 2],
            1e-4,
        );
    }
}
