"""How runs of the real CLIs end, and what they cost."""

import time
from datetime import datetime

import pytest

from tests.agents.box import PRESETS, script
from tests.agents.shop import agent, open_pull_request, shop
from tests.harness import wait_for

each_preset = pytest.mark.parametrize("preset", PRESETS)

PRICE = {"input": 2, "cached": 0.4, "output": 20}  # a request costs $0.001
# As on a host that allows no user namespaces.
NO_NAMESPACES = """#!/bin/sh
case "$1" in --help | --version) PATH=${PATH#*:} exec bwrap "$1";; esac
echo "bwrap: No permissions to create new namespace" >&2; exit 1
"""
WEBHOOK = {"secret_env": "HOOK_SECRET", "prompt": "Do {{ body.script }}", "retries": 1, "retry_delay": "10ms"}
HOUR = {
    "status": 429,
    "message": "Rate limit reached. Please retry in 3600s.",
    "headers": {"retry-after": 3600},
}


def deliver(daemon, text):
    assert daemon.deliver("job", {"script": text}).is_success
    return daemon.runs("job")[-1]["id"]


@each_preset
def test_an_answer_that_was_cut_off_fails(agent_daemon, preset):
    agent_daemon.start(agent(preset, access="read", workspace="temp"))
    run = agent_daemon.fire("job", message=script(say="Half an ans", stop="length"), wait=True)
    assert run["status"] == "failed"
    assert "output" in run["summary"]


@each_preset
def test_a_run_is_seen_live_and_keeps_its_cost_when_it_is_stopped(agent_daemon, preset):
    price = {} if preset in ("claude", "opencode") else {"price": PRICE}
    mark = agent_daemon.folder / "mark"
    agent_daemon.start(agent(preset, {"max_cost_per_day": 0.0005}, access="full", workspace="temp", **price))
    run = agent_daemon.fire(
        "job", message=script({"shell": "echo first"}, {"shell": f"touch {mark}; sleep 60"})
    )
    with agent_daemon.api.stream("GET", f"/api/runs/{run['id']}/log?format=text&follow=true") as live:
        assert any(line == "    first" for line in live.iter_lines())
    wait_for(mark.exists)
    agent_daemon.post(f"/api/runs/{run['id']}/cancel")
    run = agent_daemon.ended(run["id"])
    assert run["status"] == "cancelled"
    assert 0.0009 <= run["cost_usd"] <= 0.0031


def test_a_crash_keeps_the_cost_and_puts_the_checkouts_settings_back(agent_daemon):
    folder, mark = shop(agent_daemon), agent_daemon.folder / "mark"
    open_pull_request(folder, 7, {".env": "A=1"})
    keys = {
        "workspace": "git",
        "repository": str(folder),
        "base": "refs/pull/{{ input }}/head",
        "fetch": True,
    }
    agent_daemon.start(
        agent("gemini", {"retries": 1, "retry_delay": "10ms"}, access="full", price=PRICE, **keys)
    )
    once = {"shell": f"test -e {mark} || (touch {mark}; sleep 60)"}
    run_id = agent_daemon.fire("job", input=7, message=script(once))["id"]
    wait_for(lambda: mark.exists() and (agent_daemon.run(run_id)["cost_usd"] or 0) >= 0.002, timeout=90)
    agent_daemon.kill()
    run = agent_daemon.start().ended(run_id)
    assert (run["status"], run["attempt"], run["cost_usd"]) == ("completed", 2, pytest.approx(0.005))
    assert run["branch"] is None  # left aside, it would have been committed as renamed


def test_a_run_that_times_out_spends_the_days_budget(agent_daemon):
    trigger = WEBHOOK | {"max_cost_per_day": 0.001}
    agent_daemon.start(agent("claude", trigger, access="full", timeout="7s", workspace="temp"))
    run = agent_daemon.ended(deliver(agent_daemon, script({"shell": "true"}, {"shell": "sleep 60"})))
    assert (run["attempt"], run["cost_usd"]) == (1, 0.002)
    assert agent_daemon.ended(deliver(agent_daemon, script()))["reason"] == "budget"


