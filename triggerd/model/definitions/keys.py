"""Types that config keys share."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Struct

Duration = Annotated[float, "duration"]  # seconds
Size = Annotated[int, "size"]  # bytes
FilePath = Annotated[str, "path"]  # absolute once loaded
Condition = Annotated[bool | str, "condition"]  # always, never, or a predicate
Command = str | tuple[str, ...]  # for /bin/sh -c, or a program and its arguments

BodyFormat = Literal["auto", "json", "form", "xml", "text"]

RECEIVERS = ("webhook", "slack", "deploys", "rows", "github")
MANY = 1_000_000_000
LONG_TEXT = 4 * 2**20


class Key(NamedTuple):
    """What a config key means and may hold. Loading, the JSON Schema and output all follow it."""

    about: str
    least: float = 0
    most: float | None = None  # of a number; for text, its length
    only: tuple[str, ...] = ()  # the types or kinds that it applies to, if not all
    verbatim: bool = False  # outer spaces count, and it may be empty


class Authenticated(Struct, frozen=True, kw_only=True):
    """How a webhook or a connection knows its sender."""

    auth: Annotated[str | None, Key("The scheme by which the sender proves itself.", only=RECEIVERS)] = None
    secret_env: Annotated[tuple[str, ...], Key("Secret's name; a list rotates.", only=RECEIVERS)] = ()
    secret_file: Annotated[FilePath | None, Key("File that holds the secret.", only=RECEIVERS)] = None
    secret_hash: Annotated[str | None, Key("SHA-256 hex of a bearer token.", only=RECEIVERS)] = None
    pending: Annotated[bool, Key("Wait for `triggerctl secret` to mint one.", only=RECEIVERS)] = False
    verify_token_env: Annotated[
        str | None, Key("Name of the secret for Meta's handshake.", only=RECEIVERS)
    ] = None
    rate_limit: Annotated[str | None, Key("Accepted requests, such as 60/m.", only=RECEIVERS)] = None

    @property
    def scheme(self) -> str:
        return self.auth or ("token" if self.secret_hash else self.default_scheme)

    @property
    def default_scheme(self) -> str:
        return "hmac"
