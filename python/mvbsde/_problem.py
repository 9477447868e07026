"""Checked problems."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

from . import _arrays
from . import _native as native
from ._arrays import StrPath
from ._errors import InputError, ProblemWarning
from ._folders import Scratch


def examples() -> list[str]:
    """The names of the built-in problems."""
    return native.examples()


class Problem:
    """A checked problem: its equations, and the solver settings that it fixes.

    `source` is a dict with the keys of a problem file, whose values may be NumPy arrays; or the
    path of such a file; or the name of a built-in example. A fault in it raises `InputError`.
    """

    _native: native.Problem
    # Holds the data file of a problem that was unpickled.
    _scratch: Scratch | None = None

    def __init__(self, source: Mapping[str, Any] | StrPath) -> None:
        if isinstance(source, Mapping):
            text = json.dumps(_arrays.plain(source, ""), ensure_ascii=False)
            self._native = native.Problem.from_json(text)
        elif isinstance(source, str | os.PathLike):
            self._native = native.Problem.load(os.fspath(source))
        else:
            raise InputError(
                f"a problem is a dict, a path or an example's name, not {type(source).__name__}."
            )
        self._warn(besides=[])

    @classmethod
    def _of(cls, checked: native.Problem, scratch: Scratch | None) -> Problem:
        problem = cls.__new__(cls)
        problem._native, problem._scratch = checked, scratch
        return problem

    def _warn(self, besides: list[str]) -> None:
        for warning in self._native.warnings():
            if warning not in besides:
                warnings.warn(warning, ProblemWarning, stacklevel=3)

    @property
    def name(self) -> str:
        """The problem's `name`, or else the name of its file."""
        return self._native.name()

    def set(self, changes: Mapping[str, Any]) -> Problem:
        """A copy with values changed.

        A key is a parameter's name, or a path in the file such as `solver.steps`. None removes it.
        """
        changed = self._of(self._native.set(_arrays.overrides(changes)), self._scratch)
        changed._warn(besides=self._native.warnings())
        return changed

    def to_dict(self) -> dict[str, Any]:
        """The problem as its file has it."""
        document: dict[str, Any] = json.loads(self._native.to_json())
        return document

    def __str__(self) -> str:
        """The equations as understood, as `mvbsde check` prints them."""
        return self._native.describe()

    def __repr__(self) -> str:
        return f"<mvbsde.Problem {self.name!r}>"

    def __getstate__(self) -> dict[str, bytes]:
        scratch = Scratch()
        self._native.write(str(scratch.path))
        return scratch.files()

    def __setstate__(self, files: dict[str, bytes]) -> None:
        self._scratch = Scratch(files)
        self._native = native.Problem.load(str(self._scratch.path / "problem.json"))
