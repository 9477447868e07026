use super::*;

/// The value of `expression` at x = (3, 4), s = -2, y = 0.5, Z(y) = (1, 2) and t = 0.25.
fn value(expression: &str) -> Vec<f64> {
    let problem = with(&base(), &[("observe.q", expression)]);
    let cloud = Cloud {
        time: 0.25,
        x: vec![vec![3.0, 4.0, -2.0]],
        y: vec![vec![0.5]],
        z: vec![vec![1.0, 2.0]],
        weights: Vec::new(),
    };
    values(problem.model(), &cloud, &problem.model().observed[0].values)
}

#[test]
fn expressions_mean_what_they_do_in_numpy() {
    let cases: &[(&str, &[f64])] = &[
        ("-s^2", &[-4.0]),
        ("2^3^2 + 2**-1", &[512.5]),
        ("s^3 - 8 / s / 2 - 1", &[-7.0]),
        ("1 + 2 * 3 > 6", &[1.0]),
        (
            "[s >= -2, s < -2, s == -2, s != -2, s <= -3]",
            &[1.0, 0.0, 1.0, 0.0, 0.0],
        ),
        ("T - t + .5e1 + 1. + cos(pi)", &[6.75]),
        ("x * [1, -1] + [s]", &[1.0, -6.0]),
        ("A @ x", &[11.0, 25.0]),
        ("x @ A", &[15.0, 22.0]),
        ("x @ A @ x", &[133.0]),
        ("A @ A", &[7.0, 10.0, 15.0, 22.0]),
        ("A * A", &[1.0, 4.0, 9.0, 16.0]),
        ("inv(A)", &[-2.0, 1.0, 1.5, -0.5]),
        (
            "transpose(outer(x, b))",
            &[15.0, 20.0, 18.0, 24.0, 21.0, 28.0],
        ),
        (
            "[A[0, 1], A[1][0], b[-1], b[c], s[0]]",
            &[2.0, 3.0, 7.0, 7.0, -2.0],
        ),
        ("A[:, 1]", &[2.0, 4.0]),
        ("b[1:3] + b[:2] + b[::2] + b[-2:9]", &[22.0, 27.0]),
        ("b[::-1]", &[7.0, 6.0, 5.0]),
        ("[[1], [2]] @ [s]", &[-2.0, -4.0]),
        (
            "[sum(A), mean(b), prod(x), norm(x), norm2(x), norm(s)]",
            &[10.0, 6.0, 12.0, 5.0, 25.0, 2.0],
        ),
        (
            "[min(b), max(x), min(s, y), dot(x, Z(y)), trace(A)]",
            &[5.0, 4.0, -2.0, 11.0, 5.0],
        ),
        (
            "diag(x) + eye(2) + ones(2, 2) + zeros(2, 2)",
            &[5.0, 1.0, 1.0, 6.0],
        ),
        ("diag(A) + clamp(x, 0, 3.5) + relu(s)", &[4.0, 7.5]),
        ("where(x > 3, x, log(-s) * 0)", &[0.0, 4.0]),
        ("where(c == 2, 1, 1 / (c - 2))", &[1.0]),
        ("sum(ones(49 / 49))", &[1.0]),
        ("−s² × 1e−1 + (s ≤ 0) + E(s′ – s’)", &[0.6]),
    ];
    for (expression, expected) in cases {
        assert_close(&value(expression), expected, 1e-12);
    }
}

