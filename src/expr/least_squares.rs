//! Least squares with expressions for entries.

use super::{Graph, Id};

impl Graph {
    /// The p that brings σᵀp nearest to `z`, for a row-major σ. With more than `most` rows, they
    /// are taken to be orthogonal. `ridge` is the share that the normal equations' diagonal gains.
    pub fn least_squares(&mut self, sigma: &[Id], z: &[Id], most: usize, ridge: f64) -> Vec<Id> {
        let sigma: Vec<&[Id]> = sigma.chunks(z.len()).collect();
        let (size, zero, is_whole) = (sigma.len(), self.constant(0.0), sigma.len() <= most);
        let mut rows: Vec<Vec<Id>> = Vec::new();
        for (i, own) in sigma.iter().enumerate() {
            let entry = |(j, other): (usize, &&[Id])| {
                if is_whole || i == j {
                    self.dot(own, other)
                } else {
                    zero
                }
            };
            let mut row: Vec<Id> = sigma.iter().enumerate().map(entry).collect();
            let (raised, least) = (self.scale(1.0 + ridge, row[i]), self.constant(1e-30));
            row[i] = self.add(raised, least);
            row.push(self.dot(own, z));
            rows.push(row);
        }
        for i in 0..size {
            let pivot = rows[i].clone();
            for (_, row) in rows
                .iter_mut()
                .enumerate()
                .filter(|(k, row)| *k != i && row[i] != zero)
            {
                let factor = self.div(row[i], pivot[i]);
                for column in i + 1..=size {
                    let part = self.mul(factor, pivot[column]);
                    row[column] = self.sub(row[column], part);
                }
            }
        }
        rows.iter()
            .enumerate()
            .map(|(i, row)| self.div(row[size], row[i]))
            .collect()
    }
}
