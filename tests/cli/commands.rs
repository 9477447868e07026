//! The commands that only print, and what all commands have in common.

use crate::support::{Ended, Scratch, assert_has, tiny_problem};

/// Runs mvbsde with every Vulkan and OpenGL driver hidden.
#[cfg(target_os = "linux")]
fn without_drivers(scratch: &Scratch, arguments: &str) -> Ended {
    let lists = [
        "VK_DRIVER_FILES",
        "VK_ICD_FILENAMES",
        "__EGL_VENDOR_LIBRARY_FILENAMES",
    ];
    let nothing = lists.map(|name| (name, scratch.path("no-driver.json")));
    Ended::of(scratch.command(arguments).envs(nothing))
}

#[test]
#[cfg(target_os = "linux")]
fn with_no_adapter_a_solve_exits_3_and_says_what_to_install() {
    let scratch = Scratch::new();
    for arguments in ["solve tiny.json", "devices", "sweep tiny.json --out runs"] {
        without_drivers(&scratch, arguments).exits(3, &["mesa-vulkan-drivers"]);
    }
    assert!(!scratch.path("runs").exists());
}

#[test]
#[cfg(target_os = "linux")]
fn check_and_report_need_no_adapter() {
    let scratch = Scratch::with_run();
    let printed = without_drivers(&scratch, "check tiny.json").succeeds();
    assert_has(&printed, &["Tiny", "crowd", "memory"]);
    assert_has(
        &without_drivers(&scratch, "report run").succeeds(),
        &["report.html"],
    );
}

#[test]
fn devices_marks_the_chosen_adapter() {
    let scratch = Scratch::new();
    assert_has(
        &scratch.run("devices --adapter 0").succeeds(),
        &["backend", "0 *"],
    );
    let unknown = scratch.run("devices --adapter no-such-card");
    assert_ne!(unknown.code, Some(0));
    assert_has(&unknown.stderr, &["no-such-card"]);
}

#[test]
fn a_printed_example_is_the_same_problem() {
    let scratch = Scratch::new();
    assert_has(&scratch.run("examples").succeeds(), &["sine", "flocking"]);
    scratch.write("mine.json", scratch.run("examples flocking").succeeds());
    let checked = scratch.run("check mine.json").succeeds();
    assert_eq!(checked, scratch.run("check flocking").succeeds());
}

#[test]
fn schema_and_completions_are_printed() {
    let scratch = Scratch::new();
    scratch.write("schema.json", scratch.run("schema").succeeds());
    assert!(scratch.json("schema.json")["properties"]["forward"].is_object());
    assert_has(
        &scratch.run("completions bash").succeeds(),
        &["--print-commands"],
    );
}

#[test]
fn bad_arguments_exit_2_and_leave_nothing_behind() {
    let scratch = Scratch::new();
    for (arguments, named) in [
        ("solve missing.json", "missing.json"),
        ("solve tiny.json --set a", "--set"),
        ("solve tiny.json --set solver.stepz=3", "steps"),
        ("solve tiny.json --resume --force", "--force"),
        ("solve tiny.json --out tiny.json", "tiny.json"),
        ("examples sinus", "sine"),
        ("report nowhere", "does not exist"),
        ("report .", "not a run's folder"),
        ("simulate . --particles 0", "at least 1"),
        ("sweep tiny.json --out runs --over b=1,2", "b"),
        ("sweep tiny.json --out runs --with a=1,2", "--over"),
        (
            "sweep tiny.json --out runs --over solver.seed=1,2",
            "--seeds",
        ),
        (
            "sweep tiny.json --out runs --over a=1,2 --with horizon=1",
            "2 values",
        ),
    ] {
        assert_eq!(scratch.run(arguments).exits(2, &[named]), "", "{arguments}");
    }
    assert!(!scratch.path("runs").exists());
}

#[test]
fn a_closed_pipe_is_no_error() {
    let scratch = Scratch::new();
    for (arguments, code) in [
        ("examples sine", 0),
        ("completions zsh", 0),
        ("check nothing", 2),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = scratch.command(arguments);
        command.stdout(writer.try_clone().unwrap()).stderr(writer);
        assert_eq!(command.status().unwrap().code(), Some(code), "{arguments}");
    }
}

#[test]
fn shaders_writes_each_kernel_as_valid_wgsl() {
    let scratch = Scratch::new();
    scratch.run("shaders tiny.json --out wgsl").succeeds();
    for name in ["rollout", "adjoint", "adam", "random-1", "random-2"] {
        let text = scratch.text(&format!("wgsl/{name}.wgsl"));
        let module = naga::front::wgsl::parse_str(&text).unwrap();
        assert_eq!(module.entry_points[0].name, "main");
    }
}

#[test]
fn either_tile_profile_gives_the_answer_and_counts_its_work() {
    let scratch = Scratch::new();
    // With an odd terminal value the gradient for E[Y] is rounding alone, which Adam makes a full step.
    let mut problem = tiny_problem();
    problem["backward"]["y"]["terminal"] = "sum(x) + x[0]^2".into();
    problem.as_object_mut().unwrap().remove("exact");
    scratch.write("tiny.json", problem.to_string());
    let [cpu, gpu] = ["cpu", "gpu"].map(|tiles| {
        scratch
            .run(&format!("solve tiny.json --out {tiles} --tiles {tiles} --set solver.hidden=[4] --set solver.iterations=5"))
            .succeeds();
        scratch.json(&format!("{tiles}/result.json"))
    });
    let mean =
        |result: &serde_json::Value| result["variables"]["y"]["mean"][0][0].as_f64().unwrap();
    assert!((mean(&cpu) - mean(&gpu)).abs() < 1e-4);
    assert_ne!(cpu["work"], gpu["work"]);
    let count = |name: &str| gpu["work"][name].as_u64().unwrap();
    assert!(
        count("dispatches") > count("submissions") && count("submissions") >= count("readbacks")
    );
    assert!(count("readbacks") > 0 && count("median_threads") > 0);
}

#[test]
fn the_environment_names_the_adapter_and_a_solve_on_a_cpu_says_so() {
    let scratch = Scratch::new();
    let solve = |arguments: &str| {
        crate::support::Ended::of(
            scratch
                .command(arguments)
                .env("MVBSDE_ADAPTER", "no such card"),
        )
    };
    solve("solve tiny.json").exits(2, &["no adapter matches `no such card`"]);
    let ended = solve("solve tiny.json --adapter 0 --shape pair_rows=4");
    assert_eq!(
        ended.stderr.starts_with("Solving on the CPU"),
        mvbsde::Gpu::adapters()[0].is_cpu(),
        "{}",
        ended.stderr
    );
    ended.succeeds();
    scratch
        .run("bench --shape pair_rows=99")
        .exits(2, &["--shape pair_rows=99", "from 1 to 32"]);
}

#[test]
fn a_particle_system_stays_on_the_device_between_its_steps() {
    let scratch = Scratch::new();
    let file = r#"{ "horizon": 1, "forward": { "x": { "initial": "normal(1)", "drift": "E(sin(x' - x))", "diffusion": 1 } } }"#;
    scratch.write("system.json", file);
    scratch.run("solve system.json --out run --tiles gpu --set solver.steps=64 --set solver.particles=256").succeeds();
    let readbacks = scratch.json("run/result.json")["work"]["readbacks"]
        .as_u64()
        .unwrap();
    assert!(readbacks <= 32, "{readbacks}");
}