#[test]
fn a_faulty_expression_gets_its_remedy() {
    for (expression, remedy) in [
        ("2x", "as in `2*x`"),
        ("c(x + 1)", "write `c * (...)`"),
        ("(x + 1", "add `)`"),
        ("x + 1)", "closes nothing"),
        ("x +", "a value is missing"),
        ("0,5", "decimals with a point"),
        (r#"["0,5", 1]"#, "decimals with a point"),
        ("1.2.3", "not a number"),
        ("0 < s < 1", "do not chain"),
        ("x · x", "dot(a, b)"),
        ("sqr(s)", "did you mean `sqrt`?"),
        ("ln(s)", "did you mean `log`?"),
        ("X", "did you mean `x`?"),
        ("sin(s, s)", "takes 1 argument"),
        ("x + b", "a vector of size 2 and a vector of size 3"),
        ("A * x", "use `@`"),
        ("A @ b", "inner sizes"),
        ("x[2]", "use 0 to 1"),
        ("x[1:1]", "the slice is empty"),
        ("x[s]", "constant whole number"),
        ("zeros(1.5)", "whole number"),
        ("[x, s]", "rows of one size"),
        ("inv(outer(x, x))", "constant matrix"),
        ("inv(ones(2, 2))", "singular"),
        ("x'", "outside any `E`"),
        ("A' @ x", "transpose"),
        ("E(x'')", "has a prime already"),
        ("Z(x)", "has no Z"),
        ("normal(2)", "only in `initial`"),
        ("s / (c - 2)", "division by 0"),
        ("s * 1e39", "single-precision"),
        ("E(s' * sqrt(-c))", "negative number"),
    ] {
        assert_refused(base().set("observe.q", expression), &["observe.q", remedy]);
    }
}

#[test]
fn definitions_come_in_any_order_but_not_in_a_cycle() {
    let define = r#"{ "fn": "2 * β", "β": "let + c", "let": "s" }"#;
    let problem = with(&base(), &[("define", define), ("backward.y.driver", "fn")]);
    let (model, cloud) = (problem.model(), cloud(problem.model(), 1));
    assert_close(
        &values(model, &cloud, &model.driver),
        &[2.0 * cloud.x[0][2] + 4.0],
        1e-12,
    );
    assert_refused(
        problem.set("define.let", "fn"),
        &["cycle, fn → β → let → fn"],
    );
}

#[test]
fn each_place_admits_only_its_own_names() {
    for (key, value, why) in [
        ("backward.y.terminal", "y", "`y` cannot be used here"),
        ("backward.y.terminal", "Z(y)", "`y` cannot be used here"),
        ("forward.x.initial", "s", "`s` cannot be used here"),
        ("forward.s.initial", "E(x[0])", "cannot use `E`"),
        ("forward.s.initial", "normal(0, 1)", "takes only a size"),
        ("forward.s.initial", "A", "scalar or a vector"),
        ("forward.x.drift", "b", "a vector of size 2 or a scalar"),
        ("forward.s.diffusion", "1", "one weight per Brownian motion"),
        ("forward.x.diffusion", "b", "2 × 2 matrix"),
        ("c", "t", "move it to `define`"),
        ("horizon", "0", "positive time"),
        ("noise", "1.5", "whole number"),
        ("define.unused", "nothing", "unknown name"),
        ("define.x", "1", "used twice"),
        ("define.t", "1", "built in"),
        ("define.T", "1", "is the horizon"),
        ("define.a b", "1", "cannot be a name"),
        ("observe.x", "1", "reported already"),
        ("exact.Y", "1", "did you mean `y`?"),
        ("exact.y", "E(exp(-abs(s - s')))", "cannot have a pair term"),
        ("exact.Z(y)", "y", "not known"),
    ] {
        assert_refused(base().set(key, value), &[why]);
    }
}

#[test]
fn a_diffusion_is_a_matrix_a_diagonal_or_a_row() {
    for (x, s, expected) in [
        ("A", "0", [1.0, 2.0, 3.0, 4.0, 0.0, 0.0]),
        ("c", "[7, 8]", [2.0, 0.0, 0.0, 2.0, 7.0, 8.0]),
        ("[5, 6]", "[[0, 8]]", [5.0, 0.0, 0.0, 6.0, 0.0, 8.0]),
    ] {
        let problem = with(
            &base(),
            &[("forward.x.diffusion", x), ("forward.s.diffusion", s)],
        );
        let model = problem.model();
        assert_eq!(values(model, &cloud(model, 1), &model.diffusion), expected);
    }
}

#[test]
fn an_initial_value_may_use_earlier_variables_and_draws_afresh() {
    use crate::expr::Input;
    let start = "x[1] + t + 10 * normal() + 100 * uniform(1)";
    let problem = with(&base(), &[("forward.s.initial", start)]);
    let model = problem.model();
    let draw = |input| match input {
        Input::Normal(k) => 1.0 + k as f64,
        Input::Uniform(0) => 0.5,
        other => panic!("{other:?}"),
    };
    assert_eq!(model.graph.evaluate(&model.initial, draw), [1.0, 2.0, 82.0]);
    assert_eq!((model.draws.normals, model.draws.uniforms), (3, 1));
}

#[test]
fn t_is_the_horizon_in_a_terminal_value() {
    let overrides = [
        ("define.m", "E(exp(t * s))"),
        ("backward.y.terminal", "t + m"),
    ];
    let problem = with(&base(), &overrides);
    let (model, cloud) = (problem.model(), cloud(problem.model(), 1));
    let averages = model.terminal_law.evaluate(&model.graph, &cloud);
    let found = averages
        .per_particle(&model.graph, &model.terminal)
        .concat();
    assert_close(&found, &[2.0 + (2.0 * cloud.x[0][2]).exp()], 1e-12);
    assert!(model.law.moments.is_empty());
}
