//! Functions of a constant square matrix, which are worked out as the file is read.

use nalgebra::DMatrix;

use super::tensor::NUMBERS_PER_STEP;
use super::{Graph, Shape, Tensor};

type Outcome = Result<Tensor, String>;

/// A share of the largest entry that is well above the rounding of f64.
const ROUNDING: f64 = 1e-12;

pub fn side(value: &Tensor) -> Result<usize, String> {
    match value.shape {
        Shape::Matrix(rows, columns) if rows == columns => Ok(rows),
        shape if shape.size() == 1 => Ok(1),
        shape => Err(format!("this needs a square matrix, not {shape}")),
    }
}

/// Gauss-Jordan elimination with partial pivoting.
pub fn inverse(graph: &mut Graph, matrix: &Tensor) -> Outcome {
    let side = side(matrix)?;
    let entries = (matrix.numbers(graph))
        .ok_or("`inv` needs a constant matrix; write the inverse of any other by hand")?;
    graph.charge(2 * side.pow(3) / NUMBERS_PER_STEP);
    graph.check_limits()?;
    let largest = entries
        .iter()
        .fold(0.0, |most, entry| entry.abs().max(most));
    let with_identity = |(i, row): (usize, &[f64])| {
        let unit = (0..side).map(|j| f64::from(i == j));
        row.iter().copied().chain(unit).collect()
    };
    let mut rows: Vec<Vec<f64>> = entries
        .chunks(side)
        .enumerate()
        .map(with_identity)
        .collect();
    for i in 0..side {
        let best = (i..side).max_by(|&a, &b| rows[a][i].abs().total_cmp(&rows[b][i].abs()));
        rows.swap(i, best.unwrap_or(i));
        if rows[i][i].abs() <= 1e-13 * largest {
            return Err("this matrix is singular, so it has no inverse".into());
        }
        let pivot: Vec<f64> = rows[i].iter().map(|entry| entry / rows[i][i]).collect();
        for row in &mut rows {
            let factor = row[i];
            for (entry, pivot) in row.iter_mut().zip(&pivot) {
                *entry -= factor * pivot;
            }
        }
        rows[i] = pivot;
    }
    Tensor::build(graph, matrix.shape, |graph, k| {
        graph.constant(rows[k / side][side + k % side])
    })
}

/// The lower triangular L with L Lᵀ = `matrix`.
pub fn cholesky(graph: &mut Graph, matrix: &Tensor) -> Outcome {
    let factor = symmetric(graph, matrix, "cholesky")?.cholesky().ok_or(
        "this matrix is not positive definite, so it has no Cholesky factor; check its entries, or use `sqrtm` for a covariance that is singular",
    )?;
    constant(graph, matrix.shape, &factor.l())
}

/// The symmetric square root.
pub fn square_root(graph: &mut Graph, matrix: &Tensor) -> Outcome {
    let mut eigen = symmetric(graph, matrix, "sqrtm")?.symmetric_eigen();
    let least = eigen.eigenvalues.min();
    if least < -ROUNDING * eigen.eigenvalues.amax() {
        return Err(format!(
            "this matrix is not positive definite, nor even semidefinite: it has the eigenvalue {least:.3e}; check its entries"
        ));
    }
    eigen
        .eigenvalues
        .apply(|value| *value = value.max(0.0).sqrt());
    constant(graph, matrix.shape, &eigen.recompose())
}

fn symmetric(graph: &mut Graph, matrix: &Tensor, name: &str) -> Result<DMatrix<f64>, String> {
    let side = side(matrix)?;
    let entries = matrix
        .numbers(graph)
        .filter(|all| all.iter().all(|entry| entry.is_finite()));
    let entries = entries.ok_or_else(|| {
        format!(
            "`{name}` needs a matrix of finite constants; write the factor of any other by hand"
        )
    })?;
    graph.charge(side.pow(3) / NUMBERS_PER_STEP);
    graph.check_limits()?;
    let matrix = DMatrix::from_row_slice(side, side, &entries);
    if (&matrix - matrix.transpose()).amax() > ROUNDING * matrix.amax() {
        return Err(format!(
            "`{name}` needs a symmetric matrix, such as a covariance; write both triangles"
        ));
    }
    Ok(matrix)
}

fn constant(graph: &mut Graph, shape: Shape, matrix: &DMatrix<f64>) -> Outcome {
    let side = matrix.nrows();
    Tensor::build(graph, shape, |graph, k| {
        graph.constant(matrix[(k / side, k % side)])
    })
}
