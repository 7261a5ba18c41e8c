"""An agent says what runs."""

from typing import Literal

from msgspec import Struct

from triggerd.model.keys import Command, Duration, FilePath

Preset = Literal["claude", "codex", "gemini", "opencode"]
AgentKind = Literal["command", "preset", "handler", "url", "steps"]

DEFAULT_KILL_GRACE = 5.0
_DEFAULT_TIMEOUTS: dict[AgentKind, float] = {"preset": 3600.0, "url": 60.0}


class AgentKeys(Struct, frozen=True, kw_only=True):
    """An `[agents.NAME]` table."""

    command: Command | None = None
    preset: Preset | None = None
    args: tuple[str, ...] = ()
    handler: str | None = None
    url: str | None = None
    secret_env: str | None = None
    steps: tuple[str, ...] = ()

    cwd: FilePath | None = None
    env: dict[str, str] = {}
    secrets: tuple[str, ...] = ()
    user: str | None = None
    timeout: Duration | None = None
    idle_timeout: Duration | None = None
    kill_grace: Duration = DEFAULT_KILL_GRACE
    concurrency_limit: int | None = None

    workspace: Literal["temp", "git"] | None = None
    repository: FilePath | None = None
    base: str | None = None
    push: bool = False


class Agent(AgentKeys, frozen=True, kw_only=True):
    name: str | None = None  # None where a trigger carries its own command or handler
    folder: str = "."  # of the file that defines it: where relative paths start, and the default cwd

    @property
    def kind(self) -> AgentKind:
        if self.preset:
            return "preset"
        if self.handler:
            return "handler"
        if self.url:
            return "url"
        return "steps" if self.steps else "command"

    @property
    def time_limit(self) -> float | None:
        return self.timeout or _DEFAULT_TIMEOUTS.get(self.kind)
