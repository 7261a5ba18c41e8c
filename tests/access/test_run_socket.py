"""What a run may ask for, through its own socket."""

import json
import os
import re
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.access.held import HOLD, Held
from tests.harness import wait_for
from triggerd.api.app import ROUTES
from triggerd.model.times import iso

needs_bubblewrap = pytest.mark.skipif(not shutil.which("bwrap"), reason="bubblewrap is not installed")

CONFIG = f"""
[agents.firer]
command = '{HOLD}'
may_fire = ["echo", "keyed", "held", "big", "guarded"]
[agents.planner]
command = '{HOLD}'
may_schedule = true
[agents.boxed]
command = "sh"
sandbox = true
[agents.boxed-firer]
command = "sh"
sandbox = true
may_fire = ["echo"]
[agents.handler]
handler = "work.py:run"
sandbox = true
may_fire = ["echo", "keyed"]
[agents.reader]
command = 'triggerctl fire echo 2>&1; true'
may_fire = ["keyed"]
[agents.actor]
command = 'triggerctl fire echo && triggerctl create --at "in 1h" 2>&1; true'
may_fire = ["echo"]
may_schedule = true
[agents.flow]
steps = ["reader", "actor"]

[[triggers]]
slug = "echo"
command = "cat"
[[triggers]]
slug = "keyed"
command = "echo private"
dedupe_key = "same"
[[triggers]]
slug = "other"
command = "echo private"
[[triggers]]
slug = "held"
command = "echo first; until [ -e go ]; do sleep 0.1; done; echo second"
[[triggers]]
slug = "big"
command = "wc -c < $TRIGGERD_INPUT; seq 500000"
[[triggers]]
slug = "second-planner"
agent = "planner"
approval = "input.risky"
[[triggers]]
slug = "guarded"
command = "echo private"
approval = true
""" + "".join(
    f'[[triggers]]\nslug = "{name}"\nagent = "{name}"\ntimeout = "9m"\nnotify = []\n'
    for name in ("firer", "planner", "boxed", "boxed-firer", "handler", "flow")
)
SOON = {"at": "2999-01-01T00:00:00Z"}


@pytest.fixture(scope="module")
def api(shared_daemon):
    (shared_daemon.folder / "work.py").write_text("def run(input, ctx):\n    return ctx.invoke(input, 7)")
    return shared_daemon.start(CONFIG, max_triggers_per_creator=3)


def now():
    return {"at": iso(time.time())}


def test_every_route_that_no_key_opens_is_a_403_that_names_the_keys(api):
    other = api.fire("other", wait=True)["id"]
    for slug, opened in [("firer", {"GET /api/runs"}), ("planner", {"GET /api/triggers"})]:
        with Held(api, slug) as run:
            for name in {f"{route.method} {route.path}" for route in ROUTES} - opened - {"GET /api/caller"}:
                path = re.sub(r"<\w+>", "other", name.replace("<run_id>", str(other)))
                assert re.match(r"403 .*may_(fire|schedule)", run.refused(*path.split())), name
            for verb in ("cancel", "replay"):
                assert run.refused("POST", f"/api/runs/{run.id}/{verb}").startswith("403")
            assert run.ok("GET", f"/api/runs/{run.id}")["run"]["status"] == "running"


