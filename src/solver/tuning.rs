//! Every tuned number of the solver, with the reason for its size.
//!
//! None belongs to one problem. `make accuracy` shows what a change does to all of them.

/// A number that depends on whether X starts from one point.
pub(crate) struct ByStart<T> {
    pub fixed: T,
    pub random: T,
}

impl<T: Copy> ByStart<T> {
    pub fn of(&self, is_random: bool) -> T {
        if is_random { self.random } else { self.fixed }
    }
}

/// The sizes and first weights of networks.
pub(crate) mod networks {
    /// The paper's width, and one that leaves more units than inputs beyond `FEW_COMPONENTS`.
    pub const NARROW: usize = 24;
    pub const WIDE: usize = 32;
    pub const FEW_COMPONENTS: usize = 12;

    /// The hidden layers of a Z that depends on t alone.
    pub const OF_TIME: [usize; 2] = [8, 8];
    /// The paper's depth, and one more layer where the network's error is the solve's.
    pub const SHALLOW: usize = 2;
    pub const DEEP: usize = 3;
    /// With this few inputs, a decoupling field's weights are better spent on depth, which forms ridges.
    pub const FEWEST_COMPONENTS: usize = 4;
    /// About doubles the weights.
    pub const WIDENING: f64 = 1.5;
    /// Beyond this width a thread's activations leave its registers.
    pub const WIDEST: usize = 64;
    /// Most pair terms depend on distances, and a network needs a unit per component to form one.
    pub const MANY_COMPONENTS: usize = 20;
    /// The first weights of many components are cut to this share, lest they drown out t.
    pub const CROWDED_INPUT_SHARE: f32 = 0.3;
    /// Spreads the units' bends over the middle of the scaled inputs.
    pub const FIRST_BIAS: f32 = 0.5;
    /// Gates start at this share of a hidden layer's weights, so that few change their unit's sign.
    pub const FIRST_GATE: f32 = 0.5;
    /// In fewer components, plain networks fit a function of the start well enough.
    pub const LEAST_GATED_COMPONENTS: usize = 3;
    /// A gated network's derivative grows without bound, so it is bounded within this many of each input's scale.
    pub const BOUNDED_WITHIN: f64 = 3.0;
    /// The coarse copy differs from the fine one by up to this share of a value, on the first grids.
    pub const GAP_SHARE: f64 = 0.3;
}

/// The form of the decoupling field.
pub(crate) mod ansatz {
    /// More sums than this are the rows of a matrix, and no summary of X.
    pub const MOST_SUMMARIES: usize = 3;
    /// The walls and exits that each get a feature: those of a rectangle.
    pub const MOST_MARGINS: usize = 4;
    /// With fewer components, a network that reads X itself is no larger.
    pub const LEAST_REDUCED: usize = 4;

    /// Two different functions agree at a random point with probability 0, so a few points settle it.
    pub const CLOSURE_TRIALS: usize = 3;
    /// Newton steps onto a level set from nearby, which converge in half as many.
    pub const PROJECTION_STEPS: usize = 20;
    /// A central difference in f64 as a share of |x|, and a bound well above its error.
    pub const CLOSURE_NUDGE: f64 = 1e-5;
    pub const CLOSURE_ROUNDING: f64 = 1e-6;
    /// The most components whose covariance is eliminated in the shader, and beforehand if it is constant.
    pub const MOST_ELIMINATED: (usize, usize) = (12, 100);
    /// Keeps that elimination finite under a singular covariance, in single precision.
    pub const RIDGE: f64 = 1e-4;
    /// The share of the horizon over which Γ's scale stops growing towards it, as that of smooth data does.
    pub const GAMMA_LEAD: f64 = 0.05;
    /// A steep feature levels off at this many times its usual size, which leaves it straight within 1% there.
    pub const SATURATION: f64 = 6.0;
    /// The rows that the features' scales are measured on: enough to be right within a few per cent.
    pub const FEATURE_ROWS: usize = 4096;
}

