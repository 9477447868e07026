//! Gives paths the averages of their scenario of the common noise, step by step.
//!
//! A scenario is a small particle system, so no mean field is stored or learned.

use crate::Result;
use crate::expr::{Input, Reads};
use crate::gpu::{Gpu, Queue, Table};
use crate::kernels::{Design, Pass, Rollout, Scenarios, Tape};
use crate::problem::{Common, Model};
use crate::solver::approx::solution::{DeviceSolution, RUNNING, TERMINAL};

pub(super) struct Conditioning {
    /// Each law's averages, with Y and Z taken as 0.
    of_x: [Scenarios; 2],
    /// The running law's, if they read Y or Z.
    of_records: Option<Scenarios>,
}

fn sizes(design: &Design, solution: &DeviceSolution, rows: usize) -> (usize, usize) {
    (rows, design.members >> u32::from(solution.is_halved))
}

impl Conditioning {
    pub fn new(gpu: &Gpu, model: &Model, common: &Common, design: &Design) -> Result<Self> {
        let column = |input: Input| design.rows.column(input);
        let is_backward = |input: Input| {
            [input, input.swapped()]
                .map(Reads::of)
                .contains(&Reads::BACKWARD)
        };
        let of_x = |law: usize| {
            Scenarios::new(gpu, &model.graph, &common.laws[law], |input| {
                column(input).filter(|_| !is_backward(input))
            })
        };
        let of_records = || Scenarios::new(gpu, &model.graph, &common.laws[RUNNING], column);
        Ok(Self {
            of_x: [of_x(RUNNING)?, of_x(TERMINAL)?],
            of_records: design.shares_y.then(of_records).transpose()?,
        })
    }

    /// Takes the pass's paths through one substep, and any crowd beside them.
    pub fn roll(
        &self,
        queue: &mut Queue,
        (design, rollout): (&Design, &Rollout),
        solution: &DeviceSolution,
        pass: &Pass,
        (substep, first_still): (usize, usize),
    ) -> Result<()> {
        let (rows, paths) = (&design.rows, pass.tape.paths);
        let shadow = solution
            .crowd
            .as_ref()
            .map(|_| pass.tape.shadow(queue.gpu(), design))
            .transpose()?;
        let crowd = match solution.crowd.as_ref().zip(shadow.as_ref()) {
            Some((crowd, tape)) => Pass {
                tape,
                weights: &crowd.weights.values,
                course: crowd.course,
                ..*pass
            },
            None => *pass,
        };
        let (row, sizes) = (
            (substep - pass.first_substep) * paths,
            sizes(design, solution, paths),
        );
        let copy = substep % design.substeps_per_step() % 2 * paths;
        let [own, mut others] =
            [pass.tape, crowd.tape].map(|tape| tape.states.rows(rows.state).skip(copy));
        let [own_given, given] =
            [pass.tape, crowd.tape].map(|tape| tape.given.rows(rows.field).skip(row));
        let mut averages = &self.of_x[RUNNING];
        averages.run(queue, others, sizes, given)?;
        if let Some(of_records) = &self.of_records {
            rollout.run(queue, &crowd, substep..substep + 1, 0)?;
            (averages, others) = (of_records, crowd.tape.records.rows(rows.record).skip(row));
            averages.run(queue, others, sizes, given)?;
        }
        if shadow.is_some() {
            face(queue, averages, [own, others], sizes, [own_given, given])?;
            rollout.run(queue, &crowd, substep..substep + 1, first_still)?;
        }
        rollout.run(queue, pass, substep..substep + 1, first_still)
    }

    /// Gives paths at the horizon their terminal averages.
    pub fn finish(
        &self,
        queue: &mut Queue,
        design: &Design,
        solution: &DeviceSolution,
        tape: &Tape,
    ) -> Result<()> {
        let shadow = solution
            .crowd
            .as_ref()
            .map(|_| tape.shadow(queue.gpu(), design))
            .transpose()?;
        let (averages, tapes) = (
            &self.of_x[TERMINAL],
            [tape, shadow.as_ref().unwrap_or(tape)],
        );
        let states = tapes.map(|tape| tape.states.rows(design.rows.state));
        let given = tapes.map(|tape| tape.terminal_given.rows(averages.quads));
        let sizes = sizes(design, solution, design.levels * tape.paths);
        averages.run(queue, states[1], sizes, given[1])?;
        if shadow.is_some() && averages.quads > 0 {
            face(queue, averages, states, sizes, given)?;
        }
        Ok(())
    }
}

/// Gives the first of two tables the averages that it feels from the second, which has its own already.
fn face(
    queue: &mut Queue,
    averages: &Scenarios,
    rows: [Table; 2],
    sizes: (usize, usize),
    [own, crowd]: [Table; 2],
) -> Result<()> {
    queue.copy(
        crowd.array,
        crowd.span(sizes.0, averages.quads),
        own.array,
        own.at,
    );
    averages.against(queue, rows, sizes, own)
}
