//! What lowering takes and gives.

use crate::expr::Id;
use crate::problem::Law;
use crate::problem::symbolic::Label;

/// Expressions that are lowered together.
pub struct Group {
    /// What to call a pair term that is made of them.
    pub label: Label,
    /// The expressions.
    pub ids: Vec<Id>,
    /// Whether the engine may choose what to learn, rather than each `E` as it is written.
    pub derived: bool,
}

/// Expressions over one law, in the model's graph.
pub struct Lowered {
    /// The expressions of each group.
    pub groups: Vec<Vec<Id>>,
    /// What they read.
    pub law: Law,
    /// The user's words for each moment.
    pub moment_labels: Vec<Label>,
}
