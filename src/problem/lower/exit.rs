//! Gives X the hidden components of an exit, and stops an agent's costs there.

use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::expr::{Id, Input};
use crate::problem::Model;
use crate::problem::boundary::{Exit, moved_to};

/// The starts that are tried for one inside. Normal draws reach as far as a large population's.
const STARTS: usize = 256;
const REACH: f64 = 4.0;

/// `values` are the terminal condition and any terminal cost, in the inputs of the drift.
pub fn add_exit(model: &mut Model, conditions: Vec<Id>, values: &[Id], holds_y: bool) {
    let (index, graph) = (model.x_size(), &mut model.graph);
    let (zero, alive) = (graph.constant(0.0), graph.input(Input::X(index)));
    let values = graph.substitute(values, |_, input| {
        (input == Input::X(index)).then_some(zero)
    });
    let mut exit = Exit {
        conditions,
        alive: index,
        values,
        holds_y,
        is_immediate: false,
    };
    let inside = exit.is_inside(graph);
    model
        .initial
        .push(moved_to(graph, &[inside], zero, &model.initial)[0]);
    let size = exit.held().end;
    model.initial.resize(size, zero);
    model.drift.resize(size, zero);
    model.diffusion.resize(size * model.noise, zero);
    for driver in model.driver.iter_mut().filter(|_| holds_y) {
        *driver = graph.only_where(alive, *driver);
    }
    if let Some(cost) = &mut model.cost {
        let held = graph.input(Input::X(size - 1));
        cost.running = graph.only_where(alive, cost.running);
        cost.terminal = graph.choose(alive, cost.terminal, held);
    }

    let (program, draws) = (graph.compile(&model.initial[index..=index]), &model.draws);
    let (rows, rng) = (
        draws.data.len() / draws.data_columns.max(1),
        &mut ChaCha8Rng::seed_from_u64(0),
    );
    exit.is_immediate = (0..STARTS.max(rows)).all(|start| {
        let is_inside = program.run(|input| match input {
            Input::Data(column) => draws.data[start % rows * draws.data_columns + column].into(),
            Input::Normal(_) => rng.random_range(-REACH..REACH),
            _ => rng.random(),
        });
        is_inside[0] == 0.0
    });
    model.boundary.exit = Some(exit);
}
