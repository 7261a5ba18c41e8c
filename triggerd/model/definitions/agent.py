"""An agent says what runs."""

from typing import Annotated, Literal

from msgspec import Struct

from triggerd.model.definitions.grant import Grant
from triggerd.model.definitions.keys import Command, Duration, FilePath, Key, Size
from triggerd.model.definitions.sandbox import Sandbox

Preset = Literal["claude", "codex", "gemini", "opencode"]
Access = Literal["read", "edit", "full"]
AgentKind = Literal["command", "preset", "handler", "url", "steps"]
Leftovers = Literal["kill", "wait", "keep"]

DEFAULT_KILL_GRACE = 5.0
DEFAULT_LIMIT_WAIT = 6 * 3600.0
_DEFAULT_TIMEOUTS: dict[AgentKind, float] = {"preset": 3600.0, "url": 60.0}
_LOCAL = ("command", "preset", "handler", "steps")  # a workflow hands such keys on to its steps
_PRESETS = ("preset", "steps")

# A trigger with a command of its own has these too.
LEFTOVERS = Key("What becomes of processes that outlive the first.")
MAY_FIRE = Key("The only triggers that its runs may fire.")
MAX_MEMORY = Key("Most memory for all of a job's processes.", least=2**20)
MAX_PROCESSES = Key("Most processes and threads at once.", least=1)
MAX_CPU = Key("Most cores to keep busy; needs a cgroup.", least=0.01, most=100_000)


class AgentKeys(Struct, frozen=True, kw_only=True):
    """An `[agents.NAME]` table."""

    command: Annotated[
        Command | None, Key("A shell line, a list of templates, or a preset's executable.", verbatim=True)
    ] = None
    preset: Annotated[Preset | None, Key("A coding agent's CLI, run headless.")] = None
    args: Annotated[tuple[str, ...], Key("Added to the CLI's own.", only=("preset",), verbatim=True)] = ()
    access: Annotated[
        Access | None, Key("Read files, edit them, or also run commands.", only=("preset",))
    ] = None
    model: Annotated[str | None, Key("The model, as the CLI names it.", only=("preset",))] = None
    price: Annotated[
        dict[str, float] | None, Key("USD for a million input, cached and output tokens.", only=("preset",))
    ] = None
    max_cost: Annotated[float | None, Key("USD past which a run is stopped.", least=1e-6, only=_PRESETS)] = (
        None
    )
    trust_repository: Annotated[
        bool, Key("Load the checkout's hooks and settings, whoever wrote them.", only=_PRESETS)
    ] = False
    handler: Annotated[str | None, Key("A Python function: path.py:name or module:name.")] = None
    url: Annotated[str | None, Key("Where to POST each run.")] = None
    secret_env: Annotated[str | None, Key("Name of the secret that signs the POST.", only=("url",))] = None
    steps: Annotated[tuple[str, ...], Key("Agents to run in turn, each on the last one's output.")] = ()

    cwd: Annotated[FilePath | None, Key("Where it runs.", only=_LOCAL)] = None
    env: Annotated[
        dict[str, str], Key("Variables to set; values are templates.", only=_LOCAL, verbatim=True)
    ] = {}
    secrets: Annotated[tuple[str, ...], Key("Names of the secrets that it may see.", only=_LOCAL)] = ()
    user: Annotated[str | None, Key("The user to run as, if the daemon is root.", only=_LOCAL)] = None
    sandbox: Annotated[
        Sandbox | None, Key("Confine it: true, or a table of network, read and write.", only=_LOCAL)
    ] = None
    may_fire: Annotated[tuple[str, ...], MAY_FIRE._replace(only=_LOCAL)] = ()
    may_schedule: Annotated[bool, Key("Let its runs schedule follow-ups for it.", only=_LOCAL)] = False
    mask_secrets: Annotated[bool, Key("Write *** for its secrets in what is kept.", only=_LOCAL)] = True
    timeout: Annotated[Duration | None, Key("Longest time for one attempt.", least=0.001)] = None
    idle_timeout: Annotated[
        Duration | None, Key("Longest time with no output.", least=0.001, only=_LOCAL)
    ] = None
    kill_grace: Annotated[Duration, Key("Time from TERM to KILL.", only=_LOCAL)] = DEFAULT_KILL_GRACE
    leftovers: Annotated[Leftovers | None, LEFTOVERS._replace(only=_LOCAL)] = None
    max_memory: Annotated[Size | None, MAX_MEMORY._replace(only=_LOCAL)] = None
    max_processes: Annotated[int | None, MAX_PROCESSES._replace(only=_LOCAL)] = None
    max_cpu: Annotated[float | None, MAX_CPU._replace(only=_LOCAL)] = None
    limit_wait: Annotated[
        Duration | None, Key("Longest wait for a provider's rate or usage limit.", only=("preset", "steps"))
    ] = None
    concurrency_limit: Annotated[int | None, Key("Runs at once, over all its triggers.", least=1)] = None
    pool: Annotated[str | None, Key("The pool of workers that runs it, in place of this host.")] = None

    workspace: Annotated[Literal["temp", "git"] | None, Key("A fresh folder per run.", only=_LOCAL)] = None
    repository: Annotated[str | None, Key("The checkout or URL to make worktrees of.", only=_LOCAL)] = None
    base: Annotated[str | None, Key("Template for the ref that a run starts from.", only=_LOCAL)] = None
    fetch: Annotated[bool, Key("Take `base` from the remote.", only=_LOCAL)] = False
    setup: Annotated[
        Command | None, Key("Runs in the new workspace, before the agent.", only=_LOCAL, verbatim=True)
    ] = None
    push: Annotated[bool, Key("Push a branch that has commits.", only=_LOCAL)] = False
    pull_request: Annotated[bool, Key("Open a pull request for a pushed branch.", only=_LOCAL)] = False
    connection: Annotated[
        str | None, Key("The github connection whose token fetches, pushes and opens it.", only=_LOCAL)
    ] = None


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
    def grant(self) -> Grant:
        return Grant(self.may_fire, self.may_schedule)

    @property
    def has_own_socket(self) -> bool:
        """In place of the control socket."""
        return bool(self.sandbox or self.may_fire or self.may_schedule)

    @property
    def time_limit(self) -> float | None:
        return self.timeout or _DEFAULT_TIMEOUTS.get(self.kind)
