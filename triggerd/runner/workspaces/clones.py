"""A `repository` that is a URL: cloned once, kept, and brought up to date for each run."""

import hashlib
import math
import os
import re
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio

from triggerd.runner.endings import Stopped
from triggerd.runner.processes.accounts import Account
from triggerd.runner.streams import Capture
from triggerd.runner.workspaces.bases import fetch
from triggerd.runner.workspaces.git import Git, GitFailed
from triggerd.runner.workspaces.locks import SharedLock, SharedLocks
from triggerd.runner.workspaces.records import FOR_OTHER_USERS

CLONE_TIMEOUT = 3600.0


class Clones:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._updating = SharedLocks(folder.with_name("locks"), "clone")

    def place_of(self, url: str, account: Account | None) -> str:
        """The clone's folder, which is empty at first. Another user's is outside, behind a link."""
        name = re.sub(r"[^\w-]", "", re.split("[/:]", url.rstrip("/"))[-1].removesuffix(".git"))[:40]
        digest = hashlib.sha256(f"{url} {account.uid if account else ''}".encode()).hexdigest()[:12]
        place = self._folder / f"{name}-{digest}.git"
        self._folder.mkdir(mode=0o700, exist_ok=True)
        if account is None:
            place.mkdir(mode=0o700, exist_ok=True)
            return str(place)
        with suppress(OSError):
            if os.lstat(known := os.readlink(place)).st_uid == account.uid:
                return known
        outside = f"{FOR_OTHER_USERS}/triggerd-{name}-{os.urandom(6).hex()}.git"
        os.mkdir(outside, 0o700)
        os.chown(outside, account.uid, account.gid)
        place.unlink(missing_ok=True)
        place.symlink_to(outside)
        return outside

    async def update(self, git: Git, url: str, turn: SharedLock) -> None:
        """Each step can be repeated, so a clone that was cut short goes on with the next run."""
        lock = self._updating[git.cwd]
        with git.stop.cancelling(math.inf) as waiting:
            await lock.acquire()
        if waiting.cancelled_caught:
            raise GitFailed("fetch", Stopped(git.stop.status, git.stop.summary), Capture())
        try:
            await trio.to_thread.run_sync(_remove_stale_locks, git.cwd)
            if not os.path.isdir(f"{git.cwd}/refs/remotes"):
                await git.run("init", "--quiet", "--bare")
                await git.run("config", "gc.autoDetach", "false")  # or it would be killed as a leftover
                await git.run("config", "remote.origin.url", url)
                await git.run("config", "remote.origin.fetch", "+refs/heads/*:refs/remotes/origin/*")
            await fetch(replace(git, timeout=CLONE_TIMEOUT), turn, "--prune", "--force", "origin")
        finally:
            lock.release()


def _remove_stale_locks(clone: str) -> None:
    """Those of a git that was killed. Nobody else works in these clones, so nobody else would."""
    for _, folders, names, descriptor in os.fwalk(clone):
        folders[:] = [name for name in folders if name not in ("objects", "worktrees")]
        for name in names:
            with suppress(OSError):
                if name.endswith(".lock") and os.lstat(name, dir_fd=descriptor).st_mtime < time.time() - 60:
                    os.unlink(name, dir_fd=descriptor)
