"""Binds the listening sockets, or takes them over from systemd."""

import errno
import os
import resource
import shutil
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from msgspec import Struct

from triggerd.host.systemd import inherited_sockets
from triggerd.model.definitions.config import Config
from triggerd.model.errors import StartupError

BACKLOG = 4096
MAX_DESCRIPTORS = 8192  # jobs inherit the limit, and some loop over all of it


class Listeners(Struct, frozen=True):
    public: socket.socket
    control: socket.socket
    api: socket.socket | None


def address_of(sock: socket.socket) -> str:
    name = sock.getsockname()
    if sock.family == socket.AF_UNIX:
        return f"unix:{os.fsdecode(name)}"
    return f"[{name[0]}]:{name[1]}" if sock.family == socket.AF_INET6 else f"{name[0]}:{name[1]}"


def reachable(address: str) -> str:
    """Where a client on this host finds a listener that is bound to every interface."""
    host, _, port = address.rpartition(":")
    return {"0.0.0.0": f"127.0.0.1:{port}", "[::]": f"[::1]:{port}"}.get(host, address)


def raise_descriptor_limit() -> int:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = min(hard, MAX_DESCRIPTORS)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
    return wanted


@contextmanager
def listen(config: Config) -> Iterator[Listeners]:
    inherited = inherited_sockets()
    with ExitStack() as stack:

        def bind(name: str, address: str, key: str, mode: int, group: str | None) -> socket.socket:
            if name in inherited:
                return stack.enter_context(inherited[name])
            try:
                if address.startswith("unix:"):
                    return stack.enter_context(_bind_unix(Path(address[5:]), mode, group))
                return stack.enter_context(_bind_tcp(address))
            except (OSError, LookupError) as error:
                reason = getattr(error, "strerror", None) or error
                raise StartupError(
                    f"cannot listen on {address.removeprefix('unix:')}: {reason}. Check {key} in {config.path}."
                ) from None

        daemon, api = config.daemon, config.api.listen
        yield Listeners(
            # Every public request is authenticated, so the proxy may connect as whichever user it is.
            public=bind("public", daemon.listen, "[daemon] listen", 0o666, None),
            control=bind("control", f"unix:{daemon.socket}", "[daemon] socket", 0o660, daemon.socket_group),
            api=bind("api", api or "", "[api] listen", 0o660, daemon.socket_group)
            if api or "api" in inherited
            else None,
        )


def _bind_tcp(address: str) -> socket.socket:
    host, _, port = address.rpartition(":")
    family, *_, where = socket.getaddrinfo(host.strip("[]") or "0.0.0.0", port, type=socket.SOCK_STREAM)[0]
    try:
        return socket.create_server(where, family=family, backlog=BACKLOG)
    except OSError as error:
        raise OSError(error.errno, os.strerror(error.errno or 0)) from None


@contextmanager
def _bind_unix(path: Path, mode: int, group: str | None) -> Iterator[socket.socket]:
    if len(os.fsencode(path)) > 107:
        raise OSError(errno.ENAMETOOLONG, "a socket's path can have at most 107 bytes")
    path.parent.mkdir(parents=True, exist_ok=True)
    _remove_if_stale(path)
    with socket.socket(socket.AF_UNIX) as sock:
        sock.bind(str(path))
        try:
            # Nobody can connect before listen(), so the mode is right from the first moment.
            path.chmod(mode)
            if group:
                shutil.chown(path, group=int(group) if group.isdecimal() else group)
            sock.listen(BACKLOG)
            yield sock
        finally:
            with suppress(OSError):
                path.unlink()


def _remove_if_stale(path: Path) -> None:
    if not path.exists():
        return
    if not stat.S_ISSOCK(path.stat().st_mode):
        raise OSError(errno.EEXIST, "a file that is no socket is in the way")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(str(path)) != errno.ECONNREFUSED:
            raise OSError(errno.EADDRINUSE, "another process is listening there")
    path.unlink()
