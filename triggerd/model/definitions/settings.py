"""The `[daemon]` and `[api]` tables."""

from typing import Annotated, Literal

from msgspec import Struct

from triggerd.model.definitions.keys import Duration, FilePath, Key, Size
from triggerd.model.vocabulary import Role


class Settings(Struct, frozen=True, kw_only=True):
    """The `[daemon]` table. Loading fills in `socket` and `state_dir`."""

    listen: Annotated[str, Key("The public listener: host:port or unix:/path.")] = "127.0.0.1:8420"
    public_url: Annotated[str | None, Key("Base of the URLs shown to users.")] = None
    trusted_proxies: Annotated[tuple[str, ...], Key("Peers whose X-Forwarded-For is believed.")] = (
        "127.0.0.0/8",
        "::1/128",
    )
    socket: Annotated[FilePath, Key("The control socket.")] = ""
    socket_group: Annotated[str | None, Key("The group that may use the control socket.")] = None
    state_dir: Annotated[FilePath, Key("Folder for the database, logs and workspaces.")] = ""
    env_file: Annotated[FilePath | None, Key("File of KEY=value lines with secrets.")] = None
    enabled: Annotated[bool, Key("False stops every fire.")] = True
    workers: Annotated[int, Key("Runs at once.", least=1, most=4096)] = 8
    runner: Annotated[
        Literal["auto", "embedded", "separate"],
        Key("Whether jobs run in `triggerd runner`, and outlive the daemon."),
    ] = "auto"
    timezone: Annotated[str, Key("Default zone of triggers.")] = "UTC"
    shutdown_grace: Annotated[Duration, Key("How long running work may go on after SIGTERM.")] = 30.0
    max_body: Annotated[Size, Key("Largest request body.", least=1)] = 25 * 2**20
    max_queued: Annotated[int, Key("Most waiting runs per trigger.", least=1)] = 100_000
    max_queued_bytes: Annotated[Size, Key("Most waiting input per trigger.", least=1)] = 2**30
    max_log: Annotated[Size, Key("Output kept per run.", least=1)] = 10 * 2**20
    max_history: Annotated[Size | None, Key("Disk space for all runs and their logs.", least=1)] = None
    max_triggers_per_creator: Annotated[int, Key("Active API triggers per `created_by`.")] = 100
    allow_api_commands: Annotated[bool, Key("Let API triggers carry commands, paths and secrets' names.")] = (
        False
    )
    notify: Annotated[tuple[str, ...], Key("Notifiers for its own troubles, and triggers' default.")] = ()
    log_format: Annotated[Literal["text", "json"], Key("How the daemon's own log is written.")] = "text"


class ApiToken(Struct, frozen=True, kw_only=True):
    """An `[api.tokens.NAME]` table."""

    secret_env: Annotated[str, Key("Name of the secret with the token.")]
    role: Annotated[Role, Key("What its holder may do.")]


class ApiSettings(Struct, frozen=True, kw_only=True):
    """The `[api]` table."""

    listen: Annotated[str | None, Key("Where to serve the control API and the dashboard.")] = None
    token_env: Annotated[str | None, Key("Name of the secret with the bearer token.")] = None
    tokens: Annotated[dict[str, ApiToken], "tokens", Key("Further tokens, each with a role.")] = {}
