"""Runs triggerctl as a user does: to its end, in the background, or on a terminal."""

import json
import os
import pty
import subprocess
import sys
import termios
from contextlib import contextmanager, suppress


def ctl(daemon, *args, code=0, env=None, **options):
    result = daemon.ctl(*args, env={"COLUMNS": "80", "TZ": "UTC"} | (env or {}), **options)
    assert result.returncode == code, result
    assert "Traceback" not in result.stderr and "Error: unexpected" not in result.stderr, result
    return result


def ctl_json(daemon, *args, **options):
    return json.loads(ctl(daemon, *args, "--json", **options).stdout)


def environment(daemon):
    own = {"TRIGGERD_SOCKET": str(daemon.socket), "TRIGGERD_CONFIG": str(daemon.config), "TERM": "xterm"}
    return {name: value for name, value in daemon.env.items() if name != "COLUMNS"} | own


@contextmanager
def spawned(daemon, *args, env=None, **streams):
    """Streams are pipes of bytes unless they are given."""
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
    command = [sys.executable, "-m", "ctl", *(a if isinstance(a, bytes) else str(a) for a in args)]
    with subprocess.Popen(
        command, env=environment(daemon) | (env or {}), cwd=daemon.folder, **streams
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def on_terminal(daemon, *args, columns=80, env=None):
    """All that a terminal is sent."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, columns))
    shown = b""
    with spawned(daemon, *args, env=env, stdout=theirs, stderr=theirs):
        os.close(theirs)
        with suppress(OSError):  # how a terminal says that its other end has closed
            while data := os.read(ours, 65536):
                shown += data
    os.close(ours)
    return shown.decode().replace("\r\n", "\n")
