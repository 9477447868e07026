"""Runs the kit's programs, and keeps what they found as one JSON file and one Markdown page."""

import json
import os
import shlex
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
Row = dict[str, Any]
# Every shader cache that a driver or JAX may keep.
COLD = {"MESA_SHADER_CACHE_DISABLE": "true", "__GL_SHADER_DISK_CACHE": "0", "CUDA_CACHE_DISABLE": "1"}


class Failure(Exception):
    """A program ran out of time, or did not exit with 0."""

    def __init__(self, status: str, message: str = "") -> None:
        super().__init__(f"{status} {' '.join(message.split())[-400:]}".strip())
        self.status = status


@dataclass
class Bench:
    binary: str
    options: list[str]
    """Given to every command that opens the device."""
    cap: float
    """The seconds of one program."""
    is_small: bool

    def run(self, *command: object, environment: dict[str, str] | None = None) -> tuple[str, float]:
        """Its output, and the whole process's seconds."""
        loader = os.pathsep.join(filter(None, [os.environ.get("LD_LIBRARY_PATH"), str(HERE / "lib")]))
        variables = {"XDG_RUNTIME_DIR": tempfile.gettempdir(), **os.environ, "LD_LIBRARY_PATH": loader}
        started = time.perf_counter()
        try:
            ended = subprocess.run(
                list(map(str, command)),
                env=variables | (environment or {}),
                capture_output=True,
                text=True,
                timeout=self.cap,
            )
        except subprocess.TimeoutExpired:
            raise Failure("out of time") from None
        if ended.returncode:
            raise Failure(f"exit {ended.returncode}", ended.stdout + ended.stderr)
        return ended.stdout, time.perf_counter() - started

    def mvbsde(self, arguments: str, *more: object, is_cold: bool = False) -> tuple[str, float]:
        command = [self.binary, *shlex.split(arguments), *more, *self.options]
        return self.run(*command, environment=COLD if is_cold else None)

    def solve(self, problem: str, folder: Path, is_cold: bool = False) -> Row:
        """Its `result.json`, with the process's `wall` seconds and what it `printed`."""
        arguments = f"solve {problem} --seed 1 --force --quiet"
        printed, wall = self.mvbsde(arguments, "--out", folder, is_cold=is_cold)
        return json.loads((folder / "result.json").read_text()) | {"wall": wall, "printed": printed}


def cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else " ".join(str(value).replace("|", "/").split())


def section(title: str, rows: list[Row]) -> str:
    """A table of the rows. One that has `printed` text follows it as a block."""
    columns = list(dict.fromkeys(key for row in rows for key in row if key != "printed"))
    lines = [columns, ["---"] * len(columns), *([cell(row.get(key, "")) for key in columns] for row in rows)]
    blocks = "".join(f"\n```text\n{row['printed'].strip()}\n```\n" for row in rows if "printed" in row)
    return f"## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines) + blocks


class Page:
    """Is written after every row, so that a run which is cut short loses nothing. A part replaces its earlier rows."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.file = folder / "gpu-kit.json"
        self.parts: dict[str, list[Row]] = json.loads(self.file.read_text()) if self.file.exists() else {}

    def write(self, part: str, rows: list[Row]) -> None:
        self.parts[part] = rows
        self.file.write_text(json.dumps(self.parts, indent=1))
        sections = (section(title, rows) for title, rows in self.parts.items())
        self.file.with_suffix(".md").write_text("# mvbsde on one adapter\n\n" + "\n".join(sections))