/// Problems that are the same under rotations.
pub(crate) mod symmetry {
    /// With fewer components, networks that read X itself are hardly larger.
    pub const LEAST_COMPONENTS: usize = 6;
    /// The networks' inputs then fill one quad.
    pub const MOST_AXES: usize = 2;
    /// Those few need few units.
    pub const HIDDEN: [usize; 2] = [16, 16];
    /// How far from the start the equations are tried. Several, since a kink or a decay may hide a term at one.
    pub const REACHES: [f64; 6] = [0.01, 0.1, 0.3, 1.0, 2.0, 5.0];
    /// Well above the rounding of f64, and far below what single precision could show.
    pub const ROUNDING: f64 = 1e-9;
}

/// The grading of the time grid towards the horizon.
pub(crate) mod layer {
    /// Up to this rate times the horizon, even steps resolve the end about as soon as the rest.
    pub const LEAST_TURNS: f64 = 6.0;
    /// A jump's error falls with the root of the last step, which this cuts 200-fold. Much shorter
    /// steps are lost in the rounding of t.
    pub const AT_A_JUMP: f64 = 6.0;
    /// The grading grows with the rate's logarithm, so a rough rate will do.
    pub const POINTS: usize = 32;
    pub const POWER: u32 = 8;
    pub const NUDGE: f64 = 1e-5;
    /// Beyond this size, the Jacobians would take seconds.
    pub const MOST_COMPONENTS: usize = 128;
}

/// The scenarios of a common noise.
pub(crate) mod scenarios {
    /// The first and the largest size of one in training. Stratified and in antithetic pairs, 32 paths give
    /// a smooth average within about 1%. The largest is `estimate::STARTS`.
    pub const MEMBERS: (usize, usize) = (32, 256);
    /// Stratified, their bias falls with the square of their size, so only beyond this shortfall does it quadruple.
    pub const FAR_TOO_SMALL: f64 = 5.0;
    /// The least scenarios in a batch. With fewer, the common noise drowns out the gradient.
    pub const IN_A_BATCH: usize = 8;
    /// The validation paths have this many, since they give the size of Y.
    pub const VALIDATED: usize = 32;
    /// A population of any size takes scenarios of up to this many times the usual size, if that divides it.
    pub const STRETCH: usize = 8;
}

