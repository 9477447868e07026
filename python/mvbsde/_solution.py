"""Finished solves."""

from __future__ import annotations

import html
import os
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Floats, StrPath
from ._device import device, interruptibly
from ._errors import InputError, ProblemWarning
from ._folders import Scratch
from ._population import Population
from ._problem import Problem


class Solution(Population):
    """What `solve` or `load` gives: a verdict, a population's statistics, and Y anywhere.

    It pickles whole. After that, only `evaluate`, `simulate` and `save` need a device.
    """

    problem: Problem
    """The problem that it solves."""

    def __init__(
        self, native: _native.Solution, cancel: _native.Cancel, scratch: Scratch | None = None
    ) -> None:
        super().__init__(*native.outcome())
        self.problem = Problem._of(native.problem(), scratch)
        self._text, self._page = native.views()
        self._opened: tuple[_native.Solution, _native.Cancel] | None = native, cancel
        self._folder: Scratch | None = None

    @property
    def status(self) -> str:
        """`converged` if every headline number is within the tolerance, else `not-converged`."""
        return str(self.result["status"])

    @property
    def error_estimate(self) -> dict[str, dict[str, float]]:
        """By variable: the estimated error at t = 0 (`initial`) and of its `statistics`."""
        return dict(self.result.get("error_estimate", {}))

    @property
    def exploitability(self) -> dict[str, float] | None:
        """In a game, the `mean` and `standard_error` of what the best deviation would save."""
        return self.result.get("exploitability")

    def evaluate(self, /, t: ArrayLike, **point: ArrayLike) -> dict[str, Floats]:
        """Y, Z, the controls and the observed quantities at given points: each points by size.

        Give one keyword per forward variable, as points by size, and `t` as a number or one per
        point. With common noise add the summary that `str(problem)` lists: `**{"E(x)": 0.3}`.
        The entry `outside` is 1 at a point that the solution does not cover.
        """
        sizes = dict(self.problem._native.point_parts())
        if point.keys() != sizes.keys():
            raise InputError(
                f"a point needs {', '.join(sizes)}, but {', '.join(point) or 'nothing'} was given."
            )
        parts = {name: _arrays.rows(point[name], name, size) for name, size in sizes.items()}
        table = _arrays.side_by_side({"t": _arrays.rows(t, "t", 1), **parts}, may_repeat=True)
        if len(table) == 0:
            raise InputError("there are no points; give at least one.")
        native, cancel = self._open()
        times, states = table[:, 0].tobytes(), table[:, 1:].tobytes()
        values, outside = interruptibly(lambda _: native.evaluate(times, states), cancel)
        if any(outside):
            message = "some points lie far outside where the particles went, so their values are extrapolated."
            warnings.warn(message, ProblemWarning, stacklevel=2)
        found = {name: _arrays.from_bytes(data, len(table), -1) for name, data in values}
        found.setdefault("outside", np.frombuffer(outside, np.uint8).astype(np.float32)[:, None])
        return found

    def simulate(
        self, particles: int | float, seed: int = 1, *, interacting: bool = False
    ) -> Population:
        """A fresh population of any size under this solution.

        If `interacting`, its agents feel each other in place of the mean field.
        """
        count, seed = _arrays.whole(particles, "particles", 1), _arrays.whole(seed, "seed", 0)
        native, cancel = self._open()
        return Population(
            *interruptibly(lambda _: native.simulate(count, seed, interacting), cancel)
        )

    def save(self, folder: StrPath) -> None:
        """Writes a run's folder, as `mvbsde solve` does. It must not hold a run already."""
        self._open()[0].save(os.fspath(folder))

    def _open(self) -> tuple[_native.Solution, _native.Cancel]:
        if self._opened is None:
            cancel, path = _native.Cancel(), str(self._stored().path)
            self._opened = _native.Solution.load(device(None), path, cancel), cancel
        return self._opened

    def _stored(self) -> Scratch:
        if self._folder is None:
            folder = Scratch()
            self.save(folder.path)
            self._folder = folder
        return self._folder

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_opened": None, "_folder": self._stored().files()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _folder=Scratch(state["_folder"]))

    def __str__(self) -> str:
        """The summary that `mvbsde solve` prints."""
        return self._text

    def __repr__(self) -> str:
        return f"<mvbsde.Solution of {self._text.splitlines()[0]}>"

    def _repr_html_(self) -> str:
        """The summary and the main plots, in a frame that keeps their style from the notebook."""
        style = "width: 100%; height: 48rem; border: 0; resize: vertical"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self._page)}"></iframe>'


def load(folder: StrPath, *, adapter: str | None = None) -> Solution:
    """Opens the folder of a finished run, whether Python or the command wrote it."""
    cancel = _native.Cancel()
    return Solution(_native.Solution.load(device(adapter), os.fspath(folder), cancel), cancel)
