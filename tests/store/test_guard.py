"""A database whose file is changed under the daemon."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from triggerd.model.errors import Unavailable
from triggerd.store.database import open_database

RELEASED = Path(__file__).with_name("formats") / "1.db"


def query(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def store(name):
    return lambda tx: tx.runs.db.execute(f"CREATE TABLE {name} AS SELECT zeroblob(99999)")


def tables(path):
    assert query(path, "PRAGMA integrity_check") == [("ok",)]
    return {name for (name,) in query(path, "SELECT name FROM sqlite_master")}


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
@pytest.mark.parametrize("put", [os.rename, shutil.copyfile])
async def test_a_file_put_in_its_place_gets_no_write_and_stays_whole(tmp_path, put, journal):
    other = shutil.copy(RELEASED, tmp_path / "other")
    query(other, f"PRAGMA journal_mode = {journal}")
    content = other.read_bytes()
    with open_database(tmp_path) as db:
        await db.write(store("before"))
        put(other, db.path)
        with pytest.raises(Unavailable, match="replaced"):
            await db.write(store("after"))
    assert db.path.read_bytes() == content
    assert list(tmp_path.glob("triggerd.db*")) == [db.path]
    saved = ["before" in tables(copy) for copy in tmp_path.glob("replaced-*.db")]
    assert saved == [True] * (put is os.rename)


@pytest.mark.parametrize("pattern", ["triggerd.db", "triggerd.db*", "triggerd.db-*"])
async def test_what_was_stored_outlives_the_removal_of_its_files(tmp_path, pattern):
    with open_database(tmp_path) as db:
        await db.write(store("before"))
        for path in list(tmp_path.glob(pattern)):
            path.unlink()
        with pytest.raises(Unavailable):
            await db.write(store("after"))
    (left,) = tmp_path.glob("*.db")
    assert tables(left) & {"before", "after"} == {"before"}


@pytest.mark.parametrize("sql", ["PRAGMA wal_checkpoint", "PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM"])
async def test_another_programs_upkeep_is_no_fault(tmp_path, sql):
    with open_database(tmp_path) as db:
        for name in ("one", "two", "three"):
            await db.write(store(name))
            query(db.path, sql)
            os.utime(db.path)
    assert "three" in tables(db.path)


def test_an_idle_daemon_stops_aloud(daemon):
    daemon.start('triggers = [{ slug = "long", command = "sleep 600" }]')
    daemon.wait_status(daemon.fire("long")["id"], "running")
    shutil.copy(RELEASED, daemon.folder / "other").rename(daemon.state_dir / "triggerd.db")
    assert daemon.process.wait(60) == 65
    (saved,) = daemon.state_dir.glob("replaced-*.db")
    assert (
        f"was replaced while in use, so the daemon stops. All that it had stored is saved as {saved}"
        in daemon.log
    )