/// Particle systems, and finite populations under a policy.
pub(crate) mod swarm {
    /// The first grid, and the most times that are reported.
    pub const FIRST_STEPS: usize = 16;
    pub const REPORTED_STEPS: usize = 64;
    /// Finer than this, the rounding of t shows.
    pub const MOST_STEPS: usize = 1 << 14;
    /// The size of a replica. One with pair sums costs its square, and all of them stay a few per cent
    /// of a large population's work.
    pub const REPLICA: usize = 8192;
    pub const REPLICA_WITH_SUMS: usize = 1024;
    /// The population is at least this many replicas, so that the gap between them shows its own bias.
    pub const LEAST_RATIO: usize = 4;
    /// Enough replicas for their scatter to give the noise within a quarter, and a bound.
    pub const REPLICAS: (usize, usize) = (8, 256);
    /// With no tolerance given, a solve goes on to this error while each step of that takes this work.
    pub const POLISHED: (f64, f64) = (0.002, 4e10);
    /// The work between two checkpoints of a large population: some seconds.
    pub const STAGE_WORK: f64 = 2e11;
    /// The noise and the memory traffic of one particle in one step.
    pub const ROW_WORK: f64 = 1500.0;
    pub const MOST_PARTICLES: usize = 1 << 22;
    /// A scenario's first size. Its growth is fourfold.
    pub const MEMBERS: usize = 64;
    /// A kernel estimate's bias falls with this power of the population, and a plain average's with 1.
    pub const BANDWIDTH_ORDER: f64 = 0.4;
    /// Under a policy, Euler's steps for each reported one: about a hundred in all.
    pub const POLICY_SUBSTEPS: usize = 8;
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

/// The scales of networks' inputs and outputs.
pub(crate) mod scaling {
    /// A scale is changed only when it is off by this factor, since Adam has adapted to it.
    pub const SLACK: f64 = 2.0;
    /// An output shrinks to no less than this share at once, in case it is small by accident.
    pub const MOST_SHRINKING: f64 = 0.1;
    /// The smallest size of a component of Y or Z, relative to the largest. At 0 it could not learn.
    pub const SMALLEST: f64 = 0.01;
    /// A spread below this share of the mean is single precision's rounding.
    pub const ROUNDING: f64 = 1e-6;
    /// Adam moves each weight at one pace, so a lone bias needs longer strides than a whole layer.
    pub const LONE_BIAS_STRIDE: f64 = 8.0;
    /// The share of its mean by which a first guess of Y may well be off.
    pub const ROOM_IN_MEAN: f64 = 0.25;
    /// The same for labels, whose mean is measured.
    pub const LABEL_ROOM_IN_MEAN: f64 = 0.02;
}

/// How work is cut up.
pub(crate) mod batching {
    /// The most particles in one block, which bounds the scratch space that all blocks share.
    pub const BLOCK: usize = 1 << 16;
    /// The records that a population keeps at once, 16 MiB. The usual ones then take the horizon in one dispatch.
    pub const WINDOW_QUADS: usize = 1 << 20;
    /// A wide device needs more to fill it.
    pub const WINDOW_QUADS_PER_THREAD: usize = 64;
    /// The most points of an evaluation on the device at once, for the same reason.
    pub const POINTS: usize = 1 << 16;
    /// Rows per pass over all labels: enough to fill a dispatch.
    pub const PASS_ROWS: usize = 4096;
    /// Noise is drawn ahead for about this many quads, which saves dispatches and stays in cache.
    pub const NOISE_QUADS: usize = 1 << 16;
    /// A wide device draws more at once.
    pub const NOISE_QUADS_PER_THREAD: usize = 16;
    /// Beyond this many batches, the dispatches saved no longer count.
    pub const MOST_BATCHES_AHEAD: usize = 16;
    /// The most states kept at the start of a segment: about what one stage's batches read.
    pub const BANKED: usize = 8192;
    /// One labelled particle in this many is kept out of the fit: enough to measure its error.
    pub const HELD_OUT: usize = 8;
    /// The share of a step after which ties are broken: particles are then a hundredth of a step's noise apart.
    pub const INSTANT: f64 = 1e-4;
    /// Bytes for the driver, compiled kernels and error estimates, as measured on lavapipe.
    pub const OVERHEAD: u64 = 200 << 20;
}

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

/// What follows from the tolerance.
pub(crate) mod sizes {

    /// About what a model's own parameters are known to, and what most problems reach in seconds.
    pub const TOLERANCE: f64 = 0.01;
    /// With no tolerance given, the first rounds are sized as for this one. Most problems then end
    /// well within the default, and the rest learn from an estimate where to spend more.
    pub const RESOLUTION: f64 = 0.03;
    /// Beyond the least population, sampling noise aims at this share of the tolerance, within a tenth of
    /// a solve's work and a few hundred MiB.
    pub const SAMPLING_SHARE: f64 = 0.5;
    /// Up to this share of what a number's other errors leave, the noise is left as it is if less would take more than this part of the solve's work.
    pub const DEAR_SAMPLING: (f64, f64) = (0.8, 0.1);
    /// Below this share, a further round would cost less.
    pub const LEAST_SAMPLING_SHARE: f64 = 0.25;
    pub const REPORTING_WORK: f64 = crate::solver::tuning::stopping::MOST_WORK / 10.0;
    pub const MOST_PRECISE_PARTICLES: f64 = 2e6;
    /// The sources of a label's pair sums from a fixed start, where only the labels' mean error matters.
    pub const SOURCES: usize = 8192;
    /// Every step of every path sums over this sample, whose noise is then about 2%.
    pub const DIRECT_SAMPLE: usize = 2048;
    /// The authors' batch.
    pub const FIT_BATCH: usize = 256;
    /// A row costs far less than a path, so a fit from scratch takes this many times a wide device's full batch.
    pub const FULL_BATCHES: usize = 4;
    /// Enough times for a smooth plot.
    pub const REPORTED_STEPS: usize = 12;
    /// Particles times the tolerance's square: sampling noise is then under a fifth of it.
    pub const REPORTED_PER_PRECISION: f64 = 30.0;
    /// Their bounds, and that on their values at one time, which keep reporting a small part of a solve.
    pub const REPORTED_PARTICLES: (usize, usize) = (1 << 14, 1 << 18);
    pub const MOST_REPORTED_VALUES: usize = 1 << 20;
}

/// The budgets of rounds.
pub(crate) mod rounds {
    use super::ByStart;

