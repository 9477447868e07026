"""Runs mvbsde and its peers in one sitting, and prints times, errors and ratios as Markdown.

usage: compare.py [SEEDS [SECTION...]]     sections: solves, stages, pairs
Times are whole-process with the shader cache off; "warm" is a second run with it on, at the default settings.
A shared machine's speed drifts within minutes, so the two sides take turns, seed by seed.
"""

import json
import subprocess
import sys
from statistics import mean

from runs import MVBSDE, ROOT, Result, header, over_components, row, solve

PEERS = ROOT / "benches/peers"
# Each of the peer's solves, and those of ours that are held against it.
SOLVES = {
    "sine": ["sine", "sine solver.tolerance=0.003", "sine d=100"],
    "flock": ["flocking"],
    "flock beta=0.2": ["flocking beta=0.2"],
}
# The peer's own settings. At beta = 0 mvbsde would need no pair sums, so the stage has beta = 0.2.
EQUAL = "solver.stages=8 solver.tolerance=0.5"
STAGES = [
    (f"configs/paper/sine.json {EQUAL}", "sine"),
    (f"configs/paper/flocking.json beta=0.2 {EQUAL}", "flock beta=0.2"),
]


def output(*command: object) -> Result:
    text = subprocess.run(list(map(str, command)), capture_output=True, check=True)
    return json.loads(text.stdout.splitlines()[-1])


def jax(case: str, seed: int) -> Result:
    return output(sys.executable, PEERS / "solve_peer.py", *case.split(), f"seed={seed}")


def our_errors(results: list[Result]) -> str:
    if "errors" not in results[0]:
        return f"std v_T {mean(over_components(r, 'v', 'std', -1) for r in results):.4f}"
    name, kinds = next(iter(results[0]["errors"].items()))
    wanted = [kind for kind in ("initial", "mean", "z") if kind in kinds]
    return ", ".join(f"{k} {mean(r['errors'][name][k] for r in results):.2g}" for k in wanted)


def peer_errors(peer: Result) -> str:
    names = {"y0_error": "initial", "mean_y_error": "mean", "z_error": "z"}
    found = [f"{name} {peer[key]:.2g}" for key, name in names.items() if key in peer]
    return ", ".join(found) or f"std v_T {peer['std_v_T']:.4f}"


def cold_and_warm(case: str, seed: int) -> Result:
    result = solve(case, seed, cold=True)
    if "tolerance" in case or "d=" in case:
        return result
    # A cold run leaves the cache empty, and every seed needs the same kernels.
    if seed == 1:
        solve(case, seed)
    return result | {"warm": solve(case, seed)["wall"]}


def solve_row(case: str, results: list[Result], peer: Result) -> None:
    seconds = mean(result["wall"] for result in results)
    warm = mean(result["warm"] for result in results) if "warm" in results[0] else None
    converged = f"{sum(result['status'] == 'converged' for result in results)} of {len(results)}"
    memory = round(max(result["peak_mib"] for result in results))
    ratios = seconds / peer["seconds"], warm / peer["seconds"] if warm else ""
    row(case, our_errors(results), converged, seconds, warm or "", memory, peer_errors(peer), peer["seconds"], *ratios)
    print("  seconds by seed:", *(f"{result['wall']:.1f}" for result in results), file=sys.stderr)


def solves(seeds: range) -> None:
    ours_names = "Solve", "Errors", "Converged", "Seconds", "Warm", "MiB"
    header(*ours_names, "JAX's errors", "JAX's seconds", "Ratio", "Warm ratio")
    for peer_case, cases in SOLVES.items():
        turns = [[jax(peer_case, seed), *(cold_and_warm(case, seed) for case in cases)] for seed in seeds]
        peers, *ours = map(list, zip(*turns))
        peer = {key: mean(run[key] for run in peers) for key in peers[0]}
        for case, results in zip(cases, ours):
            solve_row(case, results, peer)


def stage_seconds(case: str, seed: int) -> float:
    # The first stage compiles, and the last ends with the audit.
    ends = solve(case, seed)["stage_ends"][:-1]
    return (ends[-1] - ends[0]) / (len(ends) - 1)


def stages(seeds: range) -> None:
    header("One stage at equal work", "Seconds", "JAX's seconds", "Ratio", "Ratios by seed")
    for case, peer_case in STAGES:
        turns = [(stage_seconds(case, s), jax(f"{peer_case} stages=8", s)["stage_seconds"]) for s in seeds]
        seconds, peer = map(mean, zip(*turns))
        row(peer_case, seconds, peer, seconds / peer, " ".join(f"{a / b:.2f}" for a, b in turns))


def pairs(_: range) -> None:
    header("Pair sums", "10⁹ pairs/s, N = 16,384", "N = 131,072", "JAX", "KeOps", "× JAX", "× KeOps")
    peers = output(sys.executable, PEERS / "pair_peers.py", 16384)
    for kernel, peer in peers.items():
        bench = (MVBSDE, "bench", "pairs", "--json", "--kernel", kernel, "--particles")
        small, large = (output(*bench, n)["pairs_per_second"] for n in (16384, 131072))
        rates = (rate / 1e9 for rate in (small, large, peer["jax"], peer["keops"]))
        row(kernel, *rates, small / peer["jax"], small / peer["keops"])


def main() -> None:
    seeds = range(1, int(sys.argv[1]) + 1 if len(sys.argv) > 1 else 6)
    sections = {section.__name__: section for section in (solves, stages, pairs)}
    for name in sys.argv[2:] or sections:
        sections[name](seeds)


if __name__ == "__main__":
    main()
