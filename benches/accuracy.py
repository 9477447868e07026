"""Solves every problem with a known answer under default settings, and prints Markdown tables.

usage: accuracy.py [SEEDS [PROBLEM...]]     the shader cache is off for seed 1, whose time is shown
"""

import sys
from statistics import mean, median

from runs import header, over_components, row, solve_seeds

# Per problem: the variable, its statistic, the node, and the published or closed-form value.
EXPECTED: dict[str, list[tuple[str, str, int, float]]] = {
    "sine": [],
    "sine d=50": [],
    "sine d=100": [],
    "flocking": [],
    "linear": [("y", "mean", 0, 2.306059)],
    "price-impact": [("Y_x", "mean", 0, 2.445664), ("x", "mean", -1, 0.081079)],
    "price-impact-planner": [("Y_x", "mean", 0, 1.556489), ("x", "mean", -1, 0.409769)],
    "systemic-risk": [("Y_x", "std", 0, 0.131806 / 12**0.5)],
    "lq-game": [("Y_x", "mean", 0, 0.430529), ("x", "mean", -1, 0.793278)],
    "lq-planner": [("Y_x", "mean", 0, 0.231059), ("x", "mean", -1, 0.886819)],
    "merton": [("u", "mean", 0, 0.64)],
    "hjb": [("y", "mean", 0, 4.5902)],
    "allen-cahn": [("y", "mean", 0, 0.052802)],
    "y-diffusion": [("y", "mean", 0, 1.809675)],
    "configs/checks/basket.json": [],
    "configs/checks/long-horizon.json": [],
    "configs/checks/law-of-z.json": [],
    "configs/checks/small-rates.json": [],
    "configs/checks/far-crowd.json": [],
}


def main() -> None:
    seeds = range(1, int(sys.argv[1]) + 1) if len(sys.argv) > 1 else range(1, 2)
    ratios: list[float] = []
    header("Problem", "Expected, found", "Error of Y₀", "Its estimate", "Converged", "Seconds")
    for problem in sys.argv[2:] or EXPECTED:
        results = solve_seeds(problem, seeds)
        values = EXPECTED.get(problem, [])
        errors, estimates = [], []
        for result in results:
            name = next(iter(result["errors"])) if result.get("errors") else values[0][0]
            known = result.get("errors", {}).get(name, {}).get("initial")
            if known is None:
                known = abs(over_components(result, *values[0][:3]) - values[0][3])
            errors.append(known)
            estimates.append(result["error_estimate"][name]["initial"])
        ratios += [error / estimate for error, estimate in zip(errors, estimates)]
        found = [
            f"{statistic} {name} at {'0' if node == 0 else 'T'}: {value:.5g}, "
            f"{mean(over_components(result, name, statistic, node) for result in results):.5g}"
            for name, statistic, node, value in values
        ]
        if not values and "z" in results[0]["errors"][name]:
            found.append(f"error of Z: {mean(result['errors'][name]['z'] for result in results):.1%}")
        converged = f"{sum(result['status'] == 'converged' for result in results)} of {len(results)}"
        row(problem, "; ".join(found), mean(errors), mean(estimates), converged, results[0]["wall"])
    covered = sum(ratio <= 2 for ratio in ratios)
    print(f"\nThe error is within twice its estimate in {covered} of {len(ratios)} runs.")
    print(f"The median of estimate / error is {1 / median(ratios):.2g}.")


if __name__ == "__main__":
    main()
