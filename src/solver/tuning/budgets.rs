//! How much each round and fit gets, and when a solve ends.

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
    /// A row costs far less than a path, so a fit takes this many times a wide device's full batch.
    pub const FULL_BATCHES: usize = 2;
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
    use crate::solver::tuning::by_start::ByStart;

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
    /// Or once residuals are a tenth of Y's size: what they do to Y's mean goes with their square.
    pub const SMALL_LOSS: f64 = 0.01;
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
    /// Where the noise is weak, or Milstein's term takes most of it out of the residuals.
    pub const QUIET_BATCH: usize = 64;
    /// The steps and the batch where Y is affine in X and Z depends on t alone, so that little noise is left.
    pub const LINEAR_TRAINING: (usize, usize) = (20, 64);
    pub const PARTICLES: ByStart<usize> = ByStart {
        fixed: 8192,
        random: 4096,
    };
    /// A shot's averages are smooth in the stratified draws, so its populations are this many times smaller.
    pub const SMOOTH_DIVISOR: usize = 2;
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
    /// A far smaller variable's residuals are at first mostly noise, which must not drown the others' gradient.
    pub const MOST_EMPHASIS: f64 = 100.0;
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
    /// Per unit of the rate. A fit to tens of thousands of labels has little noise to clear, and is a fifth
    /// closer under the light one.
    pub const WEIGHT_DECAY: f64 = 4.0;
    pub const LIGHT_WEIGHT_DECAY: f64 = 1.0;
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
    pub const LABELLED: usize = 4;
    pub const SOURCES: usize = 512;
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
    pub const REDUCED_VALUE: (usize, usize) = (128, 700);
    /// Multiples of the usual labels and steps, and the rate.
    #[derive(Clone, Copy)]
    pub struct Effort {
        pub labels: usize,
        pub steps: usize,
        pub rate: f64,
    }
    /// A fit of Y that misses the tolerance is made again for longer.
    pub const EFFORTS: [Effort; 2] = [
        Effort {
            labels: 1,
            steps: 1,
            rate: RATE,
        },
        Effort {
            labels: 6,
            steps: 6,
            rate: RATE,
        },
    ];
    /// Then the network is its limit, so it takes these layers, which need a lower rate.
    pub const WIDE_LAYERS: [usize; 3] = [48; 3];
    pub const WIDE_EFFORT: Effort = Effort {
        labels: 6,
        steps: 20,
        rate: 0.015,
    };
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
