//! Solves on finer and finer grids, three at a time: two extrapolations, and the gap between them.

use super::failure::Attempt;
use super::frame::{Fineness, Frame, Level};
use super::numbers::{Headline, Numbers, Reporter};
use super::play::flow::{Flow, MeanField, mean, resampled};
use super::play::{Aim, Player};
use super::survey::Survey;
use crate::expr::Input;
use crate::kernels::grid::Guess;
use crate::problem::Settings;
use crate::problem::calendar::MAX_STEPS;

/// With no tolerance given, a solve goes on to this error while a further grid takes no more work than this.
const POLISHED: f64 = 1e-3;
const POLISHING_WORK: f64 = 2e8;
/// The most work of one grid at the default tolerance, and how much more a smaller tolerance may get.
const MOST_WORK: f64 = 4e10;
const MOST_GROWTH: f64 = 10.0;
/// The most nodes times steps of one grid, which keeps a solve within about 2 GiB.
const MOST_RECORDS: f64 = 1.6e7;
/// The share of the error that is aimed at which the fixed point may leave, and the least that single precision allows.
const FIXED_POINT_SHARE: f64 = 0.1;
const LEAST_PRECISION: f64 = 2e-5;
const MOST_SWEEPS: usize = 200;
/// No estimate is below this share of the last change between two grids, since two extrapolations can agree by chance.
const LEAST_SHARE: f64 = 0.04;
/// Where the equations are smooth and the changes about halve, the finer extrapolation errs by a third of the gap to
/// the coarser or less. It is taken to err by this share.
const REGULAR_RATIO: f64 = 0.56;
const REGULAR_SHARE: f64 = 0.5;
/// A grid with less work than this is never the last for want of hope.
const TRIAL_WORK: f64 = 5e8;
/// The least and the most that further grids are expected to leave of the error, each.
const RATES: (f64, f64) = (0.25, 0.8);
/// A cause that is this many times the other is refined alone.
const DOMINANT: f64 = 2.5;

const COARSE: [f64; 3] = [-1.0, 2.0, 0.0];
const FINE: [f64; 3] = [0.0, -1.0, 2.0];
const ALONE: [[f64; 3]; 3] = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];

pub(crate) struct Solved {
    fineness: Fineness,
    pub flow: Flow,
    pub numbers: Numbers,
    work: f64,
}

/// The errors of the headlines, in their own units.
#[derive(Debug, Clone)]
pub(crate) struct Errors {
    pub of_grid: Vec<f64>,
    pub of_mean_field: Vec<f64>,
    pub sizes: Vec<f64>,
}

impl Errors {
    pub fn whole(&self, headline: usize) -> f64 {
        self.of_grid[headline].hypot(self.of_mean_field[headline])
    }

    /// The headline with the largest relative error, and that error.
    pub fn worst(&self) -> (usize, f64) {
        largest((0..self.sizes.len()).map(|k| self.whole(k)), &self.sizes)
    }
}

fn largest(errors: impl IntoIterator<Item = f64>, sizes: &[f64]) -> (usize, f64) {
    let relative = errors
        .into_iter()
        .zip(sizes)
        .map(|(error, size)| match error / size {
            _ if error == 0.0 => 0.0,
            ratio if ratio.is_nan() => f64::INFINITY,
            ratio => ratio,
        });
    relative
        .enumerate()
        .max_by(|a, b| a.1.total_cmp(&b.1))
        .unwrap_or_default()
}

pub(crate) struct Ladder {
    pub frame: Frame,
    of_box: Vec<f64>,
    settings: Settings,
    tolerance: f64,
    patience: f64,
    /// The coarsest of the three grids.
    base: Fineness,
    solved: Vec<Solved>,
    first_guess: (MeanField, Level),
    /// The largest relative errors of the last two climbs, the latest first.
    earlier: [f64; 2],
    /// The share of each of the three grids in the answer.
    pub weights: [f64; 3],
}

impl Ladder {
    pub fn new(survey: &Survey, settings: &Settings, tolerance: f64, patience: f64) -> Self {
        // Steps that are given are those of the answer, so the finer grids only check it.
        let weights = match (settings.steps.is_some(), settings.is_euler()) {
            (true, true) => ALONE[0],
            (true, false) => COARSE,
            (false, true) => ALONE[2],
            (false, false) => FINE,
        };
        let (mut frame, finest) = (survey.frame.clone(), finest(weights));
        for (count, &nodes) in frame
            .counts
            .iter_mut()
            .zip(settings.nodes.iter().flatten().cycle())
        {
            *count = nodes as f64 / (0.5 * finest as f64).exp2();
        }
        Self {
            first_guess: (survey.law.clone(), survey.frame.level(Fineness::default())),
            of_box: survey.of_box.clone(),
            settings: settings.clone(),
            base: Fineness::default(),
            solved: Vec::new(),
            earlier: [f64::INFINITY; 2],
            frame,
            tolerance,
            patience,
            weights,
        }
    }

    fn get(&self, fineness: Fineness) -> &Solved {
        self.solved
            .iter()
            .find(|it| it.fineness == fineness)
            .expect("it was solved first")
    }

