"""`triggerd restore`: puts a backup in the database's place, and keeps what was there."""

import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from triggerd.config.loader import load_config
from triggerd.config.locations import absolute, find_config
from triggerd.host.service import account_of, acting_as
from triggerd.host.state_dir import claim_state_dir
from triggerd.model.errors import StartupError
from triggerd.model.text import plural
from triggerd.runner.links.homes import homes_in
from triggerd.store.database import FILE_NAME
from triggerd.store.opening import open_reader
from triggerd.store.upgrading import APPLICATION_ID, migrations, sync

KEPT_PREFIX = "before-restore-"
RUNNER_PATIENCE = 2.0
_COMPRESSED = (b"\x1f\x8b", b"\x28\xb5\x2f\xfd", b"\xfd7zX", b"BZh", b"PK")
_STOP_FIRST = "Nothing was restored. Stop the service and its sockets first: systemctl stop 'triggerd*'"


@dataclass(frozen=True, slots=True)
class Restored:
    runs: int
    waiting: int
    kept: Path | None


def restore_configured(backup: str, config_path: str | None) -> str:
    """Gives what to tell the operator."""
    state_dir = Path(load_config(find_config(config_path)).daemon.state_dir)
    done = restore(Path(absolute(backup)), state_dir)
    lines = [
        f"Restored {backup} to {state_dir / FILE_NAME}: {plural(done.runs, 'run')}, {done.waiting:,} waiting."
    ]
    if done.kept:
        lines.append(f"What it replaced is in {done.kept}. Delete that once all is well.")
    return "\n".join(lines)


def restore(backup: Path, state_dir: Path) -> Restored:
    scripts = migrations()
    with ExitStack() as stack:
        # Opened as the caller, since the folder's owner may not read them. All else is done as that owner.
        sources = {
            suffix: stack.enter_context(path.open("rb")) for suffix, path in _files_of(backup, state_dir)
        }
        with suppress(FileNotFoundError):
            stack.enter_context(acting_as(account_of(state_dir.stat().st_uid)))
        try:
            stack.enter_context(claim_state_dir(state_dir))
        except StartupError as error:
            raise StartupError(f"{str(error).partition('. ')[0]}. {_STOP_FIRST}") from None
        _wait_for_runners(state_dir)
        staging = stack.enter_context(tempfile.TemporaryDirectory(prefix="partial-", dir=state_dir))
        copy = Path(staging, FILE_NAME)
        for suffix, source in sources.items():
            _copy(source, Path(f"{copy}{suffix}"))
        try:
            with closing(sqlite3.connect(copy, isolation_level=None)) as db:
                _check(db, scripts)
                last_id = _last_run_id(db)
                runs = db.execute("SELECT count(*) FROM runs").fetchone()[0]
                is_unstarted = dict(
                    db.execute("SELECT id, started_at IS NULL FROM runs WHERE status = 'queued'").fetchall()
                )
                _skip_ids(
                    db, max([last_id, _last_run_id_in(state_dir / FILE_NAME), *_logs(state_dir).values()])
                )
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise StartupError(f"{backup} cannot be restored: {error}. Nothing was changed.") from None
        # These were written after the backup, and a run that starts again must not add to one.
        later = [log for log, run in _logs(state_dir).items() if run > last_id or is_unstarted.get(run)]
        kept = _swap(copy, state_dir, later)
        if backup.parent.name.startswith(KEPT_PREFIX):
            _bring_back(backup.parent / "logs", state_dir / "logs")
        return Restored(runs, len(is_unstarted), kept)


def _files_of(backup: Path, state_dir: Path) -> list[tuple[str, Path]]:
    """A database that was not closed cleanly has its newest commits in the second."""
    if not backup.is_file():
        raise StartupError(f"{backup} {'is not a regular file' if backup.exists() else 'does not exist'}.")
    if backup.resolve() == (state_dir / FILE_NAME).resolve():
        raise StartupError(
            f"{backup} is the database itself. Name a backup, such as one in {state_dir}/backups."
        )
    with backup.open("rb") as file:
        if file.read(4).startswith(_COMPRESSED):
            raise StartupError(f"{backup} is compressed. Unpack it first.")
    files = {suffix: Path(f"{backup.resolve()}{suffix}") for suffix in ("", "-wal")}
    return [(suffix, path) for suffix, path in files.items() if path.is_file()]


