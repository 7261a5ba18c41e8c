"""The virtual machine, and triggerd in it as an operator sees it."""

import json
import os
import re
import shlex
import subprocess
import sys
import textwrap
import time
from pathlib import Path

from tests.harness import ROOT

# The single file runs only on the Python that built it.
SUITES = {(3, 11): "bookworm", (3, 13): "trixie"}
PATIENCE = 600  # seconds, as emulation on a busy host is a hundred times slower than the real thing
SOCKET = "/run/triggerd/control.sock"
SCENARIO = "/etc/triggerd/conf.d/scenario.toml"


def documented(heading, number=0, page="operations"):
    """A block of shell commands in the manual."""
    manual = (ROOT / f"docs/{page}.md").read_text()
    section = re.split(r"(?m)^##+ ", re.split(rf"(?m)^##+ {re.escape(heading)}\n", manual)[1])[0]
    return re.findall(r"(?ms)^```sh\n(.*?)^```", section)[number]


class Machine:
    def __init__(self):
        self.socket = SOCKET

    def vm(self, *arguments, script=""):
        env = {"VM_SUITE": SUITES[sys.version_info[:2]], "VM_TIMEOUT": "900"} | os.environ
        command = [Path(__file__).with_name("vm.sh"), *arguments]
        result = subprocess.run(
            command, input=script, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        assert result.returncode != 125, result.stdout
        return result

    def attempt(self, script):
        """Run bash as root, up to the first command that fails. Both streams are in `stdout`."""
        return self.vm("sh", script=f"set -e\n{textwrap.dedent(script)}")

    def sh(self, script):
        result = self.attempt(script)
        assert result.returncode == 0, f"{script}\n{result.stdout}\n{self.state()}"
        return result.stdout.strip()

    def refused(self, script):
        result = self.attempt(script)
        assert result.returncode != 0, f"{script}\n{result.stdout}"
        return " ".join(result.stdout.split())

    def follow(self, heading, number=0):
        return self.sh(f"cd /root/checkout\n{documented(heading, number)}")

    def write(self, path, text):
        self.sh(f"install -D -m 644 <(printf %s {shlex.quote(textwrap.dedent(text))}) {path}")

    def journal(self):
        return self.attempt("journalctl -b -o cat -u 'triggerd*'").stdout

    def state(self):
        """For a failure's report."""
        return self.journal()[-4000:] + self.attempt("ps -u triggerd f -o stat,time,cmd | head -40").stdout

    def console(self):
        return Path(os.environ["VM_DIR"], "console.log").read_text(errors="replace")

    def show(self, unit, name):
        return self.sh(f"systemctl show {unit} -P {name}")

    def wait_for(self, condition, what):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline, f"timed out waiting for {what}\n{self.state()}"
            time.sleep(3)
        return result

    def until(self, test):
        self.sh(
            f"timeout {PATIENCE} bash -c {shlex.quote(f'until {test}; do sleep 3; done')} >/dev/null 2>&1"
        )

    def request(self, path, body=None):
        """With curl, as each start of Python takes seconds under emulation."""
        data = "" if body is None else f"--json {shlex.quote(json.dumps(body))}"
        curl = f"curl -sS -m {PATIENCE} --unix-socket {self.socket}"
        return self.sh(f"""
            for try in $(seq 150); do {curl} http://triggerd/api/status &>/dev/null && break; sleep 4; done
            {curl} --fail-with-body {data} 'http://triggerd{path}'
        """)

    def api(self, path, body=None):
        return json.loads(self.request(path, body))

    def configure(self, toml):
        self.write(SCENARIO, toml)
        answer = self.api("/api/reload", {})
        assert answer["errors"] == []
        return answer

    def fire(self, slug, **body):
        return self.api(f"/api/triggers/{slug}/execute", body)["run"]

    def run(self, run_id):
        return self.api(f"/api/runs/{run_id}")["run"]

    def ended(self, run_id):
        """It does not poll, which would take most of the machine's one core."""
        return self.api(f"/api/runs/{run_id}?wait=true")["run"]

    def finish(self, slug):
        return self.ended(self.fire(slug)["id"])

    def output(self, run_id):
        return self.request(f"/api/runs/{run_id}/log")
