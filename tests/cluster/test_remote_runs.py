"""What works on the daemon's host works on a worker. One cluster serves all of these."""

import base64
import hashlib
import hmac
import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.cluster.rig import Cluster
from tests.harness import ROOT, wait_for
from tests.runner.replay import replay
from tests.runner.repositories import git, make_repository
from tests.runner.test_urls import server as server
from triggerd.client import Client
from triggerd.model.signing import standard_key

MAX_BODY = 25 * 2**20  # the default
TOKEN, DAEMONS_TOKEN = "the-workers-own-token", "the-daemons-own-token"

AGENTS = {
    "hello": 'command = "echo hello from $WORKER; echo \'{\\"cost_usd\\": 0.5}\' > $TRIGGERD_RESULT"',
    "held": 'command = "echo begun; until [ -e go-$TRIGGERD_RUN_ID ]; do sleep 0.05; done; echo over"',
    "slow": 'command = "sleep 60"\ntimeout = "0.2s"',
    "secret": 'command = "echo $TOKEN; echo $TOKEN | rev; echo ${NATS_PASSWORD-none}"\nsecrets = ["TOKEN"]',
    "unset": 'command = "true"\nsecrets = ["ONLY_AT_THE_DAEMON"]',
    "greedy": 'command = "true"\nsecrets = ["NATS_PASSWORD"]',
    "digest": 'command = "sha256sum < $TRIGGERD_BODY"',
    "numbers": 'command = ["echo", "{{ body.price }}"]',
    "chatty": 'command = "seq 100000"',
    "flood": 'command = "seq 1000000"',
    "parent": 'handler = "parent.py:run"',
    "firing": 'command = "triggerctl fire here --follow"',
    "confined": 'command = "triggerctl fire here"\nmay_fire = ["hello"]',
    "boxed": 'command = "cat FOLDER/a/worker.env FOLDER/b/worker.env; echo inside"\nsandbox = true',
    "coder": 'command = "echo work >work.txt"\nworkspace = "git"\nrepository = "file://FOLDER/remote.git"\npush = true',
    "flow": 'steps = ["hello", "last"]',
    "talk": 'command = "echo $WORKER >> $TRIGGERD_CONVERSATION_DIR/turns; cat $TRIGGERD_CONVERSATION_DIR/turns"',
    "quiet": 'command = "echo once; sleep 60"\nidle_timeout = "0.3s"',
    "second-time": 'command = "echo try $TRIGGERD_ATTEMPT; test $TRIGGERD_ATTEMPT = 2"',
    "budgeted": 'command = "echo \'{\\"cost_usd\\": 2}\' > $TRIGGERD_RESULT"',
    "preset": 'preset = "claude"\ncommand = "FOLDER/cli"\naccess = "read"\nenv = { HOME = "FOLDER" }',
    "limited": 'command = "until [ -e go-$TRIGGERD_RUN_ID ]; do sleep 0.05; done"\nconcurrency_limit = 1',
}
TRIGGER_KEYS = {
    "talk": 'conversation = "{{ body.topic }}"',
    "second-time": 'retries = 1\nretry_delay = "10ms"',
    "budgeted": "max_cost_per_day = 1",
    "preset": 'prompt = "Fix {{ body.what }}"',
}
CONFIG = 'include = ["conf.d/*.toml"]\n' + "".join(
    f'[agents.{name}]\npool = "big"\n{keys}\n\n'
    f'[[triggers]]\nslug = "{name}"\nagent = "{name}"\nsecret_env = "HOOK_SECRET"\n{TRIGGER_KEYS.get(name, "")}\n\n'
    for name, keys in AGENTS.items()
)
CONFIG += """
[agents.last]
command = "echo last on $WORKER"

[agents.nowhere]
command = "true"
pool = "empty"

[[triggers]]
slug = "nowhere"
agent = "nowhere"
pending = true

[[triggers]]
slug = "here"
pending = true
command = "echo on the daemon${WORKER-}"

[[triggers]]
slug = "here-held"
pending = true
command = "until [ -e go-$TRIGGERD_RUN_ID ]; do sleep 0.05; done"

[[triggers]]
slug = "gated"
agent = "hello"
secret_env = "HOOK_SECRET"
gate = "test -z $WORKER"
"""
PARENT = """
def run(input, ctx):
    ctx.step("asking", n=1)
    for slug in ("hello", "here"):
        ctx.invoke(slug, {})
"""