def test_a_run_fires_only_what_it_lists_as_a_child_and_never_as_a_person(api):
    with Held(api, "firer") as run:
        body, claim = {"wait": True, "input": 5}, {"X-Triggerd-Actor": "root"}
        answer = run.ok("POST", "/api/triggers/echo/execute", body, headers=claim)
        child = answer["run"]
        assert [child[key] for key in ("summary", "source", "parent_id", "caller", "actor")] == [
            "5", "invoke", run.id, f"run:{run.id}", f"run {run.id}",
        ]  # fmt: skip
        assert "command" not in answer["trigger"] | run.ok("GET", "/api/triggers/echo")["trigger"]
        assert run.api.get(f"/api/runs/{child['id']}/log").text == "5"

        someones = api.fire("echo", wait=True)["id"]
        for path in ("/api/runs", "/api/triggers/echo/runs"):
            assert [each["id"] for each in run.ok("GET", path)["runs"]] == [child["id"]]
        assert run.refused("GET", f"/api/runs/{someones}/log").startswith("403 may_fire")
        assert run.refused("POST", "/api/triggers/echo/execute", {"parent_id": someones}).startswith("403")
        assert "may not fire 'other'; the key lists only echo," in run.refused(
            "POST", "/api/triggers/other/execute"
        )

        api.post("/api/triggers/echo/pause")
        skipped = run.ok("POST", "/api/triggers/echo/execute")["run"]
        api.post("/api/triggers/echo/resume")
        assert skipped["reason"] == "paused"
        assert "may not fire 'other'" in api.run(run.id)["warnings"][-1]
        assert re.search(
            r'reason="api_permission_denied",trigger="firer"} [1-9]', api.api.get("/metrics").text
        )


def test_doctor_and_the_loader_say_what_is_wrong_with_a_grant(daemon):
    daemon.start(
        """
        agents.a = { command = "true", may_fire = ["unbunded"], may_schedule = true }
        agents.b = { command = "true", may_fire = ["*"] }
        triggers = [
            { slug = "unbounded", agent = "a" },
            { slug = "bounded", agent = "a", max_runs_per_day = 9 },
            { slug = "own", command = "true", may_schedule = true },
            { slug = "misplaced", agent = "a", may_fire = ["own"] },
        ]
        """
    )
    found = {each["subject"]: each["message"] for each in daemon.get("/api/doctor")["findings"]}
    assert "Did you mean 'unbounded'" in found["a"] and "'*' is not a slug" in found["b"]
    assert "no budget" in found["unbounded"] and "bounded" not in found
    assert "[agents.NAME]" in found["own"] and "move it to [agents.a]" in found["misplaced"]


def test_a_repeat_of_someone_elses_fire_shows_nothing_of_it(api):
    api.fire("keyed", wait=True, input="private")
    theirs = api.fire("echo", wait=True, input="private", idempotency_key="k")["id"]
    with Held(api, "firer") as run:
        answer = run.ok("POST", "/api/triggers/keyed/execute", {"wait": True})
        assert answer["duplicate"] and "private" not in json.dumps(answer)
        ids = {
            run.ok("POST", "/api/triggers/echo/execute", {"idempotency_key": "k"})["run"]["id"] for _ in "12"
        }
        assert len(ids) == 1 and theirs not in ids


def test_the_socket_and_its_open_connections_end_with_the_run(api):
    with Held(api, "firer") as run, socket.socket(socket.AF_UNIX) as kept:
        kept.connect(run.socket)
        kept.sendall(b"GET /api/caller HTTP/1.1\r\nHost: run\r\n\r\n")
        kept.settimeout(30)
        assert kept.recv(12) == b"HTTP/1.1 200"
        run.end()
        assert b"".join(iter(lambda: kept.recv(999), b"")).endswith(b"}\n") and not os.path.exists(run.socket)


def test_each_step_of_a_workflow_has_only_its_own_rights(api):
    run = api.fire("flow", wait=True)
    assert "may not fire 'echo'" in run["steps"][0]["data"]["summary"]
    assert [child["trigger"] for child in run["children"]] == ["echo"]
    assert "set may_schedule = true in [agents.flow]" in " ".join(api.output(run["id"]).split())


