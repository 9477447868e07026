//! The leaves of an expression graph.

/// One scalar that an expression reads. Indices count scalar components over all variables.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Input {
    /// The time t.
    Time,
    /// The agent's own forward state.
    X(usize),
    /// The agent's own backward state.
    Y(usize),
    /// The agent's own Z, row-major: `Z(i * noise + j)`.
    Z(usize),
    /// The forward state of the particle that a pair sum runs over.
    OtherX(usize),
    /// The backward state of that particle.
    OtherY(usize),
    /// The Z of that particle.
    OtherZ(usize),
    /// A population average that is the same for every agent.
    Moment(usize),
    /// A pair sum at the agent's own state.
    Sum(usize),
    /// A pair sum at the state of the particle that an enclosing pair sum runs over.
    OtherSum(usize),
    /// A pair term as a whole: what a network learns.
    Field(usize),
    /// Whether the agent, or the other particle, has yet to exit. Lowering makes it a component of X.
    Alive,
    OtherAlive,
    /// The number of particles averaged over. It counts as the agent's, so that its mean is a moment.
    Count,
    /// On a grid, the width of the agent's cell along a component of X, and that of the other particle's.
    /// In a pair sum, the equality of the two stands for a Dirac mass in that component.
    Cell(usize),
    OtherCell(usize),
    /// A standard normal draw of the initial law.
    Normal(usize),
    /// A draw of the initial law, uniform on (0, 1).
    Uniform(usize),
    /// A column of the data row that the initial law drew.
    Data(usize),
    /// A placeholder whose meaning the graph's user assigns, such as a cotangent.
    Free(usize),
}

impl Input {
    /// The same quantity with the agent and the other particle exchanged.
    pub fn swapped(self) -> Input {
        match self {
            Input::X(i) => Input::OtherX(i),
            Input::Y(i) => Input::OtherY(i),
            Input::Z(i) => Input::OtherZ(i),
            Input::Sum(i) => Input::OtherSum(i),
            Input::OtherX(i) => Input::X(i),
            Input::OtherY(i) => Input::Y(i),
            Input::OtherZ(i) => Input::Z(i),
            Input::OtherSum(i) => Input::Sum(i),
            Input::Alive => Input::OtherAlive,
            Input::OtherAlive => Input::Alive,
            Input::Cell(i) => Input::OtherCell(i),
            Input::OtherCell(i) => Input::Cell(i),
            shared => shared,
        }
    }
}

/// A set of kinds of input.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reads(u8);

impl Reads {
    /// No input.
    pub const NOTHING: Reads = Reads(0);
    /// The agent's X.
    pub const FORWARD: Reads = Reads(1);
    /// The agent's Y and Z.
    pub const BACKWARD: Reads = Reads(2);
    /// Pair sums at the agent's state.
    pub const SUM: Reads = Reads(4);
    /// Learned pair terms.
    pub const FIELD: Reads = Reads(8);
    /// All that belongs to the other particle.
    pub const OTHER: Reads = Reads(16);
    /// All that belongs to the agent.
    pub const OWN: Reads = (Self::FORWARD.or(Self::BACKWARD)).or(Self::SUM.or(Self::FIELD));

    /// The kind of `input`. Time, moments and draws are of no kind.
    pub fn of(input: Input) -> Reads {
        match input {
            Input::X(_) | Input::Alive | Input::Count | Input::Cell(_) => Self::FORWARD,
            Input::Y(_) | Input::Z(_) => Self::BACKWARD,
            Input::Sum(_) => Self::SUM,
            Input::Field(_) => Self::FIELD,
            _ if input.swapped() != input => Self::OTHER,
            _ => Self::NOTHING,
        }
    }

    /// The union.
    pub const fn or(self, other: Reads) -> Reads {
        Reads(self.0 | other.0)
    }

    /// Whether the two sets share a kind.
    pub fn meets(self, other: Reads) -> bool {
        self.0 & other.0 != 0
    }
}
