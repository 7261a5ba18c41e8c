"""The files that a sandboxed job sees, as bubblewrap's arguments. Everything keeps the path that it has outside."""

import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Literal

from triggerd.model.definitions.sandbox import OWN_FOLDERS
from triggerd.model.errors import CannotRun
from triggerd.model.text import quoted
from triggerd.runner.processes.accounts import Account

_Mount = Literal["read", "write", "empty", "closed", "link", "own"]
_BOUND = ("read", "write")
_OWN_OPTIONS = {"/proc": "--proc", "/dev": "--dev", "/dev/shm": "--dir"}
_MOST_ENTRIES = 256  # of a folder that is shown entry by entry, as each takes a mount
_MOST_LINKS = 40


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def resolve(path: str) -> tuple[str, dict[str, str]]:
    """The real path, and the links on the way to it."""
    real, links, ahead = "/", dict[str, str](), path.split("/")[::-1]
    for _ in range(_MOST_LINKS):
        while ahead:
            if (name := ahead.pop()) in ("", "."):
                continue
            step = os.path.dirname(real) if name == ".." else f"{real.rstrip('/')}/{name}"
            if os.path.islink(step):
                target = links[step] = os.readlink(step)
                ahead += target.split("/")[::-1]
                real = "/" if target.startswith("/") else real
                break
            real = step
        else:
            break
    return real, links


class View:
    def __init__(self, account: Account | None, private: Iterable[str], veiled: Iterable[str]) -> None:
        """Nothing in `private` can be asked for. A folder in `veiled` is hidden, but a part of it can be."""
        self._account = account
        self._private = {os.path.realpath(path) for path in private}
        self._hidden = self._private | {os.path.realpath(path) for path in veiled}
        self._shown: dict[str, _Mount] = {}
        self._links: dict[str, str] = {}
        self._mounts: dict[str, _Mount] = {}

    def show(self, path: str, *, writable: bool = False) -> None:
        """One that triggerd has chosen, which may lie in the state folder."""
        real, links = resolve(path)
        self._links |= links
        if os.path.exists(real) and (writable or real not in self._shown):
            self._shown[real] = "write" if writable else "read"

    def grant(self, key: str, paths: Iterable[str], *, writable: bool = False) -> None:
        """Those that the config names."""
        for path in paths:
            if not os.path.exists(path):
                raise CannotRun(f"{quoted(path, 300)} does not exist; create it, or change `{key}`")
            if self.is_private(path):
                raise CannotRun(
                    f"{quoted(path, 300)} is triggerd's own, which no sandbox shows; change `{key}`"
                )
            self.show(path, writable=writable)

    def keep_unwritten(self, paths: Iterable[str]) -> None:
        """Read-only, even inside a folder that the job may write."""
        for real in sorted(map(os.path.realpath, paths)):
            around = [each for each in (*self._hidden, *self._shown) if is_within(real, each)]
            nearest = max(around, key=len, default="")
            if nearest not in self._hidden and self._shown.get(nearest) == "write":
                self._shown[real] = "read"

    def refuse_planted_links(self, paths: Iterable[str]) -> None:
        """An earlier run could have turned a folder that it was given into a link to any other."""
        for path in paths:
            if link := next(filter(self.is_writable, resolve(path)[1]), None):
                raise CannotRun(
                    f"{quoted(link, 300)} is a link in a folder that the job can write, so the sandbox does not "
                    "follow it; name the real path"
                )

    def is_private(self, path: str) -> bool:
        real = os.path.realpath(path)
        return any(is_within(real, each) for each in self._private)

    def is_trustworthy(self, path: str) -> bool:
        """Whether the job's user can reach it, and no job can have chosen what it is."""
        real, links = resolve(path)
        return not any(map(self.is_writable, (real, *links))) and self._closed_above(real, "/") is None

    def is_writable(self, path: str) -> bool:
        return any(how == "write" and is_within(path, folder) for folder, how in self._shown.items())

    def arguments(self, cwd: str) -> list[str]:
        mounts = self._mounts = dict.fromkeys(OWN_FOLDERS, "own")
        for path in sorted(
            {*self._shown, *self._hidden, *self._links} - {*OWN_FOLDERS}
        ):  # parents come first
            above, how = self._cover(path)
            if path in self._hidden:
                if how in _BOUND:
                    self._hide(path, above)
            elif path in self._links:
                if how not in _BOUND:
                    mounts[path] = "link"
            elif how != self._shown[path]:
                self._pin(path, above)
                mounts[path] = self._shown[path]
        if self._cover(cwd)[1] not in _BOUND:
            mounts.setdefault(cwd, "empty")
        words = [word for path in sorted(mounts) for word in self._words(path)]
        sealed = [path for path in mounts if mounts[path] == "empty"] + ["/"] * ("/" not in mounts)
        return words + [word for path in sealed for word in ("--remount-ro", path)]

    def _cover(self, path: str) -> tuple[str, _Mount]:
        """The mount that decides what is at `path`."""
        while path not in self._mounts and path != "/":
            path = os.path.dirname(path)
        return path, self._mounts.get(path, "empty")

    def _hide(self, path: str, above: str) -> None:
        path = self._closed_above(path, above) or path  # bubblewrap could not get in there to hide it
        if (
            not os.path.isdir(path)
            and self._mounts[above] == "read"
            and self._leave_out(os.path.dirname(path))
        ):
            return
        if os.path.exists(path):
            self._pin(path, above)
            self._mounts[path] = "empty" if os.path.isdir(path) else "closed"

    def _leave_out(self, folder: str) -> bool:
        """Show a folder entry by entry. A mount on the file would fall off when an editor replaces that."""
        try:
            names = os.listdir(folder) if self._permits(folder, os.R_OK) else []
        except OSError:
            return False
        if len(names) > _MOST_ENTRIES:
            return False
        self._mounts[folder] = "empty"
        for path in (os.path.join(folder, name) for name in names):
            if os.path.islink(path):
                self._links[path], self._mounts[path] = os.readlink(path), "link"
            elif path not in self._hidden:
                self._mounts.setdefault(path, "read")
        return True

    def _pin(self, path: str, above: str) -> None:
        """A mount cannot be renamed. Otherwise a job could move what is hidden to where the next run sees it."""
        if self._mounts.get(above) == "write":
            self._mounts.update(dict.fromkeys(_between(above, path), "write"))

    def _closed_above(self, path: str, top: str) -> str | None:
        return next((each for each in _between(top, path) if not self._permits(each, os.X_OK)), None)

    def _permits(self, folder: str, access: int) -> bool:
        if not (account := self._account):
            return os.access(folder, access)
        with suppress(OSError):
            found = os.stat(folder)
            shift = 6 if found.st_uid == account.uid else 3 if found.st_gid in account.groups else 0
            return account.uid == 0 or bool(stat.S_IMODE(found.st_mode) >> shift & access)
        return False

    def _words(self, path: str) -> tuple[str, ...]:
        match self._mounts[path]:
            case "read":
                return "--ro-bind-try", path, path
            case "write":
                return "--bind", path, path
            case "closed":
                return "--ro-bind", os.devnull, path  # which cannot be opened, as the mount allows no device
            case "link":
                return "--symlink", self._links[path], path
            case _:
                return _OWN_OPTIONS.get(path, "--tmpfs"), path


def _between(top: str, path: str) -> Iterator[str]:
    """The folders below `top` that lead to `path`, from the top down."""
    for name in path.removeprefix(top).strip("/").split("/")[:-1]:
        yield (top := os.path.join(top, name))
