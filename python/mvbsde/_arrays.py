"""From what users pass to what the native module reads."""

import json
import operator
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InputError

Floats = NDArray[np.float32]
StrPath = str | os.PathLike[str]


def real(values: ArrayLike, name: str) -> NDArray[Any]:
    """`values` as an array of finite real numbers."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"`{name}` is not an array: {error}") from None
    if array.dtype.kind not in "biuf" or np.ma.is_masked(values):
        raise InputError(
            f"`{name}` must hold real numbers with none masked, and its type is {array.dtype}."
        )
    with np.errstate(over="ignore"):
        is_bad = ~np.isfinite(array.astype(np.float32))
    if is_bad.any():
        place = tuple(int(i) for i in np.argwhere(is_bad)[0])
        index = f"[{', '.join(map(str, place))}]" if place else ""
        raise InputError(
            f"`{name}{index}` is {array[place]}, but every value must be finite in single precision."
        )
    return array


def rows(values: ArrayLike, name: str, size: int | None) -> Floats:
    """Points by components. A vector is many points of size 1, or else one point."""
    array = real(values, name).astype(np.float32)
    if array.ndim < 2 and (size is None or size == 1):
        return array.reshape(-1, 1)
    if array.shape == (size,):
        return array[None]
    if array.ndim != 2 or array.shape[1] != (size or array.shape[1]):
        raise InputError(
            f"`{name}` has the shape {array.shape}, but it must be (points, {size or 'size'})."
        )
    return array


def side_by_side(parts: Mapping[str, Floats], may_repeat: bool) -> Floats:
    """The parts' columns in one table. If it `may_repeat`, a single row serves for all."""
    counts = {name: len(part) for name, part in parts.items() if len(part) != 1 or not may_repeat}
    if len(set(counts.values())) > 1:
        found = ", ".join(f"`{name}` has {count}" for name, count in counts.items())
        raise InputError(f"the numbers of points differ: {found}. Give each one row per point.")
    count = next(iter(counts.values()), 1)
    return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts.values()])


def from_bytes(data: bytes, *shape: int) -> Floats:
    return np.frombuffer(data, dtype=np.float32).reshape(shape).copy()


def whole(value: Any, name: str, least: int) -> int:
    """A count, which may be written as 1e6."""
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        number = least - 1
    if not least <= number < 2**64:
        raise InputError(
            f"`{name}` is {value!r}, but it must be a whole number of at least {least}."
        )
    return number


def plain(value: Any, name: str) -> Any:
    """`value` in the types of JSON."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item, f"{name}.{key}".lstrip(".")) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, f"{name}[{index}]") for index, item in enumerate(value)]
    array = real(value, name)
    return array.astype(np.float64).tolist() if array.dtype.kind == "f" else array.tolist()


def overrides(changes: Mapping[str, Any]) -> list[tuple[str, str]]:
    """As `--set` takes them."""
    return [(key, json.dumps(plain(value, key))) for key, value in changes.items()]
