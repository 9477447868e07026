"""A solve from start to end."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

from . import _native
from ._arrays import StrPath
from ._device import device, interruptibly
from ._errors import ConvergenceWarning, InputError
from ._problem import Problem
from ._progress import Progress, is_watched
from ._solution import Solution


def solve(
    problem: Problem | Mapping[str, Any] | StrPath,
    *,
    set: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    resume: bool = False,
    force: bool = False,
    start_from: StrPath | None = None,
    adapter: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solves a problem, to the same bits as `mvbsde solve`.

    Args:
        problem: A `Problem`, or whatever makes one.
        set: Changes to it, as for `Problem.set`.
        seed: Short for `set={"solver.seed": seed}`.
        out: A folder to keep the run in, with a checkpoint each second.
        resume: Carry on the run that `out` holds.
        force: Replace the run that `out` holds.
        start_from: The folder of a related run, whose networks it begins with.
        adapter: A number in `mvbsde devices`, or a part of a name. The default is
            `MVBSDE_ADAPTER`, or else the best.
        progress: Whether to show it. The default is yes in a terminal or a notebook.

    Raises:
        InputError, DeviceError, DivergedError: As their names say.
        KeyboardInterrupt: On Ctrl-C, once the device has stopped. Finished stages stay in `out`.

    Warns:
        ConvergenceWarning: If the solve ends outside its tolerance.
    """
    if resume and force or (resume or force) and out is None:
        raise InputError("`resume` and `force` each need `out`, and exclude one another.")
    checked = problem if isinstance(problem, Problem) else Problem(problem)
    changes = {**(set or {}), **({} if seed is None else {"solver.seed": seed})}
    checked = checked.set(changes) if changes else checked
    existing = "resume" if resume else "replace" if force else "refuse"
    folder = None if out is None else (os.fspath(out), existing)
    related = None if start_from is None else os.fspath(start_from)
    gpu, cancel = device(adapter), _native.Cancel()
    line = Progress(is_watched() if progress is None else progress, gpu.slow_note())
    try:
        native = interruptibly(
            lambda report: _native.Solution.solve(
                gpu, checked._native, folder, related, cancel, report
            ),
            cancel,
            line.show,
        )
    except InputError as error:
        advice = str(error).replace("--resume", "resume=True").replace("--force", "force=True")
        raise InputError(advice if "already holds a run" in advice else str(error)) from None
    finally:
        line.clear()
    solution = Solution(native, cancel, checked._scratch)
    if solution.status != "converged":
        warnings.warn(
            f"not converged. {solution.result['advice']}", ConvergenceWarning, stacklevel=2
        )
    return solution
