"""The process's devices, and work on them that Ctrl-C can stop."""

import ctypes
import os
import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from . import _native
from ._errors import DeviceError

T = TypeVar("T")

# How long a signal can go unnoticed on Windows, in seconds.
_POLL = 0.1

_devices: dict[str | None, tuple[int, _native.Gpu]] = {}
_opening = threading.Lock()


def _skip_the_drivers_exit() -> None:
    # Mesa joins its threads at exit, and a forked child has none. Python has ended by then.
    libc = ctypes.CDLL(None)
    if _devices and hasattr(libc, "on_exit"):
        libc.on_exit(libc["_exit"], None)


if sys.platform == "linux":
    os.register_at_fork(after_in_child=_skip_the_drivers_exit)


def _without_a_display() -> None:
    # Without this, Mesa's look for a display prints an error in every batch job.
    if sys.platform == "linux" and "XDG_RUNTIME_DIR" not in os.environ:
        os.environ.setdefault("WAYLAND_DISPLAY", "/dev/null")


def gpus() -> list[str]:
    """This host's GPUs, each once, as values for `adapter` or `MVBSDE_ADAPTER`. No CPU is one."""
    _without_a_display()
    found = _native.adapters()
    # A GPU is listed under each backend that drives it, the best first.
    return [
        str(number)
        for number, (_, backend, kind) in enumerate(found)
        if kind != "CPU" and backend == found[0][1]
    ]


def device(adapter: str | None) -> _native.Gpu:
    """Opens an adapter once, so that later calls share its compiled kernels."""
    with _opening:
        if any(process != os.getpid() for process, _ in _devices.values()):
            raise DeviceError(_native.FORKED)
        if adapter not in _devices:
            _without_a_display()
            _devices[adapter] = os.getpid(), _native.Gpu(adapter)
        return _devices[adapter][1]


def interruptibly(
    work: Callable[[Callable[[str], None]], T],
    cancel: _native.Cancel,
    on_message: Callable[[str], None] = lambda _: None,
) -> T:
    """Runs `work` on a thread, while this one takes its messages and any signal."""
    messages: queue.SimpleQueue[str | None] = queue.SimpleQueue()
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work(messages.put))
        except BaseException as error:
            outcome.set_exception(error)
        messages.put(None)

    thread = threading.Thread(target=run, name="mvbsde")
    thread.start()
    try:
        while True:
            try:
                message = messages.get(timeout=_POLL)
            except queue.Empty:
                continue
            if message is None:
                return outcome.result()
            on_message(message)
    finally:
        if not outcome.done():
            cancel.cancel()
            thread.join()
            cancel.reset()