@pytest.fixture(scope="module")
def cluster(shared_daemon):
    cluster = Cluster(shared_daemon, ["big", "big+small"])
    shared_daemon.env |= {"TOKEN": DAEMONS_TOKEN, "ONLY_AT_THE_DAEMON": DAEMONS_TOKEN}
    (cluster.folder / "parent.py").write_text(PARENT)
    git(make_repository(cluster.folder), "push", "-q", "origin", "main")
    git(cluster.folder / "remote.git", "symbolic-ref", "HEAD", "refs/heads/main")
    try:
        cluster.start(CONFIG.replace("FOLDER", str(cluster.folder)), workers=1, max_log="2MiB")
        assert shared_daemon.get("/api/status")["errors"] == []
        for name, group in [("a", "big"), ("b", "big+small")]:
            worker = cluster.add_worker(name, group, start=False, slots=2)
            del worker.env["TOKEN"], worker.env["ONLY_AT_THE_DAEMON"]
            worker.add_secret("TOKEN", TOKEN)
            worker.start()
        for name in cluster.workers:
            cluster.wait_state(name, "ready")
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def daemon(cluster):
    return cluster.daemon


def ran(daemon, slug, **body):
    run = daemon.ended(daemon.fire(slug, **body)["id"])
    return run, daemon.output(run["id"])


def delivered(daemon, slug, body):
    run = daemon.ended(daemon.deliver(slug, body).json()["run_id"])
    return run, daemon.output(run["id"])


@contextmanager
def added(daemon, keys):
    """One more agent and trigger, by a reload, which a run that is under way outlasts."""
    (folder := daemon.folder / "conf.d").mkdir()
    trigger = '[[triggers]]\nslug = "added"\nagent = "added"\npending = true'
    (folder / "added.toml").write_text(f'[agents.added]\npool = "big"\n{keys}\n{trigger}')
    held = daemon.fire("held")
    try:
        assert not daemon.post("/api/reload")["errors"]
        yield
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        daemon.post("/api/reload")
        assert release(daemon, held)[0]["status"] == "completed"


def release(daemon, *runs):
    for run in runs:
        (daemon.folder / f"go-{run['id']}").touch()
    return [daemon.ended(run["id"]) for run in runs]


def test_a_run_records_its_worker_its_log_and_its_cost(daemon):
    run, output = ran(daemon, "hello")
    assert (run["status"], run["pool"], run["cost_usd"]) == ("completed", "big", 0.5)
    assert output == f"hello from {run['worker']}\n"
    assert f"{run['worker']}, in the pool big" in daemon.ctl("inspect", run["id"]).stdout
    assert ran(daemon, "here")[0]["worker"] is None


def test_a_log_is_followed_while_it_is_written(daemon):
    run = daemon.fire("held")
    chunks = iter(Client(socket=str(daemon.socket)).log(run["id"], follow=True))
    assert next(chunks) == b"begun\n"
    release(daemon, run)
    assert b"".join(chunks) == b"over\n"


def test_a_long_log_is_whole_when_its_run_ends(daemon):
    assert ran(daemon, "chatty")[1].split() == [str(n) for n in range(1, 100_001)]


def test_a_flood_keeps_its_start_and_its_end_and_leaves_nothing_on_the_worker(cluster, daemon):
    output = ran(daemon, "flood")[1]
    assert output.startswith("1\n2\n") and output.endswith("999999\n1000000\n") and "cut (max_log)" in output
    assert len(output) < 2 * 2**20 + 200
    wait_for(lambda: not list(cluster.folder.glob("*/state/output/*")), "the workers to drop their copies")


def test_cancel_and_timeout(daemon):
    run = daemon.fire("held")
    wait_for(lambda: daemon.output(run["id"]))
    daemon.post(f"/api/runs/{run['id']}/cancel")
    assert daemon.ended(run["id"])["status"] == "cancelled"
    assert [ran(daemon, slug)[0]["status"] for slug in ("slow", "quiet")] == ["timed_out"] * 2


