//! Uses the solver's pair kernel on its own: a kernel density estimate of points on a circle.
//!
//! Run with `cargo run --example pair_sums`.

use std::f32::consts::TAU;

use mvbsde::{Gpu, PairSum};

fn main() -> mvbsde::Result<()> {
    let angles = (0..50_000).map(|index| TAU * index as f32 / 50_000.0);
    let circle: Vec<f32> = angles
        .flat_map(|angle| [angle.cos(), angle.sin()])
        .collect();
    let radii = [0.0, 0.5, 0.9, 1.0, 1.1, 1.5];
    let probes: Vec<f32> = radii.iter().flat_map(|&radius| [radius, 0.0]).collect();

    let gaussian = "E(exp(-norm2(x - x') / (2 * 0.1^2))) / (2 * pi * 0.1^2)";
    let density = PairSum::new(gaussian, &[("x", 2)])?.compute(&Gpu::new()?, &probes, &circle)?;
    for (radius, density) in radii.iter().zip(density) {
        println!("radius {radius:.1}: density {density:.4}");
    }
    Ok(())
}