@needs_bubblewrap
def test_triggerctl_works_in_a_sandbox_and_by_default_reads_only_its_own_run(api):
    script = "triggerctl inspect $TRIGGERD_RUN_ID && triggerctl fire echo"
    log = api.output(api.fire("boxed", wait=True, message=script)["id"])
    assert "running" in log and "may_fire: this run may not fire 'echo'" in log

    script = (
        "triggerctl fire echo --wait -m one && triggerctl fire echo --follow -m two && triggerctl logs echo"
    )
    run = api.fire("boxed-firer", wait=True, message=script)
    assert run["status"] == "completed" and api.output(run["id"]).count("two") == 2, api.output(run["id"])
    assert [child["summary"] for child in run["children"]] == ["one", "two"]


@needs_bubblewrap
def test_a_sandboxed_handler_invokes_only_what_it_lists(api):
    api.fire("keyed", wait=True)
    assert api.fire("handler", wait=True, input="echo")["children"][0]["summary"] == "7"
    assert (
        "may_fire: this run may not fire 'other'" in api.fire("handler", wait=True, input="other")["summary"]
    )
    repeated = api.fire("handler", wait=True, input="keyed")
    assert repeated["status"] == "completed" and "private" not in json.dumps(repeated)


def test_a_run_creates_lists_and_deletes_only_its_own_follow_ups(api):
    api.post(
        "/api/triggers", {"slug": "a-persons", "agent": "planner", "created_by": "trigger:planner", **SOON}
    )
    with Held(api, "planner") as run, Held(api, "second-planner") as stranger:
        made = run.schedule(slug="later", cron="@yearly", prompt="Look again")
        assert [made[key] for key in ("agent", "created_by", "timeout")] == [
            "planner",
            "trigger:planner",
            "9m",
        ]
        assert made["notify"] == []
        assert api.get("/api/triggers/later/changes")["changes"][0]["caller"] == f"run:{run.id}"
        assert [each["slug"] for each in run.ok("GET", "/api/triggers")["triggers"]] == ["later"]
        assert stranger.ok("GET", "/api/triggers", params={"show_deleted": True})["triggers"] == []
        for who, path in [
            (stranger, "later"),
            (run, "a-persons"),
            (run, "planner"),
            (run, "later?purge=true"),
        ]:
            assert who.refused("DELETE", f"/api/triggers/{path}").startswith("403 may_schedule")
        assert run.refused("PATCH", "/api/triggers/later", {"agent": "firer"}).startswith("403")
        assert api.api.patch("/api/triggers/later", json={"max_runs_per_day": 9}).status_code == 400
        run.ok("DELETE", "/api/triggers/later")
        assert api.trigger("later")["status"] == "deleted"


def test_a_run_gets_round_no_approval(api):
    with Held(api, "second-planner") as planner, Held(api, "firer") as firer:
        assert planner.refused("POST", "/api/triggers", now() | {"approval": False}).startswith("403")
        planner.schedule(slug="asks", **now())
        child = firer.ok("POST", "/api/triggers/guarded/execute")["run"]
        assert "private" not in json.dumps(child)
        for run, waiting in [(planner, wait_for(lambda: api.runs("asks"))[0]), (firer, child)]:
            assert run.refused("POST", f"/api/runs/{waiting['id']}/approve").startswith("403")
            assert api.run(waiting["id"])["waiting_for"] == "approval"
        planner.ok("DELETE", "/api/triggers/asks")


def test_a_follow_up_takes_no_key_that_would_give_it_more(api):
    with Held(api, "planner") as run:
        for keys in [
            {"agent": "firer"}, {"command": "id"}, {"created_by": "alice"}, {"userId": "alice"}, {"gate": "id"},
            {"on_success": "other"}, {"onFailure": "other"}, {"trigger": {"on_failure": "other"}}, {"retries": 9},
            {"max_cost_per_day": 99}, {"timeout": "9h"}, {"type": "webhook"}, {"concurrency_limit": 9},
            {"at": None}, {"may_fire": ["other"]}, {"sandbox": False}, {"type": ["x"]},
        ]:  # fmt: skip
            assert run.refused("POST", "/api/triggers", SOON | keys).startswith("403 may_schedule"), keys
        assert run.refused("POST", "/api/triggers", SOON | {"prompt": "x" * 2**18}).startswith("400")
        assert run.refused("POST", "/api/triggers", {"cron": ""}).startswith("400")
        assert run.refused("POST", "/api/triggers", SOON | {"slug": "other"}).startswith("409")


