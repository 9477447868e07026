use super::*;
use crate::problem::{Method, Schedule, schema};

const PLAIN: &str = r#"{
  "params": { "β": -0.5 },
  "horizon": 1,
  "forward": { "x": { "initial": 0, "drift": "β * E(x')" } },
  "backward": { "y": { "terminal": "x" } }
}"#;

fn load(bytes: &[u8]) -> crate::Result<Problem> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("mine.json");
    std::fs::write(&path, bytes).unwrap();
    Problem::load(path)
}

#[test]
fn a_file_means_the_same_however_it_is_saved() {
    let expected = load(PLAIN.as_bytes()).unwrap();
    assert_eq!(expected.name(), "mine");
    let marked = format!("\u{feff}{PLAIN}");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let variants: [Vec<u8>; 10] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(PLAIN, u16::to_le_bytes),
        marked.into(),
        PLAIN.replace('\n', "\r\n").into(),
        PLAIN.replace('\n', " // note\r").into(),
        PLAIN.replace(" }", ", /* last */ }").into(),
        PLAIN.replace("-0.5", "\" −0.5\"").into(),
        PLAIN
            .replace("\"horizon\"", "“horizon”")
            .replace('-', "−")
            .into(),
        PLAIN
            .replace("\"horizon\"", "\"noise\": null, horizon")
            .into(),
    ];
    for bytes in variants {
        assert_eq!(load(&bytes).unwrap().to_json(), expected.to_json());
    }
}

#[test]
fn an_error_gives_the_line_the_column_and_a_caret() {
    let changed = |from, to| load(PLAIN.replace(from, to).as_bytes());
    let caret = "\n    β * E(xx')\n          ^^";
    assert_refused(
        changed("x'", "xx'"),
        &["mine.json:4:53: forward.x.drift: unknown name", caret],
    );
    assert_refused(
        changed("drift", "drfit"),
        &["mine.json:4:37", "did you mean `drift`?"],
    );
    assert_refused(
        changed("\"drift\"", "\"initial\""),
        &["mine.json:4:37", "appears twice"],
    );
    assert_refused(changed("1,", "1"), &["mine.json:3:", "not valid JSON"]);
    assert_refused(
        changed("-0.5", "-0,5"),
        &["mine.json:2:", "decimals with a point"],
    );
    assert_refused(changed("-0.5", "1e999"), &["mine.json:2:", "too large"]);
    assert_refused(changed("\"horizon\": 1,", ""), &["`horizon` is missing"]);
    assert_refused(
        changed("{ \"terminal\": \"x\" }", "{}"),
        &["backward.y", "`terminal` is missing"],
    );
    assert_refused(
        load(b"{ \"name\": \"caf\xe9\" }"),
        &["mine.json:1:15", "save the file as UTF-8"],
    );
    assert_refused(load(b" "), &["empty"]);
    assert_refused(load(b"[]"), &["must be an object"]);
    assert_refused(Problem::load("flockng"), &["did you mean `flocking`?"]);
    assert_refused(Problem::load("no/such.json"), &["cannot read no/such.json"]);
}

#[test]
fn set_takes_a_path_or_a_parameter() {
    let sine = Problem::example("sine").unwrap();
    let changed = with(
        &sine,
        &[("d", "5"), ("horizon", "2/d"), ("solver.steps", "8*d")],
    );
    assert_eq!(
        (changed.model().x_size(), changed.model().horizon),
        (5, 0.4)
    );
    assert_eq!(changed.settings().steps, Some(40));
    assert_eq!(
        with(&changed, &[("solver.steps", "null")]).settings().steps,
        None
    );
    assert_refused(sine.set("D", "5"), &["--set D", "did you mean `d`?"]);
    assert_refused(sine.set("steps", "5"), &["did you mean `solver.steps`?"]);
    assert_refused(sine.set("horizon.x", "5"), &["has no keys"]);
    assert_refused(
        sine.set("d", "five"),
        &["--set params.d", "unknown name `five`"],
    );
}

