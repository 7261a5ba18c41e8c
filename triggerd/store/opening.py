"""Opens the database file: checks it without touching it, then brings it up to date."""

import sqlite3
from contextlib import closing
from importlib.resources import files
from pathlib import Path

from triggerd.model.errors import StartupError

APPLICATION_ID = 0x74726764  # "trgd"
# Checking every page takes seconds on a large file, so that is done only after an unclean stop.
ALWAYS_CHECK_BYTES = 256 * 2**20


def migrations() -> list[str]:
    """Script N takes the format from version N - 1 to N."""
    scripts = [
        script for script in (files(__package__) / "migrations").iterdir() if script.name.endswith(".sql")
    ]
    return [script.read_text("utf-8") for script in sorted(scripts, key=lambda script: script.name)]


def open_writer(path: Path) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < (3, 32):
        raise StartupError(f"triggerd needs SQLite 3.32 or later; this Python has {sqlite3.sqlite_version}.")
    scripts = migrations()
    db = None
    try:
        version = _inspect(path, newest=len(scripts)) if path.exists() and path.stat().st_size else 0
        if not path.exists():
            path.touch(0o600)
        db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=5)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA journal_size_limit = 8388608")
        db.execute("PRAGMA temp_store = MEMORY")
        for number, script in enumerate(scripts[version:], version + 1):
            db.executescript(
                f"BEGIN IMMEDIATE; {script}; "
                f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number}; COMMIT"
            )
    except (sqlite3.Error, OSError) as error:
        if db:
            db.close()  # which also rolls a migration back
        raise StartupError(
            f"cannot open the database {path}: {error}. Check that its disk has room and this user can write it."
        ) from None
    return db


def open_reader(path: Path, options: str = "mode=ro") -> sqlite3.Connection:
    uri = f"{path.absolute().as_uri()}?{options}"
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False, timeout=5)


def _inspect(path: Path, newest: int) -> int:
    """The format's version, if the file is ours, whole and not from the future."""
    unclean = Path(f"{path}-wal").exists()
    try:
        with closing(open_reader(path, "mode=ro" if unclean else "immutable=1")) as db:
            version: int = db.execute("PRAGMA user_version").fetchone()[0]
            has_tables = db.execute("SELECT 1 FROM sqlite_master").fetchone()
            if has_tables and db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise StartupError(
                    f"{path} is another program's database. Move it, or change [daemon] state_dir."
                )
            if version > newest:
                raise StartupError(
                    f"{path} was written by a newer triggerd (format {version}; this one reads up to {newest}). "
                    "It has not been changed. Install that version again, or restore a backup from before it."
                )
            if unclean or path.stat().st_size <= ALWAYS_CHECK_BYTES:
                verdict = db.execute("PRAGMA quick_check(1)").fetchone()[0]
                if verdict != "ok":
                    raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    except sqlite3.OperationalError:
        raise  # about the disk or permissions, not the contents
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        raise StartupError(
            f"the database {path} is damaged ({error}). It has not been changed. Restore a backup over it, "
            f"salvage it with `sqlite3 {path} .recover`, or move it and its -wal file away to start empty."
        ) from None
    return version
