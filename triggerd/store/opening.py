"""Opens the database file: checks it without touching it, then brings it up to date."""

import sqlite3
from contextlib import closing
from pathlib import Path

from triggerd.model.errors import StartupError
from triggerd.store.upgrading import APPLICATION_ID, Progress, migrations, run_migrations, upgrade

# Checking every page takes seconds on a large file, so that is done only after an unclean stop.
ALWAYS_CHECK_BYTES = 256 * 2**20


def open_writer(path: Path, say: Progress) -> sqlite3.Connection:
    if sqlite3.sqlite_version_info < (3, 32):
        raise StartupError(f"triggerd needs SQLite 3.32 or later; this Python has {sqlite3.sqlite_version}.")
    newest, db = len(migrations()), None
    try:
        version = _inspect(path, newest) if path.exists() and path.stat().st_size else 0
        if 0 < version < newest:
            upgrade(path, version, say)
        if not path.exists():
            path.touch(0o600)
        db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=5)
        if not version:
            db.execute("PRAGMA auto_vacuum = INCREMENTAL")  # so that pruning can give room back
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute("PRAGMA journal_size_limit = 8388608")
        db.execute("PRAGMA temp_store = MEMORY")
        if not version:
            run_migrations(db, 0)
    except (sqlite3.Error, OSError) as error:
        if db:
            db.close()
        raise StartupError(
            f"cannot open the database {path}: {error}. Check that this user can write it, and that its disk "
            "has room, for an upgrade as much again as the file takes."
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
            f"the database {path} is damaged ({error}). It has not been changed. Restore a backup with "
            f"`triggerd restore FILE`, salvage it with `sqlite3 {path} .recover`, "
            "or move it and its -wal file away to start empty."
        ) from None
    return version
