//! The table of scalar operators. A new function of the language is one more row.

use super::{Graph, Id};

/// All that the engine knows about one operator.
pub struct Operator {
    /// How the language writes it: a function's name or an infix symbol.
    pub name: &'static str,
    /// The number of operands.
    pub arity: usize,
    /// Roughly how many floating-point operations it takes.
    pub cost: usize,
    /// WGSL text, in which `$0`, `$1` and `$2` are the operands.
    pub wgsl: &'static str,
    /// Its value in f64. Operands beyond the arity are ignored.
    pub value: fn([f64; 3]) -> f64,
    /// Builds a partial derivative.
    pub partial: fn(&mut Graph, At) -> Id,
}

/// The node at which, and the operand by which, a partial derivative is taken.
#[derive(Clone, Copy)]
pub struct At {
    /// The first operand.
    pub x: Id,
    /// The second operand, if there is one.
    pub y: Id,
    /// The node itself.
    pub result: Id,
    /// Whether the derivative is by `x`.
    pub by_x: bool,
}

macro_rules! operators {
    ($($op:ident($name:literal, $arity:literal, $cost:literal, $wgsl:literal,
        $value:expr, $partial:expr);)*) => {
        /// A scalar operator.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Op { $(#[doc = $name] $op,)* }

        impl Op {
            /// Every operator.
            pub const ALL: &[Op] = &[$(Op::$op,)*];
        }

        static TABLE: &[Operator] = &[$(Operator {
            name: $name, arity: $arity, cost: $cost, wgsl: $wgsl, value: $value, partial: $partial,
        },)*];
    };
}

operators! {
    Add("+", 2, 1, "$0 + $1", |[x, y, _]| x + y, |g, _| g.constant(1.0));
    Sub("-", 2, 1, "$0 - $1", |[x, y, _]| x - y, |g, at| {
        g.constant(if at.by_x { 1.0 } else { -1.0 })
    });
    Mul("*", 2, 1, "$0 * $1", |[x, y, _]| x * y, |_, at| if at.by_x { at.y } else { at.x });
    Div("/", 2, 4, "$0 / $1", |[x, y, _]| x / y, |g, at| {
        if at.by_x {
            return g.reciprocal(at.y);
        }
        let ratio = g.div(at.result, at.y);
        g.neg(ratio)
    });
    Pow("^", 2, 20, "m_pow($0, $1)", |[x, y, _]| x.powf(y), power_partial);
    Less("<", 2, 1, "f32($0 < $1)", |[x, y, _]| f64::from(x < y), flat);
    AtMost("<=", 2, 1, "f32($0 <= $1)", |[x, y, _]| f64::from(x <= y), flat);
    Equal("==", 2, 1, "f32($0 == $1)", |[x, y, _]| f64::from(x == y), flat);
    Unequal("!=", 2, 1, "f32($0 != $1)", |[x, y, _]| f64::from(x != y), flat);
    Sin("sin", 1, 14, "m_sin($0)", |[x, ..]| x.sin(), |g, at| g.apply(Op::Cos, &[at.x]));
    Cos("cos", 1, 14, "m_cos($0)", |[x, ..]| x.cos(), |g, at| {
        let sine = g.apply(Op::Sin, &[at.x]);
        g.neg(sine)
    });
    Tan("tan", 1, 28, "m_tan($0)", |[x, ..]| x.tan(), |g, at| one_plus_square(g, 1.0, at.result));
    Atan("atan", 1, 16, "atan($0)", |[x, ..]| x.atan(), |g, at| {
        let denominator = one_plus_square(g, 1.0, at.x);
        g.reciprocal(denominator)
    });
    Sinh("sinh", 1, 20, "sinh($0)", |[x, ..]| x.sinh(), |g, at| g.apply(Op::Cosh, &[at.x]));
    Cosh("cosh", 1, 20, "cosh($0)", |[x, ..]| x.cosh(), |g, at| g.apply(Op::Sinh, &[at.x]));
    Tanh("tanh", 1, 20, "m_tanh($0)", |[x, ..]| x.tanh(), |g, at| {
        one_plus_square(g, -1.0, at.result)
    });
    Exp("exp", 1, 9, "exp($0)", |[x, ..]| x.exp(), |_, at| at.result);
    Log("log", 1, 10, "log($0)", |[x, ..]| x.ln(), |g, at| g.reciprocal(at.x));
    Sqrt("sqrt", 1, 4, "sqrt($0)", |[x, ..]| x.sqrt(), |g, at| {
        let inverse = g.reciprocal(at.result);
        let inverse = g.only_where(at.x, inverse);
        g.scale(0.5, inverse)
    });
    Abs("abs", 1, 1, "abs($0)", |[x, ..]| x.abs(), |g, at| g.apply(Op::Sign, &[at.x]));
    Sign("sign", 1, 1, "sign($0)", |[x, ..]| if x == 0.0 { 0.0 } else { x.signum() }, flat);
    Floor("floor", 1, 1, "floor($0)", |[x, ..]| x.floor(), flat);
    Erf("erf", 1, 26, "m_erf($0)", |[x, ..]| libm::erf(x), |g, at| {
        let square = g.mul(at.x, at.x);
        let exponent = g.neg(square);
        let bell = g.exp(exponent);
        g.scale(std::f64::consts::FRAC_2_SQRT_PI, bell)
    });
    Sigmoid("sigmoid", 1, 16, "m_sigmoid($0)", |[x, ..]| 1.0 / (1.0 + (-x).exp()), |g, at| {
        let square = g.mul(at.result, at.result);
        g.sub(at.result, square)
    });
    Softplus("softplus", 1, 28, "m_softplus($0)",
        |[x, ..]| x.max(0.0) + (-x.abs()).exp().ln_1p(),
        |g, at| g.apply(Op::Sigmoid, &[at.x]));
    Min("min", 2, 1, "min($0, $1)", |[x, y, _]| if x.is_nan() || x < y { x } else { y }, |g, at| {
        if at.by_x { g.apply(Op::Less, &[at.x, at.y]) } else { g.apply(Op::AtMost, &[at.y, at.x]) }
    });
    Max("max", 2, 1, "max($0, $1)", |[x, y, _]| if x.is_nan() || x > y { x } else { y }, |g, at| {
        if at.by_x { g.apply(Op::Less, &[at.y, at.x]) } else { g.apply(Op::AtMost, &[at.x, at.y]) }
    });
    // `pullback` routes cotangents to the branches itself, so that they are masked.
    Where("where", 3, 2, "select($2, $1, $0 != 0.0)",
        |[test, x, y]| if test != 0.0 { x } else { y }, flat);
    // The value of the first operand with the derivative of the second: a straight-through estimator.
    Through("⇐", 2, 0, "$0", |[x, ..]| x, |g, at| g.constant(f64::from(!at.by_x)));
}

