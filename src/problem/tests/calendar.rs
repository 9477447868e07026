//! The dates and periods that are found in a problem's expressions.

use super::*;
use crate::problem::calendar::Calendar;

fn calendar(driver: &str, dates: &str) -> Calendar {
    with(&base(), &[("backward.y.driver", driver), ("dates", dates)])
        .model()
        .calendar
        .clone()
}

#[test]
fn steps_pulses_kinks_and_listed_dates_are_found() {
    for (driver, listed, wanted) in [
        ("s * t", "null", &[][..]),
        ("s * (t > 0.3)", "null", &[0.3]),
        (
            "1000 * (abs(t - 1.2) < 0.001)",
            "null",
            &[1.199, 1.2, 1.201],
        ),
        ("floor(1.5 * t)", "[0.1]", &[0.1, 2.0 / 3.0, 4.0 / 3.0]),
        (
            "max(t^2 - 2, 0) + (s > t)",
            "null",
            &[std::f64::consts::SQRT_2],
        ),
        ("on_date", "linspace(0, T, 3)", &[1.0]),
    ] {
        let found = calendar(driver, listed).dates;
        let is_near = found.iter().zip(wanted).all(|(a, b)| (a - b).abs() < 1e-9);
        assert!(
            is_near && found.len() == wanted.len(),
            "{driver}: {found:?}"
        );
    }
}

#[test]
fn narrow_and_fast_curves_get_short_periods() {
    let pulse = calendar("exp(-((t - 0.7) / 0.002)^2)", "null");
    assert!(pulse.period_at(0.701) < 0.002 && pulse.period_at(1.9) > 0.2);
    for wave in ["sin(2 * pi * 16 * t)", "cos(s - 100 * t)"] {
        assert!(calendar(wave, "null").period_at(1.0) < 0.04, "{wave}");
    }
}

#[test]
fn a_grid_of_any_size_holds_every_date() {
    let calendar = calendar("on_date", "[0.01, 0.5, 1.99]");
    for total in [1, 4, 5, 37] {
        let times = calendar.divide(&[0.0, 2.0], &[total as f64], Some(total));
        assert_eq!(times.len(), total.max(4) + 1);
        assert!(times.is_sorted() && calendar.dates.iter().all(|date| times.contains(date)));
    }
}

#[test]
fn what_no_grid_can_follow_is_refused() {
    for (driver, words) in [
        ("sin(1e5 * t)", "swing more than"),
        ("(t > 1) * (t < 1 + 1e-7)", "within an instant"),
    ] {
        assert_refused(
            with(&base(), &[("backward.y.driver", driver)]).expect_solvable(),
            &[words],
        );
    }
    assert_refused(base().set("dates", "[3]"), &["dates"]);
}
