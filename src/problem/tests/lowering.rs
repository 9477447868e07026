use super::*;
use crate::expr::Input;
use crate::problem::Law;

/// The moments, the sums and the learned components.
fn counts(law: &Law) -> [usize; 3] {
    [law.moments.len(), law.sums.len(), law.field_values().len()]
}

fn passes(law: &Law) -> usize {
    let all = law.moments.iter().chain(&law.sums);
    all.map(|average| average.pass + 1).max().unwrap_or(0)
}

/// Checks `driver` against `expected(s, y, all)`, where `all` holds every particle's (s, y).
#[track_caller]
fn check(
    driver: &str,
    sizes: [usize; 3],
    rounds: usize,
    expected: fn(f64, f64, &[(f64, f64)]) -> f64,
) {
    let define = r#"{ "k": "exp(-(s - s')^2)", "near": "s + E(k)" }"#;
    let problem = with(
        &base(),
        &[("define", define), ("backward.y.driver", driver)],
    );
    let (model, cloud) = (problem.model(), cloud(problem.model(), 5));
    let all: Vec<(f64, f64)> = cloud
        .x
        .iter()
        .zip(&cloud.y)
        .map(|(x, y)| (x[2], y[0]))
        .collect();
    let expected: Vec<f64> = all.iter().map(|&(s, y)| expected(s, y, &all)).collect();
    assert_close(&values(model, &cloud, &model.driver), &expected, 1e-12);
    assert_eq!(
        (counts(&model.law), passes(&model.law)),
        (sizes, rounds),
        "{driver}"
    );
    assert_contract(model);
}

/// Checks that each expression reads only the inputs that [`Model`] promises.
pub(super) fn assert_contract(model: &Model) {
    use Input::*;
    let reads_only = |ids: &[Id], allowed: &dyn Fn(Input) -> bool| {
        let inputs = model.graph.inputs(ids);
        assert!(inputs.iter().all(|&input| allowed(input)), "{inputs:?}");
    };
    let observed = model.observed.iter().flat_map(|quantity| &quantity.values);
    let running = model
        .drift
        .iter()
        .chain(&model.diffusion)
        .chain(&model.driver)
        .chain(observed);
    let running: Vec<Id> = running
        .copied()
        .chain(model.cost.map(|cost| cost.running))
        .collect();
    let own_x = |input| matches!(input, X(i) if i < model.x_size());
    reads_only(&running, &|i| {
        own_x(i) || matches!(i, Time | Y(_) | Z(_) | Moment(_) | Field(_))
    });
    reads_only(&model.terminal, &|i| {
        own_x(i) || matches!(i, Moment(_) | Field(_))
    });
    reads_only(&model.initial, &|i| {
        matches!(i, Normal(_) | Uniform(_) | Data(_))
    });
    for law in [&model.law, &model.terminal_law] {
        reads_only(&law.field_values(), &|i| {
            own_x(i) || matches!(i, Time | Moment(_) | Sum(_))
        });
        for moment in &law.moments {
            reads_only(&[moment.body], &|input| match input {
                Moment(k) => law.moments[k].pass < moment.pass,
                Sum(k) => law.sums[k].pass < moment.pass,
                _ => own_x(input) || matches!(input, Time | Y(_) | Z(_) | Count),
            });
        }
        for sum in &law.sums {
            reads_only(&[sum.body], &|input| match input {
                Moment(k) => law.moments[k].pass < sum.pass,
                OtherSum(k) => law.sums[k].pass < sum.pass,
                _ => {
                    own_x(input)
                        || own_x(input.swapped())
                        || matches!(input, Time | OtherY(_) | OtherZ(_))
                }
            });
        }
    }
}

fn over(all: &[(f64, f64)], body: impl Fn(f64, f64) -> f64) -> f64 {
    mean(all.iter().map(|&(s, y)| body(s, y)))
}

fn kernel(a: f64, b: f64) -> f64 {
    (-(a - b).powi(2)).exp()
}

fn density(s: f64, all: &[(f64, f64)]) -> f64 {
    over(all, |other, _| kernel(s, other))
}

#[test]
fn moments_are_shared_and_take_few_passes() {
    check("E(3) + E(t)", [0, 0, 0], 0, |_, _, _| 3.3);
    check("E(y) + E(2 * y') - E(t * y)", [1, 0, 0], 1, |_, _, all| {
        2.7 * over(all, |_, y| y)
    });
    check("E(2 * (E(y) - s))", [2, 0, 0], 1, |_, _, all| {
        2.0 * over(all, |s, y| y - s)
    });
    check("E((s - E(s))^2)", [2, 0, 0], 2, |_, _, all| {
        over(all, |s, _| s * s) - over(all, |s, _| s).powi(2)
    });
}

#[test]
fn a_prime_counts_before_constants_fold() {
    check("E(s + 0 * s')", [0, 0, 0], 0, |s, _, _| s);
    check("E(y' * E(s + 0 * s'))", [1, 0, 0], 1, |_, _, all| {
        over(all, |s, y| s * y)
    });
}

#[test]
fn a_sum_of_products_needs_no_pairs() {
    check("E(s' - s)", [1, 0, 0], 1, |s, _, all| {
        over(all, |other, _| other - s)
    });
    check("E((s - s')^2 * y' / (2 + s))", [4, 0, 0], 2, |s, _, all| {
        over(all, |other, y| (s - other).powi(2) * y / (2.0 + s))
    });
    check("E((y - y')^2)", [2, 0, 0], 2, |_, y, all| {
        over(all, |_, other| (y - other).powi(2))
    });
    check(
        "E(sin(2 * (s' - s)) + cos(s - s'))",
        [5, 0, 0],
        2,
        |s, _, all| {
            over(all, |other, _| {
                (2.0 * (other - s)).sin() + (s - other).cos()
            })
        },
    );
}

