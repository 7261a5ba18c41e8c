"""`workspace`: a fresh folder or git worktree for each attempt or conversation, cleared away without losing work."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import trio
from msgspec import structs

from triggerd.model.definitions.agent import Agent
from triggerd.model.errors import CannotRun
from triggerd.model.repositories import is_url, without_login
from triggerd.model.run import Outcome
from triggerd.model.templates import missing_variables, variables_in
from triggerd.model.text import quoted
from triggerd.runner.attempt import Host, Perform, Turn
from triggerd.runner.endings import Stopped
from triggerd.runner.memory import Memory, read_note
from triggerd.runner.presets.checkout import put_back
from triggerd.runner.presets.clis import CLIS
from triggerd.runner.processes.accounts import Account, find_account
from triggerd.runner.processes.exchange import make_folder, remove_folder
from triggerd.runner.stop import Stop
from triggerd.runner.workspaces import large_files, lasting
from triggerd.runner.workspaces.bases import fetched_commit, local_commit, rendered_base
from triggerd.runner.workspaces.changes import remove_diff, with_changes
from triggerd.runner.workspaces.clones import Clones
from triggerd.runner.workspaces.confined import ConfinedWorktree
from triggerd.runner.workspaces.git import Git, GitFailed, ServerToken
from triggerd.runner.workspaces.locks import SharedLock, SharedLocks
from triggerd.runner.workspaces.pushing import pushed, with_trouble
from triggerd.runner.workspaces.records import FOR_OTHER_USERS, Record, RecordFile, records_in
from triggerd.runner.workspaces.setup import set_up
from triggerd.runner.workspaces.worktree import Worktree

log = logging.getLogger(__name__)

_NEEDED_BY_GIT = ("PATH", "HOME", "XDG_CONFIG_HOME", "GIT_CONFIG", "GIT_EXEC_PATH")


@dataclass(slots=True)
class _Closing:
    branch: str | None = None
    trouble: str | None = None


class Workspaces:
    def __init__(self, folder: Path, host: Host, records: Path) -> None:
        """Runners share `folder`. Each has its own `records`, and recovers only what those name."""
        self._records = records
        self._folder, self._host = folder, host
        self._clones = Clones(folder.with_name("repositories"))
        self._turns = SharedLocks(folder.with_name("locks"), "worktrees")

    async def run_within(self, turn: Turn, perform: Perform) -> Outcome:
        agent, attempt = turn.agent, turn.attempt
        record = Record(run_id=attempt.order.run_id, path=self._new_path(turn), user=agent.user)
        if _has_sandbox(agent, attempt.order.members):
            record.sandboxed, record.private_paths = True, attempt.private_paths
        git = None
        if agent.workspace == "git":
            record.repository = self._repository(turn)
            record.fetches = agent.fetch or is_url(agent.repository or "")
            env = self._host.environments.of(attempt.order, agent, turn.variables, turn.account)
            git = self._git(record, env, turn.account)
            login = attempt.order.git_logins.get(str(agent.name))
            if login and (token := attempt.order.secrets.get(login.secret)):
                git.token = ServerToken(login.server, token.strip(), login.connection, attempt.channel.report)
        work, attempt.unpushed = attempt.unpushed, None
        if work:
            work = structs.replace(work, cost_usd=None, tokens=None, place=())  # the cost has been booked
            stop, branch = attempt.stop, attempt.branch or work.branch
            attempt.log.note(f"the agent's work is done, and only the push of {branch} is left")
        else:
            if attempt.memory:
                record = await self._earlier(turn, attempt.memory, record) or record
            work, branch = await self._work(turn, perform, RecordFile(self._records, record), git)
            # A cancelled run's work goes too, unless the daemon is stopping.
            stop = attempt.stop.interruption if attempt.stop.requested.is_set() else attempt.stop
        if git and branch and agent.push and work.status != "interrupted":
            return await pushed(turn, git, branch, work, stop)
        return work

    async def with_conversation_dir(self, turn: Turn, memory: Memory) -> Turn:
        return await lasting.with_own_folder(turn, memory, self._new_path(turn))

    def _new_path(self, turn: Turn) -> str:
        parent = FOR_OTHER_USERS if turn.account else self._folder
        return f"{parent}/triggerd-{turn.attempt.order.run_id}-{os.urandom(6).hex()}"

    async def _earlier(self, turn: Turn, memory: Memory, new: Record) -> Record | None:
        """The workspace that the conversation has already."""
        note = lasting.note_of(memory, turn, new)
        if (record := read_note(note, Record)) is None:
            return None
        if lasting.is_intact(record, turn.account):
            return structs.replace(
                record,
                run_id=new.run_id,
                fetches=new.fetches,
                private_paths=new.private_paths,
                note=str(note),
            )
        turn.attempt.warn(lasting.LOST)
        await self._discard(record)
        note.unlink()
        return None

    def _repository(self, turn: Turn) -> str:
        repository = turn.agent.repository or turn.agent.folder
        if is_url(repository):
            return self._clones.place_of(repository, turn.account)
        if not os.path.isdir(repository):
            raise CannotRun(f"the repository {quoted(repository, 300)} does not exist; check `repository`")
        return repository

    async def _work(
        self, turn: Turn, perform: Perform, file: RecordFile, git: Git | None
    ) -> tuple[Outcome, str | None]:
        """Also gives the branch, if it has commits."""
        attempt, worktree = turn.attempt, self._worktree(file, git) if git else None
        record, is_new = file.record, not file.record.note
        try:
            await trio.to_thread.run_sync(_make_folders, file, turn.account)
            turn = replace(turn, workspace=file.record.path)
            if file.record.sandboxed and turn.home is None:
                turn.home = record.home
            if git and worktree:
                git.stop = attempt.stop
                turn = await self._check_out(turn, file.record, git, worktree)
                turn = await with_changes(turn, file, git, self._turn_at(record))
            turn.limit = turn.limit.within(turn.agent.time_limit)
            outcome = await set_up(turn, turn.agent.setup) if turn.agent.setup and is_new else None
            if outcome is None:
                if attempt.memory:
                    record.note, record.parked = str(lasting.note_of(attempt.memory, turn, record)), False
                    await lasting.remember(record)
                if attempt.memory or record.untrusted:
                    await trio.to_thread.run_sync(file.save)
                file.advance("in-use")
                outcome = await perform(turn)
        except GitFailed as failure:
            attempt.log.write(failure.errors)
            stopped = failure.ending if attempt.stop.requested.is_set() else None
            if not isinstance(stopped, Stopped):
                repository = without_login(turn.agent.repository or file.record.repository)
                raise CannotRun(f"cannot make a worktree of {repository}: {failure}") from None
            outcome = Outcome(status=stopped.status, summary=stopped.summary)
        finally:
            if git:
                git.stop = Stop()  # saving the work cannot be called off
            with trio.CancelScope(shield=True):
                closing = await _close(file, worktree)
        attempt.branch = closing.branch or attempt.branch
        outcome = structs.replace(outcome, branch=closing.branch or outcome.branch)
        return with_trouble(attempt, outcome, closing.trouble) if closing.trouble else outcome, closing.branch

    async def _check_out(self, turn: Turn, record: Record, git: Git, worktree: Worktree) -> Turn:
        agent, order = turn.agent, turn.attempt.order
        template = agent.base or "HEAD"
        if not record.note:
            commit = await self._base_commit(turn, record, git, template)
            await worktree.create(f"triggerd/{order.trigger}/{order.run_id}", commit, turn.attempt.branch)
        elif record.parked:
            # With no commits of its own it follows `base`, as to a pull request's new head.
            if not await worktree.has_branch() and not missing_variables(template, turn.variables):
                record.base = await self._base_commit(turn, record, git, template)
            await worktree.unpark()
        if any(each.sandbox and each.sandbox.write for each in (agent, *order.members.values())):
            turn = replace(turn, guarded=await replace(git, options=()).places())
        record.untrusted |= bool(variables_in(template))
        agent = structs.replace(agent, env=await worktree.missing_identity() | agent.env)
        return replace(turn, agent=agent, untrusted=record.untrusted, borrowed=tuple(record.borrowed))

    async def _base_commit(self, turn: Turn, record: Record, git: Git, template: str) -> str:
        repository, lock = turn.agent.repository, self._turn_at(record)
        base = rendered_base(template, turn.variables)
        revision = turn.attempt.order.revision
        if revision and variables_in(template) and revision.is_named_by(base):
            base = revision.commit
        if repository and is_url(repository):
            await self._clones.update(git, repository, lock)
        if record.fetches:
            commit = await fetched_commit(git, record, lock, template, base)
        else:
            commit = await local_commit(git, record, base)
        if not record.sandboxed:  # where they stay pointers
            await large_files.download(git, commit)
        return commit

    async def recover(self) -> dict[int, str]:
        """Nothing is pushed, as start-up must not wait for a network."""
        branches = {file.record.run_id: await self._close_apart(file) for file in records_in(self._records)}
        return {run_id: branch for run_id, branch in branches.items() if branch}

    async def forget(self, memory: Memory) -> None:
        for note in memory.notes(lasting.NOTE):
            if record := read_note(note, Record):
                await self._discard(record)

    async def _discard(self, record: Record) -> None:
        """Work that could not be committed gets one more try, and is otherwise left where it is."""
        file = RecordFile(
            self._records, structs.replace(record, note=""), "saved" if record.parked else "in-use"
        )
        with suppress(OSError):  # on a full disk, this is what makes room
            await trio.to_thread.run_sync(file.save)
        await self._close_apart(file)

    async def _close_apart(self, file: RecordFile) -> str | None:
        """With no order at hand. Gives the branch, if it has commits."""
        # Which variables are secrets is not known here, so git gets only those that it needs.
        hidden = frozenset(name for name in os.environ if not name.startswith(_NEEDED_BY_GIT))
        record, worktree = file.record, None
        if record.untrusted and file.stage == "in-use":
            put_back(record.path, (name for cli in CLIS.values() for name in cli.project_files))
        try:
            if record.repository:
                account = find_account(record.user)
                env = self._host.environments.inherited(hidden, account)
                worktree = self._worktree(file, self._git(record, env, account))
            closing = await _close(file, worktree)
        except (CannotRun, OSError) as error:
            closing = _Closing(trouble=f"its workspace {record.path} is left as it is: {error}")
        if closing.trouble:
            log.warning("run %d: %s", record.run_id, closing.trouble)
        return closing.branch

    def _git(self, record: Record, env: dict[bytes, bytes], account: Account | None) -> Git:
        start = self._host.processes.run
        return Git(start=start, run_id=record.run_id, env=env, account=account, cwd=record.repository)

    def _worktree(self, file: RecordFile, git: Git) -> Worktree:
        if file.record.sandboxed:
            return ConfinedWorktree(file, git, self._turn_at(file.record))
        return Worktree(file, git, self._turn_at(file.record))

    def _turn_at(self, record: Record) -> SharedLock:
        return self._turns[os.path.realpath(record.repository)]


def _has_sandbox(agent: Agent, members: dict[str, Agent]) -> bool:
    steps = (members[name] for name in agent.steps if name in members)
    return bool(agent.sandbox) or any(_has_sandbox(step, members) for step in steps)


def _make_folders(file: RecordFile, account: Account | None) -> None:
    file.save()
    if not file.record.note:
        make_folder(file.record.path, account)
        if file.record.sandboxed:
            make_folder(file.record.home, account)


async def _close(file: RecordFile, worktree: Worktree | None) -> _Closing:
    record, closing = file.record, _Closing()
    remove_diff(file)
    if record.sandboxed and not record.note:
        await trio.to_thread.run_sync(remove_folder, record.home)
    if worktree:
        with suppress(CannotRun, OSError):  # a ref too many loses nothing
            await worktree.drop_fetched()
    if worktree and file.stage == "in-use":
        try:
            await worktree.save_work()
            file.advance("saved")
        except (CannotRun, OSError) as error:
            file.remove()  # the folder is now for a person to look into
            trouble = f"not all of the work could be committed ({error}), so it is kept in {record.path}"
            return _Closing(record.branch, trouble)
    if not record.note:
        await trio.to_thread.run_sync(remove_folder, record.path)
    if worktree and record.branch:
        try:
            if not record.note:
                await worktree.unregister()
            elif file.stage == "saved":
                await worktree.park()
                record.parked = True
                await lasting.remember(record)
            unsaved = record.note and not record.parked
            closing.branch = record.branch if unsaved else await worktree.kept_branch()
        except (CannotRun, OSError) as error:
            log.warning("run %d: could not tidy the branch %s: %s", record.run_id, record.branch, error)
            closing.branch = record.branch
    file.remove()
    return closing