#[test]
fn a_parameter_named_like_the_horizon_must_equal_it() {
    let problem = with(&base(), &[("params", r#"{ "T": 3 }"#), ("horizon", "T")]);
    assert_eq!(with(&problem, &[("T", "4")]).model().horizon, 4.0);
    assert_refused(problem.set("horizon", "4"), &["`horizon` differs"]);
}

#[test]
fn solver_settings_are_read_and_checked() {
    let block = r#"{ "method": "DBDP", "hidden": [], "schedule": [0.5], "particles": 1e6,
        "seed": 18446744073709551615 }"#;
    let problem = with(&base(), &[("solver", block)]);
    let settings = problem.settings();
    assert_eq!(
        (settings.method, settings.particles),
        (Some(Method::Dbdp), Some(1_000_000))
    );
    assert_eq!(
        (&settings.hidden, settings.seed),
        (&Some(vec![]), Some(u64::MAX))
    );
    assert_eq!(settings.schedule, Some(Schedule::Cuts(vec![0.5])));
    for (key, value, why) in [
        ("solver.step", "4", "did you mean `steps`?"),
        ("solver.method", "deep_bsde", "did you mean `deep-bsde`?"),
        ("solver.steps", "0", "from 1 to"),
        ("solver.damping", "1", "[0, 1)"),
        ("solver.learning_rate", "0", "(0, 1]"),
        ("solver.hidden", "[513]", "from 1 to 512"),
        ("solver.hidden", "[1, 1, 1, 1, 1, 1, 1]", "at most 6"),
        ("solver.labelled", "2e6", "lower it"),
        ("solver.seed", "-1", "whole number"),
    ] {
        assert_refused(problem.set(key, value), &[why]);
    }
}

#[test]
fn the_schema_offers_every_setting_and_only_choices_that_load() {
    let optional = [("solver.formulation", "costate"), ("solver.grading", "1")];
    let shocked = Problem::load_with("common-shock", [("solver.scenarios", "8")]).unwrap();
    assert_eq!(shocked.settings().scenarios, Some(8));
    let game = Problem::load_with("lq-game", optional).unwrap();
    let (schema, settings) = (schema(), json!(game.settings()));
    let offered = schema["properties"]["solver"]["properties"]
        .as_object()
        .unwrap();
    let gridded = Problem::load_with("merton", [("solver.nodes", "40")]).unwrap();
    assert_eq!(gridded.settings().nodes, Some(vec![40]));
    let others = offered
        .keys()
        .filter(|key| !["scenarios", "nodes"].contains(&key.as_str()));
    assert!(others.eq(settings.as_object().unwrap().keys()));
    for (key, property) in offered {
        for choice in property["enum"].as_array().into_iter().flatten() {
            let problem = with(&game, &[(&format!("solver.{key}"), &choice.to_string())]);
            assert_eq!(&json!(problem.settings())[key], choice);
        }
    }
}

#[test]
fn an_initial_law_keeps_whole_rows_and_moves_with_its_run() {
    let (home, run) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let path = home.path().join("problem.json");
    std::fs::write(&path, base().to_json()).unwrap();
    for name in ["birds.csv", "other.csv"] {
        std::fs::write(
            home.path().join(name),
            "kind,px,py,v\ngull,1,2,3\ntern,4,5,6\n",
        )
        .unwrap();
    }
    let overrides = [
        (
            "forward.x.initial",
            r#"{ "file": "birds.csv", "columns": ["py", "PX"] }"#,
        ),
        (
            "forward.s.initial",
            r#"{ "file": "./birds.csv", "columns": 3 }"#,
        ),
    ];
    let problem = Problem::load_with(path, overrides).unwrap();
    assert_eq!(problem.model().draws.data, [2.0, 1.0, 3.0, 5.0, 4.0, 6.0]);
    assert_refused(
        problem.set("forward.s.initial.file", "other.csv"),
        &["one row of one file"],
    );
    assert_refused(
        problem.set("forward.s.initial.columns", "kind"),
        &["line 2: `gull`"],
    );

    let kept = run.path().join("problem.json");
    std::fs::write(
        &kept,
        problem
            .document_for(run.path(), "initial")
            .unwrap()
            .to_string(),
    )
    .unwrap();
    drop(home);
    Problem::from_file(&kept)
        .unwrap()
        .document_for(run.path(), "initial")
        .unwrap();
    assert_eq!(
        Problem::from_file(kept).unwrap().model().draws.data,
        problem.model().draws.data
    );
}
