"""Runs a real daemon in a folder of its own, on loopback ports that the kernel picks."""

import hashlib
import hmac
import json
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import httpx
import pytest
import tomli_w

ROOT = Path(__file__).parent.parent
SECRET = "not-a-real-secret"
UNFINISHED = ("queued", "running")

# `make test RUNNER=separate` gives every test's daemon a separate runner.
SEPARATE = os.environ.get("RUNNER") == "separate"
embedded_only = pytest.mark.skipif(SEPARATE, reason="it is about jobs that end with their daemon")

# Whatever would lead a daemon or triggerctl to a socket, config or state folder that is not the test's.
AMBIENT = ("TRIGGERD_", "XDG_", "LISTEN_", "WATCHDOG_", "NOTIFY_SOCKET", "JOURNAL_STREAM")
AMBIENT += ("STATE_DIRECTORY", "RUNTIME_DIRECTORY", "CREDENTIALS_DIRECTORY", "NO_COLOR")


def wait_for(condition, what=None, timeout=30):
    """Poll until `condition()` is truthy, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.02)
    return result


def sample(name):
    """A public payload that is kept outside the project."""
    path = ROOT.parent / "shared" / "samples" / name
    if not path.exists():
        pytest.skip(f"the sample {name} is absent")
    return path.read_bytes()


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def signature(body, secret=SECRET):
    return "sha256=" + hmac.new(secret.encode(), body, hashlib.sha256).hexdigest()


class Daemon:
    """`HOOK_SECRET` holds SECRET. Jobs run in `folder`, so they can signal through relative paths."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.config = self.folder / "triggerd.toml"
        self.state_dir = self.folder / "state"
        self.socket = self.folder / "control.sock"
        self.settings = {"listen": "127.0.0.1:0", "shutdown_grace": "0s"}
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(AMBIENT)}
        self.env["PATH"] = f"{Path(sys.executable).parent}:{self.env['PATH']}"
        self.env["HOOK_SECRET"] = SECRET
        self.env.pop("PYTHONDONTWRITEBYTECODE", None)  # or every start would compile the whole project
        self.triggerd, self.triggerctl = ([sys.executable, "-m", name] for name in ("triggerd", "ctl"))
        self.separate = SEPARATE
        self.process = self.runner = None
        transport = httpx.HTTPTransport(uds=str(self.socket), verify=False)
        self.api = httpx.Client(transport=transport, base_url="http://triggerd", timeout=60, trust_env=False)
        self.public = httpx.Client(timeout=60, trust_env=False, verify=False)

    def configure(self, toml, **settings):
        """Write the config. Keywords go into `[daemon]` and stay for later calls."""
        self.settings |= settings
        own = {"socket": str(self.socket), "state_dir": str(self.state_dir), **self.settings}
        self.config.write_text(f"{textwrap.dedent(toml)}\n{tomli_w.dumps({'daemon': own})}")

    def start(self, toml=None, *, prefix=(), **settings):
        """Start, or start again. `prefix` is a command that the daemon is run under."""
        if toml is not None:
            self.configure(toml, **settings)
        if self.separate and not (self.runner and self.runner.poll() is None):
            self.start_runner(prefix=() if "systemd-socket-activate" in prefix else prefix)
        command = [*prefix, *self.triggerd, "--config", str(self.config)]
        with (self.folder / "daemon.log").open("ab") as log:
            self.process = subprocess.Popen(
                command, env=self.env, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        status = wait_for(self._status_once_up, "the daemon to start", timeout=90)
        self.listen = status["listen"]
        self.api_url = status["api_url"]
        self.public.base_url = f"http://{self.listen}" if not self.listen.startswith("unix:") else ""
        return self

    def start_runner(self, *, prefix=(), wait=True):
        """A separate runner, which a daemon that starts later uses. Both write to the one log."""
        command = [*prefix, *self.triggerd, "runner", "--config", str(self.config)]
        with (self.folder / "daemon.log").open("ab") as log:
            self.runner = runner = subprocess.Popen(
                command, env=self.env, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

        def is_ready():
            assert runner.poll() is None, f"the runner exited:\n{self.log}"
            return f"runner {runner.pid} of" in self.log

        if wait:
            wait_for(is_ready, "the runner to start", timeout=90)
        return runner

    def stop_runner(self, how=signal.SIGTERM):
        self.runner.send_signal(how)
        return self.runner.wait(60)

    def _status_once_up(self):
        assert self.process.poll() is None, f"the daemon exited:\n{self.log}"
        try:
            return self.get("/api/status")
        except httpx.TransportError:
            return None

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(60)

    def kill(self):
        self.stop(signal.SIGKILL)

    def close(self):
        try:
            if self.process and self.process.poll() is None:
                self.stop()
            if self.runner and self.runner.poll() is None:
                self.runner.terminate()
                self.stop_runner(signal.SIGINT)  # the second signal ends any grace
        finally:
            for process in filter(None, (self.process, self.runner)):
                process.kill()
            self.api.close()
            self.public.close()

    @property
    def log(self):
        path = self.folder / "daemon.log"
        return path.read_text(errors="replace") if path.exists() else ""

    def call(self, method, path, body=None, **query):
        answer = self.api.request(method, path, json=body, params=query or None)
        assert answer.is_success, f"{method} {path}: {answer.status_code} {answer.text}"
        return answer.json()

    def get(self, path, **query):
        return self.call("GET", path, **query)

    def post(self, path, body=None, **query):
        return self.call("POST", path, body, **query)

    def reload(self, toml, **settings):
        self.configure(toml, **settings)
        return self.post("/api/reload")

    def ctl(self, *args, stdin=None, env=None):
        return subprocess.run(
            [*self.triggerctl, *map(str, args)],
            env=self.env
            | {"TRIGGERD_SOCKET": str(self.socket), "TRIGGERD_CONFIG": str(self.config)}
            | (env or {}),
            cwd=self.folder,
            input=stdin or "",
            capture_output=True,
            text=True,
            timeout=60,
        )

    def trigger(self, slug):
        return self.get(f"/api/triggers/{slug}")["trigger"]

    def fire(self, slug, **body):
        return self.post(f"/api/triggers/{slug}/execute", body)["run"]

    def deliver(self, slug, body=None, headers=None, secret=SECRET):
        """Post a signed delivery, and return the HTTP response."""
        raw = body if isinstance(body, bytes) else json.dumps(body or {}).encode()
        signed = {"Content-Type": "application/json", "X-Hub-Signature-256": signature(raw, secret)}
        return self.public.post(f"/hooks/{slug}", content=raw, headers=signed | (headers or {}))

    def run(self, run_id):
        return self.get(f"/api/runs/{run_id}")["run"]

    def runs(self, slug=None, **query):
        """Every matching run, oldest first."""
        path, runs, token = f"/api/triggers/{slug}/runs" if slug else "/api/runs", [], ""
        while token is not None:
            page = self.get(path, page_size=1000, page_token=token, **query)
            runs, token = runs + page["runs"], page["next_page_token"]
        return runs[::-1]

    def ended(self, run_id):
        return self.get(f"/api/runs/{run_id}", wait="true")["run"]

    def wait_status(self, run_id, status):
        return wait_for(
            lambda: (run := self.run(run_id))["status"] == status and run, f"run {run_id} {status}"
        )

    def wait_runs(self, slug, count=1, **query):
        """At least `count` ended runs, oldest first."""

        def enough():
            runs = [run for run in self.runs(slug, **query) if run["status"] not in UNFINISHED]
            return len(runs) >= count and runs

        return wait_for(enough, f"{count} ended runs of {slug}")

    def output(self, run_id):
        return self.api.get(f"/api/runs/{run_id}/log").text
