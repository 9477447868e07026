//! The problems and code that the manual prints.

use std::fs;
use std::path::Path;

use crate::support::{Scratch, numbers};

#[test]
fn every_problem_printed_in_the_manual_solves() {
    let (root, scratch) = (Path::new(env!("CARGO_MANIFEST_DIR")), Scratch::new());
    scratch.write("birds.csv", "px,py,vx,vy\n1,2,3,4\n0,1,2,2\n2,0,1,5\n");
    let pages = fs::read_dir(root.join("docs")).unwrap();
    let pages = pages.map(|entry| entry.unwrap().path());
    let mut count = 0;
    for page in pages
        .chain([root.join("README.md")])
        .filter(|it| it.is_file())
    {
        let text = fs::read_to_string(&page).unwrap();
        let blocks = text.split("```json").skip(1);
        for block in blocks.filter_map(|rest| rest.split("```").next()) {
            scratch.write("printed.json", block);
            let budget = "--set solver.stages=2 --set solver.iterations=5 --set solver.steps=2 \
                          --set solver.particles=128 --set solver.hidden=[4] --set solver.tolerance=1";
            scratch
                .run(&format!("solve printed.json --force {budget}"))
                .succeeds();
            assert_eq!(scratch.json("runs/printed/result.json")["stages"], 2);
            count += 1;
        }
    }
    assert!(count >= 5);
}

#[test]
fn the_python_of_the_manual_runs() {
    let scratch = Scratch::with_run();
    let blocks = include_str!("../../docs/outputs.md")
        .split("```python")
        .skip(1);
    let script: String = blocks
        .filter_map(|block| block.split("```").next())
        .collect();
    let printed = scratch.python(&script).succeeds();
    assert!(printed.starts_with("1.0 1."), "{printed}");

    scratch.write("point.csv", "t,x[0],x[1]\n0.5,0.3,-0.2\n");
    let evaluated = scratch.run("eval run --points point.csv").succeeds();
    let by_numpy: Vec<&str> = printed.lines().last().unwrap().split(' ').collect();
    assert_eq!(by_numpy.len(), 3);
    for (column, found) in ["y", "Z(y)[0]", "Z(y)[1]"].into_iter().zip(by_numpy) {
        let gap = found.parse::<f64>().unwrap() - numbers(&evaluated, column)[0];
        assert!(gap.abs() < 1e-4, "{column}: {found} in\n{evaluated}");
    }
}
