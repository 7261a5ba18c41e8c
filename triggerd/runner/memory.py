"""What a runner remembers of a conversation: a folder of small notes, on its workspaces and its CLIs' sessions.

The engine starts a conversation's runs one at a time, so nothing here needs a lock.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import TypeVar

import msgspec

T = TypeVar("T")


class Memory:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def open(self) -> bool:
        """Whether it was there already."""
        existed = self.folder.is_dir()
        self.folder.parent.mkdir(mode=0o700, exist_ok=True)
        self.folder.mkdir(mode=0o700, exist_ok=True)
        return existed

    def note(self, kind: str, *owner: object) -> Path:
        """Where the note of this kind is, for whatever `owner` tells apart."""
        return self.folder / f"{blake2b(repr(owner).encode(), digest_size=8).hexdigest()}.{kind}"

    def notes(self, kind: str) -> Iterator[Path]:
        return iter(sorted(self.folder.glob(f"*.{kind}")))


def read_note(path: Path, shape: type[T]) -> T | None:
    with suppress(FileNotFoundError, msgspec.DecodeError):
        return msgspec.json.decode(path.read_bytes(), type=shape)
    return None


def write_note(path: Path, note: object) -> None:
    """It is whole or not there, also after a loss of power."""
    draft = path.with_suffix(".draft")
    try:
        with draft.open("wb") as file:
            file.write(msgspec.json.encode(note))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
