"""Each real CLI in the sandbox, logged in through a file in the user's home."""

import json
import os
import subprocess

import pytest

from tests.agents.box import PRESETS, script
from tests.agents.scripted_model import ScriptedModel
from tests.agents.shop import agent, shop
from tests.harness import wait_for
from tests.runner.repositories import files_on

KEY = "dummy-from-the-login"
NOT_THE_JOBS = ("HOME", "TMPDIR", "PATH", "ANTHROPIC_API_KEY", "CODEX_API_KEY", "GEMINI_API_KEY")


def logged_in(box, preset):
    """The keys of an agent that has no API key in its environment."""
    login = {"accessToken": KEY, "expiresAt": 4 * 10**12, "scopes": ["user:inference"]}
    box.write(".claude/.credentials.json", json.dumps({"claudeAiOauth": login}))
    box.write(".codex/auth.json", json.dumps({"OPENAI_API_KEY": KEY}))
    provider = {"name": "scripted", "base_url": f"{box.model.url}/v1", "requires_openai_auth": True}
    box.configure("codex", model_providers={"scripted": provider})
    box.write(".gemini/.env", f"GEMINI_API_KEY={KEY}\n")
    box.write(".local/share/opencode/auth.json", json.dumps({"anthropic": {"type": "api", "key": KEY}}))
    env = {name: value for name, value in box.env.items() if name not in NOT_THE_JOBS}
    return {"env": env, "sandbox": {"network": [box.model.url.removeprefix("http://")]}}


@pytest.mark.parametrize("preset", PRESETS)
def test_it_edits_a_file_and_reaches_only_the_model(agent_daemon, box, preset):
    folder = shop(agent_daemon)
    with ScriptedModel() as other:
        look = (
            f"curl -sm 5 {other.url}; cat {agent_daemon.config} {box.home}/.codex/auth.json > seen || rm seen"
        )
        calls = [
            {"write": "out.txt"},
            {"shell": look},
            {"shell": "git add -A && git commit -qm Mine && touch after"},
        ]
        keys = logged_in(box, preset) | {"workspace": "git", "repository": str(folder)}
        agent_daemon.start(agent(preset, access="full", **keys))
        run = agent_daemon.fire("job", message=script(*calls, say="Edited."), wait=True)
    assert (run["status"], run["summary"]) == ("completed", "Edited."), agent_daemon.output(run["id"])
    assert files_on(folder, run["branch"]) == ["README", "after", "out.txt"]
    assert [other.url.removeprefix("http://") in warning for warning in run["warnings"]] == [True]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("access", ["read", "edit"])
def test_its_own_limits_work_inside_too(agent_daemon, box, preset, access):
    folder = shop(agent_daemon)
    keys = {"workspace": "git", "repository": str(folder)} if access == "edit" else {"cwd": str(folder)}
    agent_daemon.start(agent(preset, access=access, **logged_in(box, preset), **keys))
    run = agent_daemon.fire("job", message=script({"write": "out.txt"}, {"read": "README"}), wait=True)
    assert run["status"] == "completed" and "hello" in run["summary"], agent_daemon.output(run["id"])
    if access == "edit":
        assert files_on(folder, run["branch"]) == ["README", "out.txt"]
    else:
        assert any("out.txt" in warning for warning in run["warnings"]), run["warnings"]


def test_a_stopped_run_keeps_its_cost(agent_daemon, box):
    agent_daemon.start(agent("claude", access="full", workspace="temp", **logged_in(box, "claude")))
    run = agent_daemon.fire("job", message=script({"shell": "sleep 99"}))
    wait_for(lambda: "sleep 99" in agent_daemon.output(run["id"]), timeout=90)
    agent_daemon.post(f"/api/runs/{run['id']}/cancel")
    assert agent_daemon.ended(run["id"])["cost_usd"] > 0
    assert '"type":"result"' in agent_daemon.output(run["id"])


@pytest.mark.parametrize("preset", PRESETS)
def test_it_works_as_another_user(agent_daemon, box, preset):
    keys = logged_in(box, preset) | {"user": "nobody", "workspace": "temp"}
    keys["env"]["HOME"] = str(box.home)
    for command in (
        ["chown", "-R", "nobody", box.home],
        ["runuser", "-u", "nobody", "--", "ls", os.environ["AGENT_CLIS"]],
    ):
        if subprocess.run(command, capture_output=True).returncode:
            pytest.skip("needs root, and CLIs that the user nobody can reach")
    agent_daemon.start(agent(preset, access="edit", **keys))
    run = agent_daemon.fire("job", message=script({"write": "out.txt"}, {"read": "out.txt"}), wait=True)
    assert run["status"] == "completed" and "written by the agent" in run["summary"], run["summary"]
