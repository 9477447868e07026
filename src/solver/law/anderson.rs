//! Anderson mixing (Anderson, 1965; Walker and Ni, 2011) for the fixed point of the mean field.

use std::collections::VecDeque;

use nalgebra::{DMatrix, DVector};

/// Added to the Gram matrix's diagonal, as a share of it: just above its rounding in single precision.
const RIDGE: f64 = 1e-6;

pub(crate) struct Anderson {
    memory: usize,
    last: Option<[Vec<f32>; 2]>,
    /// The changes of the point and of its residual, from one iteration to the next.
    changes: VecDeque<[Vec<f32>; 2]>,
}

fn difference(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

impl Anderson {
    /// With a `memory` of 0 it is plain damping.
    pub fn new(memory: usize) -> Self {
        Self {
            memory,
            last: None,
            changes: VecDeque::new(),
        }
    }

    /// The next point: the mix of the past ones whose residual is least, plus `share` of that residual.
    /// Each entry of a residual counts times its weight.
    pub fn next(
        &mut self,
        point: &[f32],
        residual: &[f32],
        weights: &[f32],
        share: f64,
    ) -> Vec<f32> {
        if let Some([earlier, its_residual]) =
            self.last.replace([point.to_vec(), residual.to_vec()])
        {
            self.changes.push_back([
                difference(point, &earlier),
                difference(residual, &its_residual),
            ]);
        }
        self.changes
            .drain(..self.changes.len().saturating_sub(self.memory));
        let (count, share) = (self.changes.len(), share as f32);
        let columns = self.changes.iter().map(|it| &it[1][..]).chain([residual]);
        let weighted = columns.flat_map(|column| column.iter().zip(weights).map(|(a, b)| a * b));
        let weighted = DMatrix::from_iterator(point.len(), count + 1, weighted);
        let products = weighted.tr_mul(&weighted).cast::<f64>();
        let mut gram = products.view((0, 0), (count, count)).into_owned();
        gram.set_diagonal(
            &gram
                .diagonal()
                .map(|it| it * (1.0 + RIDGE) + f64::MIN_POSITIVE),
        );
        let right = DVector::from_fn(count, |i, _| products[(i, count)]);
        let mix = gram
            .cholesky()
            .map(|factor| factor.solve(&right))
            .filter(|mix| mix.iter().all(|it| it.is_finite()));

        let mut next: Vec<f32> = point
            .iter()
            .zip(residual)
            .map(|(x, r)| x + share * r)
            .collect();
        for ([moved, changed], &weight) in self.changes.iter().zip(mix.iter().flatten()) {
            let entries = next.iter_mut().zip(moved).zip(changed);
            entries
                .for_each(|((x, moved), changed)| *x -= weight as f32 * (moved + share * changed));
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_solves_a_linear_map_that_repels_in_as_many_steps_as_it_has_unknowns() {
        let residual = |x: &[f32]| {
            [
                3.0 * x[0] + x[1] - 5.0,
                -4.0 * x[1] + x[2] + 5.0,
                0.5 * x[2] - 1.5,
            ]
        };
        let (mut mixer, mut point) = (Anderson::new(5), vec![0.0; 3]);
        for _ in 0..6 {
            point = mixer.next(&point, &residual(&point), &[1.0; 3], 0.5);
        }
        assert!(
            difference(&point, &[1.0, 2.0, 3.0])
                .iter()
                .all(|gap| gap.abs() < 1e-3),
            "{point:?}"
        );
    }
}
