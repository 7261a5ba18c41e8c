"""What a call can raise."""

from collections.abc import Mapping


class ClientError(Exception):
    """The base of everything that the client raises."""


class ApiError(ClientError):
    """The daemon answered, and refused."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(status, code, message)
        self.status = status
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class NoDaemon(ClientError):
    """Nothing listens, so nothing was sent. `tried` holds each address, and why it failed."""

    def __init__(self, tried: Mapping[str, str]) -> None:
        super().__init__(tried)
        self.tried = dict(tried)

    def __str__(self) -> str:
        return "no daemon at " + ", ".join(f"{address} ({why})" for address, why in self.tried.items())


class AccessDenied(ClientError):
    """This user may not open the control socket at `path`."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return f"no permission to open the control socket {self.path}"


class ConnectionLost(ClientError):
    """The answer broke off or never came. The request may have taken effect."""
