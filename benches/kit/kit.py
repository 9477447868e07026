#!/usr/bin/env python3
"""Checks and times mvbsde on a GPU, with no network and no Rust, into gpu-kit.md and gpu-kit.json."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import grading

from bench import COLD, HERE, Bench, Failure, Page, Row, section

# A part gives named jobs. One that fails costs only its own row.
Jobs = Iterator[tuple[str, Callable[[], Row]]]

REFERENCE = HERE / "reference.json"
PAIR_KERNELS = ("gaussian", "cucker-smale")
PEER_MODULES = {"cuda": "cupy", "keops": "pykeops", "jax": "jax"}
# Our solves, and the JAX script's arguments for each.
RACES = {"sine": ["sine"], "flocking --set beta=0.2": ["flock", "beta=0.2"]}
# What a rehearsal solves in their place, and gives that script.
SMALL = "linear --set solver.method=deep-bsde --set solver.tolerance=0.05 --shape full_batch=64"
SMALL_PEER = ["stages=2"]
# Each shape or switch, the values that are tried beside the built-in one, and the jobs that it bears on.
SHAPES = {
    "count_loops": ([0], ["pairs", "rollout", "train"]),
    "submission_gflop": ([5, 500, 2000], ["pairs"]),
    "pair_rows": ([1, 4, 8], ["pairs"]),
    "workgroup": ([32, 128, 256], ["pairs", "train"]),
    "threads": ([16384, 262144, 1048576], ["pairs", "train"]),
    "subgroups": ([1], ["pairs"]),
    "pairs_once": ([1], ["pairs"]),
    "gradient_rows": ([8, 128], ["train"]),
    "full_batch": ([512, 8192], ["solve"]),
}


def kernels(bench: Bench, _: Path) -> Jobs:
    """Every kernel against f64."""
    yield "devices --test", lambda: {"printed": bench.mvbsde("devices --test")[0]}


def example_names(bench: Bench) -> list[str]:
    rows = bench.run(bench.binary, "examples")[0].splitlines()[1:]
    return [SMALL] if bench.is_small else [row.split()[0] for row in rows]


def examples(bench: Bench, run: Path) -> Jobs:
    """Each example twice: its verdict, its bits, and its gap from reference.json, which should be below 1."""
    known = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else {}

    def twice(name: str) -> Row:
        cold, bits = bench.solve(name, run, is_cold=True), (run / "model.safetensors").read_bytes()
        again = bench.solve(name, run)
        is_same = bits == (run / "model.safetensors").read_bytes() and cold["variables"] == again["variables"]
        row = {"status": cold["status"], "seconds": cold["wall"], "same bits": is_same} | cold["work"]
        if name in known:
            row["gap over the estimates"] = grading.disagreement(grading.headlines(cold), known[name])
        return row

    return ((name, partial(twice, name)) for name in example_names(bench))


def reference(bench: Bench, run: Path) -> Jobs:
    """Writes reference.json from this adapter, such as lavapipe, for `examples` on another."""
    known = {}

    def keep(name: str) -> Row:
        result = bench.solve(name, run)
        known[name] = grading.headlines(result)
        REFERENCE.write_text(json.dumps(known))
        return {"status": result["status"], "seconds": result["wall"]}

    return ((name, partial(keep, name)) for name in example_names(bench))


def timed(bench: Bench, job: str, particles: int, options: str = "") -> list[Row]:
    printed = bench.mvbsde(f"bench {job} --json --particles {particles} {options}")[0]
    return [json.loads(line) for line in printed.splitlines()]


def pairs(bench: Bench, _: Path) -> Jobs:
    """Pair sums in 10^9 pairs a second, against each peer that runs here."""
    ours: dict[tuple[str, int], float] = {}

    def own(particles: int) -> Row:
        row = {}
        for found in timed(bench, "pairs", particles):
            kernel = found["kernel"]
            row[kernel] = ours[kernel, particles] = found["pairs_per_second"] / 1e9
            row[f"{kernel}: share of the peak"] = found["share_of_peak"]
        return row

    def peer(name: str, particles: int) -> Row:
        if not find_spec(PEER_MODULES[name]):
            return {"note": f"{PEER_MODULES[name]} is not installed"}
        printed = bench.run(sys.executable, HERE / "peers/pair_peers.py", particles, name)[0]
        rates = {kernel: it[name] / 1e9 for kernel, it in json.loads(printed.splitlines()[-1]).items()}
        return rates | {f"{it}: ours over it": ours.get((it, particles), 0) / rates[it] for it in PAIR_KERNELS}

    for particles in [1024] if bench.is_small else [16_384, 1_000_000]:
        yield f"mvbsde, N = {particles}", partial(own, particles)
        for name in PEER_MODULES:
            yield f"{name}, N = {particles}", partial(peer, name, particles)


def solves(bench: Bench, run: Path) -> Jobs:
    """Whole processes against the JAX script, and one step of a million particles."""

    def own(problem: str) -> Row:
        cold, _, warm = (bench.solve(problem, run, is_cold) for is_cold in (True, False, False))
        return {"status": cold["status"], "cold": cold["wall"], "warm": warm["wall"]}

    def peer(arguments: list[str]) -> Row:
        if not (find_spec("jax") and find_spec("optax")):
            return {"note": "jax or optax is not installed"}
        command = [sys.executable, HERE / "peers/solve_peer.py", *arguments, "seed=1"]
        cache = {"JAX_COMPILATION_CACHE_DIR": str(run / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cold = bench.run(*command, environment=COLD | cache)[1]
        return {"cold": cold, "warm": bench.run(*command, environment=cache)[1]}

    for problem, arguments in {SMALL: ["sine", *SMALL_PEER]}.items() if bench.is_small else RACES.items():
        yield problem, partial(own, problem)
        yield f"JAX: {' '.join(arguments)}", partial(peer, arguments)
    particles = 1024 if bench.is_small else 1_000_000
    step = partial(timed, bench, "pairs", particles, "--problem cucker-smale")
    yield f"cucker-smale: the sums of a step, N = {particles}", lambda: {"warm": step()[0]["seconds"]}


def profile(bench: Bench, run: Path) -> Jobs:
    """Each kernel's device time and share of the peak, in solves by each method."""

    def profiled(problem: str) -> Row:
        result = bench.solve(f"{problem} --profile", run, is_cold=True)
        return result["seconds"] | result["work"] | {"printed": f"{problem}\n{result['printed']}"}

    problems = [SMALL] if bench.is_small else [*RACES, "hjb", "crowd-aversion", "cucker-smale"]
    return ((problem, partial(profiled, problem)) for problem in problems)


