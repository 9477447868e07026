//! What a finished grid gives back: values at points, fresh populations, and errors against a known solution.

use std::ops::Range;

use super::super::play::ends::Ends;
use super::super::play::flow;
use super::lookup::{Lookup, Sampled};
use super::paths::{Paths, Walk};
use super::table::Table;
use crate::expr::{Column, Graph, Id, Input};
use crate::gpu::{Array, Cancel, Queue};
use crate::kernels::Rows;
use crate::kernels::grid::Equations;
use crate::problem::boundary::Domain;
use crate::problem::{Exact, Model};
use crate::solver::output::points::Policy;
use crate::solver::records::{Errors, ExpectedCost, PointValues, Series, Simulation};
use crate::solver::tuning::sample::{LEAST_SAMPLE_PATHS, SAMPLE_PATHS, SAMPLE_VALUES};
use crate::{Error, Result};

/// The points that one thread takes at a time.
const BATCH: usize = SAMPLE_PATHS;

pub(crate) struct Answer<'a> {
    lookup: Lookup<'a>,
    model: &'a Model,
    cancel: &'a Cancel,
}

/// `columns` as rows of single precision.
fn rows(columns: &[Vec<f64>], count: usize) -> impl Iterator<Item = f32> {
    (0..count).flat_map(move |index| columns.iter().map(move |column| column[index] as f32))
}

impl<'a> Answer<'a> {
    pub fn new(
        equations: &'a Equations,
        ends: &'a Ends,
        table: &'a Table,
        model: &'a Model,
        cancel: &'a Cancel,
    ) -> Self {
        Self {
            lookup: Lookup::new(equations, ends, table),
            model,
            cancel,
        }
    }

