//! The numbers that a verdict covers, and the parts of their errors.

/// The parts of one number's error, which add in squares.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Parts {
    pub time_step: f64,
    pub training: f64,
    /// The mean field's: its moments, and the fit of its pair terms.
    pub moments: f64,
    pub misfit: f64,
    /// What its move since the round before says is still to come.
    pub change: f64,
    /// The noise of the population that it is reported from.
    pub sampling: f64,
}

impl Parts {
    pub fn whole(&self) -> f64 {
        let parts = [
            self.time_step,
            self.training,
            self.moments,
            self.misfit,
            self.change,
            self.sampling,
        ];
        parts.iter().map(|part| part * part).sum::<f64>().sqrt()
    }

    /// Each part with the same part of another.
    pub fn zip(self, other: Self, with: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            time_step: with(self.time_step, other.time_step),
            training: with(self.training, other.training),
            moments: with(self.moments, other.moments),
            misfit: with(self.misfit, other.misfit),
            change: with(self.change, other.change),
            sampling: with(self.sampling, other.sampling),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Subject {
    /// All of Y at t = 0.
    Start,
    /// A variable's mean and spread, at their worst time.
    Statistics(String),
    /// A backward variable at t = 0, on its own scale.
    First(String),
    /// A backward variable or a control as a function, over the population and the horizon.
    Path(String),
    Cost,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Headline {
    pub subject: Subject,
    /// What its error is relative to.
    pub size: f64,
    pub parts: Parts,
    /// A variable's parts at t = 0.
    pub at_start: Parts,
}

impl Headline {
    /// An error that cannot be measured is infinite.
    pub fn relative(&self, error: f64) -> f64 {
        match error {
            0.0 => 0.0,
            _ if (error / self.size).is_nan() => f64::INFINITY,
            _ => error / self.size,
        }
    }

    pub fn relative_error(&self) -> f64 {
        self.relative(self.parts.whole())
    }
}

impl std::fmt::Display for Subject {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Start => write!(formatter, "Y at t = 0"),
            Self::Statistics(name) => write!(formatter, "the mean or spread of `{name}`"),
            Self::First(name) => write!(formatter, "`{name}` at t = 0"),
            Self::Path(name) => write!(formatter, "`{name}` as a function of the state"),
            Self::Cost => write!(formatter, "the expected cost"),
        }
    }
}

/// A function is held to this many times the tolerance.
pub(crate) const PATH_ALLOWANCE: f64 = 2.0;
/// A variable keeps its sign if its mean on the other side is below this share. Fits ripple about a kink.
pub(crate) const OTHER_SIGN: f64 = 1e-2;