def _wait_for_runners(state_dir: Path) -> None:
    """Their jobs write to logs that are about to move. One that systemd is stopping needs a moment."""
    deadline = time.monotonic() + RUNNER_PATIENCE
    while any(home.is_alive() for home in homes_in(state_dir)):
        if time.monotonic() > deadline:
            raise StartupError(f"a runner is still using {state_dir}. {_STOP_FIRST}")
        time.sleep(0.1)


def _copy(source: BinaryIO, target: Path) -> None:
    target.touch(0o600)
    with target.open("wb") as file:
        shutil.copyfileobj(source, file)


def _check(db: sqlite3.Connection, scripts: list[str]) -> None:
    db.execute("PRAGMA journal_mode = DELETE")
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if not _tables(db):
        raise sqlite3.DatabaseError("it is empty")
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID or version < 1:
        raise sqlite3.DatabaseError("it is another program's database")
    if version > len(scripts):
        raise sqlite3.DatabaseError(
            f"a newer triggerd wrote it (format {version}; this one reads up to {len(scripts)})"
        )
    if (verdict := db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
        raise sqlite3.DatabaseError(f"it is damaged ({verdict.splitlines()[-1]})")
    # It stays in its own format, which the daemon migrates, so that an older version can be put back too.
    with closing(sqlite3.connect(":memory:")) as model:
        model.executescript(";".join(scripts[:version]))
        if missing := _tables(model) - _tables(db):
            raise sqlite3.DatabaseError(f"it lacks the table {min(missing)}")


def _tables(db: sqlite3.Connection) -> set[str]:
    return {name for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}


def _last_run_id(db: sqlite3.Connection) -> int:
    return int(
        db.execute("SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = 'runs'").fetchone()[0]
    )


def _last_run_id_in(path: Path) -> int:
    options = "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    with suppress(sqlite3.Error, UnicodeDecodeError), closing(open_reader(path, options)) as db:
        return _last_run_id(db)
    return 0  # absent or damaged, which is why it is being restored


def _skip_ids(db: sqlite3.Connection, last_id: int) -> None:
    """Senders, branches and logs know the later runs by their ids, so none is given out twice."""
    db.execute("DELETE FROM sqlite_sequence WHERE name = 'runs'")
    db.execute("INSERT INTO sqlite_sequence VALUES ('runs', ?)", (last_id,))


def _logs(state_dir: Path) -> dict[Path, int]:
    stems = {path: path.name.partition(".")[0] for path in state_dir.glob("logs/*")}
    return {path: int(stem) for path, stem in stems.items() if stem.isdecimal()}


def _swap(copy: Path, state_dir: Path, later_logs: list[Path]) -> Path | None:
    """At no moment is there no database, with which a daemon would start empty."""
    database = state_dir / FILE_NAME
    companions = [
        path for suffix in ("-wal", "-shm", "-journal") if (path := Path(f"{database}{suffix}")).exists()
    ]
    kept = None
    sync(copy)
    if database.exists() or companions or later_logs:
        stamp = time.strftime("%Y%m%dT%H%M%SZ-", time.gmtime())
        kept = Path(tempfile.mkdtemp(prefix=KEPT_PREFIX + stamp, dir=state_dir))
        if database.exists():
            _keep(database, kept / FILE_NAME)
        for path in companions:
            path.rename(kept / path.name)
        sync(kept)
    copy.replace(database)
    for log in later_logs:
        assert kept
        (kept / "logs").mkdir(exist_ok=True)
        shutil.move(log, kept / "logs")
    sync(state_dir)
    return kept


def _keep(database: Path, target: Path) -> None:
    try:
        os.link(database, target)
    except OSError:  # a file system without links, or a file that root left there
        database.rename(target)


def _bring_back(kept_logs: Path, logs: Path) -> None:
    """Restoring what an earlier restore kept undoes that one."""
    for log in kept_logs.glob("*"):
        if not (logs / log.name).exists():
            shutil.move(log, logs / log.name)