def shapes(bench: Bench, run: Path) -> Jobs:
    """The milliseconds of each job under each shape or switch. A job is checked against f64 first."""
    sizes = dict.fromkeys(["pairs", "rollout", "train"], 256)
    sizes |= {} if bench.is_small else {"pairs": 262_144, "rollout": 65_536, "train": 2048}

    def under(option: str, jobs: list[str]) -> Row:
        row = {}
        for job in jobs:
            if job == "solve":
                seconds = bench.solve(f"{SMALL if bench.is_small else 'sine'} {option}", run)["seconds"]
                row["solve, without compiling"] = 1e3 * (seconds["total"] - seconds["compile"])
            else:
                row |= {f"{job} {it['kernel']}": 1e3 * it["seconds"] for it in timed(bench, job, sizes[job], option)}
        return row

    yield "built in", partial(under, "", [*sizes, "solve"])
    for name, (values, jobs) in SHAPES.items():
        for value in values[:1] if bench.is_small else values:
            yield f"{name}={value}", partial(under, f"--shape {name}={value}", jobs)


def grades(folder: Path, bench: Bench, run: Path) -> Jobs:
    for problem, entries in grading.problems_in(folder).items():
        yield problem.stem, partial(grading.grade, bench, problem, entries, run)


PARTS = {it.__name__: it for it in (kernels, pairs, solves, shapes, profile, examples, reference)}


def run_part(page: Page, title: str, part: Callable[[Path], Jobs]) -> bool:
    """Whether every job ran."""
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as scratch:
        for name, job in part(Path(scratch)):
            try:
                rows.append({"job": name} | job())
            except Exception as error:
                rows.append({"job": name, "failed": str(error) or repr(error)})
            page.write(title, rows)
    print(section(title, [{key: row[key] for key in row if key != "printed"} for row in rows]), flush=True)
    return not any("failed" in row for row in rows)


def main() -> int:
    listed = "\n".join(f"  {name:10}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=f"parts:\n{listed}", formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="the default is all but `reference`, or none with --grade")
    parser.add_argument("--grade", action="append", default=[], type=Path, help="a folder with an index.json")
    parser.add_argument("--out", type=Path, default=Path("."), help="the folder of the two files")
    parser.add_argument("--cap", type=float, default=60, help="the seconds of one program")
    parser.add_argument("--allow-cpu", action="store_true", help="go on if the adapter is a CPU")
    parser.add_argument("--rehearse", action="store_true", help="small sizes under --tiles gpu, on any adapter")
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()}; use {', '.join(PARTS)}")

    tiles = ["--tiles", "gpu"] if options.rehearse else []
    bench = Bench(str(HERE / "mvbsde"), tiles, options.cap, options.rehearse)
    try:
        adapter = timed(bench, "pairs", 64, "--kernel gaussian")[0]
    except Failure as failure:
        sys.exit(f"No adapter works: {failure}")
    if adapter["kind"] == "CPU" and not (options.allow_cpu or options.rehearse):
        sys.exit(f"The adapter is a CPU, {adapter['adapter']}. See that the GPU's driver loads, or add --allow-cpu.")
    page = Page(options.out)
    facts = {key: adapter[key] for key in ("adapter", "kind", "backend", "driver", "peak_gflops")}
    page.write("adapter", [facts | adapter["tiles"] | {"rehearsal": options.rehearse}])

    names = options.parts or ([] if options.grade else [name for name in PARTS if name != "reference"])
    parts = {name: partial(PARTS[name], bench) for name in names}
    parts |= {f"grades: {folder.name}": partial(grades, folder, bench) for folder in options.grade}
    return int(not all([run_part(page, title, part) for title, part in parts.items()]))


if __name__ == "__main__":
    sys.exit(main())
