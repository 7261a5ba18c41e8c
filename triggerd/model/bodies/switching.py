"""Keeps a thread that parses a large body from holding up the others.

The event loop and the writer give up the interpreter's lock dozens of times to start one run. Beside a busy
thread they wait a whole switch interval, 5 ms, to get it back each time.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SHORT_INTERVAL = 0.0002

_lock = threading.Lock()
_earlier: list[float] = []  # an interval for each block that is open; the first is the usual one


@contextmanager
def switching_often() -> Iterator[None]:
    with _lock:
        _earlier.append(sys.getswitchinterval())
        sys.setswitchinterval(_SHORT_INTERVAL)
    try:
        yield
    finally:
        with _lock:
            sys.setswitchinterval(_earlier.pop())