    /// Gives `take` the `work` on each batch of so many items, in order, while the host's cores do the next ones.
    fn in_batches<T: Send>(
        &self,
        count: usize,
        work: impl Fn(Range<usize>) -> T + Sync,
        mut take: impl FnMut(T),
    ) -> Result<()> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        for first in (0..count).step_by(cores * BATCH) {
            if self.cancel.is_cancelled() {
                return Err(Error::Interrupted);
            }
            let batches = (first..count)
                .step_by(BATCH)
                .take(cores)
                .map(|first| first..count.min(first + BATCH));
            std::thread::scope(|scope| {
                let threads: Vec<_> = batches.map(|batch| scope.spawn(|| work(batch))).collect();
                threads
                    .into_iter()
                    .for_each(|it| take(it.join().expect("the work does not panic")));
            });
        }
        Ok(())
    }

    /// A point beyond an exit leaves there and then.
    fn at(&self, times: Vec<f64>, x: &[Vec<f64>]) -> Sampled {
        let mut sampled = self.lookup.sample(times, x, true);
        let (have_exited, values) = self.lookup.exits(&sampled);
        self.lookup.retire(&mut sampled, &have_exited, &values);
        sampled
    }

    fn at_rows(&self, times: Vec<f64>, rows: &[f32], width: usize) -> Sampled {
        let form = &self.lookup.equations.form;
        let state = |(i, domain): (usize, &Domain)| {
            let mut graph = Graph::default();
            let x = graph.input(Input::X(0));
            let folded = domain.fold(&mut graph, x);
            graph
                .compile(&[folded])
                .run_many(times.len(), |_| {
                    rows[i..]
                        .iter()
                        .step_by(width)
                        .map(|&x| f64::from(x))
                        .collect()
                })
                .remove(0)
        };
        let x: Vec<Vec<f64>> = form
            .boundary
            .domains
            .iter()
            .enumerate()
            .map(state)
            .collect();
        self.at(times, &x)
    }

    /// The model's Y.
    fn y(&self) -> &[Id] {
        let form = &self.lookup.equations.form;
        &form.reported[form.states..][..self.model.y_size()]
    }

    /// Their `remoteness` is left to the caller.
    pub fn evaluate(&self, times: &[f32], x: &[f32]) -> Result<PointValues> {
        let form = &self.lookup.equations.form;
        let terms: Vec<Id> = form
            .pair_terms
            .iter()
            .flat_map(|it| it.values.clone())
            .collect();
        let named = [
            &form.mean_field[..],
            &form.reported[form.states + self.model.y_size()..],
        ]
        .concat();
        let programs =
            [self.y(), &form.reported_z, &terms, &named].map(|roots| form.graph.compile(roots));
        let mut found = PointValues {
            field_names: form
                .pair_terms
                .iter()
                .map(|it| (it.name.clone(), it.values.len()))
                .collect(),
            ..PointValues::default()
        };
        let work = |batch: Range<usize>| {
            let own = times[batch.clone()]
                .iter()
                .map(|&time| f64::from(time).min(form.horizon))
                .collect();
            let sampled = self.at_rows(
                own,
                &x[batch.start * form.states..batch.end * form.states],
                form.states,
            );
            (
                programs
                    .each_ref()
                    .map(|it| Vec::from_iter(rows(&sampled.run(it), sampled.count))),
                self.lookup.outside(&sampled),
            )
        };
        self.in_batches(times.len(), work, |(values, outside)| {
            let lists = [
                &mut found.y,
                &mut found.z,
                &mut found.fields,
                &mut found.named,
            ];
            lists
                .into_iter()
                .zip(values)
                .for_each(|(list, values)| list.extend(values));
            found.outside.extend(outside);
        })?;
        Ok(found)
    }

    /// The variables of `paths`, with no statistics yet, and as many of its particles as a run's folder keeps.
    fn series(&self, paths: &Paths) -> Vec<Series> {
        let (mut first, each) = (0, paths.values.len() * paths.values[0].len());
        let kept = paths
            .costs
            .len()
            .min((SAMPLE_VALUES / each).max(LEAST_SAMPLE_PATHS) & !1);
        let series = |(name, size): (&str, usize)| {
            let range = first..first + size;
            first += size;
            let path = |index: usize| {
                paths
                    .values
                    .iter()
                    .flat_map(|time| &time[range.clone()])
                    .map(move |it| it[index] as f32)
            };
            Series {
                name: name.into(),
                size,
                mean: Vec::new(),
                std: Vec::new(),
                common_std: None,
                paths: (0..kept).flat_map(path).collect(),
            }
        };
        self.model.variables().into_iter().map(series).collect()
    }

    /// A simulation with these `statistics`, as tables of times by components, and a sample of paths.
    pub fn with_sample(
        &self,
        [mean, std]: &[Vec<Vec<f64>>; 2],
        cost: Option<f64>,
        seed: u64,
    ) -> Simulation {
        let paths = Walk::new(&self.lookup).run(BATCH, seed, 0, 2);
        let (mut variables, mut first) = (self.series(&paths), 0);
        for series in &mut variables {
            let own = |table: &[Vec<f64>]| {
                table
                    .iter()
                    .map(|row| row[first..][..series.size].to_vec())
                    .collect()
            };
            (series.mean, series.std) = (own(mean), own(std));
            first += series.size;
        }
        Simulation {
            particles: self.lookup.table.mesh.count(),
            members: None,
            times: self.lookup.table.layout.reported.clone(),
            cost: cost.map(|mean| ExpectedCost {
                mean,
                standard_error: 0.0,
                size: mean.abs(),
            }),
            errors: Vec::new(),
            variables,
        }
    }

    /// The mean size of a path's cost.
    pub fn cost_size(&self) -> f64 {
        let costs = Walk::new(&self.lookup).run(BATCH, 0, 0, 1).costs;
        costs.iter().map(|cost| cost.abs()).sum::<f64>() / costs.len() as f64
    }

    /// A fresh population. Its statistics are extrapolated from two copies, about the grid's own `means`.
    pub fn simulate(&self, particles: usize, seed: u64, means: &[Vec<f64>]) -> Result<Simulation> {
        let walk = Walk::new(&self.lookup);
        let work = |batch: Range<usize>| {
            let copies = [1, 2].map(|substeps| {
                walk.run(batch.len(), seed, (batch.start / BATCH) as u64, substeps)
            });
            let of = |paths: &Paths| -> Vec<[f64; 2]> {
                let columns = paths.values.iter().flatten().zip(means.iter().flatten());
                columns
                    .map(|(values, mean)| {
                        [1, 2].map(|power| values.iter().map(|it| (it - mean).powi(power)).sum())
                    })
                    .collect()
            };
            let sums: Vec<[f64; 2]> = of(&copies[0])
                .into_iter()
                .zip(of(&copies[1]))
                .map(|(a, b)| [0, 1].map(|k| 2.0 * b[k] - a[k]))
                .collect();
            let costs: Vec<f64> = copies[0]
                .costs
                .iter()
                .zip(&copies[1].costs)
                .map(|(a, b)| 2.0 * b - a)
                .collect();
            (
                sums,
                costs,
                (batch.start == 0).then(|| self.series(&copies[1])),
            )
        };
        let (mut totals, mut of_cost, mut variables) = (
            vec![[0.0; 2]; means.iter().flatten().count()],
            [0.0; 3],
            Vec::new(),
        );
        self.in_batches(particles, work, |(sums, costs, series)| {
            totals.iter_mut().zip(sums).for_each(|(total, sums)| {
                *total = [0, 1].map(|k| total[k] + sums[k] / particles as f64)
            });
            for pair in costs.chunks(2) {
                let (mean, share) = (
                    pair.iter().sum::<f64>() / pair.len() as f64,
                    pair.len() as f64 / particles as f64,
                );
                of_cost = [
                    of_cost[0] + share * mean,
                    of_cost[1] + share * mean * mean,
                    of_cost[2] + share * mean.abs(),
                ];
            }
            variables.extend(series.into_iter().flatten());
        })?;
        for (row, means) in totals.chunks(means[0].len()).zip(means) {
            let mut entries = row.iter().zip(means);
            for series in &mut variables {
                let own = entries
                    .by_ref()
                    .take(series.size)
                    .map(|([first, second], mean)| {
                        (mean + first, (second - first * first).abs().sqrt())
                    });
                let (mean, std) = own.unzip();
                series.mean.push(mean);
                series.std.push(std);
            }
        }
        let [mean, square, size] = of_cost;
        let standard_error = ((square - mean * mean).abs() / particles.div_ceil(2) as f64).sqrt();
        Ok(Simulation {
            times: self.lookup.table.layout.reported.clone(),
            cost: self.model.cost.map(|_| ExpectedCost {
                mean,
                standard_error,
                size,
            }),
            members: None,
            errors: Vec::new(),
            particles,
            variables,
        })
    }

    /// Per backward, control and observed variable, its distance from `exact` over the grid's population.
    pub fn errors(&self, exact: &Exact) -> Vec<Errors> {
        let (form, table, graph) = (
            &self.lookup.equations.form,
            self.lookup.table,
            &self.model.graph,
        );
        let (mesh, variables) = (&table.mass_mesh, self.model.variables());
        let x: Vec<Vec<f64>> = (0..form.states)
            .map(|i| mesh.along(i, &mesh.axes[i].nodes))
            .collect();
        let programs = [&form.reported[form.states..], &form.reported_z]
            .map(|roots| form.graph.compile(roots));
        let known: Vec<_> = exact
            .y
            .iter()
            .chain(&exact.observed)
            .zip(
                exact
                    .z
                    .iter()
                    .map(Option::as_ref)
                    .chain(std::iter::repeat(None)),
            )
            .collect();
        // Per variable and time: the squares of its mean error, of its error, of Z's, and of the known Z.
        let mut squares = vec![Vec::new(); known.len()];
        for (&time, masses) in table
            .layout
            .reported
            .iter()
            .zip(table.masses.chunks(mesh.count()))
        {
            let mut sampled = self.lookup.sample(vec![time; mesh.count()], &x, true);
            let [values, z] = programs.each_ref().map(|it| sampled.run(it));
            let masses: Vec<f64> = masses.iter().map(|&mass| mass.into()).collect();
            let mean = |values: &[f64], power: i32| {
                let weights: Vec<f64> = masses
                    .iter()
                    .map(|&mass| if power == 2 { mass.abs() } else { mass })
                    .collect();
                flow::mean(&weights, values.iter().map(|it| it.powi(power)))
            };
            for (k, moment) in exact.law.moments.iter().enumerate() {
                let moment = mean(&sampled.run(&graph.compile(&[moment.body]))[0], 1);
                sampled
                    .inputs
                    .insert(Input::Moment(k), vec![moment; mesh.count()]);
            }
            let of = |roots: Option<&Vec<Id>>, found: &[Vec<f64>]| -> [f64; 3] {
                let known = roots.map_or(Vec::new(), |it| {
                    graph
                        .compile(it)
                        .run_many(sampled.count, |input| -> Column { sampled.column(input) })
                });
                let each = known.iter().zip(found).map(|(known, found)| {
                    let gaps: Vec<f64> = known.iter().zip(found).map(|(a, b)| b - a).collect();
                    [mean(&gaps, 1).powi(2), mean(&gaps, 2), mean(known, 2)]
                });
                let each: Vec<[f64; 3]> = each.collect();
                [0, 1, 2].map(|k| each.iter().map(|it| it[k]).sum::<f64>() / each.len() as f64)
            };
            let mut first = 0;
            for (((own, its_z), (_, size)), squares) in known
                .iter()
                .zip(&variables[self.model.forward.len()..])
                .zip(&mut squares)
            {
                let (own, its_z) = (
                    of(own.as_ref(), &values[first..]),
                    of(*its_z, z.get(first * form.noise..).unwrap_or_default()),
                );
                squares.push([own[0], own[1], its_z[1], its_z[2]]);
                first += size;
            }
        }
        let errors = |times: &Vec<[f64; 4]>| {
            let root = |times: &[[f64; 4]], k: usize| {
                Some((times.iter().map(|it| it[k]).sum::<f64>() / times.len() as f64).sqrt())
                    .filter(|it| it.is_finite())
            };
            let (steps, known) = (
                &times[..times.len() - 1],
                root(&times[..times.len() - 1], 3).filter(|&size| size > 0.0),
            );
            Errors {
                initial: root(&times[..1], 1),
                mean: root(times, 0),
                path: root(times, 1),
                z: root(steps, 2).map(|gap| gap / known.unwrap_or(1.0)),
            }
        };
        squares.iter().map(errors).collect()
    }
}

