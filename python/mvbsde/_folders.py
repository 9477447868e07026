"""Folders as values, so that what is pickled needs no shared disk."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path


def _remove(path: Path, owner: int) -> None:
    # A forked child has a copy of the object, but the folder is still its parent's.
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)


class Scratch:
    """A temporary folder that lasts as long as this object."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mvbsde-"))
        weakref.finalize(self, _remove, self.path, os.getpid())
        for name, data in (files or {}).items():
            (self.path / name).write_bytes(data)

    def files(self) -> dict[str, bytes]:
        return {file.name: file.read_bytes() for file in self.path.iterdir()}
