//! The problem files that are built in.

use super::json;

/// A built-in problem file.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Example {
    /// What [`Problem::example`](crate::Problem::example) and the command call it.
    pub name: &'static str,
    /// The `name` within the file.
    pub title: String,
    /// The file.
    pub text: &'static str,
}

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../configs/", $name, ".json")))),*]
    };
}

/// Names and texts.
pub const FILES: &[(&str, &str)] = files![
    "sine",
    "flocking",
    "flocking-game",
    "crowd-aversion",
    "linear",
    "price-impact",
    "price-impact-planner",
    "systemic-risk",
    "lq-game",
    "lq-planner",
    "merton",
    "exits",
    "hjb",
    "allen-cahn",
    "y-diffusion",
    "common-shock",
    "investors",
    "congestion",
    "contagion",
    "american-basket",
    "kuramoto",
    "cucker-smale",
];

/// Every built-in file.
pub fn all() -> Vec<Example> {
    let example = |&(name, text)| {
        let document = json::parse(text).unwrap_or_default();
        let title = document["name"].as_str().unwrap_or(name).into();
        Example { name, title, text }
    };
    FILES.iter().map(example).collect()
}
