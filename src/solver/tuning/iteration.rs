//! How the stages begin, and how they reach a fixed point.

/// The pilot simulation.
pub(crate) mod pilot {
    /// A kernel estimate is singular at a start from one point, so the first guess lets the particles
    /// spread for this share of the horizon.
    pub const SPREADING: f64 = 0.5;
    /// Scales need only be right within `scaling::SLACK`.
    pub const PARTICLES: usize = 512;
    pub const LABELLED: usize = 256;
    /// Enough for a pair term's network to take on the term's rough shape.
    pub const FIT_ITERATIONS: usize = 40;
    pub const FIT_RATE: f64 = 0.02;
    /// Newton's method on constant starts mostly settles within a few steps. Beside a pole, each only halves the error.
    pub const NEWTON_STEPS: usize = 16;
    /// The most constant starts that are aimed together. Each costs a shot.
    pub const MOST_AIMED: usize = 32;
    /// Passes of damped fictitious play on them, which end once they move by this share of their size.
    pub const PASSES: usize = 12;
    pub const PASS_DAMPING: f64 = 0.4;
    pub const SETTLED: f64 = 0.03;
    /// Its backtracking, down to where a step is of no use.
    pub const STEP_SHARES: [f64; 4] = [1.0, 0.5, 0.2, 0.05];

    /// Its finite difference, as a share of Y: linear, yet well above rounding.
    pub const NUDGE: f64 = 0.01;
    /// One from the step before serves if it is at most this many times as large.
    pub const LARGEST_NUDGE: f64 = 2.0;
    /// An even terminal condition hides Z from antithetic pairs, so Z gets this share of all variance.
    pub const LEAST_ODD_SHARE: f64 = 0.01;

    /// The particles at which the equations are linearised. Each costs an eigenvalue problem.
    pub const LINEARISED: usize = 8;
}

/// The equations' fastest rates, and retries after a blow-up.
pub(crate) mod stiffness {
    /// A central difference in f64, as a share of the state, which counts as at least `LEAST_SIZE`.
    pub const NUDGE: f64 = 1e-7;
    pub const LEAST_SIZE: f64 = 1e-3;
    /// Power iterations to discard and then to average: a rate need only be right within a fifth.
    pub const POWERS: usize = 16;
    /// An error's growth is steady after this many turns, which `STEPS` Euler steps resolve.
    pub const MOST_TURNS: f64 = 8.0;
    pub const STEPS: usize = 32;
    /// Each retry divides the learning rate by this, and the time step by its square.
    pub const CAUTION: f64 = 2.0;
    /// With `CAUTION`, enough growth to give the first retry several segments.
    pub const GROWTH_PER_RETRY: f64 = 2.0;
    /// A third retry would take 64 times the steps.
    pub const RETRIES: usize = 2;
}

/// The damping of the mean field.
pub(crate) mod damping {
    /// The stages that are judged together: enough to show two swings.
    pub const WINDOW: usize = 5;
    /// Moves below this share of the variables' sizes are taken for training noise.
    pub const NOISE: f64 = 0.06;
    /// More would keep most of the old mean field through a whole round.
    pub const STRONGEST: f64 = 0.95;
    /// The distance covered over the distance travelled: stages swing below the first, and creep above the second.
    pub const OSCILLATING: f64 = 0.6;
    pub const CREEPING: f64 = 0.98;
    /// Only a heavy weight can be the cause of creeping, and some of it stays, since it was needed once.
    pub const HEAVY: f64 = 0.7;
    pub const LEAST_EASED: f64 = 0.5;
    /// Moves persist unless a window shrinks them to the first share, plus the second times the weight.
    pub const SLOWEST_FALL: (f64, f64) = (0.7, 0.3);
    /// The share of a step left after each blow-up, which cures a gain down to about -6.
    pub const LEFT_BY_BLOW_UP: f64 = 0.3;
}

