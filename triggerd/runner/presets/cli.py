"""What each CLI's module provides: a `Cli` that says how to start it, and a `Decoder` for what it prints."""

import glob
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar

from triggerd.model.definitions.agent import Agent
from triggerd.runner.presets.events import Event, Used
from triggerd.runner.presets.fields import Document
from triggerd.runner.presets.journal import Journal
from triggerd.runner.run_socket import triggerctl_script

MCP_SERVER = "triggerd-run"  # not the name that a person would give their own, which has the control socket


@dataclass(frozen=True, slots=True, kw_only=True)
class Invocation:
    """One start of a CLI."""

    agent: Agent
    args: list[str]  # the agent's own, filled in
    cwd: str
    untrusted: bool = False  # nothing may be loaded from the checkout
    max_cost: float | None = None
    links: list[str] = field(default_factory=list)  # in `cwd`, for a CLI that `writes_through_links`
    env: dict[str, str] = field(default_factory=dict)  # the job's
    folder: str = "FOLDER"  # that holds `Cli.files`
    sandbox_home: str | None = None  # where a sandboxed CLI's home is, seen from outside
    resumes: str | None = None  # the id of a session

    @property
    def mcp(self) -> list[str] | None:
        """The MCP server to give it, if it has anything to ask of the daemon."""
        if not self.agent.grant:
            return None
        socket = self.env.get(
            "TRIGGERD_SOCKET", "SOCKET"
        )  # named, so it never falls back on the control socket
        return ["/bin/sh", "-c", triggerctl_script(), "triggerctl", "mcp", "--socket", socket]

    def has(self, *flags: str) -> bool:
        return any(arg.partition("=")[0] in flags for arg in self.args)

    def values(self, *flags: str) -> list[str]:
        """The words of `args` that follow any of these flags."""
        values, taking = [], False
        for arg in self.args:
            if arg.startswith("-"):
                flag, _, arg = arg.partition("=")
                taking = flag in flags
            if taking and arg:
                values.append(arg)
        return values

    def value(self, *flags: str) -> str | None:
        return next(iter(self.values(*flags)), None)

    def option(self, flag: str, value: object) -> list[str]:
        """The flag and its value, unless there is no value or `args` have their own."""
        return [] if value is None or self.has(flag) else [flag, str(value)]

    def home(self, *names: str) -> str:
        return os.path.join(self.env.get("HOME") or "/nonexistent", *names)

    def session_file(self, folder: str, pattern: str) -> str | None:
        """That of the session that it resumes. `pattern` has {} for the id."""
        for name in glob.glob(pattern.format(self.resumes), root_dir=folder):
            path = os.path.realpath(os.path.join(folder, name))
            if not self.sandbox_home or path.startswith(f"{os.path.realpath(self.sandbox_home)}/"):
                return path  # and not where a link of the job's leads
        return None


class Decoder(ABC):
    """Turns one session's output into events."""

    types: ClassVar[tuple[str, ...]]  # of the CLI's documents
    # Marks lines that are read even in a flood. A CLI whose totals come last needs none.
    essential: ClassVar[bytes | None] = None
    ignored: ClassVar[tuple[bytes, ...]] = ()  # how lines begin that cannot matter

    # For a CLI that reports a resumed session's totals: those before this start, and the latest.
    earlier = totals = Used()

    def own_share(self, totals: Used) -> Used:
        self.totals = totals
        return totals.since(self.earlier)

    @staticmethod
    def totals_in(record: Document) -> Used | None:
        """Of a record in `Cli.history`."""
        return None

    @staticmethod
    @abstractmethod
    def session_of(document: Document) -> str | None:
        """The session's id, if the document names it and is unmistakably this CLI's."""

    @abstractmethod
    def read(self, document: Document) -> Iterable[Event]:
        """An object from standard output."""

    def read_error(self, document: Document) -> Iterable[Event]:
        """An object from standard error."""
        return ()

    def read_error_line(self, line: str) -> Iterable[Event]:
        return ()

    def read_journal(self, record: Document) -> Iterable[Event]:
        return ()

    def close(self, exit_code: int | None) -> Iterable[Event]:
        """What can only be known once all is read."""
        return ()


class Cli(ABC):
    decoder: ClassVar[type[Decoder]]
    says_lost: ClassVar[tuple[str, ...]]  # any of these, when asked to resume a session that it does not have
    bound_to_folder: ClassVar[bool] = False  # it resumes a session only where that began
    history_is_journal: ClassVar[bool] = False
    interrupt_first: ClassVar[bool] = False  # on SIGINT it reports what it spent
    waits_in_silence: ClassVar[bool] = False  # it does not say for how long a limit makes it wait
    reads_mentions: ClassVar[bool] = False  # it reads the file behind each @path in a prompt
    writes_through_links: ClassVar[bool] = False  # even those that lead out of its folder
    project_files: ClassVar[tuple[str, ...]] = ()  # what no flag keeps it from loading from a checkout

    @abstractmethod
    def arguments(self, call: Invocation) -> list[str]:
        """All that follows the executable."""

    def environment(self, call: Invocation) -> dict[str, str]:
        """Variables to add."""
        return {}

    def files(self, agent: Agent) -> dict[str, bytes]:
        """What to put in `Invocation.folder`."""
        return {}

    def wrapper(self, call: Invocation) -> list[str]:
        """What goes before the executable."""
        return []

    def home_files(self, call: Invocation) -> dict[bytes, bytes]:
        """What to put in the home of its sandbox."""
        return {}

    def journal(self, call: Invocation, session_id: str | None) -> Journal | None:
        """A file in which it writes what it does not print. Asked again and again, until there is one."""
        return None

    def history(self, call: Invocation) -> Journal | None:
        """The file from which it takes the totals of the session that it resumes."""
        return None

    def prints_text(self, call: Invocation) -> bool:
        """Whether `args` ask for the bare answer in place of JSON."""
        return False
