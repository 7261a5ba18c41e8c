"""Process trees and workspaces against a real daemon, crashes included."""

import os
import re
import signal
import sys
from contextlib import suppress

import pytest

from tests.harness import Daemon, embedded_only, is_alive, wait_for
from tests.runner.repositories import NO_GIT_CONFIG, files_on, make_repository, worktrees

# The first attempt scatters children that ignore SIGTERM. The second lists those that are left.
SCATTER = """
if [ $TRIGGERD_ATTEMPT = 2 ]; then
  for pid in $(cat pids); do grep -qs '^State:.[^ZX]' /proc/$pid/status && echo "$pid is alive"; done
  exit 0
fi
trap '' TERM
stay='echo $$ >> pids; exec sleep 999'
sh -c "$stay" & setsid sh -c "$stay" & (setsid sh -c "$stay" &); env -i setsid sh -c "$stay" &
exec sh -c "$stay"
"""


def scattering(keys=""):
    return f"""
[[triggers]]
slug = "scatter"
command = '''{SCATTER}'''
kill_grace = "100ms"
retries = 1
retry_delay = "1ms"
{keys}
"""


def pids_in(folder, count=5):
    path = folder / "pids"
    return wait_for(lambda: path.exists() and len(pids := path.read_text().split()) >= count and pids)


@pytest.fixture(autouse=True)
def no_strays(daemon):
    """A test that fails between a crash and the recovery would leave its jobs behind."""
    yield
    for path in daemon.folder.rglob("pids"):
        for pid in path.read_text().split():
            with suppress(OSError):
                if os.readlink(f"/proc/{pid}/cwd").startswith(str(daemon.folder)):
                    os.kill(int(pid), signal.SIGKILL)


def test_a_timed_out_tree_is_gone_before_the_next_attempt(daemon):
    run = daemon.start(scattering('timeout = "2s"')).fire("scatter", wait=True)
    assert len(pids_in(daemon.folder)) == 5
    assert (run["status"], run["attempt"], daemon.output(run["id"])) == ("completed", 2, "")


@embedded_only
def test_a_tree_that_outlives_a_crash_is_gone_before_the_next_attempt(daemon):
    run = daemon.start(scattering()).fire("scatter")
    pids = pids_in(daemon.folder)
    daemon.kill()
    assert all(is_alive(pid) for pid in pids)
    run = daemon.start().ended(run["id"])
    assert (run["status"], run["attempt"], daemon.output(run["id"])) == ("completed", 2, "")


@embedded_only
def test_a_crash_leaves_no_worktree_and_the_retry_goes_on_from_the_saved_work(daemon):
    shop = make_repository(daemon.folder)
    daemon.env |= NO_GIT_CONFIG
    daemon.start(f"""
        [agents.default]
        command = '''echo $TRIGGERD_INPUT; test -e draft && touch final && exit
                     touch draft; echo $$ > {daemon.folder}/pids; exec sleep 999'''
        workspace = "git"
        repository = "shop"

        [[triggers]]
        slug = "write"
        retries = 1
        retry_delay = "1ms"
    """)
    run = daemon.fire("write")
    (pid,) = pids_in(daemon.folder, 1)
    input_file = wait_for(lambda: daemon.output(run["id"])).strip()
    daemon.kill()
    run = daemon.start().ended(run["id"])
    assert (run["status"], run["branch"]) == ("completed", f"triggerd/write/{run['id']}")
    assert files_on(shop, run["branch"]) == ["README", "draft", "final"]
    assert not (worktrees(shop) or is_alive(pid) or os.path.exists(input_file))


def test_a_daemon_that_is_a_job_recovers_only_its_own_and_is_cancelled_with_all_of_them(daemon):
    (daemon.folder / "inner").mkdir()
    inner = Daemon(daemon.folder / "inner")
    inner.configure(scattering() + "[[triggers]]\nslug = 'crash'\ncommand = 'kill -9 $PPID'")
    daemon.start(f"""
        [[triggers]]
        slug = "host"
        command = "for life in 1 2; do echo life $life; {sys.executable} -m triggerd --config {inner.config}; done"
        kill_grace = "100ms"
    """)
    host = daemon.fire("host")

    def fire_inside(slug):
        wait_for(lambda: inner.ctl("status").returncode == 0, "the inner daemon")
        inner.ctl("fire", slug)

    try:
        fire_inside("crash")  # run 1, as is the job that it runs in
        wait_for(lambda: "life 2" in daemon.output(host["id"]))
        fire_inside("scatter")
        pids = pids_in(inner.folder)
        assert daemon.run(host["id"])["status"] == "running"
        daemon.post(f"/api/runs/{host['id']}/cancel")
        assert daemon.ended(host["id"])["status"] == "cancelled"
        assert not any(is_alive(pid) for pid in pids)
    finally:
        inner.close()


def test_a_handler_records_steps_and_invokes_a_child_on_a_single_worker(daemon):
    (daemon.folder / "jobs.py").write_text(
        "def parent(input, ctx):\n"
        "    ctx.step('asking', n=input)\n"
        "    return {'output': ctx.invoke('child', input) + 1}\n"
        "def child(input, ctx):\n"
        "    return {'output': input * 2}\n"
    )
    triggers = [
        f"[[triggers]]\nslug = '{name}'\nhandler = 'jobs.py:{name}'\n" for name in ("parent", "child")
    ]
    run = daemon.ended(daemon.start("".join(triggers), workers=1).fire("parent", input=20)["id"])
    assert run["output"] == 41
    assert [(step["name"], step["data"]) for step in run["steps"]] == [("asking", {"n": 20})]


def test_usage_and_a_passed_limit_reach_the_api_inspect_and_doctor(daemon):
    burn = (
        "import time; held = b'x' * (40 << 20); any(time.process_time() > 0.2 for _ in iter(int, 1)); 1 / 0"
    )
    daemon.start(f"""
        [[triggers]]
        slug = "burn"
        command = ["{sys.executable}", "-Sc", "{burn}"]
        retries = 1
        retry_delay = "1ms"
        max_cpu = 0.5

        [[triggers]]
        slug = "crowd"
        command = "sleep 999 & sleep 999 & wait"
        max_processes = 2
    """)
    run = daemon.fire("burn", wait=True)
    assert 30 * 2**20 < run["peak_memory"] < 70 * 2**20
    assert (run["attempt"], run["cpu_seconds"] >= 0.4) == (2, True)
    assert re.search(
        r"Peak memory +[\d.]+MiB\n *CPU time +\d+ms", daemon.ctl("inspect", str(run["id"])).stdout
    )
    assert "max_processes (2," in daemon.fire("crowd", wait=True)["summary"]
    findings = {each["subject"]: each["message"] for each in daemon.get("/api/doctor")["findings"]}
    assert findings["burn"].startswith("max_cpu is not enforced")