impl Op {
    /// This operator's row of the table.
    pub fn row(self) -> &'static Operator {
        &TABLE[self as usize]
    }

    /// The operator that the language writes as `name`.
    pub fn named(name: &str) -> Option<Op> {
        Op::ALL.iter().copied().find(|op| op.row().name == name)
    }

    /// Whether it is written as a call, rather than between its operands.
    pub fn is_function(self) -> bool {
        self.row().name.starts_with(char::is_alphabetic)
    }

    /// Whether its value jumps as an operand moves.
    pub fn jumps(self) -> bool {
        matches!(self, Op::Less | Op::AtMost | Op::Sign | Op::Floor)
    }

    /// Whether its slope does.
    pub fn kinks(self) -> bool {
        matches!(self, Op::Abs | Op::Min | Op::Max)
    }
}

fn flat(graph: &mut Graph, _: At) -> Id {
    graph.constant(0.0)
}

/// 1 + sign x².
fn one_plus_square(graph: &mut Graph, sign: f64, x: Id) -> Id {
    let one = graph.constant(1.0);
    let square = graph.mul(x, x);
    let term = graph.scale(sign, square);
    graph.add(one, term)
}

/// Reuses the power itself, and is 0 at a base of 0, where a particle meets itself.
fn power_partial(graph: &mut Graph, at: At) -> Id {
    if !at.by_x {
        let logarithm = graph.apply(Op::Log, &[at.x]);
        let slope = graph.mul(at.result, logarithm);
        return graph.only_where(at.x, slope);
    }
    let mut lower_power = graph.div(at.result, at.x);
    if !graph.as_constant(at.y).is_some_and(|power| power < 0.0) {
        lower_power = graph.only_where(at.x, lower_power);
    }
    graph.mul(at.y, lower_power)
}
