//! The twins of `predict.wgsl`, `fit.wgsl`, `regress.wgsl` and `adam.wgsl`.

use super::mlp::{Mlp, sum_of_copies};
use super::{Comparison, Numbers, widen};
use crate::Result;
use crate::gpu::{Array, Queue};
use crate::kernels::{Adam, Fit, Gradient, Net, Predict, Shape, Step, Weights, quads};
use crate::problem::Activation;
use crate::solver::Simulator;

/// The quads before a network, and the rows before those in use: an offset of 0 proves little.
const OFFSET: usize = 3;
/// The `gap` at which two heads give their extrapolated value.
const EXTRAPOLATED: f64 = -1.0;

fn upload(queue: &Queue, mlp: &Mlp) -> Result<Array> {
    let values = [vec![9.0; 4 * OFFSET], mlp.singles()].concat();
    Array::with(queue.gpu(), "weights", &values)
}

/// Rows made of parts of the given sizes, each padded to whole quads.
fn random_rows(numbers: &mut Numbers, count: usize, sizes: &[usize]) -> Vec<Vec<f32>> {
    let mut part =
        |&size: &usize| [numbers.normals(size), vec![0.0; 4 * quads(size) - size]].concat();
    let row = |_| sizes.iter().flat_map(&mut part).collect();
    (0..count).map(row).collect()
}

pub(super) fn predict_error(
    queue: &mut Queue,
    activation: Activation,
    shape: &Shape,
    rows: usize,
) -> Result<f64> {
    let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(1));
    let mlp = Mlp::random(shape, activation, numbers);
    let mut points = random_rows(numbers, OFFSET + rows, &[shape.sizes[0]]);
    // One point lies far out, where an activation's exponential would overflow.
    points[OFFSET][0] = 300.0;
    let (weights, width) = (&upload(queue, &mlp)?, quads(shape.size));
    let table = Array::with(&gpu, "points", &points.concat())?;
    let values = Array::new(&gpu, "values", points.len() * width)?;
    let (net, used) = (
        Net {
            weights,
            at: OFFSET,
        },
        OFFSET..points.len(),
    );
    let predict = Predict::new(&gpu, activation, shape)?;
    predict.run(queue, net, table.rows(shape.point), used, &values)?;

    let found = queue.read_all(&values)?;
    let [mut far, mut near] = [(); 2].map(|()| Comparison::default());
    for (row, (found, point)) in found.chunks(4 * width).zip(&points).enumerate() {
        let wanted = mlp.at(&widen(&point[..shape.sizes[0]]), EXTRAPOLATED);
        match row {
            ..OFFSET => near.add(found, &vec![0.0; shape.size]),
            OFFSET => far.add(found, &wanted),
            _ => near.add(found, &wanted),
        }
    }
    Ok(far.error().max(near.error()))
}

/// The errors of a fit on `rows` labels, and the gradient of its loss. `shape` has one head.
pub(super) fn fit_error(
    queue: &mut Queue,
    simulator: &Simulator,
    shape: &Shape,
    rows: usize,
) -> Result<f64> {
    let (gpu, numbers) = (&simulator.gpu, &mut Numbers::new(2));
    let mlp = Mlp::random(shape, simulator.design.activation, numbers);
    let labels = random_rows(numbers, OFFSET + rows, &[shape.sizes[0], shape.size]);
    let fit = Fit::new(
        gpu,
        &Gradient::new(gpu, &simulator.design),
        shape,
        rows,
        rows,
    )?;
    let (weights, at) = (&upload(queue, &mlp)?, OFFSET);
    let table = Array::with(gpu, "labels", &labels.concat())?;
    fit.differentiate(
        queue,
        Net { weights, at },
        (&table, OFFSET..labels.len()),
        0,
        None,
    )?;

    let errors = |mlp: &Mlp, label: &[f32]| -> Vec<f64> {
        let outputs = mlp.at(&widen(&label[..shape.sizes[0]]), 0.0).into_iter();
        let pairs = outputs.zip(widen(&label[4 * shape.point..]));
        pairs.map(|(output, label)| output - label).collect()
    };
    let mut comparison = Comparison::default();
    let found = queue.read_all(&fit.errors)?;
    for (found, label) in found.chunks(4 * shape.outputs).zip(&labels[OFFSET..]) {
        comparison.add(found, &errors(&mlp, label));
    }
    let loss = |mlp: &Mlp| {
        let all = labels[OFFSET..].iter();
        let errors = all.flat_map(|label| errors(mlp, label).into_iter().enumerate());
        let squares = errors.map(|(i, error)| (error / mlp.output_size(i)).powi(2));
        squares.sum::<f64>() / rows as f64
    };
    let derivatives = sum_of_copies(&queue.read_all(&fit.partials)?, shape.quads);
    Ok(comparison
        .error()
        .max(mlp.gradient_error(&derivatives, loss)))
}

