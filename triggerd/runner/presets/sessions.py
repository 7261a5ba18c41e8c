"""The session that a CLI goes on with in a conversation's next run."""

import re
from contextlib import suppress

import trio
from msgspec import Struct

from triggerd.model.definitions.agent import Preset
from triggerd.runner.attempt import Turn
from triggerd.runner.memory import read_note, write_note
from triggerd.runner.presets.cli import Decoder
from triggerd.runner.presets.clis import CLIS
from triggerd.runner.presets.events import Used
from triggerd.runner.presets.journal import Journal

_ID = re.compile(r"\w[\w-]{0,199}", re.ASCII)  # it comes from the job's output, and becomes an argument


class CliSession(Struct, frozen=True):
    preset: Preset
    id: str
    cwd: str
    totals: Used  # as last reported, for where the CLI's own file is out of sight


class Sessions:
    """Of one agent in one conversation. Outside a conversation there is none, and nothing is kept."""

    def __init__(self, turn: Turn) -> None:
        memory = turn.attempt.memory
        self._turn = turn
        self._note = memory.note("session", turn.step_name) if memory else None
        self._kept = read_note(self._note, CliSession) if self._note else None

    def resumable(self) -> CliSession | None:
        kept, preset = self._kept, self._turn.agent.preset
        if kept and kept.preset != preset:
            self.drop(f"The conversation began with {kept.preset}, which {preset} cannot go on from")
        elif kept and kept.cwd != self._turn.cwd and CLIS[preset].bound_to_folder:
            self.drop(f"{preset} cannot go on with a conversation in another folder")
        return self._kept

    def drop(self, why: str) -> None:
        self._turn.attempt.warn(f"{why}, so it starts afresh.")
        self._kept = None
        if self._note:
            self._note.unlink(missing_ok=True)

    async def keep(self, session_id: str | None, totals: Used) -> None:
        """As soon as it has a name, so that a crash does not lose it."""
        turn = self._turn
        if not (self._note and turn.agent.preset and session_id and _ID.fullmatch(session_id)):
            return
        if (session := CliSession(turn.agent.preset, session_id, turn.cwd, totals)) != self._kept:
            try:
                await trio.to_thread.run_sync(write_note, self._note, session)
            except OSError as error:
                turn.attempt.warn(f"The next run may not go on from this one: {error.strerror}.")
            self._kept = session


def last_totals(history: Journal, decoder: Decoder) -> Used:
    """What the CLI will count on from, even if a run was killed or a person has resumed the session since."""
    totals = Used()
    with suppress(OSError):
        for records in history.batches():
            for record in records:
                totals = decoder.totals_in(record) or totals
    return totals
