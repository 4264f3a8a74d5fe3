"""The `gwfs` command."""

import signal
import sys

from gwfs import _native


def main() -> None:
    """Runs the same code as the program that cargo builds."""
    # Python has set this handler for itself.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    _native.run_program(["gwfs", *sys.argv[1:]])


if __name__ == "__main__":
    main()
