"""Jobs under a separate runner, while the daemon or the runner is stopped, killed or upgraded."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.bench.usage import resident_mib
from tests.harness import ROOT, is_alive, wait_for
from tests.runner.repositories import git, make_repository
from triggerd.client import Client, ConnectionLost

CONFIG = """
[[triggers]]
slug = "held"
pending = true
command = ["sh", "held.sh"]
concurrency_limit = 1
on_success = "quick"

[[triggers]]
slug = "retried"
pending = true
command = ["sh", "held.sh"]
retries = 1
retry_delay = 0

[[triggers]]
slug = "quick"
pending = true
command = "echo $PPID $FLAVOUR $HOOK_SECRET"

[[triggers]]
slug = "secret"
secret_env = "HOOK_SECRET"
secrets = ["HOOK_SECRET"]
command = "echo $HOOK_SECRET | rev; . ./held.sh"

[[triggers]]
slug = "slow"
pending = true
command = ["sh", "held.sh"]
timeout = "2s"

[[triggers]]
slug = "gated"
secret_env = "HOOK_SECRET"
gate = ["sh", "held.sh"]
command = ["echo", "{{ gate.output }}"]

[[triggers]]
slug = "parent"
pending = true
handler = "parent.py:run"

[[triggers]]
slug = "child"
pending = true
command = ["sh", "held.sh"]

[[triggers]]
slug = "long"
pending = true
command = "seq 1000; . ./held.sh; seq 1001 1010"

[agents.coder]
command = ["sh", "-c", "echo work > work.txt; cd $HERE; . ./held.sh"]
workspace = "git"
repository = "shop"
env = { HERE = "FOLDER" }

[agents.flow]
steps = ["coder", "after"]

[agents.after]
command = "echo second step"

[[triggers]]
slug = "flow"
pending = true
agent = "flow"
"""

BODIES = """
[[triggers]]
slug = "size"
secret_env = "HOOK_SECRET"
command = 'wc -c < "$TRIGGERD_BODY"'
"""

HELD = """
id=$TRIGGERD_RUN_ID
echo before
echo $$ >> started-$id
until [ -e go-$id ]; do sleep 0.05; done
echo after
[ -z "$TRIGGERD_RESULT" ] || echo '{"cost_usd": 0.5, "output": "made"}' > "$TRIGGERD_RESULT"
"""

PARENT = """
import os, time

def run(input, ctx):
    ctx.step("first")
    one = ctx.invoke("child")
    ctx.step("second")
    open("asking", "w").close()
    return [one, ctx.invoke("quick")]
