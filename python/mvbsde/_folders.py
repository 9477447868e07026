"""Folders as values, so that what is pickled needs no shared disk."""

import shutil
import tempfile
import weakref
from pathlib import Path


class Scratch:
    """A temporary folder that lasts as long as this object."""

    def __init__(self, files: dict[str, bytes] | None = None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="mvbsde-"))
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        for name, data in (files or {}).items():
            (self.path / name).write_bytes(data)

    def files(self) -> dict[str, bytes]:
        return {file.name: file.read_bytes() for file in self.path.iterdir()}
