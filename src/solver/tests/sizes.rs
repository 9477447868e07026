use super::*;
use crate::Error;

const BUDGET: &str = "d=2 solver.hidden=[12,12] solver.steps=3 solver.stages=2 solver.iterations=4 \
                      solver.fit_iterations=4 solver.tolerance=0.5";

#[test]
fn a_solve_is_the_same_under_limits_that_split_everything() {
    for extra in [
        "",
        "solver.mean_field=direct",
        "solver.method=dbdp solver.scheme=euler",
    ] {
        let sizes = "solver.particles=300 solver.labelled=130 solver.batch=150";
        let problem = problem("sine", &format!("{BUDGET} {sizes} {extra}"));
        let roomy = &profiles()[0];
        let mut cramped = roomy.clone();
        (cramped.limits.array_quads, cramped.limits.groups) = (5000, 5);
        (cramped.limits.loops, cramped.limits.flops) = (200, 1e6);
        let [whole, split] = [roomy, &cramped].map(|gpu| try_solve(gpu, &problem).unwrap());
        assert_near(split.first("y"), whole.first("y"), 2e-3);
        assert_near(split.last("y"), whole.last("y"), 2e-3);
        assert_near(
            split.series("x").std[3][1],
            whole.series("x").std[3][1],
            1e-3,
        );
    }
}

#[test]
fn any_population_and_batch_give_finite_results() {
    for (particles, batch, steps) in [(1, 1, 1), (63, 3, 2), (65, 65, 1), (70_001, 9, 1)] {
        let sizes =
            format!("solver.particles={particles} solver.batch={batch} solver.steps={steps}");
        let solved = solve("sine", &format!("{BUDGET} {sizes}"));
        assert_eq!(solved.solver.stages()[1].particles, particles);
        assert_eq!(solved.simulation.times.len(), steps + 1);
        assert_near(solved.series("x").std[steps][0], 0.5_f64.sqrt(), 0.1);
        assert!(solved.error().1.is_finite());
    }
}

#[test]
fn a_run_that_cannot_fit_is_refused_with_the_size_that_would() {
    let mut gpu = profiles()[0].clone();
    let memory = crate::solver::tuning::batching::OVERHEAD + (1 << 26);
    gpu.limits.memory = Some(memory);
    let refusal =
        |changes: &str| match try_solve(&gpu, &problem("sine", &format!("{BUDGET} {changes}"))) {
            Err(Error::Input(message)) => message,
            _ => panic!("{changes} was not refused"),
        };
    let message = refusal("solver.particles=10000000");
    let most = message.rsplit(' ').next().unwrap();
    let fitting = problem("sine", &format!("{BUDGET} solver.particles={most}"));
    assert!(
        crate::solver::plan::memory::memory_needed(fitting.model(), fitting.settings()) <= memory
    );
    assert!(most.parse::<usize>().unwrap() > 100_000, "{message}");
    assert!(refusal("solver.labelled=4000000").contains("`solver.labelled` to at most"));
}

#[test]
fn a_population_draws_its_noise_again_only_if_it_differs() {
    use crate::solver::LawKernels;
    use crate::solver::simulate::population::{Needs, Population};
    use crate::solver::simulate::simulator::Purpose;

    let (gpu, problem) = (profiles()[0].metered(), problem("sine", BUDGET));
    let (model, queue) = (problem.model(), &mut crate::gpu::tests::queue_on(&gpu));
    let rig = crate::verify::Rig::new(queue, model, problem.settings(), 3, 1).unwrap();
    let (simulator, solution) = (&rig.simulator, &rig.on_device);
    let laws = LawKernels::new(&gpu, model, crate::problem::Storage::F32).unwrap();
    let needs = Needs {
        particles: 70,
        ..Needs::default()
    };
    let new = || Population::new(simulator, &laws.averages, 3, 1, needs).unwrap();
    let stream = |stage| simulator.stream(Purpose::Estimate, stage);
    let run = |queue: &mut _, population: &Population, (stage, grains)| {
        let (before, noise) = (gpu.work().dispatches, (stream(stage), grains));
        let ran = population.run(queue, simulator, solution, noise, |_, _| Ok(()));
        ran.unwrap();
        let dispatches = gpu.work().dispatches - before;
        (population.columns(queue).wait(queue).unwrap(), dispatches)
    };

    let reused = new();
    run(queue, &reused, (0, 1));
    for (noise, is_kept) in [
        ((0, 1), true),
        ((1, 1), false),
        ((1, 2), false),
        ((1, 2), true),
    ] {
        let (afresh, again) = (run(queue, &new(), noise), run(queue, &reused, noise));
        assert_eq!(again.0, afresh.0);
        assert_eq!(again.1 < afresh.1, is_kept);
    }
    reused
        .record_start(queue, simulator, solution, stream(2))
        .unwrap();
    assert_eq!(run(queue, &reused, (1, 2)), run(queue, &new(), (1, 2)));
}
