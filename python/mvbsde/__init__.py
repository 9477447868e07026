"""Solves McKean-Vlasov forward-backward SDEs, the equations of mean-field games, on a GPU.

>>> solution = mvbsde.solve("flocking", set={"beta": 0.2})   # doctest: +SKIP
>>> solution.status, solution.std("v")[-1]                   # doctest: +SKIP
"""

from ._device import gpus
from ._errors import (
    ConvergenceWarning,
    DeviceError,
    DivergedError,
    Error,
    InputError,
    ProblemWarning,
)
from ._native import VERSION as __version__
from ._pairs import pair_sum
from ._population import Cost, Population
from ._problem import Problem, examples
from ._solution import Solution, load
from ._solve import solve

__all__ = [
    "ConvergenceWarning",
    "Cost",
    "DeviceError",
    "DivergedError",
    "Error",
    "InputError",
    "Population",
    "Problem",
    "ProblemWarning",
    "Solution",
    "__version__",
    "examples",
    "gpus",
    "load",
    "pair_sum",
    "solve",
]
