"""The `mvbsde` command."""

import signal
import sys

from . import _native


def main() -> None:
    """Runs the command that the process's arguments give, and exits with its code."""
    # The command handles Ctrl-C itself, and Python's handler would only hide it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.main(["mvbsde", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
