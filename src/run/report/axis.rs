//! An axis of a figure: its range, and ticks at round values.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

/// How values are laid along an axis.
#[derive(Debug, Clone, Default)]
pub enum Scale {
    #[default]
    Linear,
    /// Linear, and starting at zero.
    FromZero,
    /// Linear, with ticks only at whole numbers.
    Count,
    /// Values that are not positive are left out.
    Log,
    /// Linear, with these ticks and no others.
    Marked(Vec<(f64, String)>),
}

impl Scale {
    pub fn can_show(&self, value: f64) -> bool {
        value.is_finite() && (value > 0.0 || !matches!(self, Self::Log))
    }
}

/// A scale fitted to the values that it must show.
#[derive(Debug, Clone)]
pub struct Axis {
    logarithmic: bool,
    range: Range<f64>,
    ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Fits `values`, leaving the share `margin` of their span free at each end but one at zero.
    pub fn fit(scale: &Scale, values: impl Iterator<Item = f64>, margin: f64) -> Self {
        let marks = match scale {
            Scale::Marked(marks) => marks.as_slice(),
            _ => &[],
        };
        let values = values.chain(marks.iter().map(|mark| mark.0));
        let values = values.filter(|&value| scale.can_show(value));
        let (low, high) = extent(values).unwrap_or((1.0, 1.0));
        let (range, ticks) = match scale {
            Scale::Linear => linear(low, high, margin, 0.0),
            Scale::FromZero => linear(0.0, high, margin, 0.0),
            Scale::Count => linear(low, high, margin, 1.0),
            Scale::Log => logarithmic(low, high, margin),
            Scale::Marked(marks) => {
                let pad = (high - low).max(f64::from(low == high)) * 0.4 / marks.len() as f64;
                (low - pad..high + pad, marks.clone())
            }
        };
        Self {
            logarithmic: matches!(scale, Scale::Log),
            range,
            ticks,
        }
    }

    /// The number of characters in the longest tick label.
    pub fn label_length(&self) -> usize {
        let lengths = self.ticks.iter().map(|(_, label)| label.chars().count());
        lengths.max().unwrap_or(0)
    }
}

/// The least and the greatest of `values`.
pub fn extent(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let points = values.map(|value| (value, value));
    points.reduce(|(low, high), (value, _)| (low.min(value), high.max(value)))
}

type Fitted = (Range<f64>, Vec<(f64, String)>);

fn linear(low: f64, high: f64, margin: f64, least_step: f64) -> Fitted {
    let size = low.abs().max(high.abs());
    // Below single precision, the differences between the values are only rounding.
    let range = if high - low > 1e-6 * size {
        let pad = |end: f64| {
            if end == 0.0 {
                0.0
            } else {
                margin * (high - low)
            }
        };
        low - pad(low)..high + pad(high)
    } else {
        let pad = if size == 0.0 { 1.0 } else { 0.1 * size };
        low - pad..high + pad
    };
    let least_step = ((range.end - range.start) / 6.5).max(least_step);
    let decade = 10f64.powf(least_step.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
    let step = steps.find(|&step| step >= least_step);
    let step = step.unwrap_or(10.0 * decade);
    let first = (range.start / step - 1e-9).ceil() as i64;
    let last = (range.end / step + 1e-9).floor() as i64;
    let ticks = (first..=last).map(|index| index as f64 * step);
    let ticks = ticks.map(|value| (value, linear_label(value, step, size)));
    (range, ticks.collect())
}

fn linear_label(value: f64, step: f64, size: f64) -> String {
    let decimals = |unit: f64| (-(step / unit).log10() - 1e-9).ceil().max(0.0) as usize;
    let label = if value == 0.0 {
        "0".to_owned()
    } else if size == 0.0 || (1e-3..1e6).contains(&size) {
        format!("{value:.*}", decimals(1.0))
    } else {
        let exponent = size.log10().floor();
        let unit = 10f64.powf(exponent);
        format!("{:.*}e{exponent}", decimals(unit), value / unit)
    };
    label.replace('-', "−")
}

fn logarithmic(low: f64, high: f64, margin: f64) -> Fitted {
    let (low, high) = (low.log10(), high.log10());
    // Four fifths of a decade always hold several ticks.
    let pad = (margin * (high - low)).max((0.8 - (high - low)) / 2.0);
    let (low, high) = (low - pad, high + pad);
    let factors: &[u8] = match high - low {
        ..1.0 => &[1, 2, 3, 5, 7],
        ..2.5 => &[1, 2, 5],
        _ => &[1],
    };
    let stride = ((high - low) / 7.0).ceil() as usize;
    let plain = low > -4.0 && high < 5.0;
    let range = 10f64.powf(low)..10f64.powf(high);
    let mut ticks = Vec::new();
    for exponent in (low.floor() as i32..=high.ceil() as i32).step_by(stride) {
        for &factor in factors {
            let value = f64::from(factor) * 10f64.powi(exponent);
            let label = match (plain, factor) {
                (true, _) => format!("{value:.*}", (-exponent).max(0) as usize),
                (false, 1) => format!("10{}", superscript(exponent)),
                (false, _) => format!("{factor}·10{}", superscript(exponent)),
            };
            ticks.extend(range.contains(&value).then_some((value, label)));
        }
    }
    (range, ticks)
}

fn superscript(number: i32) -> String {
    const DIGITS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];
    let raise = |c: char| c.to_digit(10).map_or('⁻', |digit| DIGITS[digit as usize]);
    number.to_string().chars().map(raise).collect()
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    /// Values beyond the range, such as a band's end below zero on a log scale, stop at its edge.
    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let place = |value: f64| if self.logarithmic { value.ln() } else { value };
        let Range { start, end } = self.range;
        let share = (place(value.clamp(start, end)) - place(start)) / (place(end) - place(start));
        first + (share * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() {
            return Vec::new();
        }
        self.ticks.iter().map(|tick| tick.0).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|tick| tick.0 == *value);
        tick.map(|tick| tick.1.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(scale: Scale, values: &[f64]) -> String {
        let axis = Axis::fit(&scale, values.iter().copied(), 0.04);
        let labels: Vec<_> = axis.ticks.into_iter().map(|tick| tick.1).collect();
        labels.join(" ")
    }

    #[test]
    fn ticks_fall_on_round_values() {
        assert_eq!(labels(Scale::Linear, &[-0.3, 0.5]), "−0.2 0 0.2 0.4");
        assert_eq!(
            labels(Scale::Linear, &[0.0, 3e7]),
            "0 0.5e7 1.0e7 1.5e7 2.0e7 2.5e7 3.0e7"
        );
        assert_eq!(labels(Scale::Count, &[1.0, 3.0]), "1 2 3");
        assert_eq!(labels(Scale::Log, &[0.01, 0.1]), "0.01 0.02 0.05 0.1");
        assert_eq!(labels(Scale::Log, &[1e-6, 1e-3]), "10⁻⁶ 10⁻⁵ 10⁻⁴ 10⁻³");
    }

    #[test]
    fn values_with_no_span_still_get_an_axis() {
        assert_eq!(labels(Scale::Linear, &[0.0]), "−1.0 −0.5 0 0.5 1.0");
        assert_eq!(labels(Scale::Log, &[0.0, f64::NAN]), "0.5 0.7 1 2");
    }
}