/// Newton steps between stages.
pub(crate) mod newton {
    /// Below this gain, plain stages settle soon enough.
    pub const LEAST_GAIN: f64 = 0.5;
    /// The pilot has no Z, and can miss much of the gain.
    pub const LEAST_PILOT_GAIN: f64 = 0.25;
    /// An error of this share of Y's size at the end of a round shows that the steps have failed,
    /// if they have not even shrunk it to `LEAST_PROGRESS`.
    pub const LOST: f64 = 0.2;
    pub const LEAST_PROGRESS: f64 = 0.5;
    /// Keeps a step finite where the gain is 1.
    pub const REGULARISER: f64 = 0.05;
    /// The longest step, in units of Y's size, over which the gain is about constant.
    pub const LONGEST_STEP: f64 = 0.3;
    /// Steps are halved, since the gain is rough, and cut to a third late in a round, to average noise.
    pub const STEP_DIVISOR: (usize, usize) = (2, 3);
    /// The pilot's mean field is too rough to measure the gain under. These passes improve a copy.
    pub const PILOT_PASSES: usize = 3;
    /// The stages for which Y is held at its first guess: about what Z takes to find its shape.
    pub const HELD_STAGES: usize = 8;
    /// The stages between two measurements of the gain, each of which costs about as much as they do.
    pub const MEASURED_EVERY: usize = 4;
    /// A mean is clear of 0 beyond three standard deviations.
    pub const CLEAR_OF_ZERO: f64 = 9.0;
}

/// The search for a better policy.
pub(crate) mod search {
    /// A policy's cost is flat at its optimum, so a few hundred steps bring it within about 1%.
    pub const STAGES: usize = 8;
    pub const ITERATIONS: usize = 30;
    pub const BATCH: usize = 64;
    /// A start with no feedback has all of it to learn.
    pub const FAR_ITERATIONS: usize = 45;
    /// The crowd that is trained against, whose noise a policy cannot gain much from, and the labels per stage.
    pub const CROWD: usize = 1024;
    pub const LABELLED: usize = 128;
    pub const FIT_ITERATIONS: usize = 25;
    /// The population and the passes that settle a mean field before its cost is taken.
    pub const SETTLING: usize = 8192;
    pub const SETTLING_PASSES: usize = 2;
    /// A contest's batch: pair sums cost its square. Batches go on until the noise is this share of
    /// the tolerance, or of a gain that is larger.
    pub const RIVALS: usize = 512;
    pub const BATCHES: (usize, usize) = (4, 48);
    pub const NOISE_SHARE: f64 = 0.1;
    pub const NOISE_IN_LARGE_GAIN: f64 = 0.02;
    /// A grid that resolves a policy leaves extrapolation less than this share of its cost to correct.
    pub const MOST_EXTRAPOLATION: f64 = 0.1;
    /// The paths that rank a constant push.
    pub const SCOUTS: usize = 64;
    /// Pushes move the population from half its spread to 40 times it, in rungs that a well of a
    /// third of its distance cannot fall between.
    pub const FIRST_RUNG: f64 = 0.5;
    pub const RUNG: f64 = 1.5;
    pub const RUNGS: usize = 12;
    /// Secant steps to the first rung, each at most this factor.
    pub const CALIBRATIONS: usize = 3;
    pub const MOST_CALIBRATION: f64 = 30.0;
    /// The lines pushed along, both ways. With more outputs than this they are random.
    pub const LINES: usize = 3;
    /// The far starts that are trained, and the rung that stands in if too few pushes find a dip in the cost.
    pub const FAR_STARTS: usize = 2;
    pub const BLIND_RUNG: usize = 4;
    /// Populations that end this many spreads apart follow different policies.
    pub const APART: f64 = 1.0;
    /// With no spread, this share of their mean is well beyond a short round's error.
    pub const APART_IN_MEAN: f64 = 0.2;
    /// After the warm-up, a gain below this share of the cost may be the rough networks' doing.
    pub const EARLY_GAIN: f64 = 0.05;
    /// A solve that has been beaten this often is going round in circles.
    pub const MOST_ADOPTIONS: usize = 3;
}
