"""triggerd and Debian's `webhook`, each with one hook: the same HMAC-SHA256 rule and the same command.

Both keep their defaults. So `webhook` stores nothing, logs nothing and starts any number of jobs at once,
while triggerd syncs each delivery and its id to disk, logs each run and has 8 workers.
"""

import json
import shutil
import socket
import subprocess

import tomli_w

from tests.bench.report import Row
from tests.bench.rig import MissingPeer
from tests.harness import SECRET, wait_for

SLUG = "hook"


class Triggerd:
    def __init__(self, bench, starts):
        hook = {"slug": SLUG, "type": "webhook", "secret_env": "HOOK_SECRET", "retries": 3, "retry_delay": 1}
        self._daemon = self.daemon_of(bench)
        self._daemon.configure(
            tomli_w.dumps({"triggers": [hook | {"command": starts.command("{{ body.n }}")}]})
        )
        self.kill = self._daemon.kill

    def daemon_of(self, bench):
        return bench.daemon()

    def start(self):
        self._daemon.start()
        self.address = self._daemon.listen
        self.pids = [self._daemon.pid, *([self._daemon.runner.pid] if self._daemon.runner else [])]
        return self

    def stop(self):
        self._daemon.stop()
        self._daemon.close()


class WithSeparateRunner(Triggerd):
    def daemon_of(self, bench):
        return bench.daemon("separate")


class Released(Triggerd):
    def daemon_of(self, bench):
        return bench.released_daemon()


class Webhook:
    def __init__(self, bench, starts):
        program, script, _ = starts.command("")
        header = {"source": "header", "name": "X-Hub-Signature-256"}
        hook = {
            "id": SLUG,
            "execute-command": program,
            "pass-arguments-to-command": [
                {"source": "string", "name": script},
                {"source": "payload", "name": "n"},
            ],
            "trigger-rule": {"match": {"type": "payload-hmac-sha256", "secret": SECRET, "parameter": header}},
        }
        self._bench = bench
        self._hooks = bench.folder() / "hooks.json"
        self._hooks.write_text(json.dumps([hook]))

    def start(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            host, port = probe.getsockname()
        self._process = subprocess.Popen(["webhook", "-hooks", self._hooks, "-ip", host, "-port", str(port)])
        self._bench.callback(self.kill)
        self.address, self.pids = f"{host}:{port}", [self._process.pid]

        def listens():
            assert self._process.poll() is None, "webhook exited"
            with socket.socket() as sock:
                return sock.connect_ex((host, port)) == 0

        wait_for(listens, "webhook to listen")
        return self

    def kill(self):
        self._process.kill()
        self._process.wait()

    stop = kill


def receivers(bench):
    ours = {"embedded": Triggerd, "separate": WithSeparateRunner}
    if bench.alone:
        return ours
    if not shutil.which("webhook"):
        raise MissingPeer("install Debian's package `webhook`")
    return ours | {"released": Released, "webhook": Webhook}


def beside_webhook(results, work, unit, goals):
    """A row for each triggerd."""
    return [
        Row(f"{work}, {side}", unit, figure, "webhook", results.get("webhook"), goals.get(side))
        for side, figure in results.items()
        if side != "webhook"
    ]