def test_a_retry_adds_to_the_log(daemon):
    run, output = ran(daemon, "second-time")
    assert (run["status"], output) == ("completed", "try 1\n--- attempt 2 ---\ntry 2\n")


def test_a_budget_and_a_pause_hold(daemon):
    assert delivered(daemon, "budgeted", {})[0]["cost_usd"] == 2
    assert delivered(daemon, "budgeted", {})[0]["status"] == "skipped"
    held = [daemon.fire("held") for _ in range(4)]
    run_id = daemon.deliver("numbers", {"price": 1}).json()["run_id"]
    daemon.post("/api/triggers/numbers/pause")
    release(daemon, *held)
    assert daemon.run(run_id)["waiting_for"] == "paused"
    daemon.post("/api/triggers/numbers/resume")
    assert daemon.ended(run_id)["status"] == "completed"


def test_a_preset_gets_its_prompt_and_reports_steps_and_cost(daemon):
    replay(daemon.folder, "claude", "work")
    run, _ = delivered(daemon, "preset", {"what": "this"})
    assert (run["summary"], run["tokens"], run["cost_usd"]) == ("All done.", 360, 0.003)
    assert [step["name"] for step in run["steps"]] == ["tool Read", "tool Write", "turns"]
    assert (daemon.folder / "stdin").read_text().startswith("Fix ")


def test_a_url_is_called_with_the_workers_secret(daemon, server):
    server.reply = 200, b'{"summary": "taken"}', 1
    with added(daemon, f'url = "{server.url}"\nsecret_env = "TOKEN"'):
        assert ran(daemon, "added")[0]["summary"] == "taken"
    [(headers, body)] = server.requests
    signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
    assert (
        headers["webhook-signature"][3:]
        == base64.b64encode(hmac.digest(standard_key(TOKEN), signed, "sha256")).decode()
    )


def test_the_workers_folder_stands_for_one_that_it_lacks(cluster, daemon):
    for worker in cluster.workers.values():
        (worker.folder / "where.py").write_text("import os\ndef run(input, ctx): return os.getcwd()")
    with added(daemon, 'handler = "where.py:run"'):
        shutil.rmtree(daemon.folder / "conf.d")
        run, _ = ran(daemon, "added")
    assert run["output"] == str(cluster.workers[run["worker"]].folder), run["summary"]


def test_a_secret_is_the_workers_own_and_is_masked_there(daemon):
    assert ran(daemon, "secret")[1].split() == ["***", TOKEN[::-1], "none"]


@pytest.mark.parametrize(("slug", "words"), [("unset", "is not set on"), ("greedy", "is the password of")])
def test_a_secret_that_the_worker_cannot_give_fails_the_run_and_names_it(daemon, slug, words):
    run, _ = ran(daemon, slug)
    assert run["status"] == "failed" and f"{words} the worker {run['worker']}" in run["summary"]


def test_no_secret_crosses_the_broker(cluster, daemon):
    with cluster.client() as say:
        say("SUB > 1")
        ran(daemon, "secret")
        heard = say()
    assert b'"TOKEN":""' in heard and b'"Ended"' in heard
    heard += b"".join(map(base64.b64decode, re.findall(rb'"data":"([^"]*)"', heard)))
    assert b"***" in heard and TOKEN.encode() not in heard and DAEMONS_TOKEN.encode() not in heard


def test_a_body_of_max_body_arrives_as_it_was_sent(daemon):
    body = json.dumps({"text": "é" * 600_000}).encode().ljust(MAX_BODY)
    assert delivered(daemon, "digest", body)[1].split()[0] == hashlib.sha256(body).hexdigest()


def test_a_number_keeps_its_text(daemon):
    assert delivered(daemon, "numbers", b'{"price": 1.10}')[1] == "1.10\n"


def test_a_gate_is_asked_on_the_worker(daemon):
    run, _ = delivered(daemon, "gated", {})
    assert run["status"] == "skipped" and run["worker"]


