"""Each real CLI is given `triggerctl mcp` on its run's own socket, with no set-up."""

import pytest

from tests.agents.box import PRESETS, script
from tests.agents.scripted_model import ScriptedModel
from tests.agents.shop import agent, shop
from tests.agents.test_conversations import TALK, continued, first
from tests.agents.test_sandbox import logged_in
from tests.harness import wait_for
from tests.runner.repositories import files_on


@pytest.mark.parametrize("preset", PRESETS)
def test_in_the_sandbox_it_edits_a_file_reaches_only_the_model_and_schedules_its_follow_up(
    agent_daemon, box, preset
):
    folder = shop(agent_daemon)
    keys = logged_in(box, preset) | {"workspace": "git", "repository": str(folder), "may_schedule": True}
    agent_daemon.start(agent(preset, access="full", **keys))
    box.model.default_script = {"say": "Checked again."}
    with ScriptedModel() as other:
        later = {"tool": "schedule", "args": {"at": "in 1s", "prompt": "Check again", "slug": "again"}}
        calls = [{"write": "out.txt"}, {"shell": f"curl -sm 5 {other.url}"}, later]
        run = agent_daemon.fire("job", message=script(*calls), wait=True)
    assert run["status"] == "completed" and "next_run_at" in run["summary"], agent_daemon.output(run["id"])
    assert files_on(folder, run["branch"]) == ["README", "out.txt"]
    assert any(other.url.removeprefix("http://") in warning for warning in run["warnings"])

    again = agent_daemon.ended(wait_for(lambda: agent_daemon.runs("again"))[0]["id"])
    assert [again[key] for key in ("agent", "prompt", "summary")] == [
        "default",
        "Check again",
        "Checked again.",
    ]
    assert agent_daemon.get("/api/triggers/again/changes")["changes"][0]["caller"] == f"run:{run['id']}"


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("access", ["read", None])
def test_with_no_sandbox_it_fires_what_it_may_whatever_its_access(agent_daemon, box, preset, access):
    keys = {"cwd": str(shop(agent_daemon)), "may_fire": ["echo"]} | ({"access": access} if access else {})
    if preset == "gemini" and not access:
        keys["args"] = ["--skip-trust"]
    agent_daemon.start(agent(preset, **keys) + '[agents.cat]\ncommand = "cat"')
    agent_daemon.post("/api/triggers", {"slug": "echo", "agent": "cat"})
    fire = {"tool": "fire", "args": {"slug": "echo", "message": "from the agent", "wait": True}}
    run = agent_daemon.fire("job", message=script(fire), wait=True)
    children = [(child["summary"], child["caller"]) for child in run["children"]]
    assert children == [("from the agent", f"run:{run['id']}")], agent_daemon.output(run["id"])
    assert run["status"] == "completed" and not (box.home / ".gemini/extensions").exists()


@pytest.mark.parametrize("sandboxed", [False, True])
def test_gemini_keeps_its_conversation_beside_the_extension_and_under_a_separate_runner(
    agent_daemon, box, sandboxed
):
    keys = (logged_in(box, "gemini") if sandboxed else {}) | {"access": "read", "workspace": "temp"}
    agent_daemon.configure(agent("gemini", TALK, may_schedule=True, **keys), runner="separate")
    agent_daemon.start_runner()
    two = continued(agent_daemon, first(agent_daemon.start()), {"tool": "_list"})
    assert "Prompts seen: 2" in two["summary"] and "triggers" in two["summary"] and two["warnings"] == []