    /// The three grids, from the coarsest.
    pub fn rungs(&self) -> [&Solved; 3] {
        [0, 1, 2].map(|by| self.get(self.base.finer(by)))
    }

    /// The finest of them that is part of the answer.
    pub fn finest(&self) -> &Solved {
        self.rungs()[finest(self.weights)]
    }

    fn solve(
        &mut self,
        player: &mut Player,
        reporter: &Reporter,
        fineness: Fineness,
    ) -> Attempt<()> {
        if self.solved.iter().any(|it| it.fineness == fineness) {
            return Ok(());
        }
        let (level, before) = (self.frame.level(fineness), player.work);
        let best = self
            .solved
            .iter()
            .max_by_key(|it| it.fineness.time + it.fineness.space);
        let (law, from) = best.map_or((&self.first_guess.0, &self.first_guess.1), |it| {
            (&it.flow.law, &it.flow.level)
        });
        let mut guess = resampled(&player.equations, law, from, &level);
        let below = |by: u32| {
            self.solved
                .iter()
                .find(|it| it.fineness.finer(by) == fineness)
        };
        if let (Some(one), Some(two)) = (below(1), below(2)) {
            let [one, two] = [one, two]
                .map(|it| resampled(&player.equations, &it.flow.law, &it.flow.level, &level));
            let entries = guess
                .iter_mut()
                .flatten()
                .zip(one.iter().flatten().zip(two.iter().flatten()));
            entries.for_each(|(guess, (one, two))| *guess = one + 0.5 * (one - two));
        }
        let may_polish =
            self.settings.tolerance.is_none() && player.sweep_work(&level) < 0.1 * POLISHING_WORK;
        let aim = Aim {
            precision: (FIXED_POINT_SHARE * if may_polish { POLISHED } else { self.tolerance })
                .max(LEAST_PRECISION),
            most_sweeps: MOST_SWEEPS
                .min(3 + (self.most_work() / player.sweep_work(&level)) as usize),
            plain_sweeps: 0,
        };
        let flow = player.settle(level, Some(guess), aim)?;
        let (numbers, work) = (
            reporter.numbers(&player.equations, &flow),
            player.work - before,
        );
        self.solved.push(Solved {
            fineness,
            flow,
            numbers,
            work,
        });
        Ok(())
    }

    /// Solves the three grids, and estimates the errors of their answer.
    pub fn climb(&mut self, player: &mut Player, reporter: &Reporter) -> Attempt<Errors> {
        (0..3).try_for_each(|by| self.solve(player, reporter, self.base.finer(by)))?;
        let base = self.base;
        self.solved
            .retain(|it| it.fineness.time >= base.time && it.fineness.space >= base.space);
        let (rungs, all) = (self.rungs(), self.rungs().map(|it| &it.numbers));
        let gaps = |one: [f64; 3], other: [f64; 3]| reporter.gaps(&all, &one, &other);
        let (first, second, between) = (
            gaps(ALONE[0], ALONE[1]),
            gaps(ALONE[1], ALONE[2]),
            gaps(COARSE, FINE),
        );
        let own = if self.weights == FINE {
            vec![0.0; first.len()]
        } else {
            gaps(self.weights, FINE)
        };
        let (mut sizes, is_smooth) = (reporter.sizes(all[2]), player.equations.is_smooth());
        let of_grid = |k: usize| {
            // If the changes fall more slowly than the step, the extrapolations too are far from their limit.
            let ratio = (second[k] / first[k]).min(0.75);
            let is_regular = is_smooth && ratio < REGULAR_RATIO;
            let left = between[k]
                * if is_regular {
                    REGULAR_SHARE
                } else {
                    (ratio / (1.0 - ratio)).max(1.0)
                };
            (own[k] + left.max(LEAST_SHARE * second[k])).hypot(self.of_box[k])
        };
        let of_grid: Vec<f64> = (0..sizes.len()).map(of_grid).collect();
        // A Y that starts from 0 has no size of its own there.
        for k in (0..sizes.len()).filter(|&k| matches!(reporter.headlines[k], Headline::Start(_))) {
            if sizes[k] <= 2.0 * of_grid[k] && of_grid[k] <= 1e-4 * sizes[k - 1] {
                sizes[k] = sizes[k - 1];
            }
        }
        let unsettled = rungs
            .iter()
            .zip(self.weights)
            .map(|(it, weight)| (weight * it.flow.unsettled).powi(2))
            .filter(|it| !it.is_nan());
        let unsettled = unsettled.sum::<f64>().sqrt().min(1.0);
        Ok(Errors {
            of_mean_field: reporter
                .headlines
                .iter()
                .zip(&sizes)
                .map(|(&it, size)| {
                    if reporter.is_given(it) {
                        0.0
                    } else {
                        unsettled * size
                    }
                })
                .collect(),
            of_grid,
            sizes,
        })
    }

    fn most_work(&self) -> f64 {
        self.patience * MOST_WORK * (0.01 / self.tolerance).clamp(1.0, MOST_GROWTH)
    }

