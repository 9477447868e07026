//! The report of a run.

use std::fs;

use crate::support::{Scratch, assert_has};

#[test]
fn a_report_is_self_contained_and_can_be_written_again() {
    let scratch = Scratch::with_run();
    let page = scratch.text("run/report.html");
    let figures = [
        "Terminal loss",
        "Errors",
        "Mean of y",
        "Density of x[0]",
        "Sample paths of gap",
    ];
    assert_has(&page, &figures);
    assert_has(&page, &["not-converged", "crowd", "\nexact\n"]);
    for absent in ["src=", "href=", "url(", "<script", "NaN"] {
        assert!(!page.contains(absent), "{absent}");
    }

    fs::remove_file(scratch.path("run/report.html")).unwrap();
    scratch.run("report run --figures figures").succeeds();
    assert!(scratch.text("run/report.html") == page);
    let parsed = scratch.python(
        "import glob, xml.etree.ElementTree as xml\n\
         print(len([xml.parse(name) for name in glob.glob('figures/*.svg')]))",
    );
    assert_eq!(
        parsed.succeeds().trim(),
        page.matches("<svg").count().to_string()
    );
}

#[test]
fn a_problem_named_script_stays_text() {
    let scratch = Scratch::new();
    let names = "'name=<script>alert(1)</script>,=1+1'";
    scratch
        .run(&format!("sweep tiny.json --out sweep --over {names}"))
        .succeeds();
    let run = scratch.json("sweep/sweep.json")["cases"][0]["runs"][0].clone();
    for folder in [
        "sweep".to_owned(),
        format!("sweep/{}", run.as_str().unwrap()),
    ] {
        let page = scratch.text(&format!("{folder}/report.html"));
        assert_has(&page, &["&lt;script&gt;alert(1)"]);
        assert!(!page.contains("<script"));
    }
    assert_has(&scratch.text("sweep/sweep.csv"), &["\n'=1+1,"]);
}

#[test]
fn a_damaged_file_is_named() {
    for name in ["result.json", "paths.npz", "stages.csv"] {
        let scratch = Scratch::with_run();
        let file = format!("run/{name}");
        let whole = scratch.bytes(&file);
        scratch.write(&file, &whole[..whole.len() * 3 / 4]);
        scratch.run("report run").exits(2, &[name, "damaged"]);
    }
}