"""


@pytest.fixture
def daemon(daemon):
    (daemon.folder / "held.sh").write_text(HELD)
    (daemon.folder / "parent.py").write_text(PARENT)
    make_repository(daemon.folder)
    daemon.configure(CONFIG.replace("FOLDER", str(daemon.folder)), workers=16, max_log=1000)
    daemon.start_runner()
    return daemon


def starts(daemon, run_id):
    path = daemon.folder / f"started-{run_id}"
    return [int(pid) for pid in path.read_text().split()] if path.exists() else []


def begin(daemon, slug):
    run_id = daemon.fire(slug)["id"]
    wait_for(lambda: starts(daemon, run_id), f"{slug} to start")
    return run_id


def release(daemon, *run_ids):
    for run_id in run_ids:
        (daemon.folder / f"go-{run_id}").touch()


def wait_gone(daemon, *run_ids):
    wait_for(lambda: not any(is_alive(starts(daemon, run_id)[0]) for run_id in run_ids), "jobs to end")


def runners(daemon):
    return [(each["pid"], each["state"]) for each in daemon.get("/api/status")["runners"]]


def test_the_next_daemon_adopts_every_kind_of_run(daemon):
    daemon.start()
    assert daemon.get("/api/status")["runner"] == "separate"
    assert f"separate, pid {daemon.runner.pid}" in daemon.ctl("status").stdout
    held, early, doomed, flow, secret = (
        begin(daemon, slug) for slug in ("held", "child", "child", "flow", "secret")
    )
    gated = daemon.deliver("gated").json()["run_id"]
    parent = daemon.fire("parent")["id"]
    [child] = wait_for(lambda: [run["id"] for run in daemon.run(parent)["children"]])
    wait_for(lambda: starts(daemon, child) and starts(daemon, gated))
    behind = daemon.fire("held")["id"]
    slow, retried = begin(daemon, "slow"), begin(daemon, "retried")
    daemon.kill()

    release(daemon, early, child)
    os.kill(starts(daemon, retried)[0], signal.SIGKILL)
    wait_gone(daemon, early, child, retried, slow)  # the last by its timeout
    kept = [path for path in (daemon.state_dir / "runners").rglob("*") if path.is_file()]
    assert kept and not any(daemon.env["HOOK_SECRET"].encode() in path.read_bytes() for path in kept)
    daemon.start()
    run = daemon.ended(early)
    assert (run["status"], run["exit_code"], run["cost_usd"]) == ("completed", 0, 0.5)
    assert run["finished_at"] < daemon.get("/api/status")["started_at"]
    assert daemon.ended(slow)["status"] == "timed_out"
    release(daemon, retried)
    first, second = daemon.ended(retried)["attempts"]
    assert (first["status"], second["status"]) == ("failed", "completed")
    assert first["finished_at"] < daemon.get("/api/status")["started_at"]
    run = daemon.ended(parent)
    assert (run["status"], run["output"][0]) == ("completed", "made")
    assert [step["name"] for step in run["steps"]] == ["first", "second"]
    assert len(run["children"]) == 2
    assert daemon.post(f"/api/runs/{doomed}/cancel")["run"]["status"] in ("cancelled", "running")
    assert daemon.ended(doomed)["status"] == "cancelled"
    assert daemon.run(behind)["status"] == "queued"

    daemon.reload(CONFIG.replace("FOLDER", str(daemon.folder)), shutdown_grace="1h")
    assert daemon.stop() == 0
    daemon.configure(CONFIG.replace("FOLDER", str(daemon.folder)), shutdown_grace="0s")
    daemon.start()
    release(daemon, held, behind, flow, gated, secret)
    for run_id in (held, behind, flow, gated, secret):
        run = daemon.ended(run_id)
        assert (run["status"], run["attempt"], len(starts(daemon, run_id))) == ("completed", 1, 1)
    assert daemon.output(held) == "before\nafter\n"
    assert daemon.output(secret).split()[0] == daemon.env["HOOK_SECRET"][::-1]
    assert daemon.run(gated)["summary"] == "after"
    assert git(daemon.folder / "shop", "show", f"{daemon.run(flow)['branch']}:work.txt") == "work"
    assert [run["trigger"] for run in daemon.run(held)["children"]] == ["quick"]
    assert daemon.trigger("child")["cost_usd"] == 1


def test_waits_and_followed_logs_carry_on_across_the_gap(daemon):
    daemon.start()
    client = Client(daemon.socket)
    long = begin(daemon, "long")
    hasty = Client(daemon.socket, reconnect=0.2)
    hasty.health()
    with ThreadPoolExecutor() as pool, client.log(long, follow=True) as log:
        seen = b""
        while not seen.endswith(b"before\n"):
            seen += next(log)
        rest = pool.submit(b"".join, log)
        text = Client(daemon.socket).log(long, follow=True, format="text")
        told = b""
        while not told.endswith(b"before\n"):
            told += next(text)
        rest_told = pool.submit(b"".join, text)
        followed = pool.submit(daemon.ctl, "fire", "child", "--follow")
        wait_for(lambda: starts(daemon, long + 1))
        executed = pool.submit(Client(daemon.socket).execute, "child", wait=True)
        wait_for(lambda: starts(daemon, long + 2))
        try:
            daemon.kill()
            with pytest.raises(ConnectionLost, match=r"away for 0\.2 s"):
                hasty.get_run(long, wait=True)
            daemon.start().stop()
            daemon.start()
        finally:
            release(daemon, long, long + 1, long + 2)
        assert b"cut (max_log)" in seen
        assert rest.result().split() == [b"after", *(b"%d" % n for n in range(1001, 1011))]
        assert rest_told.result() == rest.result()
        assert (followed.result().returncode, followed.result().stdout) == (0, "before\nafter\n")
        assert executed.result()["ok"] and executed.result()["run"]["output"] == "made"


def test_a_dead_runners_runs_are_interrupted_and_others_wait_for_the_next(daemon):
    daemon.start()
    held, retried, flow = (begin(daemon, slug) for slug in ("held", "retried", "flow"))
    daemon.stop_runner(signal.SIGKILL)
    wait_gone(daemon, held, retried, flow)
    waiting = daemon.fire("quick")
    assert (waiting["status"], waiting["waiting_for"]) == ("queued", "runner")
    assert daemon.runs("quick")[-1]["waiting_for"] == "runner"
    assert "No runner" in daemon.ctl("doctor").stdout
    assert "triggerd_runner_ready 0" in daemon.api.get("/metrics").text

    daemon.start_runner()
    assert daemon.ended(waiting["id"])["status"] == "completed"
    run = daemon.ended(held)
    assert (run["status"], run["summary"]) == ("interrupted", "the runner died while this was running")
    assert git(daemon.folder / "shop", "show", f"{daemon.ended(flow)['branch']}:work.txt") == "work"
    release(daemon, retried)
    run = daemon.ended(retried)
    assert (run["status"], run["attempt"]) == ("completed", 2)
    wait_for(lambda: len(os.listdir(daemon.state_dir / "runners")) == 1, "the dead runner's folder to go")


def test_a_runner_that_stops_gives_its_grace_and_leaves_outcomes_for_any_later_daemon(daemon):
    daemon.start(CONFIG, shutdown_grace="1h")
    finishing, endless = begin(daemon, "child"), begin(daemon, "child")
    assert daemon.stop() == 0
    daemon.runner.terminate()
    wait_for(lambda: "the runner is stopping" in daemon.log)
    release(daemon, finishing)
    wait_for(
        lambda: any(b"Ended" in path.read_bytes() for path in daemon.state_dir.glob("runners/*/*.reports"))
    )
    assert daemon.stop_runner() == 0
    assert not is_alive(starts(daemon, endless)[0])

    daemon.start()
    assert daemon.get("/api/status")["runner"] == "embedded" or os.environ.get("RUNNER")
    assert (daemon.ended(finishing)["status"], daemon.run(finishing)["cost_usd"]) == ("completed", 0.5)
    assert daemon.ended(endless)["summary"] == "the runner was stopped while this was running"
    daemon.configure(CONFIG, shutdown_grace="0s")


def test_an_order_that_a_runner_never_read_starts_once_and_as_the_first_attempt(daemon):
    daemon.start()
    daemon.runner.send_signal(signal.SIGSTOP)
    run_id = daemon.fire("child")["id"]
    daemon.wait_status(run_id, "running")
    daemon.kill()
    daemon.stop_runner(signal.SIGKILL)
    release(daemon, run_id)
    daemon.start_runner()
    run = daemon.start().ended(run_id)
    assert (run["status"], run["attempt"], len(starts(daemon, run_id))) == ("completed", 1, 1)
    assert daemon.trigger("child")["run_count"] == 1


def test_a_restored_database_neither_repeats_a_run_nor_keeps_an_unknown_one(daemon):
    daemon.start()
    done = begin(daemon, "child")
    backup = daemon.post("/api/backup")["path"]
    unknown = begin(daemon, "child")
    release(daemon, done)
    daemon.ended(done)
    daemon.ended(daemon.fire("quick")["id"])  # by now the runner has heard that the first is stored
    daemon.stop()
    shutil.copy(backup, daemon.state_dir / "triggerd.db")
    daemon.start()
    assert (daemon.ended(done)["status"], len(starts(daemon, done))) == ("interrupted", 1)
    wait_gone(daemon, unknown)


def test_an_upgrade_ends_no_job_and_holds_no_new_run(daemon):
    installed = daemon.folder / "triggerd"  # first on the path of `python -m`
    shutil.copytree(ROOT / "triggerd", installed)
    daemon.stop_runner()
    first = daemon.start_runner().pid
    daemon.start()
    old = begin(daemon, "flow")

    with (installed / "runner" / "__init__.py").open("a") as source:
        source.write("# a new build\n")
    daemon.stop()
    daemon.env["FLAVOUR"] = "new"
    daemon.start()
    stand_in, flavour = daemon.fire("quick", wait=True)["summary"].split()
    assert flavour == "new"  # and the daemon's secret is not there
    assert runners(daemon) == [(first, "retiring"), (int(stand_in), "ready")]
    new = begin(daemon, "child")

    program = (installed / "runner_process.py").read_text()
    (installed / "runner_process.py").write_text("raise SystemExit(1)")
    release(daemon, old)
    assert daemon.ended(old)["status"] == "completed"
    wait_for(lambda: "would not start" in daemon.log)
    (installed / "runner_process.py").write_text(program)
    wait_for(lambda: runners(daemon) == [(int(stand_in), "retiring"), (first, "ready")], "the handover")
    assert len({each["version"] for each in daemon.get("/api/status")["runners"]}) == 1
    assert daemon.run(new)["status"] == "running" and is_alive(starts(daemon, new)[0])

    (installed / "runner_process.py").write_text("raise SystemExit(1)")
    daemon.runner.send_signal(signal.SIGHUP)
    wait_for(lambda: "the stand-in has exited" in daemon.log)
    assert daemon.fire("quick", wait=True)["summary"] == f"{first} new"

    assert daemon.stop_runner() == 0
    assert not is_alive(int(stand_in))
    assert daemon.ended(new)["summary"] == "the runner was stopped while this was running"


def test_a_second_runner_takes_over_and_the_first_leaves_after_its_last_job(daemon):
    first = daemon.runner
    try:
        held = begin(daemon.start(), "child")
        second = daemon.start_runner()
        wait_for(lambda: runners(daemon) == [(first.pid, "retiring"), (second.pid, "ready")])
        release(daemon, held)
        assert (daemon.ended(held)["status"], first.wait(30)) == ("completed", 0)
    finally:
        first.kill()


def test_an_embedded_daemon_still_sees_the_runners_runs_out(daemon):
    held = begin(daemon.start(), "child")
    daemon.stop()
    daemon.start(CONFIG, runner="embedded")
    assert daemon.fire("quick", wait=True)["summary"] == str(daemon.process.pid)
    release(daemon, held)
    assert daemon.ended(held)["status"] == "completed"
    assert daemon.reload(CONFIG, runner="separate")["needs_restart"] == ["daemon.runner"]


def test_large_odd_and_deep_bodies_reach_the_job_and_leave_the_runner_small(daemon):
    daemon.start(BODIES)
    for body in (b'["%b"]' % (b"x" * 2**23), b'["\xff\\ud800", 1e999]', b"[" * 900 + b"]" * 900, b"\0\xfe"):
        answer = daemon.deliver("size", body, {"Content-Type": "application/octet-stream"})
        assert daemon.ended(answer.json()["run_id"])["summary"] == str(len(body))
    wait_for(lambda: resident_mib(daemon.runner.pid) <= 35, "the runner to be small again")


def test_a_runner_says_why_it_cannot_start(daemon):
    daemon.config.write_text("[daemon")
    command = [sys.executable, "-m", "triggerd", "--config", daemon.config, "runner"]
    result = subprocess.run(command, env=daemon.env, capture_output=True, text=True, timeout=60)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert "triggerd.toml:1" in result.stderr
