#!/usr/bin/env python3
"""Fails on an import circle between modules, or on a folder with too many files side by side.

The modules of `src/` must import one way, and so must those of every folder under `STRICT`.
Tests may import anything.
"""

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Module = tuple[str, ...]

STRICT = ("solver", "problem")
MOST_FILES = 12


def expand(tree: str) -> list[str]:
    """The paths of a `use` tree: `a::{b, c}` gives `a::b` and `a::c`."""
    group = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if not group:
        return [path for path in tree.split(",") if path]
    paths = ",".join(group[1] + item for item in group[2].split(",") if item)
    return expand(tree[: group.start()] + paths + tree[group.end() :])


def named_paths(text: str) -> Iterator[list[str]]:
    # An indented `super` is an inline module's own file.
    text = re.sub(r"//.*|    use super::.*", "", text).split("#[cfg(test)]\nmod tests {")[0]
    for tree in re.findall(r"\buse ([^;]+);", text):
        for path in expand(re.sub(r" as \w+|\s", "", tree)):
            yield path.split("::")
    for path in re.findall(r"\b(?:crate|super)(?:::\w+)+", re.sub(r"\buse [^;]+;", "", text)):
        yield path.split("::")


def read_modules(root: Path) -> dict[Module, str]:
    modules = {}
    for file in root.rglob("*.rs"):
        parts = file.relative_to(root).with_suffix("").parts
        if "tests" not in parts and parts != ("main",):
            modules[parts[:-1] if parts[-1] in ("mod", "lib") else parts] = file.read_text()
    return modules


def resolve(modules: dict[Module, str], origin: Module, path: list[str]) -> Module | None:
    """The module that defines what `path` names, through re-exports. None for another crate."""
    if path[0] not in ("crate", "super") and (*origin, path[0]) not in modules:
        return None
    at = origin
    for name in path:
        if name in ("crate", "super"):
            at = () if name == "crate" else at[:-1]
        elif (*at, name) in modules:
            at = (*at, name)
        else:
            for export in named_paths(modules[at]):
                source = (*at, export[0])
                is_all = export[-1] == "*" and re.search(
                    rf"(struct|enum|const|fn) {re.escape(name)}\b", modules.get(source, "")
                )
                if source in modules and (export[-1] == name or is_all):
                    return resolve(modules, at, [*export[:-1], name])
            break
    return at


def faults(root: Path) -> Iterator[str]:
    modules = read_modules(root)
    imports: dict[Module, set[Module]] = defaultdict(set)
    for origin, text in modules.items():
        for path in named_paths(text):
            target = resolve(modules, origin, path)
            if target is None or target == origin:
                continue
            shared = 0
            while origin[: shared + 1] == target[: shared + 1]:
                shared += 1
            if shared == 0 or origin[0] in STRICT:
                imports[origin[: shared + 1]].add(target[: shared + 1])
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        circle = " <- ".join("::".join(module) or "crate" for module in error.args[1])
        yield f"import circle: {circle}. Move what they share to a module of its own."
    for top in STRICT:
        for folder in [root / top, *(path for path in (root / top).rglob("*") if path.is_dir())]:
            if len(list(folder.glob("*.rs"))) > MOST_FILES:
                yield f"{folder} has more than {MOST_FILES} files. Group them by their jobs."


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1] if sys.argv[1:] else "src")))
    sys.exit("\n".join(found) or None)
