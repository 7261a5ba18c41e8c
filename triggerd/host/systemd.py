"""systemd's protocols: readiness, the watchdog and socket activation. Each does nothing without systemd."""

import logging
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager

from triggerd.model.errors import StartupError

log = logging.getLogger(__name__)

_FIRST_DESCRIPTOR = 3


def notify(*lines: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.settimeout(1)
            sock.sendto("\n".join(lines).encode(), "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot notify systemd at %s: %s", address, error)


@contextmanager
def reloading() -> Iterator[None]:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        yield
    finally:
        notify("READY=1")  # also after a refused reload: the last good config is still in force


def watchdog_period() -> float | None:
    """Seconds between the signs of life that systemd expects, if it expects any."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    return int(microseconds) / 2e6 if ours and microseconds.isdecimal() and int(microseconds) else None


def inherited_sockets() -> dict[str, socket.socket]:
    """By name: `control`, `api`, and `public` for a socket that is called anything else."""
    count = os.environ.get("LISTEN_FDS", "")
    if os.environ.get("LISTEN_PID") != str(os.getpid()) or not count.isdecimal():
        return {}
    names = dict(enumerate(os.environ.get("LISTEN_FDNAMES", "").split(":")))
    sockets: dict[str, socket.socket] = {}
    for index in range(int(count)):
        name = names[index] if names.get(index) in ("control", "api") else "public"
        if name in sockets:
            raise StartupError(
                f"systemd passed two sockets for the {name} listener. Give each socket unit one "
                "ListenStream= and a FileDescriptorName= of public, control or api."
            )
        try:
            sockets[name] = socket.socket(fileno=_FIRST_DESCRIPTOR + index)
        except OSError as error:
            raise StartupError(
                f"what systemd passed as the {name} socket is none: {error.strerror}."
            ) from None
        sockets[name].set_inheritable(False)
    return sockets
