"""A workspace's note to the daemon that follows a crash."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec

from triggerd.runner.memory import write_note

# Only the files of a workspace that is in use are anyone's work. Before and after, some are missing.
Stage = Literal["preparing", "in-use", "saved"]
_STAGES: tuple[Stage, ...] = ("preparing", "in-use", "saved")

FOR_OTHER_USERS = "/var/tmp"  # the state folder is closed to them, and this one too outlasts a reboot


class Record(msgspec.Struct, kw_only=True):
    run_id: int
    path: str
    user: str | None
    repository: str = ""  # empty for a plain folder
    fetches: bool = False
    branch: str = ""
    base: str = ""  # a commit id
    git_dir: str = ""
    common_dir: str = ""
    diff: str = ""  # a file in the workspace that is no part of the work
    sandboxed: bool = False
    private_paths: tuple[str, ...] = ()  # to hide from git in its sandbox
    borrowed: list[str] = []  # folders of objects, to show to it
    untrusted: bool = False  # an event chose its base
    note: str = ""  # where its conversation remembers it, if it outlasts the run
    parked: bool = False  # all of its work is on the branch, which it has let go of

    @property
    def home(self) -> str:
        return f"{self.path}.home"

    @property
    def pack(self) -> str:
        return f"{self.path}.pack"


class RecordFile:
    """The stage is the file's suffix, so it can advance on a full disk."""

    def __init__(self, folder: Path, record: Record, stage: Stage = "preparing") -> None:
        self._folder, self.record, self.stage = folder, record, stage

    @property
    def _path(self) -> Path:
        return self._folder / f"{os.path.basename(self.record.path)}.{self.stage}"

    def save(self) -> None:
        write_note(self._path, self.record)

    def advance(self, stage: Stage) -> None:
        before, self.stage = self._path, stage
        before.replace(self._path)

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)


def records_in(folder: Path) -> Iterator[RecordFile]:
    for stage in _STAGES:
        for path in sorted(folder.glob(f"*.{stage}")):
            with suppress(OSError, msgspec.DecodeError):
                yield RecordFile(folder, msgspec.json.decode(path.read_bytes(), type=Record), stage)
