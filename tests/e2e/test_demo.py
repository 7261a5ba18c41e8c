"""The demo, run from a copy of its files, on ports of its own."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.cluster.rig import free_port
from tests.harness import AMBIENT, ROOT, sample, wait_for
from triggerd.config.loader import load_config


class Demo:
    def __init__(self, checkout, script="demo.sh"):
        self.checkout = checkout
        (checkout / "config").mkdir(parents=True)
        for name in (script, "demo.toml", "demo-agent.py"):
            shutil.copy(ROOT / "config" / name, checkout / "config")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(AMBIENT)}
        self.env |= {"DEMO_PORT": "0", "DEMO_API_PORT": "0", "TMPDIR": str(checkout.parent)}
        self.env["DEMO_BROKER_PORT"] = str(free_port())
        self.screen = checkout / "screen"
        with self.screen.open("w") as screen:
            command = ["sh", f"config/{script}", str(Path(sys.executable).parent)]
            self.process = subprocess.Popen(command, cwd=checkout, env=self.env, stdout=screen, stderr=screen)

    def wait_until_up(self):
        def is_up():
            assert self.process.poll() is None, self.screen.read_text()
            return "Ctrl-C" in self.screen.read_text() and self.type("triggerctl status").returncode == 0

        wait_for(is_up, "the demo to start")

    @property
    def suggestions(self):
        return self.screen.read_text().split("\n\n")[1].splitlines()

    def type(self, *lines):
        """In a second terminal, after the first line that the demo suggests."""
        script = "\n".join([f"{self.suggestions[0]} || exit 1", *lines])
        return subprocess.run(["sh", "-ec", script], cwd="/", env=self.env, capture_output=True, text=True)

    def stop(self):
        self.process.send_signal(signal.SIGINT)
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()


@pytest.fixture(scope="module")
def demo():
    with tempfile.TemporaryDirectory(prefix="td-") as folder:
        demo = Demo(Path(folder, "it's here"))
        try:
            demo.wait_until_up()
            yield demo
        finally:
            assert demo.stop() == 0
        assert "Traceback" not in demo.screen.read_text()


def test_its_config_stands_alone_stays_on_loopback_and_holds_no_secret(folder):
    shutil.copy(ROOT / "config/demo-agent.py", folder)
    config = load_config(shutil.copy(ROOT / "config/demo.toml", folder))
    assert config.errors == config.warnings == ()
    assert all(listen.startswith("127.0.0.1:") for listen in (config.daemon.listen, config.api.listen))
    assert all(
        Path(path).is_relative_to(folder / ".demo")
        for path in (config.daemon.state_dir, config.daemon.socket)
    )
    assert [trigger.pending for trigger in config.triggers.values() if trigger.type == "webhook"] == [True]


def test_what_it_suggests_works_as_pasted(demo):
    result = demo.type(*demo.suggestions[1:])
    assert result.returncode == 0, result.stderr
    for expected in (
        "demo pushed to refs/heads/main of example/shop\n",
        "Before that you asked: What does flaky do?",
        "#token=",
    ):
        assert expected in result.stdout
    assert sorted(path.name for path in demo.checkout.iterdir()) == [".demo", "config", "screen"]
    transcript = demo.type(
        "triggerctl logs --text $(triggerctl runs ask | awk '/ completed / {print $1; exit}')"
    )
    assert "\n> Read triggerd.toml\n" in transcript.stdout and '{"type"' not in transcript.stdout
    assert re.search(r"deploy +○ queued +(just now|\d+ \w+ ago) +waiting for approval", result.stdout)
    approve = re.search(r"To decide: (triggerctl approve \d+)", result.stdout)[1]
    assert demo.type(f"{approve} --follow").stdout.startswith("Deploying after run")


def test_a_real_push_payload_reaches_the_job(demo):
    (demo.checkout / ".demo/real.json").write_bytes(sample("github-push.json"))
    result = demo.type(
        "triggerctl secret github-push >/dev/null",
        "triggerctl send github-push --body @.demo/real.json --wait >/dev/null",
        "triggerctl logs github-push",
    )
    assert result.stdout == "Codertocat pushed to refs/heads/master of Codertocat/Hello-World\n"


def test_a_schedule_visibly_fires(demo):
    wait_for(lambda: re.search("heartbeat.*completed|completed.*heartbeat", demo.screen.read_text()))
    assert "is alive" in demo.type("triggerctl logs -f heartbeat").stdout


def test_it_runs_from_a_checkout_too_deep_for_a_socket(folder):
    demo = Demo(folder / ("deep" * 30))
    try:
        demo.wait_until_up()
        assert "heartbeat" in demo.type("triggerctl list").stdout
    finally:
        assert demo.stop() == 0