/// A run of steps of a fit, which one dispatch may take, against Adam's own kernel on each one's gradient.
pub(super) fn descent_error(
    queue: &mut Queue,
    simulator: &Simulator,
    shape: &Shape,
    batch: usize,
) -> Result<f64> {
    const STEPS: usize = 5;
    let (gpu, numbers) = (&simulator.gpu, &mut Numbers::new(4));
    let mlp = Mlp::random(shape, simulator.design.activation, numbers);
    let labels = random_rows(
        numbers,
        OFFSET + 3 * batch + 1,
        &[shape.sizes[0], shape.size],
    );
    let (table, among) = (
        Array::with(gpu, "labels", &labels.concat())?,
        OFFSET..labels.len(),
    );
    let fit = Fit::new(
        gpu,
        &Gradient::new(gpu, &simulator.design),
        shape,
        batch,
        batch,
    )?;
    let (adam, mut results) = (Adam::new(gpu)?, Vec::new());
    for is_one_run in [true, false] {
        // With no history, a first step would show only the gradient's sign.
        let mut averages = vec![0.0_f32; 8 * (OFFSET + shape.scaling)];
        averages.resize(8 * (OFFSET + shape.quads), 0.01);
        let weights = Weights {
            values: upload(queue, &mlp)?,
            averages: Array::with(gpu, "averages", &averages)?,
        };
        let step = |number: usize| Step {
            weights: &weights,
            quads: OFFSET..OFFSET + shape.quads,
            rate: 0.02 / (1 + number) as f64,
            weight_decay: 1.0,
            update: 150 + 100 * number,
        };
        let steps: Vec<Step> = (0..STEPS).map(step).collect();
        let net = Net {
            weights: &weights.values,
            at: OFFSET,
        };
        if is_one_run {
            fit.descend(queue, net, (&table, among.clone()), &steps)?;
        }
        for (number, step) in steps.iter().enumerate().filter(|_| !is_one_run) {
            fit.differentiate(queue, net, (&table, among.clone()), number, None)?;
            adam.step(queue, step, &fit.partials)?;
        }
        results.push(queue.read(&weights.values, OFFSET..OFFSET + shape.quads)?);
    }
    let mut comparison = Comparison::default();
    comparison.add(&results[0], &widen(&results[1]));
    Ok(comparison.error())
}

/// Three steps of Adam on `quads` quads in the middle of an array.
pub(crate) fn adam_error(queue: &mut Queue, quads: usize) -> Result<f64> {
    const RATE: f64 = 0.5;
    const DECAY: f64 = 3.0;
    const COPIES: usize = 5;
    let (gpu, numbers) = (queue.gpu().clone(), &mut Numbers::new(3));
    let values = numbers.normals(4 * (quads + 2 * OFFSET));
    let weights = Weights {
        values: Array::with(&gpu, "weights", &values)?,
        averages: Array::new(&gpu, "averages", values.len() / 2)?,
    };
    let adam = Adam::new(&gpu)?;
    let mut wanted = widen(&values);
    let mut averages = vec![(0.0, 0.0); 4 * quads];
    for update in 1..=3 {
        let mut partials = numbers.normals(4 * quads * COPIES);
        // Paths that blew up count as no gradient.
        if update == 2 {
            partials[..3].copy_from_slice(&[f32::NAN, f32::NEG_INFINITY, 1e30]);
        }
        let (trained, array) = (
            OFFSET..OFFSET + quads,
            Array::with(&gpu, "gradients", &partials)?,
        );
        let step = Step {
            weights: &weights,
            quads: trained,
            rate: RATE,
            weight_decay: DECAY,
            update,
        };
        adam.step(queue, &step, &array)?;

        for (index, derivative) in sum_of_copies(&partials, quads).into_iter().enumerate() {
            let derivative = if derivative.abs() < 1e18 {
                derivative
            } else {
                0.0
            };
            let (mean, square) = &mut averages[index];
            *mean += (1.0 - Adam::MEAN_DECAY) * (derivative - *mean);
            *square += (1.0 - Adam::square_decay(update)) * (derivative * derivative - *square);
            let mean = *mean / (1.0 - Adam::MEAN_DECAY.powi(update as i32));
            let square = *square / (1.0 - Adam::square_decay(1).powi(update as i32));
            let weight = &mut wanted[4 * OFFSET + index];
            let pull = f64::from(square > 0.0) * DECAY * RATE * *weight;
            *weight -= RATE * (mean / (square.sqrt() + 1e-10) + pull);
        }
    }
    let mut comparison = Comparison::default();
    comparison.add(&queue.read_all(&weights.values)?, &wanted);
    Ok(comparison.error())
}
