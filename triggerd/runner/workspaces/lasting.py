"""A conversation's folders, which outlast each run."""

import os
import stat
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio

from triggerd.runner.attempt import Turn
from triggerd.runner.memory import Memory, read_note, write_note
from triggerd.runner.processes.accounts import Account
from triggerd.runner.processes.exchange import make_folder
from triggerd.runner.workspaces.records import Record

NOTE = "workspace"
LOST = "The conversation's folder is gone, so this run has a new one."


def note_of(memory: Memory, turn: Turn, record: Record) -> Path:
    """A change of any of these takes a new folder. Git must never run unconfined in one that a sandbox had."""
    return memory.note(NOTE, turn.step_name, record.user, record.repository, record.sandboxed)


def is_intact(record: Record, account: Account | None) -> bool:
    """The folder of another user lies where anyone could make one of that name, once it is cleared away."""
    owner = account.uid if account else os.geteuid()
    with suppress(OSError):
        found = [
            os.lstat(path) for path in ([record.path, record.home] if record.sandboxed else [record.path])
        ]
        registered = record.sandboxed or not record.git_dir or os.path.isdir(record.git_dir)
        return registered and all(stat.S_ISDIR(each.st_mode) and each.st_uid == owner for each in found)
    return False


async def remember(record: Record) -> None:
    await trio.to_thread.run_sync(write_note, Path(record.note), record)


async def with_own_folder(turn: Turn, memory: Memory, path: str) -> Turn:
    """$TRIGGERD_CONVERSATION_DIR, at `path` if there is none yet, and a home for a sandbox that has no workspace."""
    agent = turn.agent
    note = memory.note(NOTE, agent.user, bool(agent.sandbox))
    record = read_note(note, Record)
    if record is None or not is_intact(record, turn.account):
        if record:
            turn.attempt.warn(LOST)
        record = Record(
            run_id=turn.attempt.order.run_id,
            path=path,
            user=agent.user,
            sandboxed=bool(agent.sandbox),
            note=str(note),
        )
        await remember(record)
        make_folder(record.path, turn.account)
        if record.sandboxed:
            make_folder(record.home, turn.account)
    works_there = not (turn.workspace or agent.cwd or agent.preset)
    return replace(
        turn,
        conversation_dir=record.path,
        workspace=record.path if works_there else turn.workspace,
        home=turn.home or (record.home if record.sandboxed else None),
    )
