"""Runs the mvbsde command for the benchmark scripts beside this file."""

import json
import os
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
MVBSDE = os.environ.get("MVBSDE", str(ROOT / "target/release/mvbsde"))
Result = dict[str, Any]


def solve(case: str, seed: int = 1, cold: bool = False, one_core: bool = False, program: str = MVBSDE) -> Result:
    """Solves `PROBLEM KEY=VALUE ...`, and adds `wall`, `peak_mib` and `stage_ends` to its result."""
    problem, *changes = case.split()
    with tempfile.TemporaryDirectory() as folder:
        command = [program, "solve", problem, "--seed", str(seed), "--out", folder, "--quiet"]
        command += [word for change in changes for word in ("--set", change)]
        environment = os.environ | {"MESA_SHADER_CACHE_DISABLE": str(cold).lower()}
        environment |= {"LP_NUM_THREADS": "0"} if one_core else {}
        start = time.perf_counter()
        process = subprocess.Popen(command, env=environment, cwd=ROOT, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        if status != 0:
            raise SystemExit(f"failed: {' '.join(command)}")
        result = json.loads(Path(folder, "result.json").read_text())
        header, *rows = Path(folder, "stages.csv").read_text().splitlines()
        column = header.split(",").index("seconds")
        ends = [float(row.split(",")[column]) for row in rows]
    return result | {"wall": wall, "peak_mib": usage.ru_maxrss / 1024, "stage_ends": ends}


def solve_seeds(case: str, seeds: range) -> list[Result]:
    """The first seed runs alone, with the shader cache off. The rest share the cores."""
    alone = [solve(case, seeds[0], cold=True)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return alone + list(pool.map(lambda seed: solve(case, seed, one_core=True), seeds[1:]))


def over_components(result: Result, name: str, statistic: str, node: int) -> float:
    """The mean over a variable's components of its `mean`, `std` or `rms` at one node."""
    variable = result["variables"][name]
    pairs = zip(variable["mean"][node], variable["std"][node])
    values = [{"mean": m, "std": s, "rms": (m * m + s * s) ** 0.5}[statistic] for m, s in pairs]
    return sum(values) / len(values)


def row(*cells: object) -> None:
    """Prints one row of a Markdown table."""
    text = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join(text) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
