"""Brings a database of an earlier format up to date.

The work is done on a copy, which takes the file's place only once it is whole. So a crash changes nothing,
and the old file itself is the backup.
"""

import os
import shutil
import sqlite3
import time
from collections.abc import Callable
from contextlib import closing
from importlib.resources import files
from pathlib import Path

APPLICATION_ID = 0x74726764  # "trgd"
PROGRESS_SECONDS = 2.0
_INSTRUCTIONS = 200_000  # of SQLite's, between two looks at the clock

Progress = Callable[[str], None]


def migrations() -> list[str]:
    """Script N takes the format from version N - 1 to N."""
    scripts = [
        script for script in (files(__package__) / "migrations").iterdir() if script.name.endswith(".sql")
    ]
    return [script.read_text("utf-8") for script in sorted(scripts, key=lambda script: script.name)]


def run_migrations(db: sqlite3.Connection, version: int) -> None:
    scripts = migrations()
    db.executescript(
        f"BEGIN IMMEDIATE; {';'.join(scripts[version:])}; "
        f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(scripts)}; COMMIT"
    )


def upgrade(path: Path, version: int, say: Progress) -> None:
    draft, began = path.with_name(f"{path.name}.upgrading"), time.monotonic()
    backup = path.parent / "backups" / f"format-{version}-{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}.db"
    say(f"upgrading the database from format {version}; the old file will be kept as {backup}")
    try:
        draft.unlink(missing_ok=True)
        draft.touch(0o600)
        with closing(sqlite3.connect(path, isolation_level=None)) as old:
            old.execute("PRAGMA journal_mode = DELETE")  # which folds in what a crash left in the WAL
            old.execute("PRAGMA auto_vacuum = INCREMENTAL")  # for the copy
            old.set_progress_handler(_ticker("copying it", began, say), _INSTRUCTIONS)
            old.execute("VACUUM INTO ?", (str(draft),))
        with closing(sqlite3.connect(draft, isolation_level=None)) as new:
            new.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")
            new.set_progress_handler(_ticker("converting the copy", began, say), _INSTRUCTIONS)
            run_migrations(new, version)
        sync(draft)
        _keep(path, backup)
        draft.replace(path)
        sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)
    say(f"upgraded the database in {time.monotonic() - began:.1f}s")


def _ticker(doing: str, began: float, say: Progress) -> Callable[[], None]:
    said = time.monotonic()

    def tick() -> None:
        nonlocal said
        if (now := time.monotonic()) - said >= PROGRESS_SECONDS:
            said = now
            say(f"still upgrading the database after {now - began:.0f}s: {doing}")

    return tick


def _keep(path: Path, backup: Path) -> None:
    backup.parent.mkdir(mode=0o700, exist_ok=True)
    backup.unlink(missing_ok=True)
    try:
        os.link(path, backup)
    except OSError:  # the folder is on another disk
        shutil.copy(path, backup)
        sync(backup)
    sync(backup.parent)


def sync(path: Path) -> None:
    """Of a file or a folder."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)
