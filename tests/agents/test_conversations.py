"""Each real CLI through a conversation."""

import shutil

import pytest
import tomli_w

from tests.agents.box import PRESETS, script
from tests.agents.shop import agent, shop
from tests.agents.test_sandbox import logged_in
from tests.harness import wait_for
from tests.runner.repositories import files_on

TALK = {"conversation": "{{ input }}"}
PRICE = {"input": 1, "output": 5}
HISTORY = {
    "claude": ".claude/projects",
    "codex": ".codex/sessions",
    "gemini": ".gemini/tmp",
    "opencode": ".local/share/opencode",
}


def first(daemon, *calls, key="a"):
    return completed(daemon, daemon.fire("job", input=key, message=script(*calls), wait=True))


def continued(daemon, run, *calls):
    answer = daemon.post(f"/api/runs/{run['id']}/continue", {"message": script(*calls), "wait": True})
    return completed(daemon, answer["run"])


def completed(daemon, run):
    assert run["status"] == "completed", (run["summary"], daemon.output(run["id"]))
    return run


def spent(run):
    return run["tokens"], pytest.approx(run["cost_usd"])


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("sandboxed", [False, True], ids=["open", "sandboxed"])
def test_it_goes_on_after_a_restart_and_on_a_separate_runner(agent_daemon, box, preset, sandboxed):
    folder = shop(agent_daemon)
    keys = logged_in(box, preset) if sandboxed else {}
    keys |= {"workspace": "git", "repository": str(folder), "access": "edit", "price": PRICE}
    agent_daemon.start(agent(preset, TALK, **keys))
    one = first(agent_daemon, {"write": "one"})
    agent_daemon.kill()
    agent_daemon.start_runner()
    agent_daemon.start()
    two = continued(agent_daemon, one, {"write": "two"})
    assert "Prompts seen: 2" in two["summary"] and two["warnings"] == []
    assert (two["session_id"], two["branch"]) == (one["session_id"], one["branch"])
    assert files_on(folder, two["branch"]) == ["README", "one", "two"]
    assert spent(two) == (one["tokens"], one["cost_usd"])


@pytest.mark.parametrize("preset", PRESETS)
def test_keys_stay_apart_in_one_folder_and_a_lost_session_starts_afresh(agent_daemon, box, preset):
    agent_daemon.start(agent(preset, TALK, access="read", cwd=str(shop(agent_daemon)), price=PRICE))
    one, other = first(agent_daemon), first(agent_daemon, key="b")
    assert "Prompts seen: 1" in other["summary"]
    two = continued(agent_daemon, one, {"write": "out.txt"})
    assert "Prompts seen: 2" in two["summary"] and not (agent_daemon.folder / "shop/out.txt").exists()
    assert continued(agent_daemon, one)["warnings"] == []  # the denial was the earlier run's

    shutil.rmtree(box.home / HISTORY[preset])
    fresh = continued(agent_daemon, one)
    assert fresh["warnings"] == [f"{preset} has lost the conversation, so it starts afresh."]
    assert "Prompts seen: 1" in fresh["summary"] and spent(fresh) == (one["tokens"], one["cost_usd"])
    assert "Prompts seen: 2" in continued(agent_daemon, one)["summary"]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("ending", ["cancel", "crash"])
def test_it_goes_on_from_a_run_that_was_cut_short(agent_daemon, box, preset, ending):
    keys = logged_in(box, preset) | {"access": "full", "price": PRICE, "workspace": "temp"}
    agent_daemon.start(agent(preset, TALK, **keys))
    one = first(agent_daemon)
    cut = agent_daemon.fire("job", input="a", message=script({"shell": "touch began; sleep 99"}))
    wait_for(lambda: list(agent_daemon.state_dir.glob("workspaces/*/began")), timeout=90)
    if ending == "cancel":
        agent_daemon.post(f"/api/runs/{cut['id']}/cancel")
    else:
        agent_daemon.kill()
        agent_daemon.start()
    after = continued(agent_daemon, cut)
    assert (after["session_id"], after["warnings"]) == (one["session_id"], [])
    assert "Prompts seen: 3" in after["summary"] and spent(after) == (one["tokens"], one["cost_usd"])


def test_opencode_cannot_leave_a_plugin_for_its_next_run(agent_daemon, box):
    agent_daemon.start(agent("opencode", TALK, access="edit", workspace="temp"))
    run = first(agent_daemon, {"write": ".opencode/plugins/mine.js"}, {"write": "mine.js"})
    assert [path.parent.name[:9] for path in agent_daemon.state_dir.rglob("mine.js")] == ["triggerd-"]
    assert "denied" in run["warnings"][0]


def test_a_run_that_its_provider_turned_away_costs_nothing_and_keeps_the_session(agent_daemon, box):
    agent_daemon.start(agent("claude", TALK, access="read", workspace="temp"))
    one = first(agent_daemon)
    limited = script(status=429, times=1, headers={"retry-after": "3600"})
    turned_away = agent_daemon.fire("job", input="a", message=limited, wait=True)
    assert (turned_away["status"], turned_away["cost_usd"] or 0) == ("failed", 0)
    after = continued(agent_daemon, one)
    assert (after["session_id"], after["warnings"]) == (one["session_id"], [])
    assert spent(after) == (one["tokens"], one["cost_usd"])


def test_each_step_of_a_workflow_has_its_own_session(agent_daemon, box):
    steps = {name: {"preset": "claude", "access": "read"} for name in ("plan", "review")}
    agents = {"default": {"steps": list(steps), "workspace": "temp"}, **steps}
    agent_daemon.start(tomli_w.dumps({"agents": agents, "triggers": [{"slug": "job", **TALK}]}))
    one = first(agent_daemon)
    two = continued(agent_daemon, one)
    answers = [step["data"]["summary"] for step in two["steps"] if step["name"] in steps]
    assert ["Prompts seen: 2" in answer for answer in answers] == [True, True]
    assert spent(two) == (one["tokens"], one["cost_usd"])
