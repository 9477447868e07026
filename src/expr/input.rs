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
    /// A standard normal draw of the initial law.
    Normal(usize),
    /// A draw of the initial law, uniform on (0, 1).
    Uniform(usize),
    /// A column of the data row that the initial law drew.
    Data(usize),
    /// A placeholder whose meaning the graph's user assigns, such as a cotangent.
    Free(usize),
}
