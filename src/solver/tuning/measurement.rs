//! The error estimate and the results.

/// The error estimate.
pub(crate) mod estimate {
    /// They only watch for trends, under common noise.
    pub const VALIDATION_PATHS: usize = 256;
    /// Those whose law is held against the stage before. Under common noise, that gives the distance within a fifth.
    pub const COMPARED_PATHS: usize = 128;
    /// The starts that all batches share: a root mean square over them is right within a tenth.
    pub const STARTS: usize = 256;
    /// Paths from each start in one batch, which then fills a dispatch.
    pub const REPEATS: usize = 16;
    /// Half a million paths, which cost about as much as a round.
    pub const MOST_BATCHES: usize = 128;
    /// The least and the most that the batches grow between two looks at their noise. Each look waits for
    /// the device, and a few batches give the noise only roughly.
    pub const LOOK_AGAIN: (f64, f64) = (1.25, 3.0);
    pub const MOST_SHOOTING_GROWTH: f64 = 12.0;
    /// The estimate's own noise aims at this share of the tolerance, which adds 3% to it in squares.
    pub const NOISE_SHARE: f64 = 0.25;
    /// An error whose square is beyond this many times that aim may decide the verdict. It is measured
    /// with that much less variance, or to about a seventh of itself.
    pub const NEAR_WANTED: f64 = 4.0;
    pub const NOISE_IN_LARGE_ERROR: f64 = 0.02;
    /// Variances of the noise that an error's square must exceed to count as real: one false alarm in 50.
    pub const CLEAR_OF_NOISE: f64 = 6.0;
    /// The look at the grid after a warm-up: its noise as a share of the tolerance, its most paths, and its
    /// clearance. A false alarm then costs a finer grid, where a miss costs a round.
    pub const FORESEEN_NOISE_SHARE: f64 = 0.4;
    pub const FORESEEING_PATHS: usize = 200_000;
    pub const FORESEEN_CLEARANCE: f64 = 3.0;
    /// A finite difference, as a share of Y: linear, yet clear of the moments' noise.
    pub const NUDGE: f64 = 0.03;
    /// The population on which the mean field's answer to a change is measured. Common noise lets it be small.
    pub const PAIRED: usize = 512;
    /// So too with the one on which two grids are compared, which is the fresh one over this.
    pub const GRID_POPULATION_DIVISOR: usize = 16;
    /// In up to this many components, a few hundred starts lie closer together than a misfit's bumps.
    pub const MOST_DENSE_COMPONENTS: usize = 2;
    /// Nested sums cost the square of the population.
    pub const MOST_NESTED: usize = 4096;
    /// A kernel estimate's bias goes with N^-0.4. With this, and the larger fresh population, the labels
    /// that a fit is held against have 0.44 of its bias, so the gap between them is the rest. A narrower
    /// kernel would drown that gap in noise.
    pub const SHARPNESS: f64 = 2.0;
    pub const BIAS_PER_GAP: f64 = 1.8;
    /// This share of those labels lies so far out that its kernel meets few particles. A gap there says
    /// more about the label than about the fit, so it is winsorised.
    pub const LONELY_SHARE: f64 = 0.005;
    /// Such labels are noisy, so each path's misfit is held against the mean of this many from nearby starts.
    pub const NEIGHBOURS: usize = 12;
    /// Moments have settled once they move by this share of their first move. A pass settles at
    /// least a step, so few take the most passes.
    pub const SETTLED: f32 = 0.02;
    pub const MOST_PASSES: usize = 24;
    /// Each look at them waits for the device, and few settle in fewer passes.
    pub const PASSES_PER_LOOK: usize = 4;
    /// A deferred correction gains on average once its square is this many variances of its noise.
    pub const CORRECTED_CLEARANCE: f64 = 2.0;
    /// One in six is a false alarm, so it rests on at least this many paths, whose noise does no harm.
    pub const CORRECTING_PATHS: usize = 1 << 14;
    /// The share of the usual variance that it aims at, from a fixed start.
    pub const CORRECTING_VARIANCE: f64 = 0.4;
    /// The fresh population is this many times the one that shows its noise.
    pub const FURTHER_DIVISOR: usize = 4;
    /// The share of a correction that is taken to be wrong: at least the first, and the second times the moments' answer,
    /// whose relative error grows with its size. Both are about three times what known answers show.
    pub const LEFT_BY_CORRECTION: (f64, f64) = (0.15, 0.06);
    /// Paths that carry likelihood ratios get this share of the tilt, which leaves their weights about even.
    pub const TILT: f64 = 0.7;
    /// Batches for Z's bias: the first over the tolerance, and at most the second.
    pub const Z_BIAS_BATCHES: (f64, f64) = (0.1, 16.0);
    /// A bias is shrunk by this many variances of its noise, so that noise alone seldom survives.
    pub const Z_BIAS_CLEARANCE: f64 = 3.0;
    /// Half the curvature in Z turns the residuals' variance into an error.
    pub const FROM_SCATTER: f64 = 0.5;
    /// No number is known better than single precision's rounding.
    pub const ROUNDING: f64 = 1e-7;
    /// Beyond this energy of a change of measure, a bound says nothing, and would only overflow.
    pub const MOST_ENERGY: f64 = 40.0;
    /// A decoupling field's Z is scaled to tilt paths by no more than this many standard deviations of
    /// their noise. Beyond it they go where the signal in Z is lost in the noise, and never return.
    pub const MOST_NOISY_TILT: f64 = 3.0;
    /// The points that the steepness in Z is averaged over: it need only be right within a fifth.
    pub const STEEPNESS_POINTS: usize = 32;
    /// A tape that records every substep stays in cache up to this size.
    pub const MOST_TAPE_QUADS: usize = 1 << 21;
    /// The shares of the horizon at which a decoupling field is held to its targets. Its errors are
    /// smooth in time, except near the ends.
    pub const LATER_TIMES: [f64; 4] = [0.2, 0.5, 0.8, 0.99];
    /// The same for its error as a function. That square's noise aims at the first share of its limit, or at what it leaves of the second.
    pub const PATH_TIMES: [f64; 4] = [0.125, 0.375, 0.625, 0.875];
    pub const PATH_NOISE: [f64; 2] = [0.2, 0.5];
    /// The same for its Z, and the share of the steps that each measurement spans. A shorter window
    /// is noisier, and a longer one hides a local error.
    pub const Z_TIMES: [f64; 4] = [0.0, 0.25, 0.5, 0.8];
    pub const Z_WINDOW: f64 = 0.08;
    /// Z at t = 0 counts as at least this share of its size over the horizon, since a control may well
    /// start from 0. To resolve that takes this many times the batches.
    pub const LEAST_FIRST_Z: f64 = 0.4;
    pub const FIRST_Z_BATCHES: usize = 4;
    /// Enough batches for their scatter to show their noise.
    pub const LEAST_LATER_BATCHES: usize = 4;
    pub const LEAST_COMPARED_BATCHES: usize = 3;
    /// An error far above the tolerance needs only this relative noise to size the next round.
    pub const LARGE_ERROR_NOISE: f64 = 0.2;
    /// A batch of two solutions under common noise, whose difference is smooth on most paths.
    pub const COMPARED_PARTICLES: usize = 2048;
    pub const COMPARED_SHOTS: usize = 512;
    /// Their numbers are compared at this many times, which finds a transient a few steps long.
    pub const MOST_COMPARED_TIMES: usize = 32;
    /// The most arithmetic that comparing two grids may take: a few per cent of a solve's.
    pub const MOST_COMPARING_WORK: f64 = 2e11;
    /// The standard deviations that a sampling error is taken at. With few batches, the largest of many
    /// noisy variances is that much too large already.
    pub const SAMPLING_DEVIATIONS: f64 = 1.5;
    /// A round at least halves the error, and mostly thirds it, so about this share of its move is left.
    pub const STILL_TO_COME: f64 = 0.5;
    /// What the round before foresaw of the move is measured anew, but may hide this share of it.
    pub const LEAST_UNFORESEEN: f64 = 0.25;
    /// A component with no spread is measured against this share of its mean.
    pub const SPREAD_IN_MEAN: f64 = 1e-3;
}

