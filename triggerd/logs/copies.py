"""Adds the output that workers send to runs' logs, each byte once, however often and late it comes.

A piece says where it lies in the output of one start. For a run's first start that is its place in the log too.
Once a second start writes, or a piece is cut, a note beside the log says how the two relate.
"""

import os
from contextlib import suppress
from pathlib import Path

import msgspec

from triggerd.logs.logfile import LogFile
from triggerd.logs.logs import Logs, cut_marker, marker


class _Writers(msgspec.Struct):
    start: int = 1  # the last to write
    shift: int = 0  # from a position in its output to one in the log
    others: dict[int, int] = {}  # how much of each is there


class LogCopies:
    def __init__(self, logs: Logs) -> None:
        self._logs = logs

    def add(self, run_id: int, start: int, position: int, cut: int, data: bytes, allowance: int) -> int:
        """Gives how much of that start's output the log now has. The `cut` bytes before `position` are gone."""
        stem, kept = self._logs.stem(run_id), 0
        note = Path(f"{stem}.starts")
        with suppress(OSError), LogFile(stem, os.O_RDWR | os.O_CREAT) as file:
            writers = _Writers()
            with suppress(FileNotFoundError, msgspec.DecodeError):
                writers = msgspec.json.decode(note.read_bytes(), type=_Writers)
            written = writers.others | {writers.start: max(file.end - writers.shift, 0)}
            kept = written.pop(start, 0)
            if position - cut > kept or position + len(data) <= kept:
                return kept
            if start != writers.start or position > kept:
                lead = cut_marker(max(position - kept, 0))
                if start != writers.start:
                    in_mid_line = file.end and file.read(file.end - 1, 1) != b"\n"
                    late = marker("late output of an earlier attempt") if start < writers.start else b""
                    back = marker("the later attempt goes on") if start > writers.start and kept else b""
                    lead = b"\n" * bool(in_mid_line) + late + back + lead
                file.append(lead, allowance)
                kept = max(position, kept)
                draft = Path(f"{note}.draft")
                draft.write_bytes(msgspec.json.encode(_Writers(start, file.end - kept, written)))
                draft.replace(note)
            file.append(data[kept - position :], allowance)
            kept = position + len(data)
        self._logs.wake(run_id)
        return kept
