"""The recipes that use a preset, with the real CLI. Only paths and waits are changed."""

import json
import re

import pytest

from tests.agents.shop import shop
from tests.e2e.test_recipes import recipe
from tests.runner.repositories import files_on


@pytest.fixture
def gh(agent_daemon):
    """GitHub's CLI is the one stand-in. Gives the file that lists its calls."""
    program, calls = agent_daemon.folder / "bin/gh", agent_daemon.folder / "gh.calls"
    program.parent.mkdir()
    program.write_text(f'#!/bin/sh\necho "$@" >> {calls}; echo 4\n')
    program.chmod(0o755)
    agent_daemon.env |= {"PATH": f"{program.parent}:{agent_daemon.env['PATH']}", "GH_TOKEN": "a-token"}
    return calls


def test_the_nightly_digest_reads_the_log_and_is_pushed(agent_daemon, box):
    shop(agent_daemon)
    box.model.default_script = {"calls": [{"write": "DIGEST.md"}, {"shell": "git log --format=%s"}]}
    run = agent_daemon.start(recipe(agent_daemon, "nightly-digest")).fire("nightly-digest", wait=True)
    assert (run["status"], run["warnings"]) == ("completed", [])
    assert run["summary"].endswith("Start")
    assert files_on(agent_daemon.folder / "remote.git", run["branch"]) == ["DIGEST.md", "README"]


def test_the_gated_poll_labels_what_its_gate_found(agent_daemon, box, gh):
    shop(agent_daemon)
    box.model.default_script = {"calls": [{"shell": "gh issue edit 4 --add-label bug"}]}
    agent_daemon.start(recipe(agent_daemon, "gated-poll", {'"5m"': '"2s"'}))
    run = agent_daemon.wait_runs("triage", status="completed")[0]
    assert run["warnings"] == []
    assert "issue edit 4 --add-label bug\n" in gh.read_text()


def test_a_later_step_gets_the_prompt_and_the_earlier_answer(agent_daemon, box):
    agent_daemon.start("""
        agents.silent.command = "true"
        agents.plan = { preset = "claude", access = "read" }
        agents.build = { preset = "codex", access = "read" }
        agents.default = { steps = ["silent", "plan", "build"], workspace = "temp" }
        triggers = [{ slug = "job" }]
    """)
    box.model.default_script = {"say": "The plan."}
    run = agent_daemon.fire("job", message="Fix the till.", wait=True)
    assert run["status"] == "completed", run["summary"]
    assert r"Fix the till.\n\nThe plan." in json.dumps(box.model.requests[-1]["body"])
    transcript = agent_daemon.ctl("logs", "--text", run["id"]).stdout
    assert re.findall("^= (claude|codex)", transcript, re.M) == ["claude", "codex"]
