"""Times this build against another release in one sitting, and prints the ratios as Markdown.

usage: against.py OTHER_MVBSDE [SEEDS [CASE...]]     a case is "PROBLEM KEY=VALUE ..."
The cases are by default the other release's examples, but for those that `compare.py` holds against JAX.
Each release runs at its own defaults, with the shader cache off.
"""

import subprocess
import sys
from statistics import mean, median

from runs import MVBSDE, header, row, solve

IN_COMPARE = ("sine", "flocking")


def examples(program: str) -> list[str]:
    listed = subprocess.run([program, "examples"], capture_output=True, check=True, text=True)
    names = [line.split()[0] for line in listed.stdout.splitlines()[1:]]
    return [name for name in names if name not in IN_COMPARE]


def main() -> None:
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    other, seeds = sys.argv[1], range(1, int(sys.argv[2]) + 1 if len(sys.argv) > 2 else 2)
    header("Solve", "Status", "Seconds", "MiB", "The other's seconds", "MiB", "Ratio")
    ratios = []
    for case in sys.argv[3:] or examples(other):
        turns = [[solve(case, seed, cold=True, program=program) for program in (MVBSDE, other)] for seed in seeds]
        ours, theirs = zip(*turns)
        seconds, other_seconds = (mean(result["wall"] for result in side) for side in (ours, theirs))
        memory, other_memory = (round(max(result["peak_mib"] for result in side)) for side in (ours, theirs))
        statuses = ", ".join(sorted({result["status"] for result in ours}))
        ratios.append(seconds / other_seconds)
        row(case, statuses, seconds, memory, other_seconds, other_memory, ratios[-1])
    print(f"\nThe median ratio is {median(ratios):.2f}.")


if __name__ == "__main__":
    main()
