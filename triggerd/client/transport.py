"""Just enough HTTP/1.1 for the control API: one request on each connection.

`http.client` imports `email` and `ssl`, which takes longer than all the rest of `triggerctl list`.
"""

import json
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any
from urllib.parse import urlencode

from triggerd.client.endpoints import TcpEndpoint, UnixEndpoint
from triggerd.client.errors import ApiError, ConnectionLost

_BLOCK = 65536
_MAX_HEADERS = 100


class Response:
    """An answer whose body is still to be read."""

    def __init__(self, connection: socket.socket, address: str) -> None:
        self._connection = connection
        self._reader = connection.makefile("rb")
        self._address = address
        self._headers: dict[bytes, bytes] = {}
        self.status = 0

    def read_head(self) -> None:
        with self._reporting_loss():
            version, status, *_ = self._line().split()
            if not version.startswith(b"HTTP/1."):
                raise ValueError(version)
            self.status = int(status)
            for _attempt in range(_MAX_HEADERS):
                name, colon, value = self._line().lower().partition(b":")
                if not colon:
                    return
                self._headers[name] = value.strip()
            raise ValueError("too many headers")

    @property
    def media_type(self) -> str:
        return self.header("content-type").partition(";")[0]

    def header(self, name: str) -> str:
        return self._headers.get(name.encode(), b"").decode(errors="replace")

    def chunks(self) -> Iterator[bytes]:
        """The body, piece by piece as it arrives."""
        with self._reporting_loss():
            if self._headers.get(b"transfer-encoding") == b"chunked":
                while size := int(self._line().partition(b";")[0], 16):
                    yield from self._exactly(size)
                    self._line()
            elif length := self._headers.get(b"content-length"):
                yield from self._exactly(int(length))
            else:
                yield from iter(lambda: self._reader.read1(_BLOCK), b"")

    def read(self) -> bytes:
        try:
            return b"".join(self.chunks())
        finally:
            self.close()

    def json(self) -> Any:
        body = self.read()
        with self._reporting_loss():
            return json.loads(body)

    def close(self) -> None:
        self._reader.close()
        self._connection.close()

    def _line(self) -> bytes:
        line = self._reader.readline(_BLOCK)
        if not line.endswith(b"\n"):
            raise EOFError
        return line

    def _exactly(self, size: int) -> Iterator[bytes]:
        while size > 0:
            if not (data := self._reader.read1(min(size, _BLOCK))):
                raise EOFError
            size -= len(data)
            yield data

    @contextmanager
    def _reporting_loss(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            waited = self._connection.gettimeout()
            raise ConnectionLost(f"the daemon at {self._address} said nothing for {waited:g} s") from None
        except (OSError, EOFError):
            raise ConnectionLost(f"lost the connection to the daemon at {self._address}") from None
        except ValueError:
            raise ConnectionLost(f"what answers at {self._address} is not the control API") from None


class Transport:
    def __init__(
        self, endpoint: UnixEndpoint | TcpEndpoint, headers: Mapping[str, str], timeout: float | None
    ) -> None:
        for name, value in headers.items():
            if not (value.isascii() and value.isprintable()):
                raise ValueError(f"the {name} header takes only printable ASCII")
        self.endpoint = endpoint
        self._headers = headers
        self._timeout = timeout
        self.runner_is_separate: bool | None = None  # as of the last answer

    def open(
        self,
        method: str,
        path: str,
        query: Mapping[str, object] | None = None,
        body: Mapping[str, Any] | bytes | None = None,
        *,
        patience: float | None = 0,
        headers: Mapping[str, str] | None = None,
    ) -> Response:
        """Send a request, and raise if it is refused.

        `patience` is how much longer than usual the daemon may stay silent; None is for ever.
        """
        request = self._encode(method, path, query or {}, body, headers or {})
        connection = self.endpoint.connect(self._timeout)
        response = Response(connection, self.endpoint.address)
        try:
            connection.settimeout(
                None if patience is None or self._timeout is None else self._timeout + patience
            )
            with suppress(OSError):  # a refusal can come before the whole body is sent, and says more
                connection.sendall(request)
            response.read_head()
            if response.status >= 300:
                raise _refusal(response)
            self.runner_is_separate = response.header("x-triggerd-runner") == "separate"
        except BaseException:
            response.close()
            raise
        return response

    def _encode(
        self,
        method: str,
        path: str,
        query: Mapping[str, object],
        body: Mapping[str, Any] | bytes | None,
        extra_headers: Mapping[str, str],
    ) -> bytes:
        given = {
            name: "true" if value is True else value
            for name, value in query.items()
            if value is not None and value is not False and value != ""
        }
        target = self.endpoint.prefix + path + (f"?{urlencode(given)}" if given else "")
        headers = {"Host": self.endpoint.host, "Connection": "close", **self._headers, **extra_headers}
        if body is None:
            body = b""
        elif isinstance(body, bytes):
            headers["Content-Type"] = "application/x-ndjson"
        else:
            headers["Content-Type"] = "application/json"
            body = _encoded(dict(body))
        if method != "GET":
            headers["Content-Length"] = str(len(body))
        lines = [f"{method} {target} HTTP/1.1", *(f"{name}: {value}" for name, value in headers.items())]
        return "\r\n".join([*lines, "", ""]).encode() + body


def _refusal(response: Response) -> ApiError:
    body = response.read()
    try:
        error = json.loads(body)["error"]
        return ApiError(response.status, error["code"], error["message"])
    except (ValueError, LookupError, TypeError):  # from a proxy, say
        return ApiError(response.status, "HTTP_ERROR", f"the server answered with status {response.status}")


def _encoded(body: dict[str, Any]) -> bytes:
    try:
        return json.dumps(body).encode()
    except TypeError:  # it may hold a number that keeps its text
        import msgspec

        return msgspec.json.encode(body)
