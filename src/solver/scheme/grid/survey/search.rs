//! The rounds of a survey.

use serde::{Deserialize, Serialize};

use super::super::failure::{Attempt, Failure};
use super::super::frame::{Fineness, Frame, Level};
use super::super::numbers::Reporter;
use super::super::play::flow::{Flow, MeanField, resampled};
use super::super::play::{Aim, Habits, Player};
use super::pace::{self, Pace};
use super::rivals::rivals;
use super::roughness::Roughness;
use super::spans::{PILE, Room, Spread};
use super::trials::{FIRST_LATTICE, fit_lattice, try_wider_box};
use crate::Error;
use crate::expr::{Input, Program};
use crate::kernels::Timeline;
use crate::kernels::grid::Span;
use crate::problem::Settings;
use crate::solver::records::OtherSolution;

/// By the number of states, the nodes of an axis that is `USUAL_LENGTH` levels long, as a normal law's is. Each count
/// times √2 is nearly whole. A longer axis gets more, up to `MOST_STRETCH` times as many.
const COUNTS: [f64; 3] = [58.0, 34.0, 17.0];
const USUAL_LENGTH: [f64; 3] = [5.0, 4.5, 4.5];
const MOST_STRETCH: [f64; 3] = [4.0, 2.0, 1.5];
/// The share of the tolerance that a wider box may change.
const BOX_SHARE: f64 = 0.1;
const MOST_ROUNDS: usize = 24;
/// How often the steps are spread anew, a wider box is taken on, and a better solution is carried on from.
const MOST_CHANGES: usize = 3;
/// A planner's rival is better if it saves this share of the cost, which is beyond a coarse grid's noise.
const LEAST_SAVING: f64 = 0.005;
const AIM: Aim = Aim {
    precision: 0.01,
    most_sweeps: 60,
    plain_sweeps: 0,
};

/// What a survey has found.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Survey {
    pub frame: Frame,
    /// Per headline, what a wider box changes.
    pub of_box: Vec<f64>,
    pub other: Option<OtherSolution>,
    pub repelling_gain: Option<f64>,
    pub habits: Habits,
    pub work: f64,
    /// The mean field on the frame's own grid, which is stored as a tensor.
    #[serde(skip)]
    pub law: MeanField,
}

pub(crate) struct Surveyor<'a> {
    player: &'a mut Player,
    settings: &'a Settings,
    tolerance: f64,
    rooms: Vec<Room>,
    coefficients: Program,
    roughness: Roughness,
    ends_on_a_jump: bool,
    frame: Frame,
    /// The last mean field, with its grid.
    guess: Option<(MeanField, Level)>,
    regrids: usize,
}