/// The sample of paths in the results.
pub(crate) mod sample {
    /// Enough for a smooth density, within a file of 4 MiB, but always enough for a plot.
    pub const SAMPLE_PATHS: usize = 2048;
    pub const SAMPLE_VALUES: usize = 1 << 20;
    pub const LEAST_SAMPLE_PATHS: usize = 64;
    /// A wave of this many particles has moments that are right within a few parts in a thousand, even unstratified.
    pub const WAVE_WITH_MOMENTS: usize = 1 << 16;
    /// The share of the horizon before a terminal jump that is left out. The control's spread grows as
    /// the time left to the power -1/4, so it has about doubled by then.
    pub const SINGULAR_SHARE: f64 = 0.05;
    /// Extrapolation keeps a positive variable above this share of its copies' least value.
    pub const FLOOR_SHARE: f32 = 0.5;
}

/// How far a point is from the population.
pub(crate) mod remoteness {
    /// Standard deviations from the population's mean beyond which the networks saw no particles.
    pub const REMOTE: f32 = 6.0;
    /// At a fixed start the fit reaches about this share of the first step's spread.
    pub const FIRST_STEP_SHARE: f32 = 0.5;
    /// A component with no spread is measured against this share of its mean.
    pub const SPREAD_IN_MEAN: f32 = 1e-3;
}