    /// The work of the finest grid if the coarsest is `base`, or infinity if there can be no such grid.
    fn work_from(&self, player: &Player, base: Fineness) -> f64 {
        let (top, level) = (self.rungs()[2], self.frame.level(base.finer(2)));
        let is_distinct = level
            .mesh
            .axes
            .iter()
            .all(|axis| axis.nodes.is_sorted_by(|a, b| a < b));
        let is_fixed = self.settings.steps.is_some() && base.time > 0
            || self.settings.nodes.is_some() && base.space > 0;
        if is_fixed
            || !is_distinct
            || level.steps() > MAX_STEPS
            || (level.steps() * level.mesh.count()) as f64 > MOST_RECORDS
        {
            return f64::INFINITY;
        }
        top.work * player.sweep_work(&level) / player.sweep_work(&top.flow.level)
    }

    /// Chooses finer grids, unless these `errors` will do or no finer grid would.
    pub fn refine(
        &mut self,
        player: &mut Player,
        reporter: &Reporter,
        errors: &Errors,
    ) -> Attempt<bool> {
        let (error, base) = (errors.worst().1, self.base);
        let [earlier, earliest] = self.earlier;
        self.earlier = [error, earlier];
        let (aim, most) = match self.settings.tolerance {
            _ if error > self.tolerance => (self.tolerance, self.most_work()),
            // Rounding sets a floor, below which finer grids gain nothing.
            None if error > POLISHED && error < 0.8 * earlier => (POLISHED, POLISHING_WORK),
            _ => return Ok(false),
        };
        let is_lost =
            |parts: &[f64]| largest(parts.iter().copied(), &errors.sizes).1 > aim.max(0.7 * error);
        let may = |it: Fineness| self.work_from(player, it) <= most;
        let [both, in_time, in_space, much_in_space] = [
            base.finer(1),
            base.plus(1, 0),
            base.plus(0, 1),
            base.plus(0, 2),
        ]
        .map(may);
        let is_cheap = self.work_from(player, base.finer(1)) <= POLISHING_WORK;
        // Beside a jump the error falls slowly, and then the grids that are left would be wasted.
        let (work, rate) = (
            self.rungs()[2].work,
            (error / earliest).sqrt().clamp(RATES.0, RATES.1),
        );
        let rungs_left = (most / work)
            .log(self.work_from(player, base.finer(1)) / work)
            .floor()
            .max(1.0);
        let is_hopeless = work > TRIAL_WORK && error.min(earlier) * rate.powf(rungs_left) > aim;
        if is_hopeless
            || !(both || in_time || in_space)
            || is_lost(&errors.of_mean_field)
            || is_lost(&self.of_box)
        {
            return Ok(false);
        }
        if is_cheap && error < DOMINANT * aim || error <= self.tolerance {
            self.base = base.finer(both.into());
            return Ok(both);
        }
        // The same gap with the steps alone refined is the step's part of it.
        (1..3).try_for_each(|by| self.solve(player, reporter, base.plus(by, 0)))?;
        let probes = [1, 2].map(|by| &self.get(base.plus(by, 0)).numbers);
        let all = [&self.rungs().map(|it| &it.numbers)[..], &probes].concat();
        let part = |one: [f64; 5], other: [f64; 5]| {
            largest(reporter.gaps(&all, &one, &other), &errors.sizes).1
        };
        let of_step = match self.settings.is_euler() {
            true => part([0.0, 0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 0.0, 1.0]),
            false => part([-1.0, 0.0, 0.0, 2.0, 0.0], [0.0, 0.0, 0.0, -1.0, 2.0]),
        };
        let of_spacing = part(
            [0.0, 0.0, 2.0, 3.0, 0.0].map(|it| it / 5.0),
            [0.0, 3.0, 0.0, 0.0, 2.0].map(|it| it / 5.0),
        ) * 5.0;
        self.base = match (both, in_time, in_space) {
            (_, true, _) if of_step > DOMINANT * of_spacing || !both && of_step >= of_spacing => {
                base.plus(1, 0)
            }
            (_, _, true) if of_spacing > DOMINANT * of_step || !both && of_spacing >= of_step => {
                base.plus(0, 1 + u32::from(much_in_space && error > DOMINANT * aim))
            }
            (true, ..) => base.finer(1),
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// What the best response to a grid's mean field saves over its policy, on the coarser grid of the answer.
    pub fn exploitability(&self, player: &mut Player) -> Attempt<f64> {
        if !player.iterates() {
            return Ok(0.0);
        }
        let (mut flow, value) = (
            self.rungs()[finest(self.weights).saturating_sub(1)]
                .flow
                .clone(),
            Input::Y(player.equations.form.values().start),
        );
        let mut cost = |guess: Guess| -> Attempt<f64> {
            player.backward(&mut flow, guess)?;
            let crowd = flow.crowd(&player.equations, 0);
            Ok(mean(&crowd.weights(), crowd.values(value)))
        };
        Ok((cost(Guess::Kept)? - cost(Guess::Own)?).max(0.0))
    }
}

fn finest(weights: [f64; 3]) -> usize {
    weights
        .iter()
        .rposition(|&weight| weight != 0.0)
        .unwrap_or_default()
}