    /// Steps per unit of the equations' fastest rate. Euler's order is 1, so it needs more. From a
    /// fixed start the first full round doubles them.
    pub const EULER_STEPS_PER_TURN: f64 = 8.0;
    pub const STEPS_PER_TURN: ByStart<f64> = ByStart {
        fixed: 1.5,
        random: 2.0,
    };
    /// A terminal condition bends the solution even where the rates are 0.
    pub const LEAST_TURNS: f64 = 2.0;
    /// Keeps noise in a measured rate from costing a step.
    pub const STEP_ROUNDING: f64 = 0.1;
    /// One shot can span a growth of e³ before Adam stalls. Beyond it, segments span half that.
    pub const ONE_SHOT_GROWTH: f64 = 3.0;
    pub const SEGMENT_GROWTH: f64 = 1.5;
    /// A round on a finer grid than this takes many minutes. The first leaves room to refine twice,
    /// and each of its segments has two steps.
    pub const MOST_STEPS: usize = 512;
    pub const MOST_FIRST_STEPS: usize = MOST_STEPS / 4;
    pub const MOST_SEGMENTS: usize = MOST_STEPS / 8;
    /// Beyond these, a stage's pair sums outweigh all its training.
    pub const MOST_PARTICLES: usize = 1 << 18;
    pub const MOST_LABELLED: usize = 2048;

    /// Many short stages bring the mean field within a few per cent of its fixed point at little cost.
    pub const WARM_UP_STAGES: usize = 24;
    /// From half of them on it may end, once its last third has this share of the loss of the third before.
    pub const LEAST_WARM_UP_STAGES: usize = 12;
    pub const LEVEL_LOSS: f64 = 0.8;
    pub const WARM_UP_PARTICLES: usize = 512;
    pub const WARM_UP_LABELLED: usize = 256;
    pub const WARM_UP_ITERATIONS: usize = 12;
    pub const WARM_UP_FIT_ITERATIONS: usize = 15;
    pub const WARM_UP_BATCH: usize = 128;

    /// A decoupling field is trained only at its grid's times. The first full round doubles this, to
    /// the grid that results are reported on.
    pub const LEAST_MARKOVIAN_STEPS: usize = crate::solver::tuning::sizes::REPORTED_STEPS / 2;
    /// It must learn a function of (x, t), and follow it through the continuation.
    pub const MARKOVIAN_WARM_UP_ITERATIONS: usize = 25;
    /// The share of the first round over which the drift and the driver come in: slowly enough to follow,
    /// with most of the round left to settle.
    pub const CONTINUED_SHARE: f64 = 1.0 / 3.0;
    /// In units of the network's scales, how far paths and residuals may go in training. At first that
    /// holds in paths that run away. Later only a blow-up reaches it.
    pub const WARM_UP_REACH: f64 = 30.0;
    pub const REACH: f64 = 100.0;
    /// In the results it is beyond any tail that a sample can show.
    pub const REPORTED_REACH: f64 = 1e4;
    /// Blow-ups after the warm-up that cost only a lower rate or a further round, before a solve begins again.
    pub const SETBACKS: usize = 3;
    /// The size of Y follows a decoupling field by at most this factor a stage, so that a runaway outgrows it.
    pub const Y_SIZE_GROWTH: f64 = 2.0;
    /// Its rounds must agree, so they grow by at most this factor, and leave room for several. A grid
    /// takes all of it only beyond this shortfall.
    pub const MARKOVIAN_GROWTH: f64 = 4.0;
    pub const FAR_TOO_COARSE: f64 = 8.0;
    /// From this grid on, the least batch has rows enough.
    pub const LONG_PATHS: usize = 48;
    /// The least shortfall that makes a budget grow, and the grid up to which a round that only
    /// confirms another also refines it.
    pub const CONFIRMING: f64 = 1.01;
    pub const CHEAP_STEPS: usize = 64;

