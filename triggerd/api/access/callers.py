"""Who made the current request, as proved: by a token, by the kernel, or by the run's own socket."""

import pwd
import socket
import struct
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache

from quart import request

from triggerd.model.definitions.grant import Grant
from triggerd.model.errors import PermissionDenied
from triggerd.model.run import Run
from triggerd.model.text import printable, shorten
from triggerd.model.vocabulary import ROLES, Role

_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid


@dataclass(frozen=True)
class Caller:
    name: str  # "user:alice", "token" for the main one, "token:ci", "run:42", or "link:" and whoever made it
    role: Role | None  # None for a run, which has a grant instead
    label: str | None = None  # its `actor`, where it may not choose one
    run: Run | None = None
    grant: Grant = Grant()  # noqa: RUF009 (it is frozen)

    @property
    def is_link(self) -> bool:
        return self.name.startswith("link")

    @property
    def rank(self) -> int:
        return ROLES.index(self.role) if self.role else -1

    def require(self, role: Role | None) -> None:
        if role and self.rank < ROLES.index(role):
            kind = "link" if self.is_link else "token"
            raise PermissionDenied(f"role: this needs the role '{role}', and this {kind} has '{self.role}'.")


current_caller: ContextVar[Caller] = ContextVar("caller")


def caller() -> Caller:
    return current_caller.get()


def actor() -> str:
    """A name for people and templates. Only a caller with full control may choose it, so it is no proof."""
    chosen = printable(shorten(request.headers.get("X-Triggerd-Actor", "").strip(), 128))
    return caller().label or chosen or "api"


def comes_from_a_run() -> bool:
    """The header is the client's own word. It can only take rights away, so it needs no proof."""
    return caller().name.startswith("run:") or "X-Triggerd-Run" in request.headers


def socket_peer(connection: socket.socket) -> Caller:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return Caller(f"user:{_user_name(_CREDENTIALS.unpack(credentials)[1])}", "admin")


@lru_cache(maxsize=64)  # a look-up can go over the network
def _user_name(uid: int) -> str:
    try:
        return printable(pwd.getpwuid(uid).pw_name)
    except KeyError:
        return str(uid)
