"""The statistics of a population."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arrays import Floats, from_bytes
from ._errors import InputError


class Cost(float):
    """An expected cost, which is a float with its errors attached."""

    standard_error: float
    """The sampling noise of the mean."""
    error_estimate: float | None
    """In a solve's own result: its estimated error from every source."""

    @property
    def mean(self) -> float:
        """The cost itself."""
        return float(self)


class Population:
    """Each variable's statistics over time, and a sample of its paths."""

    result: dict[str, Any]
    """Everything but the paths, as `result.json` has it."""
    paths: dict[str, Floats]
    """By variable: particles by times by size."""

    def __init__(self, statistics: str, paths: list[tuple[str, list[int], bytes]]) -> None:
        self.result = json.loads(statistics)
        self.paths = {name: from_bytes(data, *shape) for name, shape, data in paths}

    @property
    def times(self) -> NDArray[np.float64]:
        """The time grid."""
        return np.array(self.result["times"], dtype=np.float64)

    @property
    def particles(self) -> int:
        """The size of the population, of which `paths` may hold only a part."""
        return int(self.result["particles"])

    @property
    def scenario(self) -> NDArray[np.int64] | None:
        """With common noise, the scenario of each sampled path."""
        if "scenarios" not in self.result:
            return None
        members: int = self.particles // self.result["scenarios"]
        return np.arange(len(next(iter(self.paths.values()))), dtype=np.int64) // members

    @property
    def cost(self) -> Cost | None:
        """The expected cost of a game or control problem."""
        if "cost" not in self.result:
            return None
        found = self.result["cost"]
        cost = Cost(found["mean"])
        cost.standard_error = found["standard_error"]
        cost.error_estimate = found.get("error_estimate")
        return cost

    def mean(self, name: str) -> NDArray[np.float64]:
        """A variable's mean: times by size."""
        return self._statistic(name, "mean")

    def std(self, name: str) -> NDArray[np.float64]:
        """A variable's standard deviation: times by size."""
        return self._statistic(name, "std")

    def common_std(self, name: str) -> NDArray[np.float64]:
        """The spread over scenarios of a variable's conditional mean: times by size."""
        if "scenarios" not in self.result:
            raise InputError("the problem has no common noise; use `std`.")
        return self._statistic(name, "common_std")

    def _statistic(self, name: str, kind: str) -> NDArray[np.float64]:
        if name not in self.paths:
            raise InputError(f"there is no variable `{name}`; use one of {', '.join(self.paths)}.")
        return np.array(self.result["variables"][name][kind], dtype=np.float64)

    def __repr__(self) -> str:
        return f"<mvbsde.Population of {self.particles} particles: {', '.join(self.paths)}>"
