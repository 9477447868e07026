//! The memory that a solve needs, and the refusal of one that cannot fit.

use super::round::Round;
use super::stiffness::Stiffness;
use super::{method, sizes};
use crate::expr::Input;
use crate::gpu::{Limits, Tiles};
use crate::kernels::{Design, Keep, Rows, Slots, Tape};
use crate::problem::{Law, Model, Settings};
use crate::solver::approx::architecture::Architecture;
use crate::solver::tuning::batching::{BLOCK, OVERHEAD, noise_quads, window_quads};
use crate::{Error, Result};

/// The bytes of one particle. A CPU adapter holds what kernels read twice.
fn per_particle(model: &Model, design: &Design) -> u64 {
    let keep = Keep::Node {
        with_z: model.reads_z(&model.law.bodies()),
        with_ends: false,
    };
    let [states, records, rest @ ..] = Tape::sizes(design, 1, keep).arrays;
    let is_nested = |law: &Law| {
        let mut inputs = model.graph.inputs(&law.bodies()).into_iter();
        inputs.any(|i| matches!(i, Input::Sum(_) | Input::OtherSum(_)))
    };
    let laws = [&model.law, &model.terminal_law].into_iter();
    let sums = laws
        .filter(|law| is_nested(law))
        .map(|law| Slots::of(&law.sums).quads);
    let sums = design.levels * sums.max().unwrap_or(0);
    16 * (states
        + design.rows.noise.div_ceil(2)
        + 2 * (records + sums + rest.iter().sum::<usize>())) as u64
}

/// The particles that the device holds at once.
fn resident(model: &Model, settings: &Settings, round: &Round) -> u64 {
    round.particles.min(sizes::wave(model, settings)) as u64
}

/// The quads of one labelled particle's running labels.
fn per_labelled(design: &Design, steps: usize) -> usize {
    let field = design
        .field
        .iter()
        .map(|shape| (steps + 1) * (shape.point + shape.outputs));
    let terminal = design
        .terminal_field
        .iter()
        .map(|shape| shape.point + shape.outputs);
    field.chain(terminal).max().unwrap_or(0)
}

fn besides_particles(design: &Design, round: &Round, tiles: &Tiles) -> u64 {
    // The larger kind of tape, so that the figure does not depend on the device.
    let design = &Design {
        in_subgroups: false,
        ..design.clone()
    };
    let tape = Tape::sizes(design, round.steps / round.segments, Keep::Everything);
    let tape = tape.arrays.iter().sum::<usize>() * round.batch.min(tiles.tape_paths);
    let labels = 2 * round.labelled * per_labelled(design, round.steps);
    OVERHEAD + 2 * 16 * (tape + labels) as u64
}

/// What a wide device's windows, with their scratch space and noise, take beyond the `OVERHEAD`.
fn for_width(tiles: &Tiles) -> u64 {
    let quads = |tiles: &Tiles| 2 * window_quads(tiles) + noise_quads(tiles);
    16 * (quads(tiles) - quads(&Tiles::CPU)) as u64
}

/// About how many bytes a solve needs in its first full round.
pub(crate) fn memory_needed(model: &Model, settings: &Settings) -> u64 {
    if model.is_particle_system() {
        let (rows, law) = (Rows::of(model), model.running_law());
        return OVERHEAD
            + 16 * ((2 * (rows.x + law.row_quads()) + rows.noise)
                * settings.particles.unwrap_or(BLOCK)) as u64;
    }
    let method = settings
        .method
        .or_else(|| Some(method::first(model, settings)));
    let settings = &Settings {
        method,
        ..settings.clone()
    };
    let mut round = Round::first(model, settings, Stiffness::default());
    if round.warm_up {
        round = round.after_warm_up(model, settings);
    }
    let design = Architecture::first(model, settings).design(model, settings, round.segments > 1);
    besides_particles(&design, &round, &Tiles::GPU)
        + resident(model, settings, &round) * per_particle(model, &design)
}

/// Refuses a round that the device cannot hold, with the size that it could.
pub(crate) fn check(
    (adapter, limits): (&str, &Limits),
    (model, settings): (&Model, &Settings),
    design: &Design,
    round: &Round,
) -> Result<()> {
    let most_labelled = limits
        .array_quads
        .checked_div(per_labelled(design, round.steps));
    if let Some(most) = most_labelled.filter(|&most| round.labelled > most) {
        return Err(Error::Input(format!(
            "the labels of {} particles over {} steps do not fit one of the device's buffers. Set \
             `solver.labelled` to at most {most}, or lower `solver.steps`",
            round.labelled, round.steps
        )));
    }
    let tiles = if limits.busy_threads > 1 {
        &Tiles::GPU
    } else {
        &Tiles::CPU
    };
    let fixed = besides_particles(design, round, tiles) + for_width(tiles);
    let each = per_particle(model, design);
    let needed = fixed + resident(model, settings, round) * each;
    match limits.memory {
        Some(memory) if needed > memory => Err(Error::Input(format!(
            "{} particles need about {:.1} GiB, and {} has {:.1}. Set `solver.particles` to at \
             most {}",
            round.particles,
            needed as f64 / f64::from(1 << 30),
            adapter,
            memory as f64 / f64::from(1 << 30),
            memory.saturating_sub(fixed) / each
        ))),
        _ => Ok(()),
    }
}

/// The same for a population that is only simulated.
pub(crate) fn check_simulation(
    device: (&str, &Limits),
    design: &Design,
    particles: usize,
) -> Result<()> {
    check_population(
        device,
        design.levels * (design.rows.state + 2 * design.rows.record),
        particles,
    )
}

/// The same for particles that each take this many quads.
pub(crate) fn check_population(
    (adapter, limits): (&str, &Limits),
    quads: usize,
    particles: usize,
) -> Result<()> {
    let each = 16 * quads as u64;
    let most = limits
        .memory
        .map_or(u64::MAX, |memory| memory.saturating_sub(OVERHEAD) / each);
    // The generator numbers pairs of paths with 32 bits.
    let most = most.min(1 << 32);
    if (1..=most).contains(&(particles as u64)) {
        return Ok(());
    }
    Err(Error::Input(format!(
        "{} cannot simulate {particles} particles. Ask for between 1 and {most}",
        adapter
    )))
}