    /// A full round: enough stages for a gain of 0.7 to shrink an error a thousandfold.
    pub const STAGES: usize = 20;
    /// What a round is to leave of an error where Y is soon learned, and the stages that its training then needs.
    pub const SHRINKING: f64 = 0.003;
    pub const LEAST_STAGES: usize = 10;
    /// A function of a random start takes many steps to learn. A number takes quiet ones, and then
    /// shows the errors of the time step and of sampling.
    pub const ITERATIONS: ByStart<usize> = ByStart {
        fixed: 20,
        random: 40,
    };
    /// What noise this leaves in Y at the start, a deferred correction takes out.
    pub const BATCH: usize = 128;
    /// The steps and the batch where Y is affine in X and Z depends on t alone, so that little noise is left.
    pub const LINEAR_TRAINING: (usize, usize) = (20, 64);
    pub const PARTICLES: ByStart<usize> = ByStart {
        fixed: 8192,
        random: 4096,
    };
    /// A larger batch saves steps with this power of its size: it removes noise, but not the way to go.
    pub const STEPS_PER_WIDENING: f64 = 1.0 / 3.0;
    /// DBDP trains two networks for each step, and its Z is constant over one.
    pub const DBDP_ITERATIONS: usize = 50;
    /// A step of the fit costs far less than one on the BSDE, so it gets this many for each.
    pub const FIT_PACE: f64 = 1.5;
    /// Labels must outnumber a network's weights per input, and cover a random start.
    pub const LABELLED_PER_COMPONENT: usize = 12;
    pub const LEAST_LABELLED: ByStart<usize> = ByStart {
        fixed: 128,
        random: 512,
    };
    pub const MOST_FIRST_LABELLED: usize = 1024;

    /// A kernel estimate's misfit is mostly the noise of its sources, so beyond this the pairs go to more of those.
    pub const BANDWIDTH_LABELLED_PER_COMPONENT: usize = 512;
    /// If the user fixes fewer stages than this, each is longer, up to a bound: all training stays alike.
    pub const ONLY_ROUND_STAGES: f64 = 50.0;
    pub const MOST_LENGTHENING: f64 = 5.0;

    /// The plain budgets reach this share of `sizes::RESOLUTION`. Below it, *effort* grows as the
    /// tolerance falls, up to a bound beyond which an estimate should say where to spend more.
    pub const PLAIN_EFFORT: f64 = 0.5;
    pub const MOST_EFFORT: f64 = 8.0;
    /// At this effort a second-order scheme's error needs the next grid.
    pub const FINER_GRID_EFFORT: f64 = 2.0;
    /// The power of the effort in the iterations. The batch gets the rest.
    pub const EFFORT_IN_ITERATIONS: f64 = 0.7;

    /// The least and most growth of a budget: less is lost in noise, and more trusts one estimate too far.
    pub const GROWTH: (f64, f64) = (2.0, 6.0);
    /// The same for the grid after the warm-up, whose own grid is often far too coarse.
    pub const MOST_FORESEEN_GROWTH: f64 = 12.0;
    /// The same for the steps of a fit, which are cheap.
    pub const MOST_FIT_GROWTH: f64 = 16.0;
    /// A round that the work left cannot pay for is cut by this share at a time.
    pub const SHORTENING: f64 = 0.8;
    /// Labels cost the whole population each.
    pub const MOST_LABELLED_GROWTH: f64 = 3.0;
    /// From a random start the batch grows only from this growth and these iterations on, since
    /// until then more steps gain more.
    pub const LARGER_BATCH_AFTER: (f64, usize) = (4.0, 100);
    /// A part of the error has slack below this share of what it may be: halving its budget is then safe.
    pub const SLACK: f64 = 0.3;
    /// Below these, dispatches cost more than their work.
    pub const LEAST_BATCH: usize = 64;
    pub const LEAST_PARTICLES: usize = 2048;
    /// Early stages have the population over this: twice the noise, which later stages make up for.
    pub const EARLY_DIVISOR: usize = 4;
    /// A round's last quarter averages about three stages, if it has enough to have settled.
    pub const LATE_DAMPING: f64 = 0.5;
    pub const LEAST_AVERAGED_STAGES: usize = 8;

    /// Four measurements with this share of training's paths each take about as long as training.
    pub const ESTIMATE_SHARE: f64 = 0.6;

