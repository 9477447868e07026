//! The nodes along one state, and cubic interpolation between them.

use serde::{Deserialize, Serialize};

/// What lies at one end of a span.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum End {
    /// Nothing: the grid just stops, and values go on along a straight line.
    Open,
    Wall,
    /// The other end.
    Circle,
}

/// The part of one state that a grid covers.
///
/// Nodes are evenly spaced in the *level* asinh((x - `centre`) / `width`). So they are even within
/// `width` of the centre and geometric beyond, which serves normal and log-normal laws alike.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span {
    pub centre: f64,
    pub width: f64,
    pub limits: [f64; 2],
    pub ends: [End; 2],
    /// A point that is to be a node.
    pub anchor: Option<f64>,
}

impl Span {
    pub fn level(&self, x: f64) -> f64 {
        ((x - self.centre) / self.width).asinh()
    }

    pub fn at(&self, level: f64) -> f64 {
        self.centre + self.width * level.sinh()
    }

    /// The levels that it covers.
    pub fn length(&self) -> f64 {
        self.level(self.limits[1]) - self.level(self.limits[0])
    }
}

/// What interpolation takes to lie behind a wall.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Walls {
    /// The mirror image of what is before it, as for a value or a density.
    Mirror,
    /// Nothing, so only the nodes before it count.
    Blank,
}

/// Nodes at the centres of cells, so a wall is half a cell from the nearest.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Axis {
    pub span: Span,
    /// The level of the first node, and the rise from one to the next.
    pub first: f64,
    pub rise: f64,
    pub nodes: Vec<f64>,
    /// The widths of their cells.
    pub widths: Vec<f64>,
    /// If given, values are linear between the nodes beyond these limits. That cannot overshoot, however stiff the
    /// equations are out there.
    pub core: Option<[f64; 2]>,
}

/// The four nodes around a gap between two. Where the first two places are equal, only the middle two count.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Neighbours {
    pub nodes: [usize; 4],
    pub places: [f64; 4],
}

/// Four nodes, with their weights in a value at some point, and in its first and second derivatives.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stencil {
    pub nodes: [usize; 4],
    pub weights: [[f64; 4]; 3],
}

/// The weights of the polynomial through four `places`, in its value at `x` and in its two derivatives.
fn cubic(places: [f64; 4], x: f64) -> [[f64; 4]; 3] {
    let mut weights = [[0.0; 4]; 3];
    for (k, &own) in places.iter().enumerate() {
        let others = [1, 2, 3].map(|by| places[(k + by) % 4]);
        let ([a, b, c], scale) = (others.map(|it| x - it), others.iter().map(|it| own - it));
        let scale = 1.0 / scale.product::<f64>();
        weights[0][k] = scale * a * b * c;
        weights[1][k] = scale * (a * b + b * c + c * a);
        weights[2][k] = scale * 2.0 * (a + b + c);
    }
    weights
}

/// The weight of each of any number of `places` in the value at `x` of the polynomial through them.
pub(crate) fn lagrange(places: &[f64], x: f64) -> impl Iterator<Item = f64> {
    places.iter().map(move |own| {
        let others = places.iter().filter(|other| *other != own);
        others.map(|other| (x - other) / (own - other)).product()
    })
}

impl Axis {
    /// Every node is a number in single precision, so the device's expressions see it exactly.
    pub fn new(span: Span, count: usize) -> Self {
        let [low, high] = span.limits.map(|limit| span.level(limit));
        let mut rise = (high - low) / count as f64;
        let mut first = low + 0.5 * rise;
        if let Some(anchor) = span.anchor.map(|anchor| span.level(anchor)) {
            let cells_to = |end: f64| ((anchor - end).abs() / rise).floor() + 0.5;
            match span.ends {
                [End::Open, End::Open] => first = anchor + rise * (0.5 - cells_to(low)),
                [End::Wall, End::Open] if cells_to(low) > 4.0 => {
                    rise = (anchor - low) / cells_to(low);
                    first = low + 0.5 * rise;
                }
                [End::Open, End::Wall] if cells_to(high) > 4.0 => {
                    rise = (high - anchor) / cells_to(high);
                    first = high - (count as f64 - 0.5) * rise;
                }
                _ => {}
            }
        }
        let levels = (0..count).map(|node| first + rise * node as f64);
        Self {
            span,
            first,
            rise,
            core: None,
            nodes: levels
                .clone()
                .map(|it| f64::from(span.at(it) as f32))
                .collect(),
            widths: levels.map(|it| span.width * it.cosh() * rise).collect(),
        }
    }

    pub fn count(&self) -> usize {
        self.nodes.len()
    }

    /// Those of the gap before the node `gap`, which may be the one after the last.
    pub fn neighbours(&self, gap: usize, walls: Walls) -> Neighbours {
        let (count, Span { ends, limits, .. }) = (self.count(), self.span);
        let side = usize::from(gap + 1 >= count);
        let plain = |nodes: [usize; 4]| Neighbours {
            nodes,
            places: nodes.map(|node| self.nodes[node]),
        };
        let is_beyond = |[low, high]: [f64; 2]| self.nodes[gap] < low || self.nodes[gap - 1] > high;
        match ends[side] {
            _ if (1..count).contains(&gap) && self.core.is_some_and(is_beyond) => {
                plain([gap - 1, gap - 1, gap, gap])
            }
            _ if (2..count - 1).contains(&gap) => plain([gap - 2, gap - 1, gap, gap + 1]),
            End::Open => plain([0, 0, 1, 1].map(|node| node + side * (count - 2))),
            End::Wall if walls == Walls::Blank => {
                plain([0, 1, 2, 3].map(|node| node + side * (count - 4)))
            }
            end => {
                let beyond = [0, 1, 2, 3].map(|k| {
                    let node = (gap + k + count - 2) % count;
                    match end {
                        _ if (2..count + 2).contains(&(gap + k)) => (node, self.nodes[node]),
                        End::Wall => (
                            count - 1 - node,
                            2.0 * limits[side] - self.nodes[count - 1 - node],
                        ),
                        _ => (node, self.nodes[node] + limits[side] - limits[1 - side]),
                    }
                });
                Neighbours {
                    nodes: beyond.map(|it| it.0),
                    places: beyond.map(|it| it.1),
                }
            }
        }
    }

    /// `x`, or the outermost node if it lies beyond that at an open end.
    pub fn within(&self, x: f64) -> f64 {
        match self.span.ends {
            [End::Open, _] if x < self.nodes[0] => self.nodes[0],
            [_, End::Open] => x.min(self.nodes[self.count() - 1]),
            _ => x,
        }
    }

    pub fn stencil(&self, mut x: f64, walls: Walls) -> Stencil {
        let Span { ends, limits, .. } = self.span;
        if ends[0] == End::Circle {
            x = x.rem_euclid(limits[1]);
        }
        let gap = self.nodes.partition_point(|&node| node <= x);
        let Neighbours { nodes, places } = self.neighbours(gap, walls);
        if places[0] != places[1] {
            let weights = cubic(places, x);
            return Stencil { nodes, weights };
        }
        let slope = 1.0 / (places[2] - places[1]);
        let share = slope * (x - places[1]);
        let weights = [
            [0.0, 1.0 - share, share, 0.0],
            [0.0, -slope, slope, 0.0],
            [0.0; 4],
        ];
        Stencil { nodes, weights }
    }
}
