"""What a runner is asked to do. It is plain data, so it can be written down and sent."""

from typing import Annotated, Any

from msgspec import Meta, Struct

from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.keys import Command
from triggerd.model.run import Outcome
from triggerd.model.vocabulary import Source


class Continuation(Struct, frozen=True):
    """The conversation that a run is part of. What it has come to so far is in the runner's own files."""

    key: str
    name: Annotated[str, Meta(pattern=r"\A[0-9a-f]+\Z")]  # of its folder
    answered: bool = False  # an earlier run has completed, so there should be such files


class GitLogin(Struct, frozen=True):
    """For git's own calls to one server. No job gets it."""

    connection: str
    server: str  # such as https://github.com
    secret: str  # the name of its token


class Revision(Struct, frozen=True):
    """The commit that an event is about, which is the one that a person may have approved."""

    commit: str
    refs: tuple[str, ...]  # that meant it then, wherever they point now
    against: tuple[str, ...] = ()  # what to compare it with; the later ones are stand-ins

    def is_named_by(self, name: str) -> bool:
        spellings = (name, f"refs/{name}", f"refs/heads/{name.removeprefix('origin/')}", f"refs/tags/{name}")
        return any(ref in spellings for ref in self.refs)


class Order(Struct, frozen=True, kw_only=True):
    """One attempt of one run."""

    run_id: int
    attempt: int = 1
    # With run_id, this and not `attempt` names an order: a wait for a provider or for resources uses no retry,
    # and a gate can be asked apart, so one attempt can start several times.
    start: int = 1
    trigger: str
    source: Source
    created_at: float = 0
    scheduled_at: float | None = None
    branch: str | None = None  # that holds the commits of earlier attempts, or of its conversation
    conversation: Continuation | None = None
    revision: Revision | None = None
    unpushed: Outcome | None = None  # how the agent ended, where only the push of `branch` is left to do

    agent: Agent
    members: dict[str, Agent] = {}  # the agents that a workflow goes through
    prompt: str | None = None  # the template
    gate: Command | None = None  # None where the trigger has none, or this fire passes it by
    gate_only: bool = False  # it completes as soon as the gate has passed
    variables: dict[str, Any] = {}  # all but `prompt` and `gate`, which running it adds
    body: RawBody | None = None  # a webhook's; running it adds the variables that come from this

    secrets: dict[
        str, str
    ] = {}  # the values of those that its agents name, where set; a worker is sent blanks
    git_logins: dict[str, GitLogin] = {}  # by agent; `secrets` has their values too
    hidden: frozenset[str] = frozenset()  # names of every configured secret, to keep out of the environment
    private_paths: tuple[str, ...] = ()  # the daemon's own files and sockets, which no sandbox shows
    max_log: int
    max_body: int

    @property
    def masked(self) -> list[str]:
        """The values to keep out of what is stored and sent."""
        if not self.secrets:
            return []
        agents = (self.agent, *self.members.values()) if self.agent.mask_secrets else ()
        names = {name for agent in agents if agent.mask_secrets for name in agent.secrets}
        names.update(login.secret for login in self.git_logins.values())
        return [self.secrets[name] for name in names if self.secrets.get(name, "").strip()]
