//! The commands under each formulation of a game.

use serde_json::json;

use crate::support::{Scratch, assert_has, numbers};

fn with_game() -> Scratch {
    let scratch = Scratch::new();
    let game = json!({
        "horizon": 1,
        "noise": 2,
        "controls": { "u": { "size": 2 } },
        "forward": { "x": { "initial": "1 + normal(2) / 4", "drift": "u", "diffusion": 0.5 } },
        "objective": { "kind": "game", "running": "norm2(u) / 2 + E(x[0])", "terminal": "norm2(x) / 2" },
        "solver": { "stages": 30, "iterations": 20, "steps": 4, "hidden": [8], "tolerance": 0.2 }
    });
    scratch.write("game.json", game.to_string());
    scratch.write("point.csv", "t,x[0],x[1]\n0.25,1,0.7\n");
    scratch
}

#[test]
fn every_command_works_under_each_formulation() {
    let scratch = with_game();
    for name in ["costate", "value"] {
        let game = format!("game.json --set solver.formulation={name}");
        let checked = scratch.run(&format!("check {game}")).succeeds();
        assert_has(&checked, &[&format!("formulation: {name}"), "u = -Y_x"]);
        let solving = scratch.run_until(
            &format!("solve {game} --out {name}"),
            &format!("{name}/problem.json"),
        );
        assert_ne!(solving.kill().code, Some(0));
        let summary = scratch.run(&format!("solve {name} --resume")).succeeds();
        assert_has(&summary, &["Exploitability"]);

        let result = scratch.json(&format!("{name}/result.json"));
        assert_eq!(result["settings"]["formulation"], name);
        assert!(result["exploitability"]["mean"].as_f64().unwrap() < 0.03);
        assert!(result["exploitability"]["standard_error"].is_f64());
        // The costate is x / (1 + T - t).
        let values = scratch
            .run(&format!("eval {name} --points point.csv"))
            .succeeds();
        for (column, wanted) in [("Y_x[0]", 1.0 / 1.75), ("u[1]", -0.4)] {
            assert!(
                (numbers(&values, column)[0] - wanted).abs() < 0.08,
                "{values}"
            );
        }
        let simulated = scratch
            .run(&format!("simulate {name} --particles 100"))
            .succeeds();
        assert_has(&simulated, &["Y_x"]);
        scratch.run(&format!("report {name}")).succeeds();
        assert_has(
            &scratch.text(&format!("{name}/report.html")),
            &["Exploitability"],
        );
    }

    let warm = "solve game.json --set solver.stages=1 --start-from value --out warm";
    scratch.run(warm).succeeds();
    assert_eq!(
        scratch.json("warm/result.json")["settings"]["formulation"],
        "value"
    );
    scratch.run("eval warm --points point.csv").succeeds();
}
