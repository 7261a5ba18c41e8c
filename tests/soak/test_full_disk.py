"""The state folder's disk fills up under a running daemon, and later has room again."""

import json
import os
import resource
import shutil
import subprocess
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from tests.bench import load
from tests.harness import is_alive, wait_for
from tests.soak.checks import (
    TICK,
    amount,
    check_database,
    check_slots,
    lines,
    report,
    wait_for_slot,
    wait_until_done,
)
from triggerd.store.database import FILE_NAME

CONFIG = f"""{TICK}
[[triggers]]
slug = "hook"
type = "webhook"
secret_env = "HOOK_SECRET"
command = ["sh", "-c", 'echo "$0" >> ran', "{{{{ body.n }}}}"]
keep = "all"

[[triggers]]
slug = "long"
command = '''
echo $$ > pid
until [ -e go ]; do sleep 0.05; done
seq 100000
cp result.json "$TRIGGERD_RESULT"
'''
"""

SLACK = 2**19  # left free, so that the end is met in the middle of some write

# Too large for whatever little room a full database has left.
RESULT = {"summary": "done on a full disk", "output": "x" * 300_000, "cost_usd": 1.25}


class SizeLimit:
    """No file of the daemon's may grow much past what its write-ahead log has now. It needs no privilege."""

    prefix = ()

    def __init__(self, daemon):
        self._daemon = daemon
        self._usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill(self):
        size = (self._daemon.state_dir / f"{FILE_NAME}-wal").stat().st_size + SLACK
        resource.prlimit(self._daemon.process.pid, resource.RLIMIT_FSIZE, (size, self._usual[1]))

    def free(self):
        resource.prlimit(self._daemon.process.pid, resource.RLIMIT_FSIZE, self._usual)


class SmallDisk:
    """A tmpfs in a mount namespace of the daemon's own, so that it goes when the daemon does."""

    def __init__(self, daemon):
        self._daemon = daemon
        daemon.state_dir.mkdir()
        mount = 'mount -t tmpfs -o size=48m,mode=700 tmpfs "$0" && exec "$@"'
        as_root = ["--map-root-user"] if os.geteuid() else []
        self.prefix = ["unshare", *as_root, "--mount", "sh", "-c", mount, str(daemon.state_dir)]
        if (
            not shutil.which("unshare")
            or subprocess.run([*self.prefix, "true"], capture_output=True).returncode
        ):
            pytest.skip("this user may not mount a tmpfs")

    @property
    def _ballast(self):
        return Path(f"/proc/{self._daemon.process.pid}/root{self._daemon.state_dir}/ballast")

    def fill(self):
        with self._ballast.open("wb", buffering=0) as file:
            with suppress(OSError):
                for _ in range(64):
                    file.write(bytes(2**20))
            file.truncate(file.tell() - SLACK)

    def free(self):
        self._ballast.unlink()


class Sender:
    def __init__(self, daemon):
        self.acknowledged, self.refused = [], []
        self._daemon = daemon
        self._numbers = count()

    def send(self, number, size=1024):
        with load.connect(self._daemon.listen) as sock:
            sock.sendall(load.delivery("hook", number, size))
            answer = load.read_answer(sock)
        if answer.status == 202:
            self.acknowledged.append(number)
        else:
            assert answer.status == 503 and answer.json()["error"]["code"] == "UNAVAILABLE", answer
            self.refused.append(number)
        return answer.status == 202

    def send_until_refused(self):
        for size in (2**20, 2**16, 2**10):
            assert not all(self.send(next(self._numbers), size) for _ in range(300)), "the disk never filled"

    def check_what_ran(self):
        wait_until_done(self._daemon, "hook")
        assert sorted(map(int, lines(self._daemon.folder / "ran"))) == sorted(self.acknowledged)
        assert [run["status"] for run in self._daemon.runs("hook")] == ["completed"] * len(self.acknowledged)


def start_long_job(daemon):
    for name in ("go", "pid"):
        (daemon.folder / name).unlink(missing_ok=True)
    (daemon.folder / "result.json").write_text(json.dumps(RESULT))
    run_id = daemon.fire("long")["id"]
    [pid] = wait_for(lambda: lines(daemon.folder / "pid"), "the long job to start")
    return run_id, int(pid)


@pytest.mark.parametrize("kind", [SizeLimit, SmallDisk])
def test_a_full_disk_refuses_aloud_keeps_outcomes_and_needs_no_restart(daemon, kind):
    disk, sender, outages, refusals = kind(daemon), Sender(daemon), amount(1, 6), 0
    daemon.start(CONFIG, prefix=disk.prefix)
    for _ in range(outages):
        run_id, pid = start_long_job(daemon)
        disk.fill()
        sender.send_until_refused()
        (daemon.folder / "go").touch()
        wait_for(lambda: not is_alive(pid), "the long job to end")  # noqa: B023
        assert daemon.api.post("/api/triggers/hook/execute", json={"input": RESULT}).status_code == 503
        wait_for(lambda: daemon.get("/api/status")["store_error"], "the status to show the fault")
        time.sleep(amount(1.1, 3))  # the outage's length, so that slots fall in it
        assert daemon.run(run_id)["status"] == "running"

        disk.free()
        run = daemon.wait_status(run_id, "completed")
        assert {key: run[key] for key in RESULT} == RESULT
        wait_for_slot(daemon, "tick", after=time.time() - 1)
        assert daemon.get("/api/status")["store_error"] is None
        sender.check_what_ran()

        # A refusal must not have used up the delivery's id.
        again, sender.refused = sender.refused, []
        assert all(map(sender.send, again))
        sender.check_what_ran()
        refusals += len(again)
    slots = check_slots(daemon, "tick")
    report(outages=outages, acknowledged=len(sender.acknowledged), refused=refusals, slots=slots)


def test_a_daemon_stops_on_a_full_disk_and_the_next_has_all_that_it_acknowledged(daemon):
    disk, sender = SizeLimit(daemon), Sender(daemon)
    daemon.start(CONFIG, workers=1)
    run_id, pid = start_long_job(daemon)  # which keeps the deliveries waiting
    assert all(sender.send(-number) for number in range(1, 6))
    disk.fill()
    sender.send_until_refused()
    assert daemon.stop() == 0
    assert not is_alive(pid)

    daemon.start()
    assert daemon.run(run_id)["status"] == "interrupted"
    sender.check_what_ran()
    check_database(daemon)