impl Policy for Answer<'_> {
    fn steer(&self, queue: &mut Queue, time: f32, on_device: &Array) -> Result<()> {
        let mut records = queue.read_all(on_device)?;
        let (form, layout, mut graph) = (
            &self.lookup.equations.form,
            Rows::of(self.model),
            self.lookup.equations.form.graph.clone(),
        );
        let z: Vec<Id> = match self.model.hessian() {
            None => form.reported_z.clone(),
            Some(noisy) => {
                let entry = |k: usize| match noisy.get(k % form.noise) {
                    Some(state) => graph.input(Input::Z(k / form.noise * form.states + state)),
                    None => graph.constant(0.0),
                };
                (0..layout.z_size).map(entry).collect()
            }
        };
        let (width, program) = (4 * layout.record, graph.compile(&[self.y(), &z].concat()));
        let column =
            |i: usize| Vec::from_iter(records[i..].iter().step_by(width).map(|&x| f64::from(x)));
        let x: Vec<Vec<f64>> = (0..form.states).map(column).collect();
        let mut sampled = self.lookup.sample(vec![time.into(); x[0].len()], &x, true);
        if let Some(exit) = &self.model.boundary.exit {
            let have_exited =
                Vec::from_iter(column(exit.alive).into_iter().map(|alive| alive == 0.0));
            let held = if time > 0.0 {
                exit.held().map(column).collect()
            } else {
                self.lookup.exits(&sampled).1
            };
            self.lookup.retire(&mut sampled, &have_exited, &held);
        }
        let values = sampled.run(&program);
        for (column, values) in layout.y_columns().chain(layout.z_columns()).zip(values) {
            records[column..]
                .iter_mut()
                .step_by(width)
                .zip(values)
                .for_each(|(entry, value)| *entry = value as f32);
        }
        queue.write(&records, on_device)
    }
}