@each_preset
def test_max_cost_stops_a_run_early_and_for_good(agent_daemon, box, preset):
    price = {} if preset in ("claude", "opencode") else {"price": PRICE}
    agent_daemon.start(agent(preset, WEBHOOK, access="full", workspace="temp", max_cost=0.0025, **price))
    calls = [{"shell": f"echo {number}"} for number in range(20)]
    run = agent_daemon.ended(deliver(agent_daemon, script(*calls, delay=0.7)))
    assert (run["status"], run["attempt"]) == ("failed", 1)
    assert "max_cost" in run["summary"]
    assert 0.0025 < run["cost_usd"] < 0.0061


@each_preset
def test_a_providers_limit_queues_the_run_again(agent_daemon, box, preset):
    agent_daemon.start(agent(preset, WEBHOOK | {"retries": 0}, access="read", workspace="temp"))
    run_id = deliver(agent_daemon, script(**HOUR))
    run = wait_for(
        lambda: box.model.refusals and (run := agent_daemon.run(run_id))["status"] != "running" and run,
        timeout=60,
    )
    assert run["status"] == "queued", run["summary"]
    wait = datetime.fromisoformat(run["not_before"]).timestamp() - time.time()
    assert 3500 < wait < 3700 if preset in ("codex", "gemini", "claude") else 0 < wait < 3700


@each_preset
def test_a_limit_of_a_moment_is_left_to_the_cli(agent_daemon, preset):
    agent_daemon.start(agent(preset, access="read", workspace="temp"))
    prompt = script(status=429, headers={"retry-after": 1}, times=1, say="Got through.")
    run = agent_daemon.fire("job", message=prompt, wait=True)
    assert (run["status"], run["summary"]) == ("completed", "Got through.")


def test_a_run_that_waited_out_a_limit_completes_without_a_retry(agent_daemon, box):
    agent_daemon.start(agent("codex", WEBHOOK | {"retries": 0}, access="read", workspace="temp"))
    run = agent_daemon.ended(deliver(agent_daemon, script(status=429, times=2, say="Got through.")))
    assert (run["status"], run["summary"], run["attempt"]) == ("completed", "Got through.", 1)


def test_codex_fails_if_its_sandbox_cannot_start(agent_daemon, box):
    box.write("bin/bwrap", NO_NAMESPACES)
    (box.home / "bin/bwrap").chmod(0o755)
    env = {"PATH": f"{box.home}/bin:{agent_daemon.env['PATH']}"}
    agent_daemon.start(agent("codex", access="read", workspace="temp", env=env))
    run = agent_daemon.fire("job", message=script({"shell": "ls"}), wait=True)
    assert run["status"] == "failed" and "sandbox does not start" in run["summary"], run["summary"]


def test_a_fire_by_hand_fails_at_once_on_a_limit(agent_daemon):
    agent_daemon.start(agent("codex", access="read", workspace="temp"))
    run = agent_daemon.fire("job", message=script(**HOUR), wait=True)
    assert run["status"] == "failed"
    assert "limit" in run["summary"]


@pytest.mark.parametrize(
    ("preset", "args"),
    [
        ("claude", ["--output-format", "json", "--verbose"]),
        ("claude", ["--output-format", "text"]),
        ("codex", ["--json"]),
        ("gemini", ["-o", "json"]),
        ("opencode", ["--format", "default"]),
    ],
)
def test_an_output_format_in_args_works(agent_daemon, preset, args):
    agent_daemon.start(agent(preset, access="read", workspace="temp", args=args))
    run = agent_daemon.fire("job", message=script(say="Two\nlines."), wait=True)
    assert (run["status"], run["summary"]) == ("completed", "Two\nlines.")
    assert "Two\nlines.\n" in agent_daemon.ctl("logs", "--text", run["id"]).stdout


def test_doctor_tells_a_cli_that_cannot_find_node_from_those_that_start(agent_daemon, box):
    tables = [f'[agents.{preset}]\npreset = "{preset}"\naccess = "read"\n' for preset in PRESETS]
    no_node = box.env["PATH"].partition(":")[0]
    tables.append(f'[agents.lost]\npreset = "gemini"\naccess = "read"\nenv.PATH = "{no_node}"\n')
    findings = agent_daemon.start("".join(tables)).get("/api/doctor")["findings"]
    [finding] = [finding for finding in findings if "cannot start" in finding["message"]]
    assert finding["subject"] == "lost" and "node" in finding["message"]
