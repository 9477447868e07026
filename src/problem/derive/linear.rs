//! Linear algebra with expressions for entries.

use crate::expr::{Graph, Id, Input};
use crate::problem::symbolic::Refusable;

/// Linear equations with expressions for coefficients. A row ends with its constant term.
pub struct System {
    pub rows: Vec<Vec<Id>>,
}

impl System {
    /// The equations `residuals` = 0, which are affine in the sorted `unknowns`.
    pub fn new(graph: &mut Graph, residuals: &[Id], unknowns: &[Input]) -> Refusable<System> {
        let zero = graph.constant(0.0);
        let at_zero = |_: &mut Graph, input| unknowns.binary_search(&input).ok().map(|_| zero);
        let constants = graph.substitute(residuals, at_zero);
        let mut rows = Vec::new();
        for (&residual, constant) in residuals.iter().zip(constants) {
            let mut row = graph.gradient(residual, unknowns);
            row.push(constant);
            rows.push(row);
            graph.check_limits()?;
        }
        Ok(System { rows })
    }

    /// Gauss-Jordan elimination. It stops at a constant pivot that is not `sound`, and gives its row.
    pub fn eliminate(
        &mut self,
        graph: &mut Graph,
        sound: fn(f64) -> bool,
    ) -> Refusable<Option<usize>> {
        let (size, zero) = (self.rows.len(), graph.constant(0.0));
        for i in 0..size {
            let pivot = self.rows[i].clone();
            if graph
                .as_constant(pivot[i])
                .is_some_and(|value| !sound(value))
            {
                return Ok(Some(i));
            }
            for (k, row) in self.rows.iter_mut().enumerate() {
                if k == i || row[i] == zero {
                    continue;
                }
                let factor = graph.div(row[i], pivot[i]);
                for column in i + 1..=size {
                    let part = graph.mul(factor, pivot[column]);
                    row[column] = graph.sub(row[column], part);
                }
                graph.check_limits()?;
            }
        }
        Ok(None)
    }

    /// The unknowns, after the elimination.
    pub fn solution(&self, graph: &mut Graph) -> Vec<Id> {
        let size = self.rows.len();
        let value = |(i, row): (usize, &Vec<Id>)| {
            let ratio = graph.div(row[size], row[i]);
            graph.neg(ratio)
        };
        self.rows.iter().enumerate().map(value).collect()
    }
}
