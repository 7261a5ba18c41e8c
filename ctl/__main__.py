"""The `triggerctl` command."""

import atexit
import gc
import os
import signal
import sys
from contextlib import suppress
from typing import NoReturn


def main() -> NoReturn:
    try:
        # Most calls are little more than their imports, and those leave no garbage to look for.
        gc.disable()
        from ctl.root import run  # in here, so that an early Ctrl-C is quiet too

        gc.freeze()
        gc.enable()
        _leave(run(sys.argv[1:]))
    except KeyboardInterrupt:
        _end_by(signal.SIGINT)
    except BrokenPipeError:
        _end_by(signal.SIGPIPE)


def _leave(code: int) -> NoReturn:
    """Without taking the interpreter apart, which is a twentieth of a short command."""
    atexit._run_exitfuncs()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):  # `run` has flushed already, and said so if that failed
            stream.flush()
    os._exit(code)


def _end_by(number: signal.Signals) -> NoReturn:
    """End as any Unix tool does, so that a shell's loop stops with it and nothing more is written."""
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process ignores the signal


if __name__ == "__main__":
    main()
