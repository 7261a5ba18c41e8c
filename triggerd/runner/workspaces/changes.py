"""What a pull request or a push changed, for an agent that may not run git."""

import os
from contextlib import suppress
from dataclasses import replace

import trio
from msgspec import structs

from triggerd.model.errors import CannotRun
from triggerd.runner.attempt import Turn
from triggerd.runner.workspaces.bases import fetched_commit
from triggerd.runner.workspaces.git import Git
from triggerd.runner.workspaces.locks import SharedLock
from triggerd.runner.workspaces.records import RecordFile

MAX_DIFF = 16 * 2**20
_DIFF = ("diff", "--no-ext-diff", "--no-textconv", "--no-color", "--find-renames", "--stat=200", "--patch")


async def with_changes(turn: Turn, file: RecordFile, git: Git, lock: SharedLock) -> Turn:
    order, record = turn.attempt.order, file.record
    if not (order.revision and order.revision.against and order.revision.commit == record.base):
        return turn
    if (start := await _start_of(order.revision.against, file, git, lock)) is None:
        turn.attempt.warn(
            f"It gets no diff, as {order.revision.against[0]} or a commit in common is missing."
        )
        return turn
    turn = replace(
        turn, agent=structs.replace(turn.agent, env={"TRIGGERD_DIFF_BASE": start} | turn.agent.env)
    )
    presets = [agent for agent in (turn.agent, *order.members.values()) if agent.preset]
    if all(agent.access == "full" for agent in presets):  # which might commit a file that lay about
        return replace(turn, hint=f"`git diff {start} {record.base}` shows the changes in question.")
    record.diff = f"changes-{record.base[:16]}.diff"  # no commit can hold a file that is named after it
    await trio.to_thread.run_sync(file.save)
    with open(os.path.join(record.path, record.diff), "xb") as diff:
        if turn.account:
            os.fchown(diff.fileno(), turn.account.uid, turn.account.gid)

        def write(chunk: bytes) -> None:
            diff.write(chunk[: max(MAX_DIFF - diff.tell(), 0)])

        await git.run(*_DIFF, start, record.base, "--", sink=write)
        if diff.tell() >= MAX_DIFF:
            diff.write(b"\n[The diff is cut short here.]\n")
    return replace(
        turn, hint=f"The changes in question are in {record.diff}, which is no part of the repository."
    )


async def _start_of(names: tuple[str, ...], file: RecordFile, git: Git, lock: SharedLock) -> str | None:
    """Once a pull request is merged its base branch holds it, and only the next name tells where it began."""
    record, start = file.record, None
    for name in names:
        try:
            other = await (
                fetched_commit(git, record, lock, "", name) if record.fetches else git.commit_of(name)
            )
        except CannotRun:
            if git.stop.requested.is_set():
                raise
            continue
        start = (other and await git.ask("merge-base", other, record.base)) or start
        if start and start != record.base:
            break
    return start


def remove_diff(file: RecordFile) -> None:
    if file.record.diff:
        with suppress(OSError):
            os.unlink(os.path.join(file.record.path, file.record.diff))
        file.record.diff = ""
