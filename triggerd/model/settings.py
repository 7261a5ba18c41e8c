"""The `[daemon]` and `[api]` tables."""

from typing import Literal

from msgspec import Struct

from triggerd.model.keys import Duration, FilePath, Size


class Settings(Struct, frozen=True, kw_only=True):
    """The `[daemon]` table. Loading fills in `socket` and `state_dir`."""

    listen: str = "127.0.0.1:8420"
    public_url: str | None = None
    trusted_proxies: tuple[str, ...] = ("127.0.0.0/8", "::1/128")
    socket: FilePath = ""
    socket_group: str | None = None
    state_dir: FilePath = ""
    env_file: FilePath | None = None
    enabled: bool = True
    workers: int = 8
    timezone: str = "UTC"
    shutdown_grace: Duration = 30.0
    max_body: Size = 25 * 2**20
    max_queued: int = 100_000
    max_queued_bytes: Size = 2**30
    max_log: Size = 10 * 2**20
    max_triggers_per_creator: int = 100
    allow_api_commands: bool = False
    log_format: Literal["text", "json"] = "text"


class ApiSettings(Struct, frozen=True, kw_only=True):
    """The `[api]` table."""

    listen: str | None = None
    token_env: str | None = None