impl<'a> Surveyor<'a> {
    /// A `related` survey, of a problem with the same sizes, gives the first frame and mean field.
    pub fn new(
        player: &'a mut Player,
        settings: &'a Settings,
        tolerance: f64,
        related: Option<&Survey>,
    ) -> Self {
        let (equations, form) = (&player.equations, &player.equations.form);
        let (rooms, mut spreads): (Vec<Room>, Vec<Spread>) =
            Room::all(equations).into_iter().unzip();
        let coefficients = pace::coefficients(equations);
        // With no control yet, the larger of what 0 and 1 would do gives a scale.
        let at_start = [0.0, f64::from(form.choice.is_some())].map(|control| {
            coefficients.run(|input| match input {
                Input::X(i) => spreads.get(i).map_or(1.0, |it| it.median),
                Input::Y(_) => control,
                Input::Time => 0.5 * form.horizon,
                _ => 0.0,
            })
        });
        let finite = |value: f64| if value.is_finite() { value } else { 0.0 };
        for (i, spread) in spreads.iter_mut().enumerate() {
            let variance = |all: &Vec<f64>| {
                finite(
                    all[form.states..all.len() - 1]
                        .iter()
                        .skip(i)
                        .step_by(form.states)
                        .map(|it| it * it)
                        .sum(),
                )
            };
            let reach = (variance(&at_start[0]).max(variance(&at_start[1])) * form.horizon).sqrt();
            let moved = finite(at_start[0][i] * form.horizon);
            let widened = |end: f64| (end - spread.median).hypot(5.0 * reach);
            spread.extent = [
                spread.median - widened(spread.extent[0]) + moved.min(0.0),
                spread.median + widened(spread.extent[1]) + moved.max(0.0),
            ];
            spread.width = spread.width.max(2.0 * reach).max(0.5 * moved.abs());
            if let Some(span) = related.map(|it| it.frame.spans[i]) {
                spread.extent = [
                    spread.extent[0].min(span.limits[0]),
                    spread.extent[1].max(span.limits[1]),
                ];
            }
        }
        let ends_on_a_jump = player.is_steered
            && equations
                .terminal
                .iter()
                .any(|it| !form.graph.is_zero(it.variance));
        let steps = settings.steps.or(settings
            .grading
            .map(|_| pace::LEAST_STEPS + form.calendar.knots.len() - 2));
        let knots = match steps {
            Some(steps) => {
                let timeline =
                    Timeline::of(&form.calendar, settings.grading.unwrap_or(0.0), Some(steps));
                timeline.times(steps.max(timeline.least_steps()))
            }
            None => pace::knots(&form.calendar, &[], ends_on_a_jump, |_| f64::INFINITY),
        };
        let mut surveyor = Self {
            frame: Frame {
                volatility: vec![
                    vec![
                        vec![0.5 / form.horizon.sqrt(); form.states];
                        equations.columns.len()
                    ];
                    knots.len() - 1
                ],
                lattice: (player.lattice_needs() == Some(false))
                    .then(|| vec![FIRST_LATTICE; form.states]),
                spans: Vec::new(),
                counts: Vec::new(),
                knots,
            },
            guess: related.map(|it| (it.law.clone(), it.frame.level(Fineness::default()))),
            regrids: 0,
            roughness: Roughness::of(equations),
            ends_on_a_jump,
            player,
            settings,
            tolerance,
            rooms,
            coefficients,
        };
        surveyor.cover(&spreads);
        surveyor
    }

    fn spans(&self, spreads: &[Spread]) -> Vec<Span> {
        let (states, pairs) = (self.rooms.len(), self.rooms.iter().zip(spreads));
        pairs
            .map(|(room, &spread)| room.span(spread, COUNTS[states - 1], states))
            .collect()
    }

    fn spreads(&self, flow: &Flow, rough: &[f64]) -> Option<Vec<Spread>> {
        (0..self.rooms.len())
            .map(|state| Spread::of(flow, state, rough))
            .collect()
    }

    fn cover(&mut self, spreads: &[Spread]) {
        self.take_spans(self.spans(spreads), spreads);
    }

    fn take_spans(&mut self, spans: Vec<Span>, spreads: &[Spread]) {
        let by = spreads.len() - 1;
        for (i, (old, new)) in self.frame.spans.iter().zip(&spans).enumerate() {
            let per_level = |span: &Span| {
                span.width
                    .hypot(spreads[i].median - span.centre)
                    .hypot(0.5 * spreads[i].width)
            };
            self.frame
                .volatility
                .iter_mut()
                .flatten()
                .for_each(|column| column[i] *= per_level(old) / per_level(new));
        }
        let count = |span: &Span| {
            (COUNTS[by] * (span.length() / USUAL_LENGTH[by]).clamp(1.0, MOST_STRETCH[by])).round()
        };
        self.frame.counts = spans.iter().map(count).collect();
        self.frame.spans = spans;
    }

