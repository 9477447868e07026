//! Expressions that are valid here, but that mean something else in NumPy or MATLAB.

use super::value::Value;
use crate::expr::{Graph, Op, Shape, Step};

/// What this step does that its writer may not expect, and what to write instead.
pub fn suspect(graph: &Graph, step: &Step, operands: &[Value]) -> Option<&'static str> {
    let is_square = |value: &Value| matches!(value.tensor.shape, Shape::Matrix(rows @ 2.., columns) if rows == columns);
    // On a diagonal matrix, most of them agree.
    let is_full = |value: &Value| {
        let side = value.tensor.ids.len().isqrt();
        let mut entries = value.tensor.ids.iter().enumerate();
        is_square(value) && entries.any(|(k, &id)| k / side != k % side && !graph.is_zero(id))
    };
    let is_grid = |value: &Value| matches!(value.tensor.shape, Shape::Matrix(2.., 2..));
    let number = |value: &Value| graph.as_constant(value.tensor.single()?);
    let infix = match step {
        Step::Infix { op, .. } => Some(*op),
        _ => None,
    };
    const ROOT: &str = "takes the root entry by entry. For a diffusion with this covariance, write `cholesky(...)` or `sqrtm(...)`";
    Some(match (step, infix, operands) {
        (Step::Call("sqrt", _), _, [a]) if is_full(a) => ROOT,
        (_, Some(Op::Pow), [a, power]) if is_full(a) && number(power) == Some(0.5) => ROOT,
        (_, Some(Op::Pow), [a, power]) if is_full(a) && number(power).is_some() => {
            "takes the power entry by entry. For a matrix power, write `A @ A` or `inv(A)`"
        }
        (_, Some(Op::Mul), [a, b])
            if is_square(a) && is_square(b) && (is_full(a) || is_full(b)) =>
        {
            "multiplies entry by entry. For the matrix product, write `@`"
        }
        (_, Some(Op::Div), [a, b]) if is_square(b) && (is_square(a) || number(a) == Some(1.0)) => {
            "divides entry by entry. For the inverse of a matrix, write `inv(...)`"
        }
        (Step::Call("norm", _), _, [a]) if is_grid(a) => {
            "is the Frobenius norm, not the largest singular value. Write `sqrt(norm2(...))` to say so"
        }
        (Step::Call("mean", _), _, [a]) if a.personal && a.tensor.ids.len() == 1 => {
            "is the mean of one agent's components, and there is only one. For the population's mean, write `E(...)`"
        }
        _ => return None,
    })
}
