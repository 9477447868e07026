//! Solves McKean-Vlasov forward-backward SDEs on any Vulkan, Metal or DX12 GPU.
//!
//! ```text
//! dX = drift dt + diffusion dW,      X_0 = initial
//! dY = -driver dt + Z dW,            Y_T = terminal
//! ```
//!
//! The coefficients may depend on t, X, Y, Z and the law of (X, Y, Z). A [`Problem`] states such
//! equations, or a mean-field game or control problem from which they are derived. A [`Solve`]
//! turns it into a [`Solution`], which can be evaluated, simulated, saved and loaded. [`PairSum`]
//! is the solver's O(N²) kernel on its own. The library prints nothing.
//!
//! ```
//! use mvbsde::{Gpu, Problem, Solve};
//!
//! let problem = Problem::from_json(
//!     r#"{
//!         "horizon": 1,
//!         "forward": { "x": { "initial": "normal(1)", "drift": "E(x) - x", "diffusion": 1 } },
//!         "backward": { "y": { "terminal": "x" } },
//!         "solver": { "stages": 4, "iterations": 50, "steps": 10 }
//!     }"#,
//! )?;
//! let mut solution = Solve::new(&Gpu::new()?, &problem).run()?;
//! println!("{}", solution.outcome().status);
//!
//! // The exact solution is y = x exp(t - 1).
//! let values = solution.evaluate(&[0.0], &[1.0])?;
//! let y = values.get("y").unwrap()[0];
//! assert!((y - (-1.0f32).exp()).abs() < 0.1);
//! # Ok::<(), mvbsde::Error>(())
//! ```

#![warn(missing_docs)]
// Sweeps, tuning and tables of points are private, and only the command calls them.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[doc(hidden)]
pub mod bench;
#[doc(hidden)]
pub mod binding;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod error;
mod expr;
mod gpu;
mod kernels;
mod problem;
mod run;
mod solver;
mod verify;

pub use error::{Error, Result};
pub use gpu::{AdapterInfo, Gpu, TileProfile, Work};
pub use problem::{Example, Problem};
pub use run::{
    Cost, Existing, Outcome, PairSum, Paths, Population, Seconds, Solution, Solve, Statistics,
    Status, Values,
};
pub use solver::{Cancel, Errors, Estimate, Exploitability, LargestError, OtherSolution, Stage};

/// Compiles the manual's Rust code as a doc test.
#[cfg(doctest)]
#[doc = include_str!("../docs/library.md")]
struct Manual;
