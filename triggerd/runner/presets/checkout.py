"""Keeps a stranger's settings from a CLI that has no switch for it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from triggerd.model.errors import CannotRun

SUFFIX = ".untrusted"


@contextmanager
def set_aside(folder: str, names: tuple[str, ...]) -> Iterator[None]:
    """Renames those that exist, so that the agent can still read them, and puts them back afterwards."""
    with ExitStack() as stack:
        # Through a descriptor, as the job could swap the folder for a link.
        stack.callback(os.close, fd := os.open(folder, os.O_DIRECTORY))
        for name in names:
            # Also where it is aside already, as after a crash.
            if _exists(name, fd) and _exists(name + SUFFIX, fd):
                raise CannotRun(f"cannot set the checkout's {name} aside, as it also has a {name}{SUFFIX}")
            with suppress(FileNotFoundError):
                os.rename(name, name + SUFFIX, src_dir_fd=fd, dst_dir_fd=fd)
            stack.callback(_put_back, name, fd)
        yield


def _exists(name: str, fd: int) -> bool:
    return os.access(name, os.F_OK, dir_fd=fd, follow_symlinks=False)


def _put_back(name: str, fd: int) -> None:
    if not _exists(name, fd):  # or the agent has written a new one, and both stay
        with suppress(OSError):
            os.rename(name + SUFFIX, name, src_dir_fd=fd, dst_dir_fd=fd)
