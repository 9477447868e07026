//! `mvbsde devices --test`: every kernel against f64, on the user's own adapter.

use super::console;
use crate::gpu::Gpu;
use crate::verify::{self, Check};
use crate::{Error, Result};

pub fn run(gpu: &Gpu) -> Result<()> {
    console::note(format!("Checking every kernel on {}.", gpu.name()));
    let checks = verify::every_kernel(gpu)?;
    console::print(console::table(&rows(&checks)))?;
    verdict(&gpu.name(), &checks)
}

pub fn rows(checks: &[Check]) -> Vec<Vec<String>> {
    let header = ["kernel", "error", "allowed", "verdict"].map(String::from);
    let row = |check: &Check| {
        vec![
            check.kernel.to_owned(),
            format!("{:.1e}", check.error),
            format!("{:.0e}", check.allowed),
            if check.passes() { "ok" } else { "FAILED" }.to_owned(),
        ]
    };
    let rows = [header.to_vec()].into_iter().chain(checks.iter().map(row));
    rows.collect()
}

fn verdict(adapter: &str, checks: &[Check]) -> Result<()> {
    let failed = checks.iter().filter(|check| !check.passes());
    let failed: Vec<&str> = failed.map(|check| check.kernel).collect();
    if failed.is_empty() {
        return Ok(());
    }
    Err(Error::Device(format!(
        "{adapter} gives wrong results in: {}. Do not trust its solves: update its driver, or pick \
         another with --adapter",
        failed.join("; ")
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_or_undefined_error_fails_with_exit_code_3() {
        let checks = [("adam", 1e-7), ("fit", 0.1), ("blend", f64::NAN)];
        let allowed = verify::ALLOWED;
        let checks = checks.map(|(kernel, error)| Check {
            kernel,
            error,
            allowed,
        });
        assert_eq!(console::table(&rows(&checks)).matches("FAILED").count(), 2);
        let error = verdict("It", &checks).unwrap_err();
        assert_eq!(error.exit_code(), 3);
        assert!(error.to_string().contains("in: fit; blend."), "{error}");
        assert!(verdict("It", &checks[..1]).is_ok());
    }
}
