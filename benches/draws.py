"""Solves draws of generator.py under default settings, and counts how often `converged` is true.

usage: draws.py FIRST COUNT [games | twists]

It fails unless every draw is `converged` and within 2%. A last word takes the draws of that script.
The defaults were tuned on seeds below 100. Each solve has one core, and JOBS of them run at once.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path
from statistics import fmean

from generator import Draw
from runs import MVBSDE, Result, header, row

RIGHT, WRONG = 0.01, 0.02


def size(result: Result, name: str) -> float:
    """A variable's root mean square over the horizon, whose steps may be uneven."""
    variable, times = result["variables"][name], result["times"]
    squares = [fmean(v * v for v in m + s) * 2 for m, s in zip(variable["mean"], variable["std"])]
    steps = zip(times, times[1:], squares, squares[1:])
    return math.sqrt(sum((end - start) * (a + b) / 2 for start, end, a, b in steps) / times[-1])


def error(drawn: Draw, result: Result) -> float:
    """The largest relative error of a headline number that has a reference."""
    known = result.get("errors", {}).get("y", {})
    errors = [known[kind] / size(result, "y") for kind in ("initial", "mean") if kind in known]
    for it in drawn.references:
        found = result["variables"][it.variable][it.statistic][it.node][it.component]
        errors.append(abs(found - it.value) / size(result, it.variable))
    if drawn.cost is not None:
        errors.append(abs(result["cost"]["mean"] / drawn.cost - 1))
    return max(errors)


def grade(draw: Callable[[int], Draw], seed: int) -> str:
    drawn = draw(seed)
    with tempfile.TemporaryDirectory() as scratch:
        file, out, start = Path(scratch, "draw.json"), Path(scratch, "run"), time.perf_counter()
        file.write_text(json.dumps(drawn.problem))
        command = [MVBSDE, "solve", str(file), "--out", str(out), "--seed", "1", "--quiet"]
        done = subprocess.run(command, env=os.environ | {"LP_NUM_THREADS": "0"}, capture_output=True)
        if done.returncode not in (0, 4):
            raise SystemExit(f"draw {seed}: {done.stderr.decode()}")
        result = json.loads((out / "result.json").read_text())
    status = result["status"]
    off = math.nan if status == "diverged" else error(drawn, result)
    d = len(result["variables"]["x"]["mean"][0]) if result["variables"] else ""
    method = ", ".join(filter(None, map(result["settings"].get, ("method", "formulation"))))
    row(seed, drawn.kind, d, method, status, f"{off:.2%}", time.perf_counter() - start)
    if status != "converged":
        return status
    return "right" if off <= RIGHT else "wrong" if off > WRONG else "near"


def main() -> None:
    if len(sys.argv) < 3 or sys.argv[3:] not in ([], ["games"], ["twists"]):
        sys.exit(__doc__)
    first, count = map(int, sys.argv[1:3])
    draw = import_module((sys.argv[3:] or ["generator"])[0]).draw
    header("Seed", "Kind", "d", "Method", "Status", "Error", "Seconds")
    with ThreadPoolExecutor(int(os.environ.get("JOBS", 0)) or os.cpu_count()) as pool:
        grades = Counter(pool.map(partial(grade, draw), range(first, first + count)))
    header("Converged within 1%", "From 1 to 2%", "More than 2% off", "Not converged", "Diverged")
    row(*(grades[name] for name in ("right", "near", "wrong", "not-converged", "diverged")))
    sys.exit(grades["right"] + grades["near"] < count)


if __name__ == "__main__":
    main()