    pub fn run(mut self, reporter: &Reporter) -> Attempt<Survey> {
        let (mut widenings, mut adoptions, mut other) = (0, 0, None);
        loop {
            let flow = self.follow_population()?;
            let (of_box, wide) =
                try_wider_box(self.player, (&self.frame, &self.rooms), reporter, &flow)?;
            let numbers = reporter.numbers(&self.player.equations, &flow);
            let sizes = reporter.sizes(&numbers);
            let matters = of_box
                .iter()
                .zip(sizes)
                .any(|(change, size)| *change > BOX_SHARE * self.tolerance * size);
            if let Some((wide, spreads)) = wide
                .filter(|_| matters && widenings < MOST_CHANGES)
                .and_then(|it| self.spreads(&it, &[]).map(|spreads| (it, spreads)))
            {
                widenings += 1;
                for (room, span) in self.rooms.iter_mut().zip(&self.frame.spans) {
                    room.least = [0, 1].map(|side| {
                        span.at(span.level(span.limits[side])
                                + [-0.3, 0.3][side] * widenings as f64)
                    });
                }
                self.cover(&spreads);
                self.guess = Some((wide.law, wide.level));
                continue;
            }

            let choice = self.player.equations.form.choice.clone();
            let is_planned = choice.as_ref().is_some_and(|it| it.is_planned);
            let may_have_others = self.player.iterates()
                && choice
                    .as_ref()
                    .is_some_and(|it| !(is_planned && it.is_convex));
            let mut found = if may_have_others {
                rivals(self.player, reporter, &flow, &numbers)?
            } else {
                Vec::new()
            };
            found.sort_by(|a, b| a.1.cost.total_cmp(&b.1.cost));
            let mut repelling_gain = None;
            if let Some((rival, its)) = found.into_iter().next() {
                let saving = (numbers.cost - its.cost) / numbers.cost_size;
                // Players would not learn an equilibrium that repels them.
                let is_better = match is_planned {
                    true => saving > LEAST_SAVING,
                    false => self.player.repelling_gain(&flow, &rival.law)?.is_some(),
                };
                if is_better && adoptions < MOST_CHANGES {
                    other = (!is_planned).then(|| numbers.as_other(self.rooms.len()));
                    (self.guess, adoptions) = (Some((rival.law, rival.level)), adoptions + 1);
                    continue;
                } else if is_better && is_planned {
                    return Err(no_minimum());
                }
                other =
                    (!is_planned || saving > -LEAST_SAVING).then(|| its.as_other(self.rooms.len()));
            } else if choice.is_none() && self.player.iterates() {
                let ones = flow
                    .law
                    .iter()
                    .map(|row| row.iter().map(|it| 2.0 * it + 1.0).collect())
                    .collect();
                repelling_gain = match self.player.repelling_gain(&flow, &ones) {
                    Err(Failure::Unsuited(_)) => None,
                    gain => gain?,
                };
            }
            return Ok(Survey {
                habits: self.player.habits,
                work: self.player.work,
                frame: self.frame,
                law: flow.law,
                of_box,
                other,
                repelling_gain,
            });
        }
    }

