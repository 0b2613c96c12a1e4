"""The `ballpark` command, which runs the Rust shell that is linked into the native module."""

import signal
import sys

from . import _native


def main() -> int:
    # Python's handler would do nothing while the shell runs. With the default action restored, the
    # shell either handles Ctrl-C itself or is ended by it.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.main(["ballpark", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