    /// The estimate's fresh population has half a stage's noise, and, being stratified,
    /// about a quarter of the tolerance.
    pub const FRESH_PER_PARTICLE: usize = 4;
    pub const FRESH_PER_PRECISION: f64 = 3.0;
    pub const LEAST_FRESH: usize = 4096;
    /// Where starts lie far apart, only the root mean square of the misfit is measured. These give it within a tenth.
    pub const SPARSE_FRESH_LABELLED: usize = 512;
}

/// Learning rates.
pub(crate) mod rates {
    /// About the largest at which the examples train steadily.
    pub const WARM_UP_RATE: f64 = 0.04;
    /// A decoupling field's errors steer its own paths, so it moves more gently.
    pub const MARKOVIAN_SHARE: f64 = 0.5;
    /// A full round begins near a solution.
    pub const FULL_ROUND_SHARE: f64 = 0.5;
    /// The share of the rate that ends a round. The warm-up must keep following the mean field.
    pub const WARM_UP_FLOOR: f64 = 0.3;
    pub const FLOOR: f64 = 0.002;
    /// The power of its length by which a longer round lowers the rate, and is the quieter for it.
    pub const FALL_WITH_LENGTH: f64 = 0.3;
    /// The rate is tuned for up to this many components of X.
    pub const FULL_RATE_COMPONENTS: f64 = 10.0;
    /// Where segments steer X, a larger share lets one's noise blow up the next.
    pub const STEERING_SHARE: f64 = 0.25;
    /// Adam's jitter moves a whole network's mean, so the rate falls to 0 over one part in this many of a fit.
    pub const FADING: f64 = 2.0;
    /// The middle and height of DBDP's cosine within one time step, which ends at 2%.
    pub const DBDP_WAVE: (f64, f64) = (0.51, 0.49);
}

/// The planner's measure of work, fitted to times on lavapipe.
pub(crate) mod work {
    /// Pair sums run several times nearer the peak than networks do.
    pub const PAIR_WEIGHT: f64 = 0.15;
    /// Loading and storing a path's row.
    pub const ROW_TRAFFIC: f64 = 1000.0;
    /// Under Markovian iteration, what each value of a row adds: its noise, and its trip through memory.
    pub const VALUE_TRAFFIC: f64 = 80.0;
    /// The dispatches of one optimiser step.
    pub const PER_ITERATION: f64 = 5e6;
    /// With common noise, those of each of its substeps.
    pub const PER_SUBSTEP: f64 = 1e6;
}

/// The stopping rule.
pub(crate) mod stopping {
    /// Each round at least doubles some budget.
    pub const MOST_ROUNDS: usize = 8;
    /// The work that a solve at the default tolerance may take: ten to twenty minutes on one core of lavapipe. A
    /// smaller tolerance allows more, up to an hour or two.
    pub const MOST_WORK: f64 = 1e13;
    pub const MOST_WORK_GROWTH: f64 = 10.0;
    /// Up to this energy of the driver's change of measure, plain paths see where Y is decided.
    pub const MILD_ENERGY: f64 = 2.0;
    /// Noise that adds up to this share of X's first variance leaves residuals of under 1% of Y's curvature.
    pub const QUIET_SHARE: f64 = 0.03;
    /// The starts that this is judged on, which give a variance within a fifth.
    pub const QUIET_POINTS: usize = 64;
    /// If this many rounds of shooting leave training's error too large, a decoupling field takes over.
    pub const SHOOTING_ROUNDS: usize = 2;
    /// A costate's residuals that are this many times the tolerance after a full round come from paths
    /// along a ridge, whose derivatives are heavy-tailed. The value has no such tails.
    pub const HEAVY_TAILS: f64 = 4.0;
    /// The advice names a part that is at least this share of an error, which the largest of six always is.
    pub const LARGE_PART: f64 = 0.4;
    /// Each of four parts aims at this share of the tolerance, so that their squares add up within it.
    pub const AIM: f64 = 0.45;