    /// Solves on the frame, and fits the frame to the solution, until that changes little.
    fn follow_population(&mut self) -> Attempt<Flow> {
        let (mut failures, mut piles, mut refits) = (0, 0, 0);
        for _ in 0..MOST_ROUNDS {
            let level = self.frame.level(Fineness::default());
            let guess = self
                .guess
                .as_ref()
                .map(|(law, from)| resampled(&self.player.equations, law, from, &level));
            self.player.habits = Habits {
                share: self.player.habits.share.sqrt(),
                ..Habits::default()
            };
            let flow = match self.player.settle(level, guess, AIM) {
                Err(Failure::Unsuited(_)) if failures < MOST_CHANGES => {
                    failures += 1;
                    self.retreat();
                    continue;
                }
                Err(Failure::Unsuited(_))
                    if piles > MOST_CHANGES && self.player.equations.form.choice.is_some() =>
                {
                    return Err(no_minimum());
                }
                flow => flow?,
            };
            let rough = self.roughness.at_nodes(&self.player.equations, &flow);
            let spreads = self.spreads(&flow, &rough);
            let is_cramped = spreads
                .iter()
                .flatten()
                .flat_map(|it| it.at_edge)
                .any(|mass| mass > 0.1 * PILE);
            let pace = Pace::of(
                &self.player.equations,
                &self.coefficients,
                &flow,
                &rough,
                is_cramped,
            );
            let is_open = self.settings.steps.is_none() && self.settings.grading.is_none();
            let knots = pace.knots(&self.player.equations.form.calendar, self.ends_on_a_jump);
            let is_ill_spread =
                pace.excess() > 1.5 || 2 * knots.len() < self.frame.knots.len() && failures == 0;
            let regrids = is_open
                && is_ill_spread
                && self.regrids < MOST_CHANGES + usize::from(pace.is_unstable());
            if regrids {
                (self.frame.knots, self.regrids) = (knots, self.regrids + 1);
            }
            self.frame.volatility = pace.volatility(&self.frame.knots);
            if regrids && pace.is_unstable() {
                continue;
            }
            let fits_lattice = fit_lattice(self.player, &mut self.frame, &flow)?;
            self.guess = Some((flow.law.clone(), flow.level.clone()));
            let Some(mut spreads) = spreads else {
                return Ok(flow);
            };
            for ((spread, room), span) in spreads
                .iter_mut()
                .zip(&mut self.rooms)
                .zip(&self.frame.spans)
            {
                for side in (0..2).filter(|&side| room.is_at_pole(span, side)) {
                    if std::mem::take(&mut spread.at_edge[side]) > 1e-3 && !room.is_sealed[side] {
                        return Err(Failure::Unsuited(
                            "the population reaches a point where its equations are undefined"
                                .into(),
                        ));
                    }
                }
                // A box that has cut off a tail is never tried again.
                for side in
                    (0..2).filter(|&side| spread.at_edge[side] > 0.0 && spread.at_edge[side] < PILE)
                {
                    room.least[side] = span.limits[side];
                }
                *spread = spread.widened(span);
            }
            let at_edge = spreads.iter().flat_map(|it| it.at_edge).fold(0.0, f64::max);
            piles = if at_edge > PILE { piles + 1 } else { 0 };
            let spans = self.spans(&spreads);
            if spans
                .iter()
                .flat_map(|it| it.limits)
                .any(|limit| !(..1e17).contains(&limit.abs()))
            {
                break;
            }
            // A fit to so coarse a solution can waver for ever.
            let is_alike = refits >= MOST_CHANGES + 2
                || self
                    .frame
                    .spans
                    .iter()
                    .zip(&spans)
                    .all(|(own, new)| are_alike(own, new));
            refits += usize::from(!is_alike && at_edge == 0.0);
            if at_edge == 0.0 && is_alike && !regrids && fits_lattice {
                return Ok(flow);
            }
            if at_edge > 0.0 || !is_alike {
                // One state's new span must not unsettle the others'.
                let choices = self.frame.spans.iter().zip(spans).zip(&spreads);
                let chosen = choices.map(|((&own, new), spread)| {
                    if spread.at_edge == [0.0; 2] && are_alike(&own, &new) {
                        own
                    } else {
                        new
                    }
                });
                self.take_spans(chosen.collect(), &spreads);
                self.regrids = self.regrids.min(if is_cramped { 1 } else { usize::MAX });
            }
        }
        match piles > MOST_CHANGES && self.player.equations.form.choice.is_some() {
            true => Err(no_minimum()),
            false => Err(Failure::Unsuited("no box holds the population".into())),
        }
    }

    /// After a blow-up: shorter steps, and a box that reaches less far from the start.
    fn retreat(&mut self) {
        if self.settings.steps.is_none() {
            let finer = self.frame.level(Fineness::default().plus(1, 0));
            self.frame.volatility = self
                .frame
                .volatility
                .iter()
                .flat_map(|it| [it.clone(), it.clone()])
                .collect();
            self.frame.knots = finer.times;
        }
        for (span, room) in self.frame.spans.iter_mut().zip(&self.rooms) {
            *span = room.narrowed(*span);
        }
        self.guess = None;
    }
}

/// Whether a frame with the span `own` would gain little from taking `new`.
fn are_alike(own: &Span, new: &Span) -> bool {
    let beyond = [0, 1].map(|side| {
        (own.level(new.limits[side]) - own.level(own.limits[side])) * [-1.0, 1.0][side]
    });
    let spacing = |span: &Span, x: f64| span.width.hypot(x - span.centre) * span.length();
    let bulk = new.at(0.5 * (new.level(new.limits[0]) + new.level(new.limits[1])));
    let is_fine = [new.centre.clamp(new.limits[0], new.limits[1]), bulk]
        .map(|x| spacing(own, x) <= 1.35 * spacing(new, x));
    own.ends == new.ends
        && beyond.iter().all(|&it| it <= 0.04 * own.length())
        && is_fine == [true; 2]
}

fn no_minimum() -> Failure {
    Failure::Final(Error::Diverged(
        "the cost has no minimum: it keeps falling as the population moves further away. Check the signs in `objective`, \
         or bound the controls."
            .into(),
    ))
}
