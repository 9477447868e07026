"""One line of progress, rewritten in place."""

import json
import sys
import time


def is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)


class Progress:
    def __init__(self, is_shown: bool, note: str | None) -> None:
        self._is_shown, self._started, self._width = is_shown, time.monotonic(), 0
        if is_shown and note:
            print(note, file=sys.stderr)
        self._write("compiling shaders")

    def show(self, record: str) -> None:
        stage = json.loads(record)
        loss = f", loss {stage['loss']:.3g}" if stage["batch"] else ""
        seconds = time.monotonic() - self._started
        self._write(f"stage {stage['stage']}/{stage['round_end']}{loss}, {seconds:.0f} s")

    def clear(self) -> None:
        self._write("", end="\r")

    def _write(self, line: str, end: str = "") -> None:
        if self._is_shown:
            print(f"\r{line:{self._width or 1}}", end=end, file=sys.stderr, flush=True)
            self._width = len(line)