def test_parents_that_fill_the_pool_still_get_their_children(daemon):
    for run in [daemon.fire("parent") for _ in range(4)]:
        run = daemon.ended(run["id"])
        assert run["status"] == "completed", run["summary"]
        children = [each for each in daemon.runs() if each["parent_id"] == run["id"]]
        assert [each["worker"] for each in children] in (["a", None], ["b", None])
        assert [step["name"] for step in run["steps"]] == ["asking"]


def test_a_job_fires_with_triggerctl_as_far_as_it_may(daemon):
    run, output = ran(daemon, "firing")
    assert run["status"] == "completed" and "on the daemon\n" in output
    assert daemon.runs("here")[-1]["parent_id"] == run["id"]
    run, output = ran(daemon, "confined")
    assert run["status"] == "failed" and "may not fire" in output


@pytest.mark.skipif(not shutil.which("bwrap"), reason="bubblewrap is not installed")
def test_a_sandbox_hides_the_workers_secrets(cluster, daemon):
    run, output = ran(daemon, "boxed")
    assert "inside" in output, run["summary"]
    assert cluster.workers[run["worker"]].env_file.read_text() not in output


def test_a_repository_is_cloned_on_the_worker_and_the_work_pushed(daemon):
    run, _ = ran(daemon, "coder")
    assert git(daemon.folder / "remote.git", "show", f"{run['branch']}:work.txt").strip() == "work"


def test_a_workflow_runs_on_one_worker(daemon):
    run, output = ran(daemon, "flow")
    assert f"hello from {run['worker']}" in output and f"last on {run['worker']}" in output


def test_a_pool_has_its_workers_slots_and_not_the_daemons(cluster, daemon):
    local = daemon.fire("here-held")
    runs = [daemon.fire("held") for _ in range(5)]
    runs = [daemon.run(run["id"]) for run in runs]
    assert sorted(run["worker"] or run["waiting_for"] for run in runs) == ["a", "a", "b", "b", "worker"]
    assert daemon.deliver("hello").json()["reason"] == "workers_busy"
    overview = cluster.overview()
    assert overview["pools"][0] == {"name": "big", "workers": 2, "slots": 4, "running": 4, "queued": 2}
    assert sorted(n for each in overview["workers"] for n in each["runs"]) == [run["id"] for run in runs[:4]]
    assert "2/2" in daemon.ctl("workers").stdout
    metrics, manual = daemon.api.get("/metrics").text, (ROOT / "docs/operations.md").read_text()
    assert 'triggerd_worker_running_runs{worker="b"} 2.0' in metrics
    names = re.compile(r"triggerd_(?:worker|pool|broker)_\w+")
    assert set(names.findall(manual)) == set(names.findall(metrics))
    release(daemon, local)
    assert ran(daemon, "here")[0]["status"] == "completed"
    assert {run["status"] for run in release(daemon, *runs)} == {"completed"}


def test_an_agents_limit_holds_across_workers(daemon):
    first, second = daemon.fire("limited"), daemon.fire("limited")
    assert daemon.run(second["id"])["status"] == "queued"
    first, second = release(daemon, first, second)
    assert second["started_at"] >= first["finished_at"]


def test_a_conversation_waits_for_its_own_worker(daemon):
    first, _ = delivered(daemon, "talk", {"topic": "x"})
    held = [daemon.run(daemon.fire("held")["id"]) for _ in range(4)]
    release(daemon, *(run for run in held if run["worker"] != first["worker"]))
    with ThreadPoolExecutor() as pool:
        second = pool.submit(delivered, daemon, "talk", {"topic": "x"})
        wait_for(lambda: daemon.runs("talk", status="queued"))
        release(daemon, *held)
        assert second.result()[1].split() == [first["worker"]] * 2


def test_with_no_worker_a_run_waits_and_doctor_names_the_pool(cluster, daemon):
    run = daemon.fire("nowhere")
    assert (run["status"], run["waiting_for"]) == ("queued", "worker")
    about_cluster = [
        each for each in cluster.findings() if each.startswith(("pool", "broker", "worker", "unset"))
    ]
    assert len(about_cluster) == 1 and "pool 'empty'" in about_cluster[0] and "1 run" in about_cluster[0]
    assert "no worker" in daemon.ctl("status").stdout