    /// If no round with that aim is affordable, one with this may still bring the largest part within the tolerance.
    pub const LAST_AIM: f64 = 0.85;
    /// The law has settled if it moves by this share of the tolerance, taken as no finer than the
    /// noise of an MMD in single precision.
    pub const SETTLED_SHARE: f64 = 0.5;
    pub const FINEST_SETTLING: f64 = 0.004;
    /// An unsettled law about doubles the particles.
    pub const UNSETTLED_SHORTFALL: f64 = 1.5;
    /// Networks widen, and must be compiled anew, only if stages of this many iterations leave this
    /// shortfall. They are then this much slower.
    pub const LONG_TRAINING: usize = 600;
    pub const WIDENING_COST: f64 = 3.0;
    pub const WIDENING_SHORTFALL: f64 = 1.5;
    /// With no tolerance given, a solve that has converged goes on while that is cheap: until the
    /// time step's error is below this share of Y's size, and its work below this bound.
    pub const POLISHED_TIME_STEP: (f64, f64) = (0.0015, 2e11);
    /// A round of its own must have this factor to gain.
    pub const POLISH_WORTH_A_ROUND: f64 = 2.5;
    /// A round that is owed anyway also polishes the time step within this much work.
    pub const POLISHED_ON_THE_WAY: f64 = 1.2e11;
    /// The same for the other errors.
    pub const POLISHED_REST: (f64, f64) = (0.005, 8e10);
    /// Polishing aims this far below its goal, and at most triples a budget.
    pub const POLISH_AIM: f64 = 0.6;
    pub const POLISH_SHORTFALL: f64 = 1.75;
    /// The statistics of X are polished half as finely as Y.
    pub const PATHS_SHARE: f64 = 0.5;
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

/// The refit of Y at a random start.
pub(crate) mod refit {
    /// In fewer components, the start network is not what limits a shot.
    pub const LEAST_COMPONENTS: usize = 3;
    /// Beyond this share of the tolerance, training's error leaves the other parts too little room.
    pub const SHORT_OF: f64 = 0.7;
    /// Labels for each step, so that each is visited a few times, and their bound: many for each of
    /// the widest network's weights.
    pub const LABELS: (usize, usize) = (10, 1 << 17);
    /// The first one's steps, their growth with each further refit and each round, and their bound. Four times
    /// the steps about halve the error.
    pub const ITERATIONS: (usize, usize, usize) = (6000, 2, 48_000);
    /// From this many steps on the network is the widest, which must be compiled and slows every path.
    pub const WIDE_FROM: usize = 24_000;
    /// The refits that follow one round. By then their errors fall more slowly than their cost grows.
    pub const MOST: usize = 3;
    /// Where Y starts far off, one Newton step leaves its labels off too. So one part in this many of a refit comes
    /// first, on labels of its own.
    pub const ROUGH_SHARE: usize = 4;
    /// The labelled particles for each step on the pair terms, and the sources of each. The fit averages the
    /// noise of many waves, and gains more from further particles than from quieter labels.
    pub const LABELLED: usize = 3;
    pub const SOURCES: usize = 1024;
    pub const BATCH: usize = 128;
    /// About the largest at which the widest network trains steadily.
    pub const RATE: f64 = 0.015;
}

/// The fits at the end of a solve.
pub(crate) mod final_fit {
    /// Each label is then visited about five times, and the fit is good to about 1%.
    pub const LABELS: usize = 1 << 16;
    /// The batch and the steps of that fit, of one on a few invariants, and of the stand-ins.
    pub const VALUE: (usize, usize) = (512, 600);
    pub const REDUCED_VALUE: (usize, usize) = (128, 200);
    pub const STAND_INS: (usize, usize) = (256, 200);
    /// A subgroup kernel for a larger network takes longer to compile than it saves in so few steps.
    pub const SUBGROUP_QUADS: usize = 700;
    /// So few steps need a high rate. Its cosine has this middle and height, and ends as a round's does.
    pub const RATE: f64 = 0.04;
    pub const WAVE: (f64, f64) = (0.501, 0.499);
    /// For the pair terms of direct sums: as many particles as those sum over, and a random start's labels.
    pub const PARTICLES: usize = 2048;
    pub const LABELLED: usize = 512;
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
    /// At a fixed start the fit reaches about this share of the first step's spread.
    pub const FIRST_STEP_SHARE: f32 = 0.5;
    /// A component with no spread is measured against this share of its mean.
    pub const SPREAD_IN_MEAN: f32 = 1e-3;
}