#[test]
fn what_does_not_separate_briefly_stays_a_pair_sum() {
    check("E(sin(s * s'))", [0, 1, 1], 1, |s, _, all| {
        over(all, |other, _| (s * other).sin())
    });
    check("E(1 / (3 + s - s'))", [0, 1, 1], 1, |s, _, all| {
        over(all, |other, _| 1.0 / (3.0 + s - other))
    });
    check("E(((s - s') / 2)^64)", [0, 1, 1], 1, |s, _, all| {
        over(all, |other, _| ((s - other) / 2.0).powi(64))
    });
}

#[test]
fn a_separated_sum_stays_accurate_in_single_precision_far_from_the_origin() {
    use crate::expr::Node;
    let problem = with(&base(), &[("backward.y.driver", "E(norm2(x - x'))")]);
    let (model, mut cloud) = (problem.model(), cloud(problem.model(), 20));
    cloud
        .x
        .iter_mut()
        .flatten()
        .for_each(|x| *x = f64::from(1000.0 + *x as f32));
    let averages = model.law.evaluate(&model.graph, &cloud);
    let mut single = std::collections::HashMap::new();
    for id in model.graph.reachable(&model.driver) {
        let value = match model.graph.node(id) {
            Node::Constant(bits) => f64::from_bits(bits),
            Node::Input(input) => averages.input(0, 0, input),
            Node::Apply(op, operands) => (op.row().value)(operands.map(|id| single[&id])),
        };
        single.insert(id, f64::from(value as f32));
    }
    let gap = |x: &Vec<f64>| (x[0] - cloud.x[0][0]).powi(2) + (x[1] - cloud.x[0][1]).powi(2);
    assert!(model.law.sums.is_empty());
    assert_close(
        &[single[&model.driver[0]]],
        &[mean(cloud.x.iter().map(gap))],
        2e-4,
    );
}

#[test]
fn pair_terms_nest_and_mix_with_the_agents_y() {
    check("E(k) + E(2 * k) * y", [0, 1, 1], 1, |s, y, all| {
        density(s, all) * (1.0 + 2.0 * y)
    });
    check("E(y * k * y')", [0, 1, 1], 1, |s, y, all| {
        y * over(all, |other, y| kernel(s, other) * y)
    });
    check("E(E(k)^2)", [1, 1, 0], 2, |_, _, all| {
        over(all, |s, _| density(s, all).powi(2))
    });
    check("E(k / E(k))", [0, 2, 1], 2, |s, _, all| {
        over(all, |other, _| kernel(s, other) / density(other, all))
    });
    check("E(k * near')", [0, 2, 1], 2, |s, _, all| {
        over(all, |other, _| {
            kernel(s, other) * (other + density(other, all))
        })
    });
}

#[test]
fn a_pair_term_of_the_agents_own_y_is_refused_at_its_place() {
    let driver = "1 + E(exp(-(y - y')^2))";
    let parts = [
        "backward.y.driver",
        "own Y or Z",
        "\n        ^^^^^^^^^^^^^^^^^^^",
    ];
    assert_refused(base().set("backward.y.driver", driver), &parts);
    assert_refused(
        base().set("mean_field.m", "y * E(abs(s - s'))"),
        &["own Y or Z"],
    );
}

#[test]
fn an_entry_is_learned_whole_and_only_where_it_has_to_be() {
    let entries = r#"{
        "unused": "E(abs(s - s')^3)",
        "m": "[E(abs(s - s')) * E(abs(s + s')), s - E(s)]"
    }"#;
    let problem = with(
        &base(),
        &[("mean_field", entries), ("forward.x.drift", "3 * m")],
    );
    let law = &problem.model().law;
    assert_eq!((counts(law), law.fields[0].name.as_str()), ([1, 2, 1], "m"));
}

#[test]
fn flocking_needs_pairs_only_with_a_kernel() {
    let flocking = Problem::example("flocking").unwrap();
    let law = &flocking.model().law;
    assert_eq!((counts(law), passes(law)), ([3, 0, 0], 1));
    let flocking = with(&flocking, &[("beta", "0.2")]);
    let law = &flocking.model().law;
    assert_eq!((counts(law), passes(law)), ([0, 13, 6], 1));
    assert!(flocking.exact().is_none());
    let game = Problem::example("flocking-game").unwrap();
    assert_eq!(counts(&game.model().law), [0, 13, 7]);
    assert_eq!(
        counts(&with(&game, &[("beta", "0")]).model().law),
        [3, 0, 0]
    );
}

#[test]
fn a_particle_of_no_weight_sees_the_cloud_without_being_seen() {
    let problem = with(&base(), &[("backward.y.driver", "E(abs(s - s'))")]);
    let cloud = Cloud {
        x: [0.0, 4.0, 10.0].map(|s| vec![0.0, 0.0, s]).into(),
        weights: vec![3.0, 1.0, 0.0],
        ..Cloud::default()
    };
    let model = problem.model();
    assert_eq!(values(model, &cloud, &model.driver), [1.0, 3.0, 9.0]);
}
