"""`triggerd restore`."""

import gzip
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.harness import ROOT, wait_for
from triggerd.model.errors import StartupError
from triggerd.restore import restore
from triggerd.runner.links.homes import make_home

RELEASED = ROOT / "tests/store/formats/1.db"
NOBODY = 65534


def run_restore(daemon, file):
    command = [sys.executable, "-m", "triggerd", "restore", file, "--config", daemon.config]
    return subprocess.run(command, env=daemon.env, cwd=daemon.folder, capture_output=True, text=True)


def stop_any_runner(daemon):
    if daemon.runner:
        daemon.stop_runner()


def query(path, sql):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(sql).fetchall()


def test_a_backup_of_a_running_daemon_is_restored_and_that_can_be_undone(daemon):
    daemon.start("""
        agents.default.command = "echo run $TRIGGERD_RUN_ID"
        triggers = [{ slug = "hook", pending = true }, { slug = "held", interval = "1h" }]
    """)
    secret = daemon.post("/api/triggers/hook/secret")["secret"]
    daemon.post("/api/triggers/held/pause")
    daemon.post("/api/triggers", {"slug": "made"})
    before = daemon.fire("made", wait=True)
    assert daemon.ctl("backup", "copy.db").returncode == 0
    later = daemon.fire("made", wait=True)
    refused = run_restore(daemon, "copy.db")
    assert refused.returncode == 1
    assert f"pid {daemon.process.pid}" in refused.stderr
    daemon.kill()
    stop_any_runner(daemon)

    done = run_restore(daemon, "copy.db")
    (kept,) = daemon.state_dir.glob("before-restore-*")
    assert str(kept) in done.stdout
    daemon.start()
    assert [run["id"] for run in daemon.runs("made")] == [before["id"]]
    assert daemon.output(before["id"]) == "run 1\n"
    assert daemon.trigger("held")["status"] == "paused"
    assert daemon.deliver("hook", secret=secret).json()["run_id"] == later["id"] + 1
    daemon.stop()
    stop_any_runner(daemon)

    assert restore(kept / "triggerd.db", daemon.state_dir).runs == 2
    assert query(daemon.state_dir / "triggerd.db", "SELECT max(id) FROM runs") == [(later["id"],)]
    assert (daemon.state_dir / "logs/2.log").read_text() == "run 2\n"


def test_a_released_file_replaces_a_damaged_one_and_the_logs_of_runs_to_come_are_set_aside(folder):
    backup, state = shutil.copy(RELEASED, folder / "backup.db"), folder / "state"
    ((waiting,),) = query(backup, "SELECT min(id) FROM runs WHERE status = 'queued' AND started_at IS NULL")
    ((done,),) = query(backup, "SELECT min(id) FROM runs WHERE status = 'completed'")
    (state / "logs").mkdir(parents=True)
    (state / "triggerd.db").write_text("damaged")
    for name in (f"{done}.log", f"{waiting}.log", "900.log", "900.tail"):
        (state / "logs" / name).touch()
    kept = restore(backup, state).kept
    assert (kept / "triggerd.db").read_text() == "damaged"
    assert os.listdir(state / "logs") == [f"{done}.log"]
    assert query(state / "triggerd.db", "SELECT seq FROM sqlite_sequence WHERE name = 'runs'") == [(900,)]
    assert query(state / "triggerd.db", "SELECT * FROM runs") == query(backup, "SELECT * FROM runs")


def altered(sql):
    return lambda path: query(shutil.copy(RELEASED, path), sql)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "does not exist"),
        (lambda path: path.mkdir(), "not a regular file"),
        (lambda path: path.touch(), "is empty"),
        (lambda path: path.write_text("BEGIN TRANSACTION;\n" * 99), "not a database"),
        (lambda path: path.write_bytes(gzip.compress(RELEASED.read_bytes())), "compressed"),
        (lambda path: path.write_bytes(RELEASED.read_bytes()[:20_000]), "malformed|damaged"),
        (lambda path: query(path, "CREATE TABLE runs (id)"), "another program"),
        (altered("PRAGMA user_version = 99"), "newer triggerd"),
        (altered("DROP TABLE secrets"), "lacks the table secrets"),
        (lambda path: path.symlink_to("state/triggerd.db"), "the database itself"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_changes(folder, make, cause):
    (state := folder / "state").mkdir()
    shutil.copy(RELEASED, state / "triggerd.db")
    make(folder / "backup.db")
    with pytest.raises(StartupError, match=cause):
        restore(folder / "backup.db", state)
    assert set(os.listdir(state)) <= {"triggerd.db", "lock"}
    assert (state / "triggerd.db").read_bytes() == RELEASED.read_bytes()


def test_a_live_runner_stops_a_restore(folder, monkeypatch):
    monkeypatch.setattr("triggerd.restore.RUNNER_PATIENCE", 0)
    with make_home(folder)[1], pytest.raises(StartupError, match="a runner is still using"):
        restore(RELEASED, folder)
    assert restore(RELEASED, folder).kept is None


@pytest.mark.skipif(os.geteuid() != 0, reason="this needs two users")
def test_root_restores_for_the_owner_of_the_state_folder_but_cannot_run_a_daemon_in_it(daemon):
    daemon.configure("")
    daemon.state_dir.mkdir()
    os.chown(daemon.state_dir, NOBODY, NOBODY)
    shutil.copy(RELEASED, daemon.folder / "private.db").chmod(0o600)
    assert run_restore(daemon, "private.db").returncode == 0
    command = [sys.executable, "-m", "triggerd", "--config", daemon.config]
    refused = subprocess.run(command, env=daemon.env, capture_output=True, text=True, timeout=60)
    assert "belongs to the user nobody" in refused.stderr
    owners = {path.name: path.stat().st_uid for path in daemon.state_dir.iterdir()}
    assert owners == {"lock": NOBODY, "triggerd.db": NOBODY}


def test_a_run_that_a_runner_held_at_the_backup_does_not_start_again(daemon):
    job = "echo $TRIGGERD_RUN_ID >>starts; until [ -e finish ]; do sleep 0.05; done"
    daemon.configure(f'triggers = [{{ slug = "long", command = "{job}" }}]', runner="separate")
    daemon.start_runner()
    held = daemon.start().fire("long")["id"]
    wait_for((daemon.folder / "starts").exists)
    backup = daemon.post("/api/backup")["path"]
    (daemon.folder / "finish").touch()
    daemon.ended(held)
    later = daemon.fire("long", wait=True)["id"]
    daemon.stop()
    daemon.stop_runner()

    restore(Path(backup), daemon.state_dir)
    daemon.start_runner()
    assert daemon.start().ended(held)["status"] == "interrupted"
    assert daemon.fire("long", wait=True)["id"] == later + 1
    assert (daemon.folder / "starts").read_text().split() == ["1", "2", "3"]
