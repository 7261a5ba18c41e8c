"""Runs git as the job's user, as one of the job's own processes."""

import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from triggerd.model.errors import CannotRun
from triggerd.model.repositories import without_login
from triggerd.runner.endings import NO_LIMIT, Ending, Exited
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.spawning import Program, Sink
from triggerd.runner.reports import TokenTried
from triggerd.runner.stop import Stop
from triggerd.runner.streams import Capture, last_line

TIMEOUT = 600.0
_KILL_GRACE = 1.0  # git has only its lock files to clear away

_ELSEWHERE = (b"GIT_DIR", b"GIT_WORK_TREE", b"GIT_INDEX_FILE", b"GIT_COMMON_DIR")
NO_HOOKS = ("-c", "core.hooksPath=/dev/null", "-c", "core.fsmonitor=false")

# The token goes through a pipe, which the one request for it empties. So a hook, which runs later, finds nothing.
_WITH_TOKEN = """unset token; read -r token; exec </dev/null; times=$1; shift
for _ in $times; do printf '%s\\n' "$token"; done | git "$@" 3<&0 </dev/null"""
_HELPER = """!f() {
    [ "$1" = get ] && read -r token <&3 && printf 'username=x-access-token\\npassword=%s\\n' "$token"; :
}; f"""
_REFUSED = re.compile(
    rb"Authentication failed|returned error: 40[13]|(repository|credentials for) .* not found"
)


class ServerToken(NamedTuple):
    server: str
    value: str
    connection: str
    report: Callable[[TokenTried], None]


class GitFailed(CannotRun):
    def __init__(self, verb: str, ending: Ending, errors: Capture) -> None:
        complaints = [
            line for line in errors.data.splitlines() if line.startswith((b"fatal:", b"error:", b" !"))
        ]
        said = last_line(bytes(complaints[0] if complaints else errors.data))
        super().__init__(f"git {verb}: {said if said and isinstance(ending, Exited) else ending}")
        self.ending, self.errors = ending, bytes(errors.data)


@dataclass(slots=True, kw_only=True)
class Git:
    start: Callable[[Program, Stop], Awaitable[Ending]]
    run_id: int
    env: dict[bytes, bytes]
    account: Account | None
    cwd: str
    options: tuple[str, ...] = NO_HOOKS  # a hook could refuse the commit that saves a run's work
    stop: Stop = field(default_factory=Stop)
    timeout: float = TIMEOUT
    token: ServerToken | None = None

    async def run(self, *arguments: str, stdin: bytes = b"", sink: Sink | None = None) -> str:
        """What it printed, unless that goes to `sink`."""
        return await self._run(arguments[0], ["git", *self.options, *arguments], stdin, sink)

    async def reach(self, verb: str, *arguments: str) -> None:
        """A fetch or a push, git's or LFS's. If the server refuses the token, the user's own login may yet serve."""
        pushes = "push" in (verb, *arguments[:1])
        if not (token := await self._token_for(pushes)):
            await self.run(verb, *arguments)
            return
        # The empty one puts the user's own helpers aside, as they would be asked to store it.
        key = f"credential.{token.server}.helper"
        git = (*self.options, "-c", f"{key}=", "-c", f"{key}={_HELPER}", verb, *arguments)
        times = "1 2 3 4" if verb == "lfs" else "1"  # it asks for refs, locks and files, and runs no hook
        permission = f"Contents: {'write' if pushes else 'read'}"
        try:
            argv = ["/bin/sh", "-c", _WITH_TOKEN, "sh", times, *git]
            await self._run(verb, argv, f"{token.value}\n".encode(), None)
        except GitFailed as refusal:
            if not _REFUSED.search(refusal.errors):
                raise
            try:
                await self.run(verb, *arguments)
            except GitFailed as failure:
                if b"could not read Username" not in failure.errors:
                    raise
                token.report(TokenTried(token.connection, permission, refused=True))
                said = Capture()
                said.write(f'fatal: the token was refused; it needs the permission "{permission}"\n'.encode())
                said.write(refusal.errors)
                raise GitFailed(verb, refusal.ending, said) from None
        token.report(TokenTried(token.connection, permission, refused=False))

    async def _token_for(self, pushes: bool) -> ServerToken | None:
        if self.token is None:
            return None
        url = await self.run("remote", "get-url", *(["--push"] if pushes else []), await self.remote())
        return self.token if without_login(url).lower().startswith(f"{self.token.server.lower()}/") else None

    async def script(self, verb: str, text: str, *arguments: str) -> None:
        await self._run(verb, ["/bin/sh", "-ec", text, "sh", *arguments], b"", None)

    async def _run(self, verb: str, argv: list[str], stdin: bytes, sink: Sink | None) -> str:
        output, errors = Capture(), Capture()
        env = {name: value for name, value in self.env.items() if name not in _ELSEWHERE}
        program = Program(
            run_id=self.run_id,
            argv=argv,
            env=env | {b"GIT_TERMINAL_PROMPT": b"0", b"LC_ALL": b"C"},
            cwd=self.cwd,
            account=self.account,
            output=sink or output.write,
            errors=errors.write,
            stdin=stdin,
            limit=NO_LIMIT.within(self.timeout),
            kill_grace=_KILL_GRACE,
        )
        ending = await self.start(program, self.stop)
        if ending != Exited(0):
            raise GitFailed(verb, ending, errors)
        return output.text

    async def ask(self, *arguments: str) -> str | None:
        """None where git says no, which it does with exit code 1."""
        try:
            return await self.run(*arguments)
        except GitFailed as failure:
            if failure.ending == Exited(1):
                return None
            raise

    async def remote(self) -> str:
        remotes = (await self.run("remote")).split()
        return remotes[0] if len(remotes) == 1 else "origin"

    async def places(self) -> tuple[str, ...]:
        """Where git finds hooks and settings when it commits and pushes: also those of a remote on this host."""
        found = [
            self.cwd,
            *(await self.run("rev-parse", "--git-common-dir", "--git-path", "hooks")).split("\n"),
        ]
        origins = (await self.run("config", "--list", "--name-only", "--show-origin", "-z")).split("\0")
        found += [each.removeprefix("file:") for each in origins if each.startswith("file:")]
        urls = await self.ask("config", "--get-regexp", r"^remote\..*\.(push)?url$") or ""
        found += [line.partition(" ")[2].removeprefix("file://") for line in urls.splitlines()]
        paths = dict.fromkeys(os.path.abspath(os.path.join(self.cwd, each)) for each in found)
        return tuple(filter(os.path.exists, paths))

    async def commit_of(self, name: str) -> str | None:
        return await self.ask("rev-parse", "--verify", "--quiet", "--end-of-options", f"{name}^{{commit}}")

    async def contains(self, commit: str, ancestor: str) -> bool:
        return (
            commit == ancestor or await self.ask("merge-base", "--is-ancestor", ancestor, commit) is not None
        )
