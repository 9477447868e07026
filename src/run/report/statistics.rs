//! Summaries of samples: over seeds, and over particles.

use std::f64::consts::TAU;

use super::axis::extent;
use super::figure::Point;
use crate::run::summary::mean_and_std;

/// The mean of several runs' curves, with their standard deviation as its band.
///
/// Runs may differ in their grids and lengths, so each is interpolated at the points of the one
/// that reaches furthest, and keeps its last value once it has ended.
pub fn band(curves: &[Vec<(f64, f64)>]) -> Vec<Point> {
    let curves: Vec<_> = curves.iter().filter(|curve| !curve.is_empty()).collect();
    let end = |curve: &[(f64, f64)]| curve[curve.len() - 1].0;
    let longest = curves.iter().max_by(|a, b| end(a).total_cmp(&end(b)));
    let points = longest.into_iter().flat_map(|curve| curve.iter());
    let points = points.filter_map(|&(x, _)| {
        let values: Vec<_> = curves.iter().map(|curve| interpolate(curve, x)).collect();
        mean_and_std(&values).map(|(y, spread)| Point { x, y, spread })
    });
    points.collect()
}

fn interpolate(curve: &[(f64, f64)], x: f64) -> f64 {
    let next = curve.partition_point(|point| point.0 < x);
    let (x0, y0) = curve[next.saturating_sub(1)];
    match curve.get(next) {
        Some(&(x1, y1)) if x1 > x0 => y0 + (y1 - y0) * (x - x0) / (x1 - x0),
        _ => y0,
    }
}

/// Gaussian kernel estimates of the densities of samples of one law, on one grid and with one
/// bandwidth. There are none if the law is a single point.
pub fn densities(samples: &[Vec<f64>]) -> Vec<Vec<(f64, f64)>> {
    const BINS: usize = 160;
    let mut pooled: Vec<f64> = samples.concat();
    pooled.retain(|value| value.is_finite());
    let Some((mean, std)) = mean_and_std(&pooled) else {
        return Vec::new();
    };
    if std <= 1e-6 * mean.abs() || std < f64::from(f32::MIN_POSITIVE) {
        return Vec::new();
    }
    // Silverman's rule. Far outliers are left off the grid, where they would make it too coarse.
    let count = pooled.len() as f64 / samples.len() as f64;
    let bandwidth = 1.06 * std * count.powf(-0.2);
    let (low, high) = extent(pooled.into_iter()).unwrap_or((mean, mean));
    let low = low.max(mean - 5.0 * std) - 3.0 * bandwidth;
    let high = high.min(mean + 5.0 * std) + 3.0 * bandwidth;
    let step = (high - low) / (BINS - 1) as f64;

    let reach = (4.0 * bandwidth / step).ceil() as usize;
    let bell = |bins: usize| (-0.5 * (bins as f64 * step / bandwidth).powi(2)).exp();
    let kernel: Vec<f64> = (0..=reach).map(bell).collect();
    let density = |sample: &Vec<f64>| {
        let mut counts = [0.0; BINS];
        for value in sample.iter().filter(|value| (low..=high).contains(value)) {
            counts[((value - low) / step).round() as usize] += 1.0;
        }
        let total = sample.len() as f64 * bandwidth * TAU.sqrt();
        let smoothed = |bin: usize| {
            let near = bin.saturating_sub(reach)..(bin + reach + 1).min(BINS);
            let terms = near.map(|other| counts[other] * kernel[other.abs_diff(bin)]);
            (low + bin as f64 * step, terms.sum::<f64>() / total)
        };
        (0..BINS).map(smoothed).collect()
    };
    samples.iter().map(density).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_band_interpolates_and_holds_the_shorter_run() {
        let long = vec![(0.0, 0.0), (1.0, 1.0), (2.0, 2.0), (3.0, 4.0)];
        let points = band(&[vec![(0.0, 2.0), (2.0, 4.0)], long]);
        let means: Vec<_> = points.iter().map(|point| point.y).collect();
        assert_eq!(means, [1.0, 2.0, 3.0, 4.0]);
        assert_eq!((points[1].spread, points[3].spread), (2f64.sqrt(), 0.0));
    }

    #[test]
    fn the_density_of_a_uniform_sample_is_flat() {
        let sample = (0..4000).map(|index| f64::from(index) / 2000.0).collect();
        let density = &densities(&[sample])[0];
        for x in [0.5, 1.0, 1.5] {
            assert!((interpolate(density, x) - 0.5).abs() < 0.01);
        }
    }

    #[test]
    fn a_single_point_has_no_density() {
        assert!(densities(&[vec![0.1; 100]]).is_empty());
        assert!(densities(&[vec![0.0; 100]]).is_empty());
    }
}
