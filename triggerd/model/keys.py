"""Types that config keys share."""

from typing import Annotated, Literal

from msgspec import Struct

Duration = Annotated[float, "duration"]  # seconds
Size = Annotated[int, "size"]  # bytes
FilePath = Annotated[str, "path"]  # absolute once loaded
Command = str | tuple[str, ...]  # for /bin/sh -c, or a program and its arguments

Auth = Literal[
    "hmac", "token", "github", "gitea", "gitlab", "stripe",
    "standard", "slack", "shopify", "linear", "sentry", "grafana",
]  # fmt: skip


class Authenticated(Struct, frozen=True, kw_only=True):
    """How a webhook or a connection knows its sender."""

    auth: Auth | None = None
    secret_env: tuple[str, ...] = ()
    secret_file: FilePath | None = None
    secret_hash: str | None = None
    pending: bool = False
    rate_limit: str | None = None

    @property
    def scheme(self) -> Auth:
        return self.auth or ("token" if self.secret_hash else self.default_scheme)

    @property
    def default_scheme(self) -> Auth:
        return "hmac"
