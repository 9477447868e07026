//! The arrays that a set of paths lives in.

use std::sync::{Arc, OnceLock};

use super::{Design, Product, Shape};
use crate::Result;
use crate::gpu::{Array, Gpu};

/// What a rollout keeps of the steps that it takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Keep {
    /// Only the last state, and how far it misses its target.
    Ends,
    /// The records at each time step's start: a population at some nodes of the grid.
    Node { with_z: bool, with_ends: bool },
    /// The records of every substep.
    Records,
    /// All that the adjoint and the weight gradient need.
    Everything,
}

/// Room for some paths over some time steps. Clones share the arrays.
#[derive(Clone)]
pub(crate) struct Tape {
    pub paths: usize,
    pub keep: Keep,
    pub sizes: Sizes,
    pub states: Array,
    pub records: Array,
    pub traces: Array,
    pub deltas: Array,
    pub costates: Array,
    pub residuals: Array,
    /// Directly summed pair terms or a scenario's averages, running and terminal.
    pub given: Array,
    pub terminal_given: Array,
    /// Per component of Y, how much more than 1 its squared residual counts in a shot's loss.
    pub emphasis: Array,
    shadow: Arc<OnceLock<Tape>>,
}

/// A tape's sizes per path, in quads.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sizes {
    pub substeps: usize,
    /// How many of each step's substeps are recorded.
    pub recorded_phases: usize,
    pub record_quads: usize,
    /// Where the field network's and the start network's rows begin, after the Z network's.
    pub field_trace_at: usize,
    pub start_trace_at: usize,
    pub start_delta_at: usize,
    /// Each array of the tape, in the order of its fields.
    pub arrays: [usize; 8],
}

impl Tape {
    pub fn sizes(design: &Design, steps: usize, keep: Keep) -> Sizes {
        let rows = &design.rows;
        let substeps = steps * design.substeps_per_step();
        let (recorded_phases, record_quads) = match keep {
            _ if design.shares_y => (design.substeps_per_step(), rows.record),
            Keep::Ends => (0, rows.record),
            Keep::Node { with_z: false, .. } => (design.levels, rows.record - rows.z),
            Keep::Node { with_z: true, .. } => (design.levels, rows.record),
            Keep::Records | Keep::Everything => (design.substeps_per_step(), rows.record),
        };
        let z = design.z.as_ref();
        let field = design.running_field().filter(|_| design.coupled);
        let field_trace_at = substeps * z.map_or(0, |z| z.trace);
        let start_trace_at = field_trace_at + substeps * field.map_or(0, |field| field.hidden);
        let start_delta_at = substeps * z.map_or(0, |z| z.deltas);

        let traced = usize::from(keep == Keep::Everything && !design.in_subgroups);
        let ending = match keep {
            Keep::Node { with_ends, .. } => usize::from(with_ends) * design.levels,
            Keep::Ends | Keep::Records | Keep::Everything => design.levels,
        };
        let given = |shape: &Option<Shape>| {
            let shape = shape.as_ref().filter(|_| design.direct);
            shape.map_or(0, |shape| design.given_quads(shape.size))
        };
        let arrays = [
            design.levels * rows.state,
            steps * recorded_phases * record_quads,
            traced * (start_trace_at + design.start.trace),
            traced * (start_delta_at + design.start.deltas),
            ending * rows.state,
            ending * rows.y,
            substeps
                * if design.members > 0 {
                    rows.field
                } else {
                    given(&design.field)
                },
            ending * given(&design.terminal_field).max(design.scenario_terminal),
        ];
        Sizes {
            substeps,
            recorded_phases,
            record_quads,
            field_trace_at,
            start_trace_at,
            start_delta_at,
            arrays,
        }
    }

    pub fn new(gpu: &Gpu, design: &Design, paths: usize, steps: usize, keep: Keep) -> Result<Self> {
        let sizes = Self::sizes(design, steps, keep);
        let array = |index: usize| Array::new(gpu, "paths", paths * sizes.arrays[index]);
        Ok(Self {
            paths,
            keep,
            sizes,
            states: array(0)?,
            records: array(1)?,
            traces: array(2)?,
            deltas: array(3)?,
            costates: array(4)?,
            residuals: array(5)?,
            given: array(6)?,
            terminal_given: array(7)?,
            emphasis: Array::new(gpu, "paths", design.rows.y)?,
            shadow: Arc::default(),
        })
    }

    /// The same arrays, used for fewer paths.
    pub fn shortened(&self, paths: usize) -> Self {
        Self {
            paths: paths.min(self.paths),
            ..self.clone()
        }
    }

    /// A second tape of these paths, for a crowd that runs beside them. It is made when first wanted.
    pub fn shadow(&self, gpu: &Gpu, design: &Design) -> Result<Self> {
        if let Some(shadow) = self.shadow.get() {
            return Ok(shadow.shortened(self.paths));
        }
        let (paths, steps) = (
            self.states.quads() / self.sizes.arrays[0],
            self.sizes.substeps / design.substeps_per_step(),
        );
        let keep = Keep::Node {
            with_z: false,
            with_ends: true,
        };
        let shadow = Self::new(gpu, design, paths, steps, keep)?;
        Ok(self.shadow.get_or_init(|| shadow).shortened(self.paths))
    }

    /// The weight gradients that this tape yields: the start network's, then the Z network's.
    pub fn products<'a>(&self, design: &'a Design) -> Vec<Product<'a>> {
        let start = Product {
            shape: &design.start,
            rows: self.paths,
            trace_at: self.paths * self.sizes.start_trace_at,
            delta_at: self.paths * self.sizes.start_delta_at,
        };
        let z = design.z.as_ref().map(|shape| Product {
            shape,
            rows: self.paths * self.sizes.substeps,
            trace_at: 0,
            delta_at: 0,
        });
        [start].into_iter().chain(z).collect()
    }
}

impl Sizes {
    /// The widest array, per path.
    pub fn widest(&self) -> usize {
        self.arrays.into_iter().max().unwrap_or(1)
    }
}
