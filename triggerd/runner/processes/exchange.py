"""The private folder that holds one process's input and result files.

It is in memory where that is possible: a job then starts and reports on a full disk, adds nothing to the
database's syncs, and can be another user's although the state folder is closed to it.
"""

import errno
import os
import shutil
import socket
import stat
from contextlib import suppress
from pathlib import Path

import trio

from triggerd.model.errors import CannotRun, InvalidValue
from triggerd.model.run import MAX_OUTPUT
from triggerd.model.units import format_size
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.spawning import is_shortage, write_all

INPUT, BODY, RESULT = "input.json", "body", "result.json"
SOCKET = "run.sock"
MAX_RESULT = 4 * MAX_OUTPUT  # room for indentation and escapes

_MEMORY = "/dev/shm"
_MOST_IN_MEMORY = 2**20


class Exchange:
    """Works through a descriptor, as the job's user could swap the folder for a link."""

    def __init__(self, path: str, files: dict[str, bytes], account: Account | None) -> None:
        os.mkdir(path, 0o700)
        self.path, self._account, self._names = path, account, [*files]
        self._folder = -1
        try:
            self._folder = os.open(path, os.O_DIRECTORY | os.O_NOFOLLOW)
            for name, content in files.items():
                self._create(name, content)
            if account:
                os.fchown(self._folder, account.uid, account.gid)
        except OSError:
            if self._folder >= 0:
                os.close(self._folder)
            shutil.rmtree(path, ignore_errors=True)
            raise

    def _create(self, name: str, content: bytes) -> None:
        fd = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=self._folder)
        try:
            write_all(fd, content)
            if self._account:
                os.fchown(fd, self._account.uid, self._account.gid)
        finally:
            os.close(fd)

    def listen(self) -> tuple[str, socket.socket]:
        """A socket in this folder, which is what keeps other users from it."""
        listener = socket.socket(socket.AF_UNIX)
        try:
            listener.bind(f"/proc/self/fd/{self._folder}/{SOCKET}")
            self._names.append(SOCKET)
            if account := self._account:
                os.chown(SOCKET, account.uid, account.gid, dir_fd=self._folder, follow_symlinks=False)
            listener.listen()
        except OSError:
            listener.close()
            raise
        return f"{self.path}/{SOCKET}", listener

    def result(self) -> bytes:
        """What the job wrote, if anything. Raises InvalidValue if that is not a small, plain file."""
        try:
            fd = os.open(
                RESULT, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_NOCTTY, dir_fd=self._folder
            )
        except FileNotFoundError:
            return b""
        except OSError as error:
            link = error.errno == errno.ELOOP
            raise InvalidValue("it is a symbolic link" if link else str(error.strerror)) from None
        self._names.append(RESULT)
        try:
            found = os.fstat(fd)
            if not stat.S_ISREG(found.st_mode):
                raise InvalidValue("it is not a regular file")
            if self._account and found.st_uid != self._account.uid:
                raise InvalidValue("it does not belong to the job's user")
            if found.st_size > MAX_RESULT:
                raise InvalidValue(f"it is larger than {format_size(MAX_RESULT)}")
            return os.read(fd, found.st_size)
        finally:
            os.close(fd)

    async def remove(self) -> None:
        try:
            for name in self._names:
                os.unlink(name, dir_fd=self._folder)
            os.rmdir(self.path)
        except OSError:  # the job put more there
            with trio.CancelScope(shield=True):
                await trio.to_thread.run_sync(remove_folder, self.path)
        finally:
            os.close(self._folder)


class Exchanges:
    def __init__(self, state_dir: Path, owner: str) -> None:
        self._prefix = f"triggerd-{owner}-"
        self._places = (_MEMORY, os.path.abspath(os.environ.get("TMPDIR") or "/tmp"), str(state_dir))

    def create(self, files: dict[str, bytes], account: Account | None) -> Exchange:
        name = self._prefix + os.urandom(8).hex()
        for place in self._places[max(map(len, files.values())) > _MOST_IN_MEMORY :]:
            try:
                return Exchange(f"{place}/{name}", files, account)
            except OSError as error:
                if is_shortage(error):
                    raise
                cause = error.strerror
        raise CannotRun(f"cannot write the job's input file in any of {', '.join(self._places)}: {cause}")

    def remove_leftovers(self) -> None:
        for place in self._places:
            with suppress(OSError):
                for leftover in Path(place).glob(f"{self._prefix}*"):
                    remove_folder(str(leftover))


def make_folder(path: str, account: Account | None) -> str:
    """A private one, of the job's user."""
    os.mkdir(path, 0o700)
    if account:
        os.chown(path, account.uid, account.gid, follow_symlinks=False)
    return path


def remove_folder(path: str) -> None:
    """Remove all that can be removed, read-only folders included, following no link."""
    shutil.rmtree(path, ignore_errors=True)
    if os.geteuid() != 0 and os.path.isdir(path) and not os.path.islink(path):
        with suppress(OSError):
            os.chmod(path, 0o700)
            for parent, folders, _ in os.walk(path):
                for name in folders:
                    if not os.path.islink(folder := os.path.join(parent, name)):
                        os.chmod(folder, 0o700)
        shutil.rmtree(path, ignore_errors=True)