def test_an_agent_cannot_multiply_itself(daemon):
    daemon.start(CONFIG, max_triggers_per_creator=2)
    with Held(daemon, "planner") as first:
        first.schedule(slug="a", **now())
        first.schedule(slug="b", **SOON)
        with Held(daemon, run_id=wait_for(lambda: daemon.runs("a"))[0]["id"]) as second:
            assert "already has 2 follow-ups" in first.refused("POST", "/api/triggers", now())
            assert second.schedule(slug="c", **SOON)["created_by"] == "trigger:planner"  # in place of its own
            assert second.refused("POST", "/api/triggers", now()).startswith("429")
            second.ok("DELETE", "/api/triggers/b")
        assert "this run has made 2" in first.refused("POST", "/api/triggers", now())
    with Held(daemon.stop() or daemon.start(), "planner") as later:
        assert later.schedule(slug="d", **SOON)
        assert [each["slug"] for each in later.ok("GET", "/api/triggers")["triggers"]] == ["c", "d"]


def test_follow_ups_that_are_over_do_not_pile_up(api):
    api.post("/api/triggers", {"slug": "brief", "agent": "planner", "keep": 1})
    with Held(api, "brief") as run:
        run.schedule(slug="finished", **now())
        Held(api, run_id=wait_for(lambda: api.runs("finished"))[0]["id"]).end()
        run.schedule(slug="deleted", **SOON)
        run.ok("DELETE", "/api/triggers/deleted")
        run.schedule(slug="pending", **SOON)
    left = api.get("/api/triggers", filter="created_by = 'trigger:brief'", show_deleted=True)["triggers"]
    assert [each["slug"] for each in left] == ["deleted", "pending"]


SPENDER = """
[agents.default]
command = '''echo '{"cost_usd": 1}' > "$TRIGGERD_RESULT"; curl -sf --unix-socket "$TRIGGERD_SOCKET" \\
    http://run/api/triggers -d "{\\"at\\": \\"$(date -u +%FT%T.%3NZ)\\"}"'''
may_schedule = true
[[triggers]]
slug = "first"
"""


@pytest.mark.parametrize("budget", ["max_runs_per_day = 3", "max_cost_per_day = 3"])
def test_follow_ups_of_follow_ups_end_with_the_budget_of_the_trigger_that_began_them(daemon, budget):
    daemon.start(SPENDER.replace("; curl", "; [ $TRIGGERD_RUN_ID -lt 9 ] && curl") + budget, workers=1)
    daemon.fire("first")
    [skipped] = wait_for(lambda: daemon.runs(status="skipped"))
    assert (skipped["id"], skipped["reason"]) == (4, "budget")
    assert "'first', which began it" in skipped["summary"] and budget.split()[0] in skipped["summary"]
    first, status = daemon.trigger("first"), daemon.get("/api/status")
    assert (first["cost_today_usd"], first["run_count"]) == (3, 1)
    assert (status["cost_today_usd"], status["cost_usd"], status["total_executions"]) == (3, 3, 3)


