"""docs/guides/add-a-machine.md, from top to bottom, with a real broker. Both machines are this one."""

import re
import shlex
import socket
import sys
from contextlib import ExitStack

import pytest

from tests.cluster.rig import NATS_SERVER, Program, free_port
from tests.guides.reader import Reader
from tests.harness import ROOT, wait_for


@pytest.mark.skipif(not NATS_SERVER, reason="nats-server is not installed")
def test_a_job_runs_on_the_worker_with_the_workers_secret(daemon, folder):
    reader, etc = Reader(daemon), folder / "etc"
    etc.mkdir()
    reader.open("add-a-machine")
    reader.changes = {
        "main.example.com": "localhost",
        ":4222": f":{free_port()}",
        "big1:": "~/",
        "scp": "cp",
        "big1": socket.gethostname(),
        "sudo ": "",
        "-o triggerd ": "",
        "/etc/triggerd": etc,
    }
    with ExitStack() as programs:

        def start(unit, program, env):
            line = re.search("(?m)^ExecStart=(.*)", unit.read_text())[1]
            line = line.replace("%E", f"{reader.home}/.config").replace("/etc/triggerd", str(etc))
            command = [*program, *shlex.split(line)[1:]]
            started = Program(command, folder, daemon.env | env, folder / f"{unit.stem}.log").start()
            programs.callback(started.kill)
            return started

        def start_broker():
            broker = start(reader.home / ".config/systemd/user/nats.service", [NATS_SERVER], {})
            wait_for(lambda: "Server is ready" in broker.log, "the broker to start")

        def start_worker():
            assert str(reader.home) not in (etc / "worker.toml").read_text()  # which it would not have
            state = {"STATE_DIRECTORY": str(folder / "worker")}
            start(ROOT / "systemd/triggerd-worker.service", [sys.executable, "-m", "triggerd"], state)
            wait_for(lambda: daemon.get("/api/workers")["workers"], "the worker to join", timeout=60)

        reader.stand_ins["systemctl --user enable --now nats"] = start_broker
        reader.stand_ins["systemctl enable --now triggerd-worker"] = start_worker
        for number in range(1, 5):
            reader.step(number)
        assert re.search("(?s) ready .*BUILD_TOKEN", reader.step(5))
        assert "All is well" in reader.step(6) and reader.is_at_the_end
        assert daemon.runs("build")[-1]["worker"] == socket.gethostname()
        daemon.stop()
