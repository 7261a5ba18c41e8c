"""The released version beside today's: what it offered, and how they meet between an install and a restart."""

import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest

from tests.released import FORMAT_1, as_released, unpack
from triggerd.config.loader import load_config

CONFIG = """
[agents.default]
command = "cat"

[connections.ci]
type = "deploys"
secret_env = "HOOK_SECRET"

[connections.logs]
type = "rows"
secret_env = "HOOK_SECRET"

[[triggers]]
slug = "nightly"
cron = "0 3 1 1 *"
command = "echo swept"

[[triggers]]
slug = "hook"
type = "webhook"
secret_env = "HOOK_SECRET"
command = ["echo", "got {{ body.v }}"]

[[triggers]]
slug = "errors"
type = "row"
table_name = "app"
predicate = "level = 'error'"
command = "true"
"""
COMMANDS = {
    "fire nightly --follow": "swept",
    'send hook --body {"v":7} --wait': "got 7",
    "ingest app": "1 matched",
    "create note --cron @yearly --prompt hi": "Created note",
    "list": "nightly",
    "show hook": "/hooks/hook",
    "inspect 1": "swept",
    "status": "4 active",
    "doctor": "",
}
PROGRAM = """
from triggerd.client import Client

client = Client(socket="control.sock")
run = client.execute("note", wait=True)["run"]
print(client.get_run(run["id"], wait=True)["status"], b"".join(client.log(run["id"], follow=True))[:2])
"""
LOOKS_AROUND = '[[triggers]]\nslug = "look"\nhandler = "look.py:look"'
HANDLER = """
import os

def look(input, ctx):
    variables = [name for name in os.environ if not name.startswith(("TRIGGERD_JOB_", "PYTHONPATH"))]
    return variables + [f"ctx.{name}" for name in dir(ctx) if name[0] != "_"]
"""


@pytest.mark.parametrize("released", ["daemon", "client"])
def test_the_released_and_the_current_version_work_together(daemon, released):
    with as_released(daemon) if released == "daemon" else nullcontext():
        daemon.start(CONFIG)
    with as_released(daemon) if released == "client" else nullcontext():
        for command, words in COMMANDS.items():
            done = daemon.ctl(*command.split(), stdin='{"level": "error"}\n')
            assert done.returncode == 0 and words in done.stdout, (command, done.stdout, done.stderr)
        program = [sys.executable, "-c", PROGRAM]
        assert subprocess.check_output(program, env=daemon.env, cwd=daemon.folder) == b"completed b'hi'\n"


def test_every_name_that_the_released_version_offers_is_still_there(daemon):
    def offered():
        daemon.start(CONFIG + LOOKS_AROUND)
        program = [sys.executable, Path(__file__).with_name("surface.py"), daemon.socket]
        names = subprocess.check_output(program, env=daemon.env, cwd=daemon.folder, text=True).splitlines()
        names += daemon.fire("look", wait=True)["output"]
        daemon.stop()
        return set(names)

    (daemon.folder / "look.py").write_text(HANDLER)
    with as_released(daemon):
        released = offered()
    assert {"triggerctl fire --wait", "config.triggers.cron", "ctx.invoke", "TRIGGERD_INPUT"} < released
    today = offered()
    assert released - today == set() and "triggerctl approve" in today - released


def test_the_released_reference_and_recipes_still_load(folder):
    released = unpack(FORMAT_1, folder, ["config"]) / "config"
    paths = [released / "reference.toml", released / "demo.toml", *released.glob("recipes/*.toml")]
    assert len(paths) == 7
    for path in paths:
        config = load_config(str(path))
        assert config.triggers and not config.errors, path.name
