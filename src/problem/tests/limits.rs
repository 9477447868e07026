use super::*;

fn file(define: Value, driver: &str) -> String {
    let mut file = base().document().clone();
    file["define"] = define;
    file["backward"]["y"]["driver"] = driver.into();
    file.to_string()
}

fn driver(expression: &str) -> String {
    file(json!({}), expression)
}

/// Definitions `a0` to `a{length}`, each made from the one before by `next`.
fn chain(length: usize, first: &str, next: impl Fn(&str) -> String) -> String {
    let link = |k: usize| (format!("a{k}"), next(&format!("a{}", k - 1)));
    let links = (1..=length)
        .rev()
        .map(link)
        .chain([("a0".into(), first.into())]);
    file(links.collect(), &format!("sum(a{length})"))
}

type Case = (fn() -> String, &'static str);

const PAST_THE_LIMITS: &[Case] = &[
    (|| " ".repeat(3 << 20), "2 MiB"),
    (|| "[".repeat(100_000), "nesting depth"),
    (|| "[".repeat(100) + &"]".repeat(100), "nests more than 16"),
    (|| driver(&"(".repeat(100_000)), "nests more than 64"),
    (|| driver(&"-".repeat(100_000)), "nests more than 64"),
    (|| driver(&"s^".repeat(50_000)), "nests more than 64"),
    (|| driver(&"s+".repeat(900_000)), "tokens"),
    (|| driver("sum(ones(1e12))"), "262144 entries"),
    (|| driver("sum(eye(1e14))"), "262144 entries"),
    (|| driver("sum(inv(eye(512)))"), "too large"),
    (
        || driver("sum((s * ones(500, 500)) @ ones(500, 500))"),
        "too large",
    ),
    (|| driver("sum(s * ones(500, 500))"), "too large"),
    (|| chain(5000, "ones(500, 500)", |a| a.into()), "too large"),
    (
        || chain(40, "x", |a| format!("E(sin({a} + x))")),
        "16 passes",
    ),
    (
        || driver("0").replace("normal(2)", "normal(1e9)"),
        "too many draws",
    ),
    (
        || driver("0").replace("normal(2)", "zeros(513)"),
        "limit is 512",
    ),
];

/// Each case runs in a process of its own, with 1 GiB and two seconds of an unoptimised build.
#[cfg(target_os = "linux")]
#[test]
fn input_past_a_limit_is_refused_in_bounded_time_and_memory() {
    const CASE: &str = "MVBSDE_LIMIT_CASE";
    if let Ok(case) = std::env::var(CASE) {
        let (text, why) = PAST_THE_LIMITS[case.parse::<usize>().unwrap()];
        return assert_refused(Problem::from_json(&text()), &[why]);
    }
    for case in 0..PAST_THE_LIMITS.len() {
        let output = std::process::Command::new("sh")
            .args([
                "-c",
                r#"ulimit -v 1048576 && ulimit -t 2 && exec "$0" "$1""#,
            ])
            .arg(std::env::current_exe().unwrap())
            .arg("input_past_a_limit_is_refused_in_bounded_time_and_memory")
            .env(CASE, case.to_string())
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(
            report.contains(" 1 passed"),
            "case {case}: {}\n{report}",
            output.status
        );
    }
}

#[test]
fn shared_definitions_are_not_written_out() {
    let doubling = chain(3000, "s", |a| format!("sin({a}) + {a}"));
    let problem = Problem::from_json(&doubling).unwrap();
    assert!(problem.model().graph.size() < 2 * 3000 + 20);
}

#[test]
fn the_model_and_its_shader_text_grow_linearly_with_the_dimension() {
    let [small, large] = ["100", "400"].map(|d| {
        let problem = Problem::load_with("sine", [("d", d)]).unwrap();
        let model = problem.model();
        let roots = [&model.drift[..], &model.driver, &[model.law.sums[0].body]].concat();
        let text = model.graph.wgsl(&roots, |_| "x".into()).statements;
        [model.graph.size(), text.lines().count()]
    });
    assert!(large[0] <= 4 * small[0] && large[1] <= 4 * small[1]);
}
