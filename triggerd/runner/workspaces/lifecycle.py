"""`workspace`: a fresh folder or git worktree for each attempt, cleared away without losing work."""

import logging
import os
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio
from msgspec import structs

from triggerd.model.errors import CannotRun
from triggerd.model.run import Outcome
from triggerd.model.templates import variables_in
from triggerd.model.text import quoted
from triggerd.runner.attempt import Host, Perform, Turn
from triggerd.runner.endings import Stopped
from triggerd.runner.processes.accounts import Account, find_account
from triggerd.runner.processes.exchange import remove_folder
from triggerd.runner.results import as_summary
from triggerd.runner.stop import Stop
from triggerd.runner.workspaces.git import Git, GitFailed
from triggerd.runner.workspaces.records import Record, RecordFile, records_in
from triggerd.runner.workspaces.worktree import Worktree

log = logging.getLogger(__name__)

_FOR_OTHER_USERS = "/var/tmp"  # the state folder is closed to them, and this one too outlasts a reboot
_NEEDED_BY_GIT = ("PATH", "HOME", "XDG_CONFIG_HOME", "GIT_CONFIG", "GIT_EXEC_PATH")


@dataclass(slots=True)
class _Closing:
    branch: str | None = None
    troubles: list[str] = field(default_factory=list)


class Workspaces:
    def __init__(self, folder: Path, host: Host, records: Path) -> None:
        """Runners share `folder`. Each has its own `records`, and recovers only what those name."""
        folder.mkdir(mode=0o700, exist_ok=True)
        records.mkdir(mode=0o700, exist_ok=True)
        self._records = records
        self._folder, self._host = folder, host
        self._turns: defaultdict[str, trio.Lock] = defaultdict(trio.Lock)

    async def run_within(self, turn: Turn, perform: Perform) -> Outcome:
        agent, order = turn.agent, turn.attempt.order
        parent = _FOR_OTHER_USERS if turn.account else self._folder
        path = f"{parent}/triggerd-{order.run_id}-{os.urandom(6).hex()}"
        file = RecordFile(self._records, Record(run_id=order.run_id, path=path, user=agent.user))
        worktree = git = None
        if agent.workspace == "git":
            file.record.repository = repository = agent.repository or agent.folder
            if not os.path.isdir(repository):
                raise CannotRun(
                    f"the repository {quoted(repository, 300)} does not exist; check `repository`"
                )
            env = self._host.environments.of(order, agent, turn.variables, turn.account)
            git = self._git(file.record, env, turn.account)
            worktree = self._worktree(file, git)
        try:
            await trio.to_thread.run_sync(_make_folder, file, turn.account)
            if git and worktree:
                git.stop = turn.attempt.stop
                name = f"triggerd/{order.trigger}/{order.run_id}"
                await worktree.create(name, agent.base or "HEAD", turn.attempt.branch)
                agent = structs.replace(agent, env=await worktree.missing_identity() | agent.env)
            file.advance("in-use")
            untrusted = bool(variables_in(agent.base or ""))
            outcome = await perform(replace(turn, agent=agent, workspace=path, untrusted=untrusted))
        except GitFailed as failure:
            turn.attempt.log.write(failure.errors)
            stopped = failure.ending if turn.attempt.stop.requested.is_set() else None
            if not isinstance(stopped, Stopped):
                raise CannotRun(f"cannot make a worktree of {file.record.repository}: {failure}") from None
            outcome = Outcome(status=stopped.status, summary=stopped.summary)
        finally:
            if git:
                git.stop = Stop()  # saving the work cannot be called off
            with trio.CancelScope(shield=True):
                closing = await _close(file, worktree)
        turn.attempt.branch = closing.branch or turn.attempt.branch
        if worktree and closing.branch and agent.push and outcome.status != "interrupted":
            await _push(turn, worktree, closing)
        return _amended(turn, outcome, closing)

    async def recover(self) -> dict[int, str]:
        """Nothing is pushed, as start-up must not wait for a network."""
        # Which variables are secrets is not known here, so git gets only those that it needs.
        hidden = frozenset(name for name in os.environ if not name.startswith(_NEEDED_BY_GIT))
        branches = {}
        for file in records_in(self._records):
            record, worktree = file.record, None
            try:
                if record.repository:
                    account = find_account(record.user)
                    env = self._host.environments.inherited(hidden, account)
                    worktree = self._worktree(file, self._git(record, env, account))
                closing = await _close(file, worktree)
            except (CannotRun, OSError) as error:
                closing = _Closing(troubles=[f"its workspace {record.path} is left as it is: {error}"])
            for trouble in closing.troubles:
                log.warning("run %d: %s", record.run_id, trouble)
            if closing.branch:
                branches[record.run_id] = closing.branch
        return branches

    def _git(self, record: Record, env: dict[bytes, bytes], account: Account | None) -> Git:
        processes = self._host.processes
        return Git(processes=processes, run_id=record.run_id, env=env, account=account, cwd=record.repository)

    def _worktree(self, file: RecordFile, git: Git) -> Worktree:
        return Worktree(file, git, self._turns[os.path.realpath(file.record.repository)])


def _make_folder(file: RecordFile, account: Account | None) -> None:
    file.save()
    os.mkdir(file.record.path, 0o700)
    if account:
        os.chown(file.record.path, account.uid, account.gid)


async def _close(file: RecordFile, worktree: Worktree | None) -> _Closing:
    record, closing = file.record, _Closing()
    if worktree and file.stage == "in-use":
        try:
            await worktree.save_work()
            file.advance("saved")
        except (CannotRun, OSError) as error:
            file.remove()  # the folder is now for a person to look into
            trouble = f"not all of the work could be committed ({error}), so it is kept in {record.path}"
            return _Closing(record.branch, [trouble])
    await trio.to_thread.run_sync(remove_folder, record.path)
    if worktree and record.branch:
        try:
            await worktree.unregister()
            closing.branch = await worktree.kept_branch()
        except (CannotRun, OSError) as error:
            log.warning("run %d: could not tidy the branch %s: %s", record.run_id, record.branch, error)
            closing.branch = record.branch
    file.remove()
    return closing


async def _push(turn: Turn, worktree: Worktree, closing: _Closing) -> None:
    stop = turn.attempt.stop
    try:
        await worktree.push(Stop() if stop.requested.is_set() else stop)  # a cancelled run's work goes too
    except (CannotRun, OSError) as error:
        if isinstance(error, GitFailed):
            turn.attempt.log.write(error.errors)
        closing.troubles.append(f"the push failed ({error}); the work is kept on the branch {closing.branch}")


def _amended(turn: Turn, outcome: Outcome, closing: _Closing) -> Outcome:
    """Work that did not get where it should fails the run, so that someone is told."""
    outcome = structs.replace(outcome, branch=closing.branch or outcome.branch)
    if not closing.troubles:
        return outcome
    trouble = "; ".join(closing.troubles)
    turn.attempt.log.note(trouble)
    return structs.replace(
        outcome,
        status="failed" if outcome.status == "completed" else outcome.status,
        summary=as_summary(f"{trouble}\n{outcome.summary}" if outcome.summary else trouble),
    )
