//! Where X and Y may go: walls, circles, exits and obstacles, and a time step that respects them.

mod exit;
mod step;

use crate::expr::{Graph, Id, Input, Op};
pub use exit::{Exit, crossing, moved_to, sides, volatility};
pub use step::FreeStep;
use step::uniform;

/// Where one component of X lives.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Domain {
    Line,
    /// Between a lower and an upper reflecting wall, of which one may be missing.
    Walls([Option<f64>; 2]),
    /// From 0 to this period.
    Circle(f64),
}

#[derive(Debug, Clone, Default)]
pub struct Boundary {
    /// Per component of X that the file states.
    pub domains: Vec<Domain>,
    pub exit: Option<Exit>,
    /// Per component of Y, its lower and upper obstacle.
    pub obstacles: Vec<[Option<Id>; 2]>,
}

impl Domain {
    /// The point of the domain that `x` stands for: its mirror image in the walls, or its angle.
    pub fn fold(self, graph: &mut Graph, x: Id) -> Id {
        match self {
            Self::Line | Self::Walls([None, None]) => x,
            Self::Circle(period) => {
                let period = graph.constant(period);
                let angle = graph.remainder(x, period);
                graph.at_least(0.0, angle)
            }
            Self::Walls([Some(min), None]) => {
                let image = graph.complement(2.0 * min, x);
                graph.max(x, image)
            }
            Self::Walls([None, Some(max)]) => {
                let image = graph.complement(2.0 * max, x);
                graph.min(x, image)
            }
            Self::Walls([Some(min), Some(max)]) => {
                let (above, round_trip) = (graph.shift(-min, x), graph.constant(2.0 * (max - min)));
                let phase = graph.remainder(above, round_trip);
                let back = graph.sub(round_trip, phase);
                let above = graph.min(phase, back);
                let image = graph.shift(min, above);
                // A wall that is far away must not cost a point inside its digits.
                let clamped = self.clamp(graph, x);
                let is_inside = graph.apply(Op::Equal, &[clamped, x]);
                let image = self.clamp(graph, image);
                graph.choose(is_inside, x, image)
            }
        }
    }

    fn clamp(self, graph: &mut Graph, x: Id) -> Id {
        let Self::Walls(walls) = self else { return x };
        let walls = walls.map(|wall| Some(graph.constant(wall?)));
        clamp(graph, x, walls)
    }
}

/// `value` within the bounds that are given.
pub fn clamp(graph: &mut Graph, value: Id, [min, max]: [Option<Id>; 2]) -> Id {
    let raised = min.map_or(value, |min| graph.max(value, min));
    max.map_or(raised, |max| graph.min(raised, max))
}

impl Boundary {
    /// Whether anything but its equation moves or stops X.
    pub fn confines_x(&self) -> bool {
        self.exit.is_some() || self.domains.iter().any(|&it| it != Domain::Line)
    }

    /// Whether Y has an obstacle.
    pub fn stops_y(&self) -> bool {
        self.obstacles.iter().flatten().any(Option::is_some)
    }

    /// The components that have a wall, with their walls.
    pub fn walls(&self) -> impl Iterator<Item = (usize, [Option<f64>; 2])> {
        self.domains
            .iter()
            .enumerate()
            .filter_map(|(i, domain)| match domain {
                Domain::Walls(walls) => Some((i, *walls)),
                _ => None,
            })
    }

    /// The random numbers that a step takes besides the Brownian motions.
    pub fn draws(&self) -> usize {
        self.walls().count() + usize::from(self.exit.is_some())
    }

    /// The distances to each exit and wall, which are 0 there and positive inside.
    pub fn margins(&self, graph: &mut Graph) -> Vec<Id> {
        let mut margins = self
            .exit
            .as_ref()
            .map_or(Vec::new(), |exit| exit.margins(graph));
        for (i, [min, max]) in self.walls() {
            let x = graph.input(Input::X(i));
            margins.extend(min.map(|min| graph.shift(-min, x)));
            margins.extend(max.map(|max| graph.complement(max, x)));
        }
        margins
    }

    /// Per component of X, how far its walls push it in a step.
    ///
    /// A wall pushes by as much as the path would have gone beyond it, and the extreme of a Brownian
    /// bridge can be drawn exactly (Lépingle, 1995). The weak order is then 1, where projection has ½.
    pub fn pushes(&self, graph: &mut Graph, step: &FreeStep) -> Vec<Id> {
        let noise = step.diffusion.len() / step.end.len();
        let mut pushes = vec![graph.constant(0.0); step.end.len()];
        for ((i, walls), &draw) in self.walls().zip(step.draws) {
            let (from, row) = (
                graph.input(Input::X(i)),
                &step.diffusion[i * noise..][..noise],
            );
            let (rate, moved) = (graph.dot(row, row), graph.sub(step.end[i], from));
            let uniform = uniform(graph, draw, step.dt);
            let logarithm = graph.apply(Op::Log, &[uniform]);
            let (variance, excess) = (graph.mul(rate, step.dt), graph.scale(-2.0, logarithm));
            let square = graph.dot(&[moved, variance], &[moved, excess]);
            let range = graph.sqrt(square);
            let sum = graph.add(from, step.end[i]);
            for (wall, side) in walls.into_iter().zip([-1.0, 1.0]) {
                let Some(wall) = wall else { continue };
                let middle = graph.shift(-2.0 * wall, sum);
                let middle = graph.scale(side, middle);
                let twice_beyond = graph.add(middle, range);
                let twice_beyond = graph.at_least(0.0, twice_beyond);
                let push = graph.scale(-0.5 * side, twice_beyond);
                pushes[i] = graph.add(pushes[i], push);
            }
        }
        pushes
    }

    /// Where a step ends.
    pub fn confine(&self, graph: &mut Graph, step: &FreeStep) -> Vec<Id> {
        let (mut end, pushes) = (step.end.to_vec(), self.pushes(graph, step));
        for (i, _) in self.walls() {
            let pushed = graph.add(end[i], pushes[i]);
            end[i] = self.domains[i].clamp(graph, pushed);
        }
        if let Some(exit) = &self.exit {
            end = exit.stop(graph, &FreeStep { end: &end, ..*step });
        }
        for (x, domain) in end.iter_mut().zip(&self.domains) {
            *x = match domain {
                Domain::Circle(_) => domain.fold(graph, *x),
                _ if self.exit.is_some() => domain.clamp(graph, *x),
                _ => *x,
            };
        }
        end
    }
}