def test_pause_reload_and_cancel_each_take_effect_on_what_a_run_has_begun(daemon):
    stubborn = CONFIG.replace(
        "[agents.planner]\ncommand = '", '[agents.planner]\nkill_grace = "1m"\ncommand = \'trap "" TERM; '
    )
    daemon.start(stubborn)
    with Held(daemon, "planner") as planner, Held(daemon, "firer") as firer:
        daemon.post("/api/triggers/planner/pause")
        planner.schedule(slug="a", **now())
        assert daemon.wait_runs("a")[0]["summary"] == "'planner', which began it, is paused"
        daemon.post("/api/triggers/planner/resume")

        planner.schedule(slug="b", **SOON)
        without = stubborn.replace('slug = "planner"', 'slug = "renamed"').replace(
            '"echo", "keyed", "held", ', ""
        )
        daemon.reload(without)
        assert "lists only big," in firer.refused("POST", "/api/triggers/echo/execute")
        assert "'planner', which began this run, is gone" in planner.refused("POST", "/api/triggers", SOON)
        daemon.call("PATCH", "/api/triggers/b", now())
        assert daemon.wait_runs("b")[0]["reason"] == "budget"

        with ThreadPoolExecutor() as pool:
            pool.submit(daemon.post, f"/api/runs/{planner.id}/cancel")
            wait_for(lambda: planner.api.get("/api/caller").status_code == 401)
            planner.end()


def test_under_a_separate_runner_the_socket_outlives_the_daemon(daemon):
    daemon.configure(CONFIG, runner="separate")
    daemon.start_runner()
    daemon.start()
    with Held(daemon, "firer") as run, ThreadPoolExecutor() as pool:
        child = run.ok("POST", "/api/triggers/big/execute", {"input": "x" * 10**6, "wait": True})["run"]["id"]
        with run.api.stream("GET", f"/api/runs/{child}/log") as stalled:
            assert run.ok("GET", "/api/caller")["run_id"] == run.id
            assert stalled.read().decode() == daemon.output(child) and stalled.text.startswith("1000002")

        env = {"TRIGGERD_SOCKET": run.socket, "TRIGGERD_RUN_ID": str(run.id)}
        following = pool.submit(daemon.ctl, "fire", "held", "--follow", env=env)
        wait_for(lambda: (runs := daemon.runs("held")) and daemon.output(runs[0]["id"]))
        waiting = pool.submit(daemon.ctl, "fire", "held", "--wait", env=env)
        wait_for(lambda: len(daemon.runs("held", status="running")) == 2)
        run.ok("GET", "/api/caller")  # by the same way as the fire's answer, so that one has arrived too
        daemon.kill()
        wait_for(lambda: "the daemon has gone" in daemon.log)
        meanwhile = pool.submit(daemon.ctl, "fire", "echo", "--wait", "-m", "in the gap", env=env)
        daemon.start()
        (daemon.folder / "go").touch()
        assert (following.result().returncode, following.result().stdout) == (0, "first\nsecond\n")
        assert waiting.result().returncode == 0 and "in the gap" in meanwhile.result().stdout
        assert len(daemon.runs("held")) == 2
        assert run.refused("POST", "/api/triggers/other/execute").startswith("403 may_fire")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can run a job as another user")
@pytest.mark.parametrize("sandbox", ["false", pytest.param("true", marks=needs_bubblewrap)])
def test_a_job_of_another_user_reaches_its_own_socket(api, sandbox):
    ask = "curl -s --unix-socket $TRIGGERD_SOCKET http://run/api/caller"
    keys = f'command = "{ask}"\nuser = "nobody"\nmay_fire = ["echo"]\nsandbox = {sandbox}'
    api.reload(f'{CONFIG}[[triggers]]\nslug = "nobodys"\n{keys}')
    run = api.fire("nobodys", wait=True)
    assert json.loads(run["summary"])["caller"] == f"run:{run['id']}"


def test_a_secret_that_a_run_hands_over_is_not_stored(daemon):
    key = daemon.env["KEY"] = "key-0123456789"
    daemon.start(
        CONFIG.replace("[agents.planner]\n", '[agents.planner]\nsecrets = ["KEY"]\nmay_fire = ["echo"]\n')
    )
    with Held(daemon, "planner") as run:
        assert run.schedule(prompt=f"use {key}", **SOON)["prompt"] == "use ***"
        child = run.ok("POST", "/api/triggers/echo/execute", {"wait": True, "input": {"key": key}})["run"]
        assert child["summary"] == '{"key":"***"}'
