//! Using a saved solution: `eval` and `simulate`.

use crate::support::{Scratch, assert_has, numbers};

const POINTS: &str = "t,x[0],x[1]\n0,0.5,-1.25\n0.3,1.5,0.25\n1,-0.75,2\n";

fn eval(scratch: &Scratch, points: impl AsRef<[u8]>) -> crate::support::Ended {
    scratch.write("points.csv", points);
    scratch.run("eval run --points points.csv")
}

#[test]
fn eval_prints_every_quantity_at_every_point() {
    let ended = eval(&Scratch::with_run(), POINTS);
    assert!(!ended.stderr.contains("warning"), "{}", ended.stderr);
    let values = ended.succeeds();
    let header = values.lines().next().unwrap();
    assert_eq!(
        header,
        "t,x[0],x[1],y,Z(y)[0],Z(y)[1],crowd,centre,gap,outside"
    );
    assert_eq!(numbers(&values, "t"), [0.0, 0.3, 1.0]);
    assert_eq!(numbers(&values, "x[1]"), [-1.25, 0.25, 2.0]);
    let [x, y, gap] = ["x[0]", "y", "gap"].map(|name| numbers(&values, name));
    assert!(
        (0..3).all(|row| (x[row] - y[row] - gap[row]).abs() < 1e-5),
        "{values}"
    );
}

#[test]
fn points_from_a_spreadsheet_give_the_same_values() {
    let scratch = Scratch::with_run();
    let expected = eval(&scratch, POINTS).succeeds();
    let german = "\u{feff}My points;;\r\n\r\nX[1];T;X[0]\r\n-1,25;0;0,5\r\n0,25;0,3;1,5\r\n;;\r\n2;1;-0,75\r\n";
    let unicode_text = format!(
        "\u{feff}{}",
        POINTS.replace(',', "\t").replace('\n', "\r\n")
    );
    let unicode_text: Vec<u8> = unicode_text
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let pandas = ",t,x[0],x[1],note\n0,0.0,0.5,-1.25,a\n1,0.3,1.5,0.25,b\n2,1.0,-0.75,2.0,c\n";
    for points in [german.as_bytes(), &unicode_text, pandas.as_bytes()] {
        assert_eq!(eval(&scratch, points).succeeds(), expected);
    }
}

#[test]
fn bad_points_are_refused_by_place_and_remote_ones_warned_of() {
    let scratch = Scratch::with_run();
    for (points, words) in [
        ("t,x[0]\n0,1\n", ["points.csv", "x[1]"]),
        ("t,x[0],x[1]\n0,1,1\n1.5,1,1\n", ["point 2", "t = 1.5"]),
        ("t,x[0],x[1]\n0,1,1e60\n", ["x[1]", "points.csv"]),
        ("t,x[0],x[1]\n0,1,2\n0,1,one\n", ["points.csv", "one"]),
    ] {
        assert_eq!(eval(&scratch, points).exits(2, &words), "");
    }
    let remote = eval(&scratch, "t,x[0],x[1]\n0,0,0\n0.5,40,0\n");
    let values = remote.exits(0, &["warning: 1 of the 2 points", "point 2"]);
    assert_eq!(numbers(&values, "y").len(), 2);
}

#[test]
fn simulate_runs_a_fresh_population_of_any_size() {
    let scratch = Scratch::with_run();
    let before = scratch.run_files("run");
    assert_has(
        &scratch.run("simulate run --particles 1").succeeds(),
        &["1 particle\n"],
    );
    let printed = scratch
        .run("simulate run --particles 5001 --out big --json")
        .succeeds();
    scratch.write("printed.json", &printed);
    let result = scratch.json("big/result.json");
    assert_eq!(result["particles"], 5001);
    assert_eq!(
        result["variables"],
        scratch.json("printed.json")["variables"]
    );
    let spread = result["variables"]["x"]["std"][4][0].as_f64().unwrap();
    assert!((spread - 2f64.sqrt()).abs() < 0.15, "{spread}");

    assert_eq!(
        scratch
            .run("simulate big --particles 5001 --json")
            .succeeds(),
        printed
    );
    assert_ne!(
        scratch
            .run("simulate big --particles 5001 --json --seed 2")
            .succeeds(),
        printed
    );
    assert!(scratch.run_files("run") == before);
}
