"""Notices that the database's file was removed, replaced or overwritten while it is open.

SQLite does not. It would go on committing to a file that has no name, or mix the old file's WAL into the new.
"""

import os
import sqlite3
import tempfile
import time
from contextlib import closing, suppress
from pathlib import Path

from triggerd.store.opening import open_reader

_HEADER_SIZE = 100
_WAL_FORMAT = slice(18, 20)


class FileGuard:
    """The database must be open already, in WAL mode."""

    def __init__(self, path: Path) -> None:
        self._path = path = path.resolve()
        # The last connection to close folds the WAL into the file, unless it is one like this, which only reads.
        self._reader = open_reader(path)
        self._reader.execute("SELECT 1 FROM sqlite_master").fetchall()
        # Closing any descriptor of a file drops SQLite's locks on it, so these stay open to the end.
        self._files = {suffix: os.open(f"{path}{suffix}", os.O_RDONLY) for suffix in ("", "-wal", "-shm")}
        self._inodes = {suffix: os.fstat(descriptor) for suffix, descriptor in self._files.items()}
        self._must_not_checkpoint = False
        self._known = (self._checkpoint_state(), self._header())

    def renew(self) -> None:
        """Call this now and then: a copy in WAL mode shows only if no checkpoint came since."""
        known = (self._checkpoint_state(), self._header())
        if not self._is_overwritten():
            self._known = known

    def _header(self) -> bytes:
        return os.pread(self._files[""], _HEADER_SIZE, 0)

    def fault(self) -> str | None:
        if not self._is_in_place(""):
            return "was replaced" if os.path.exists(self._path) else "was moved or removed"
        with suppress(OSError):
            if self._is_overwritten():
                return "was overwritten"
        return None if self._is_in_place("-wal") else "lost its -wal file"

    def _is_in_place(self, suffix: str) -> bool:
        try:
            return os.path.samestat(os.stat(f"{self._path}{suffix}"), self._inodes[suffix])
        except OSError as error:
            return not isinstance(error, FileNotFoundError)  # a failing disk is for SQLite to report

    def _is_overwritten(self) -> bool:
        (known_state, known_header), header = self._known, self._header()
        if header == known_header:
            return False
        # Only a checkpoint writes to the file. Another program may run one, as Litestream does.
        state = self._checkpoint_state()
        return header[_WAL_FORMAT] != b"\2\2" or (state is not None and state == known_state)

    def _checkpoint_state(self) -> bytes | None:
        """What every checkpoint changes in the WAL's index. None while one is under way."""
        index = os.pread(self._files["-shm"], 132, 0)
        salts, copied, attempted = index[32:40], index[96:100], index[128:132]
        return salts + copied if copied == attempted else None

    def rescue(self) -> Path | None:
        """Save what can be saved, and leave nothing that would damage the file now in its place."""
        overwritten = self._is_overwritten()
        if self._is_in_place("") and not overwritten:
            return None  # closing folds the nameless WAL into it
        self._must_not_checkpoint = overwritten
        for suffix in ("-wal", "-shm"):
            if self._is_in_place(suffix):
                with suppress(OSError):
                    os.unlink(f"{self._path}{suffix}")
        if overwritten:
            return None
        with suppress(OSError, sqlite3.Error):
            prefix = time.strftime("replaced-%Y%m%dT%H%M%SZ-", time.gmtime())
            descriptor, name = tempfile.mkstemp(".db", prefix, self._path.parent)
            os.close(descriptor)
            with closing(sqlite3.connect(name)) as copy:
                self._reader.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
            return Path(name)
        return None

    def close_with(self, writer: sqlite3.Connection) -> None:
        for db in (writer, self._reader) if self._must_not_checkpoint else (self._reader, writer):
            db.close()
        for descriptor in self._files.values():
            os.close(descriptor)
