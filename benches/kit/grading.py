"""Holds solves to the references of a folder, and to the same solves on another adapter."""

import csv
import io
import json
import math
import shlex
from pathlib import Path

from bench import Bench, Failure, Row


def problems_in(folder: Path) -> dict[Path, list[Row]]:
    """Each problem file of `index.json`, with its entries there."""
    problems: dict[Path, list[Row]] = {}
    for entry in json.loads((folder / "index.json").read_text()):
        problems.setdefault(folder / entry["file"], []).append(entry)
    return problems


def error_of(bench: Bench, entry: Row, problem: Path, run: Path, result: Row) -> float:
    if "quantity" in entry:
        found = eval(entry["quantity"], {"r": result})
        return abs(found - entry["want"]) / abs(entry.get("scale", entry["want"]))
    if "points" not in entry:
        return math.inf
    table = problem.with_name(entry["points"])
    values = bench.mvbsde("eval", run, "--points", table)[0]
    rows = zip(csv.DictReader(io.StringIO(values)), csv.DictReader(table.open()), strict=True)
    pairs = [(float(a[key]), float(b[key])) for a, b in rows for key in entry["of"]]
    return math.sqrt(sum((a - b) ** 2 for a, b in pairs) / sum(b * b for _, b in pairs))


def grade(bench: Bench, problem: Path, entries: list[Row], run: Path) -> Row:
    """A `converged` that is over twice an entry's limit off is WRONG."""
    may_decline = any(entry.get("may_decline") for entry in entries)
    try:
        result = bench.solve(shlex.quote(str(problem)), run, is_cold=True)
    except Failure as failure:
        if may_decline and failure.status in ("exit 2", "exit 4"):
            return {"grade": "ok", "status": failure.status}
        raise
    errors = [error_of(bench, entry, problem, run, result) for entry in entries]
    worst = max(error / entry.get("within", 0.01) for error, entry in zip(errors, entries))
    if result["status"] == "converged":
        verdict = "ok" if worst <= 1 else "MISS" if worst <= 2 else "WRONG"
    else:
        verdict = "ok" if may_decline else "MISS"
    off = " ".join(f"{error:.2%}" for error in errors)
    return {"grade": verdict, "status": result["status"], "seconds": result["wall"], "off": off}


def headlines(result: Row) -> dict[str, list[float]]:
    """The cost, and each variable's first mean and spread at both ends, each with its estimated error."""
    numbers = {}
    if "cost" in result:
        numbers["cost"] = [result["cost"]["mean"], result["cost"]["error_estimate"]]
    for name, estimate in result["error_estimate"].items():
        for statistic in ("mean", "std"):
            for node in (0, -1):
                value = result["variables"][name][statistic][node][0]
                numbers[f"{name} {statistic} {node}"] = [value, estimate["statistics"]]
    return numbers


def disagreement(one: dict[str, list[float]], other: dict[str, list[float]]) -> float:
    """The largest gap between two solves' headlines, over the sum of their estimates."""
    shared = (one[name] + other[name] for name in one.keys() & other.keys())
    return max(abs(a - b) / (error + other_error or 1e-300) for a, error, b, other_error in shared)
