"""Where a daemon listens, and how a connection to it is opened."""

import os
import socket
import struct
from urllib.parse import urlsplit

from triggerd.client.errors import AccessDenied, NoDaemon
from triggerd.config.locations import socket_candidates


class UnixEndpoint:
    """The socket at `path`, else the first of the usual places at which a daemon answers."""

    host = "triggerd"
    prefix = ""

    def __init__(self, path: str | os.PathLike[str] | None, config: str | os.PathLike[str] | None) -> None:
        named, file = (None if given is None else os.fspath(given) for given in (path, config))
        self._paths = [os.fspath(candidate) for candidate in socket_candidates(named, file)]

    @property
    def address(self) -> str:
        return self._paths[0]

    def connect(self, timeout: float | None) -> socket.socket:
        tried: dict[str, str] = {}
        for path in self._paths:
            try:
                connection = _connect_unix(path, timeout)
            except PermissionError:
                # Going on to the next path could control another daemon than the one that was meant.
                raise AccessDenied(path) from None
            except OSError as error:
                tried[path] = _reason(error)
            else:
                self._paths = [path]  # stay with this daemon, also while it restarts
                return connection
        raise NoDaemon(tried)


def enclosing_run(address: str) -> str:
    """The id of the run that this process is part of, which means something only to the daemon that started it."""
    own_socket, run_id = os.environ.get("TRIGGERD_SOCKET"), os.environ.get("TRIGGERD_RUN_ID", "")
    is_own = own_socket and os.path.realpath(own_socket) == os.path.realpath(address)
    return run_id if is_own and run_id.isascii() and run_id.isdecimal() else ""


def _connect_unix(path: str, timeout: float | None) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        # With Python's own timeout a full backlog fails at once. The kernel's makes it wait its turn.
        seconds, fraction = divmod(timeout or 0, 1)
        limit = struct.pack("ll", int(seconds), int(fraction * 1e6))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, limit)
        connection.connect(os.fsencode(path))
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, bytes(len(limit)))
    except BaseException:
        connection.close()
        raise
    return connection


class TcpEndpoint:
    """The `[api]` listener, or a proxy in front of it."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username:
            raise ValueError("write the URL like http://127.0.0.1:8421, and pass the token as `token`")
        self._tls = parts.scheme == "https"
        self._peer = (parts.hostname, parts.port or (443 if self._tls else 80))
        self.host = parts.netloc
        self.prefix = parts.path.rstrip("/")
        self.address = f"{parts.scheme}://{self.host}{self.prefix}"

    def connect(self, timeout: float | None) -> socket.socket:
        try:
            connection = socket.create_connection(self._peer, timeout)
            if not self._tls:
                return connection
            import ssl

            return ssl.create_default_context().wrap_socket(connection, server_hostname=self._peer[0])
        except OSError as error:
            raise NoDaemon({self.address: _reason(error)}) from None


def _reason(error: OSError) -> str:
    if isinstance(error, FileNotFoundError):
        return "does not exist"
    if isinstance(error, ConnectionRefusedError):
        return "nothing listens there"
    if isinstance(error, BlockingIOError | TimeoutError):
        return "timed out"
    return error.strerror or str(error)
