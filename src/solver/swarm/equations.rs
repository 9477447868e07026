//! A model's equations as maps over particles.

use crate::Result;
use crate::expr::{Graph, Id, Input};
use crate::gpu::Gpu;
use crate::kernels::{Averages, Map, Moments, Place, Random, Rows, Scenarios, Shocks, Timeline};
use crate::problem::boundary::FreeStep;
use crate::problem::{Model, Storage};
use crate::solver::approx::solution::{RUNNING, TERMINAL};

/// The maps read the tables (records, sums, moments, shocks).
pub(crate) struct Kernels {
    pub gpu: Gpu,
    pub model: Model,
    pub timeline: Timeline,
    pub(super) rows: Rows,
    pub(super) random: Random,
    pub(super) shocks: Shocks,
    pub(super) reduce: Moments,
    /// Per law, over everybody. With common noise they are empty, and `scenarios` fills the table of sums.
    pub(super) averages: [Averages; 2],
    pub(super) scenarios: Option<[Scenarios; 2]>,
    /// From (draws, data) to X at t = 0.
    pub(super) start: Map,
    /// To (X, t) after a step, whose length is the scalar.
    pub(super) step: Map,
    /// To X as stated, Y, the observed quantities and any running cost, and whether that needs the averages.
    pub(super) observe: Map,
    pub(super) observes_averages: bool,
    pub(super) terminal_cost: Option<Map>,
    /// The arithmetic of one particle's step, and of one pair's sums.
    pub flops: (f64, f64),
}

/// `roots` with each pair term written out in the sums of this law.
pub(super) fn exactly(graph: &mut Graph, model: &Model, law: usize, roots: &[Id]) -> Vec<Id> {
    let fields = model.laws()[law].field_values();
    graph.substitute(roots, |_, input| match input {
        Input::Field(k) => fields.get(k).copied(),
        _ => None,
    })
}

impl Kernels {
    pub fn new(gpu: &Gpu, model: &Model, timeline: Timeline, storage: Storage) -> Result<Self> {
        let (rows, mut graph) = (Rows::of(model), model.graph.clone());
        let averages =
            |law: usize| Averages::new(gpu, &model.graph, model.laws()[law], rows, storage);
        let averages = [averages(RUNNING)?, averages(TERMINAL)?];
        let within = |law| Scenarios::new(gpu, &model.graph, law, |input| rows.column(input));
        let scenarios = model
            .common
            .as_ref()
            .map(|it| Ok([within(&it.laws[RUNNING])?, within(&it.laws[TERMINAL])?]));

        let (draws, shock_count) = (&model.draws, model.noise + model.boundary.draws());
        let mut first = model.initial.clone();
        first.push(graph.constant(0.0));
        let start = Map::new(gpu, "start", &graph, &first, |input| match input {
            Input::Normal(i) => Place::Column(0, i),
            Input::Uniform(i) => Place::Column(0, draws.normals.next_multiple_of(4) + i),
            Input::Data(i) => Place::Column(1, i),
            _ => Place::Scalar,
        })?;

        let free: Vec<Id> = (0..=shock_count)
            .map(|k| graph.input(Input::Free(k)))
            .collect();
        let (dw, dt) = (&free[..model.noise], free[shock_count]);
        let end = FreeStep::euler(&mut graph, &model.drift, &model.diffusion, dw, dt);
        let step = FreeStep {
            end: &end,
            dt,
            diffusion: &model.diffusion,
            draws: &free[model.noise..shock_count],
        };
        let (mut next, time) = (
            model.boundary.confine(&mut graph, &step),
            graph.input(Input::Time),
        );
        next.push(graph.add(time, dt));

        let states = (0..model.stated_size())
            .map(Input::X)
            .chain((0..model.y_size()).map(Input::Y));
        let mut observed: Vec<Id> = states.map(|input| graph.input(input)).collect();
        observed.extend(
            model
                .observed_values()
                .into_iter()
                .chain(model.cost.map(|cost| cost.running)),
        );
        let is_average = |input| matches!(input, Input::Moment(_) | Input::Field(_));
        let observes_averages = graph.inputs(&observed).into_iter().any(is_average);
        let moments = model.running_law().moments.iter().map(|moment| moment.body);
        let own_flops = graph.cost(&Vec::from_iter(moments.chain(next.iter().copied())));
        let (rank_flops, pair_flops) = averages[RUNNING].flops_for_all();

        let mut map = |name: &str, law: usize, roots: &[Id]| {
            let roots = exactly(&mut graph, model, law, roots);
            Map::new(gpu, name, &graph, &roots, |input| match input {
                Input::Field(k) => Place::Column(1, k),
                Input::Free(k) if k < shock_count => Place::Column(3, k),
                other => averages[law].place(other),
            })
        };
        Ok(Self {
            step: map("step", RUNNING, &next)?,
            observe: map("observe", RUNNING, &observed)?,
            terminal_cost: model
                .cost
                .map(|cost| map("terminal cost", TERMINAL, &[cost.terminal]))
                .transpose()?,
            gpu: gpu.clone(),
            model: model.clone(),
            timeline,
            rows,
            random: Random::new(gpu, &rows, 1, draws)?,
            shocks: Shocks::new(gpu)?,
            reduce: Moments::new(gpu)?,
            scenarios: scenarios.transpose()?,
            averages,
            start,
            observes_averages,
            flops: (
                own_flops as f64 + rank_flops,
                pair_flops + model.scenario_pair_flops(),
            ),
        })
    }

    /// The widths of a particle's record and of its sums.
    pub(super) fn widths(&self) -> (usize, usize) {
        let within = self.scenarios.iter().flatten().map(|it| it.quads);
        let sums = self
            .averages
            .iter()
            .map(|it| it.sums.quads)
            .chain(within)
            .max();
        (
            if self.model.is_particle_system() {
                self.rows.x
            } else {
                self.rows.record
            },
            sums.unwrap_or(0),
        )
    }

    /// The width of the scratch space that a particle needs.
    pub(super) fn scratch_quads(&self) -> usize {
        let averages = self.averages.iter().map(Averages::scratch_quads);
        averages.fold(self.observe.quads.max(self.widths().0), usize::max)
    }
}
