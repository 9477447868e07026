//! Generated expressions (`map.wgsl` with `math.wgsl`) against the f64 evaluator.

use super::{Numbers, gap};
use crate::Result;
use crate::expr::{Graph, Id, Input, Op};
use crate::gpu::{Array, Queue};
use crate::kernels::{Map, Place};

/// Each root's largest error over points that give `X(0)` to `X(3)`. It is relative for values
/// above 1, and absolute below.
pub(super) fn errors(
    queue: &mut Queue,
    graph: &Graph,
    roots: &[Id],
    points: &[[f32; 4]],
) -> Result<Vec<f64>> {
    let gpu = queue.gpu().clone();
    let column = |input: Input| match input {
        Input::X(i) => i,
        other => unreachable!("a point does not give {other:?}"),
    };
    let place = |input| Place::Column(0, column(input));
    let map = Map::new(&gpu, "expressions", graph, roots, place)?;
    let table = Array::with(&gpu, "points", points)?;
    let values = Array::new(&gpu, "values", points.len() * map.quads)?;
    map.run(
        queue,
        points.len(),
        &[table.rows(1)],
        values.rows(map.quads),
    )?;

    let program = graph.compile(roots);
    let mut worst = vec![0.0_f64; roots.len()];
    for (point, found) in points
        .iter()
        .zip(queue.read_all(&values)?.chunks(4 * map.quads))
    {
        let wanted = program.run(|input| point[column(input)].into());
        for ((worst, &found), wanted) in worst.iter_mut().zip(found).zip(wanted) {
            *worst = worst.max(gap(found.into(), wanted, wanted.abs().max(1.0)));
        }
    }
    Ok(worst)
}

/// Every operator of the table, with a first operand at which all of them are defined.
pub(super) fn operators_error(queue: &mut Queue) -> Result<f64> {
    let mut graph = Graph::default();
    let operands = [0, 1, 2].map(|i| graph.input(Input::X(i)));
    let apply = |&op: &Op| graph.apply(op, &operands[..op.row().arity]);
    let roots: Vec<Id> = Op::ALL.iter().map(apply).collect();
    let mut numbers = Numbers::new(6);
    let point = |_| {
        [
            numbers.between(0.1, 1.3),
            numbers.normal(),
            numbers.normal(),
            0.0,
        ]
    };
    let mut points: Vec<[f32; 4]> = (0..100).map(point).collect();
    points.push([0.5; 4]);
    let errors = errors(queue, &graph, &roots, &points)?;
    Ok(errors.into_iter().fold(0.0, f64::max))
}
