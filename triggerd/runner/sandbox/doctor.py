"""Finds out whether a sandbox can be set up here, and what to do if it cannot."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from triggerd.model.definitions.agent import Agent
from triggerd.model.errors import CannotRun
from triggerd.runner.processes.accounts import find_account
from triggerd.runner.sandbox.bubblewrap import ISOLATION
from triggerd.runner.sandbox.view import View
from triggerd.runner.streams import last_line

_TRIAL = ("--unshare-net", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev", "/bin/true")
_SWITCHES = (
    ("user/max_user_namespaces", "0", "Run `sysctl user.max_user_namespaces=15000`"),
    ("kernel/unprivileged_userns_clone", "0", "Run `sysctl kernel.unprivileged_userns_clone=1`"),
    (
        "kernel/apparmor_restrict_unprivileged_userns",
        "1",
        "Give bwrap an AppArmor profile with the rule `userns,`",
    ),
)
_UNIT = (
    "Take RestrictNamespaces, RestrictAddressFamilies, SystemCallFilter, ProcSubset and ProtectKernelTunables out "
    "of the service's unit. A container must allow user namespaces, and leave /proc unmasked."
)


def obstacle(user: str | None) -> tuple[str, str] | None:
    """What stands in the way of that user's sandboxes, and the remedy. This blocks."""
    if not (bwrap := shutil.which("bwrap")):
        return "A sandbox needs `bwrap`, which is not on PATH.", "Install the package bubblewrap."
    try:
        account = find_account(user)
        tried = subprocess.run(
            [bwrap, *ISOLATION, *_TRIAL],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd="/",
            env={},
            timeout=10,
            user=account.uid if account else None,
            group=account.gid if account else None,
            extra_groups=account.groups if account else None,
        )
    except CannotRun:
        return None  # the check of programs names the user
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"bubblewrap cannot be started: {error}.", _UNIT
    if tried.returncode == 0:
        return None
    return f"No sandbox can be set up, so its runs fail: {last_line(tried.stderr).rstrip('.')}.", _remedy()


def _remedy() -> str:
    for name, blocking, remedy in _SWITCHES:
        with suppress(OSError):
            if Path("/proc/sys", name).read_text().strip() == blocking:
                return f"{remedy}, to allow user namespaces."
    return _UNIT


def unusable_paths(agent: Agent, private: tuple[str, ...]) -> Iterator[str]:
    if agent.sandbox:
        view = View(None, private, ())
        for key, paths in (("read", agent.sandbox.read), ("write", agent.sandbox.write)):
            for path in paths:
                try:
                    view.grant(f"sandbox.{key}", [path])
                except CannotRun as error:
                    yield str(error)
