"""The solver's pair kernel, on the caller's own arrays."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from . import _arrays, _native
from ._arrays import Floats
from ._device import device, interruptibly
from ._errors import InputError


def pair_sum(
    expression: str,
    targets: Mapping[str, ArrayLike],
    sources: Mapping[str, ArrayLike] | None = None,
    *,
    adapter: str | None = None,
) -> Floats:
    """An average over the sources at each target: O(N M) work in O(N + M) memory.

    `expression` is in the language of problem files, where the sources' variables are primed:
    `E(exp(-norm2(x - x')))`. Both mappings have each variable as points by size, and the sources
    are the targets unless given. The result is targets by the expression's size.
    """
    sources = targets if sources is None else sources
    if not targets or targets.keys() != sources.keys():
        raise InputError(
            f"the targets have the variables {list(targets)} and the sources {list(sources)}. Give both the same, and at least one."
        )
    own = {name: _arrays.rows(targets[name], f"targets[{name!r}]", None) for name in targets}
    sizes = {name: part.shape[1] for name, part in own.items()}
    others = {
        name: _arrays.rows(sources[name], f"sources[{name!r}]", size)
        for name, size in sizes.items()
    }
    tables = [_arrays.side_by_side(parts, may_repeat=False) for parts in (own, others)]
    gpu, cancel, variables = device(adapter), _native.Cancel(), list(sizes.items())
    own_rows, other_rows = (table.tobytes() for table in tables)
    data, size = interruptibly(
        lambda _: gpu.pair_sum(expression, variables, own_rows, other_rows, cancel), cancel
    )
    return _arrays.from_bytes(data, len(tables[0]), size)
