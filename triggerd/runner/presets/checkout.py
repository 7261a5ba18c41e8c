"""Guards a CLI from what a checkout holds, where it has no switch for that."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from triggerd.model.errors import CannotRun

SUFFIX = ".untrusted"
_MOST_LINKS = 200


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


def put_back(folder: str, names: Iterable[str]) -> None:
    """What a runner that crashed had set aside."""
    with suppress(OSError), ExitStack() as stack:
        stack.callback(os.close, fd := os.open(folder, os.O_DIRECTORY | os.O_NOFOLLOW))
        for name in names:
            _put_back(name, fd)


def links_in(folder: str) -> list[str]:
    """The links by which a path could leave `folder`. If there are many, the folders that hold them."""
    root, links = os.path.realpath(folder), set()
    for parent, folders, files in os.walk(root):
        for name in (*folders, *files):
            path = os.path.join(parent, name)
            # One to a folder inside counts too, as it gives the others a second name.
            if os.path.islink(path) and (
                name in folders or not os.path.realpath(path).startswith(f"{root}/")
            ):
                links.add(tuple(os.path.relpath(path, root).split("/")))
    while len(links) > _MOST_LINKS:
        if (depth := max(map(len, links)) - 1) == 0:
            raise CannotRun(f'the working folder has too many links for access = "edit": over {_MOST_LINKS}')
        links = {link[:depth] for link in links}
    return sorted("/".join(link) for link in links)


def _exists(name: str, fd: int) -> bool:
    return os.access(name, os.F_OK, dir_fd=fd, follow_symlinks=False)


def _put_back(name: str, fd: int) -> None:
    if not _exists(name, fd):  # or the agent has written a new one, and both stay
        with suppress(OSError):
            os.rename(name + SUFFIX, name, src_dir_fd=fd, dst_dir_fd=fd)
