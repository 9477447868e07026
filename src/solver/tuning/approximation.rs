//! The forms of the networks and of the time grid.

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
    /// A scenario's spread has at least this share of its state's scale. That of a state which all its agents share is
    /// only the networks' noise, and would be blown up to size 1.
    pub const LEAST_SPREAD: f64 = 0.1;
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
