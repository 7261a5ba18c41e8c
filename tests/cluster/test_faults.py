"""The table of faults in docs/cluster.md. Each worker has a network of its own, where one can be made."""

import signal
import time

import pytest

from tests.cluster import jobs
from tests.cluster.jobs import StagedJob
from tests.cluster.rig import can_make_networks, needs_networks
from tests.harness import is_alive, wait_for
from triggerd.runner.links.nats.streams import EVENTS, LOGS

SHORT = 5  # seconds of lease, for the tests that must outlast one


@pytest.fixture
def start(make_cluster):
    def start(*workers, lease=60, groups=("big",), toml="", **keys):
        cluster = make_cluster(groups, lease=f"{lease}s", networks=can_make_networks())
        jobs.start(cluster, toml).add_workers(*workers, **keys)
        return cluster

    return start


def test_a_daemon_that_is_down_for_longer_than_the_lease_loses_nothing(start, daemon):
    cluster = start("a", "b", lease=SHORT, slots=2)
    all_jobs = [StagedJob(daemon) for _ in range(3)]
    ending, lasting = (job for job in all_jobs if job.worker == all_jobs[0].worker)
    [leaving] = {*all_jobs} - {ending, lasting}
    daemon.kill()
    over = time.monotonic() + 1.2 * SHORT
    cluster.workers[leaving.worker].process.terminate()
    for job, stage in [(ending, "third"), (leaving, "third"), (lasting, "second")]:
        job.reach(stage)
    assert cluster.workers[leaving.worker].process.wait(60) == 0
    time.sleep(max(over - time.monotonic(), 0))
    cluster.start_daemon()
    wait_for(lambda: lasting.steps == ["first", "second"] == lasting.log.split())
    for job in all_jobs:
        job.check_whole()
    assert [each["name"] for each in cluster.overview()["workers"]] == [lasting.worker]
    cluster.workers[leaving.worker].start()  # it never heard that its reports were stored, so it repeats them
    cluster.wait_until_clear()
    leaving.check_whole()


def test_a_broker_that_is_killed_and_restarted_loses_nothing(start, daemon):
    cluster = start("a")
    ending, lasting, cancelled = (StagedJob(daemon) for _ in range(3))
    cluster.broker.kill()
    ending.reach("third")
    lasting.reach("second")
    cluster.wait_finding("The daemon cannot use")
    daemon.post(f"/api/runs/{cancelled.id}/cancel")
    waiting = daemon.fire("once")
    assert waiting["status"] == "queued"
    cluster.start_broker()
    ending.check_whole()
    lasting.check_whole()
    assert cancelled.ended()["status"] == "cancelled" and not cancelled.is_alive
    assert daemon.wait_status(waiting["id"], "running")["attempt"] == 1


def test_a_broker_that_is_down_for_the_whole_lease_ends_the_jobs(start, daemon):
    cluster = start("a", lease=SHORT)
    job = StagedJob(daemon)
    cluster.broker.kill()
    job.reach("second")
    wait_for(lambda: not job.is_alive)
    cluster.start_broker()
    run = job.ended()
    assert (run["status"], run["cost_usd"], job.steps) == ("interrupted", 2, ["first", "second"])
    assert run["summary"] == "the worker a could not reach the broker for nearly the whole lease"


PARENTS = """
[agents.following]
pool = "big"
command = "triggerctl fire once --follow"

[agents.late]
pool = "big"
command = "until [ -e go ]; do sleep 0.05; done; python -m late"

[agents.invoking]
pool = "big"
handler = "invoking.py:run"
""" + "".join(
    f'[[triggers]]\nslug = "{name}"\nagent = "{name}"\n' for name in ("following", "late", "invoking")
)

LATE = """
import os, pathlib, socket
sock = socket.socket(socket.AF_UNIX)
sock.connect(os.environ["TRIGGERD_SOCKET"])
sock.sendall(f"GET /api/runs/{os.environ['TRIGGERD_RUN_ID']} HTTP/1.1\\r\\nHost: x\\r\\n\\r\\n".encode())
pathlib.Path("asked").touch()
print(sock.recv(12).decode())
"""


def test_a_jobs_calls_and_waits_outlast_the_broker_and_the_daemon(start, daemon):
    (daemon.folder / "invoking.py").write_text("def run(input, ctx): return ctx.invoke('once')")
    (daemon.folder / "late.py").write_text(LATE)
    cluster = start("a", toml=PARENTS)
    following, invoking, late = (daemon.fire(slug)["id"] for slug in ("following", "invoking", "late"))
    wait_for(lambda: daemon.output(following) == "first\n" and len(daemon.runs("once")) == 2)
    children = [StagedJob(daemon, run_id=run["id"]) for run in daemon.runs("once")]
    cluster.broker.kill()
    wait_for(lambda: "cannot use the broker" in cluster.workers["a"].log.rpartition("started")[2])
    (daemon.folder / "go").touch()
    wait_for((daemon.folder / "asked").exists)
    cluster.start_broker()
    assert (daemon.ended(late)["status"], daemon.output(late)) == ("completed", "HTTP/1.1 200\n")
    daemon.kill()
    children[0].reach("second")
    cluster.start_daemon()
    for child in children:
        child.check_whole()
    assert daemon.ended(invoking)["output"] == "the result"
    assert daemon.ended(following)["status"] == "completed"
    assert [line for line in daemon.output(following).splitlines() if line in jobs.STAGES] == list(
        jobs.STAGES
    )
    assert len(daemon.runs("once")) == 2


def test_what_only_the_broker_holds_outlasts_its_death(start, daemon):
    cluster = start("a")
    job = StagedJob(daemon)
    daemon.kill()
    job.reach("third")
    assert cluster.workers["a"].stop() == 0
    cluster.broker.kill()
    cluster.start_broker()
    cluster.start_daemon()
    job.check_whole()


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_dead_workers_runs_are_interrupted_and_repeat_only_with_retries(start, daemon, how):
    cluster = start("a", lease=SHORT)
    once, retried = StagedJob(daemon, stubborn=True), StagedJob(daemon, "retried", stubborn=True)
    cluster.add_worker("b")
    cluster.workers["a"].process.send_signal(how)
    run = once.ended()
    assert not once.is_alive
    assert run["status"] == "interrupted"
    assert run["summary"] == f"the worker a was silent for the whole lease ({SHORT}s)"
    retried.reach("third", attempt=2)
    run = retried.ended()
    assert (run["status"], run["worker"], run["attempt"]) == ("completed", "b", 2)
    assert cluster.states("a") == ["lost"]
    if how == signal.SIGSTOP:
        cluster.workers["a"].process.send_signal(signal.SIGCONT)
    else:
        cluster.workers["a"].start()
    cluster.wait_state("a", "ready")
    cluster.wait_until_clear()
    assert (once.run["status"], len(once.pids), len(retried.pids)) == ("interrupted", 1, 2)
    assert (once.steps, once.log.split()[0], once.run["warnings"]) == (["first"], "first", [])


def test_a_worker_that_starts_again_ends_the_wait_for_its_lease(start, daemon):
    cluster = start("a", lease=3600)
    ended, running = StagedJob(daemon), StagedJob(daemon)
    cluster.broker.kill()
    ended.reach("third")
    wait_for(lambda: f"run {ended.id} completed" in cluster.workers["a"].log)
    running.reach("second")
    cluster.workers["a"].kill()
    cluster.start_broker()
    cluster.workers["a"].start()
    ended.check_whole()
    assert running.ended()["summary"] == "the worker a died while this was running"
    assert not running.is_alive
    wait_for(lambda: running.log.split()[:2] == running.steps == ["first", "second"])
    wait_for(lambda: cluster.states("a") == ["ready"])
    StagedJob(daemon).check_whole()


@needs_networks
def test_a_worker_that_is_cut_off_ends_its_jobs_first_and_reports_later(start, daemon):
    cluster = start("a", lease=SHORT)
    once, retried, finished = (
        StagedJob(daemon),
        StagedJob(daemon, "retried", stubborn=True),
        StagedJob(daemon),
    )
    wait_for(lambda: all(job.steps and job.log for job in (once, retried, finished)))
    cluster.add_worker("b")
    cluster.workers["a"].cut()
    for job, stage in [(once, "second"), (retried, "second"), (finished, "third")]:
        job.reach(stage)
    assert once.ended()["status"] == "interrupted" and not once.is_alive
    assert not is_alive(retried.pids[0])
    assert (once.log, once.steps, once.run["cost_usd"]) == ("first\n", ["first"], None)
    retried.reach("third", attempt=2)
    assert (retried.ended()["status"], retried.run["cost_usd"]) == ("completed", 3)

    cluster.workers["a"].mend()
    cluster.wait_state("a", "ready")
    cluster.wait_until_clear()
    assert (once.run["status"], once.run["cost_usd"], len(once.pids)) == ("interrupted", 2, 1)
    assert once.log.split()[:2] == once.steps == ["first", "second"]
    assert retried.run["cost_usd"] == 3 + 2
    assert "second" in retried.log.partition("late output of an earlier attempt")[2]
    assert (finished.run["status"], finished.run["cost_usd"]) == ("interrupted", 3)
    assert "later reported it as completed" in finished.run["warnings"][0]


@needs_networks
def test_a_short_cut_costs_nothing_and_its_new_runs_go_elsewhere(start, daemon):
    cluster = start("a")
    job = StagedJob(daemon)
    cluster.add_worker("b", slots=1)
    cluster.workers["a"].cut()
    job.reach("third")
    time.sleep(1.1)  # after which an order is not sent unless the worker answers a knock
    other = StagedJob(daemon)
    assert other.worker == "b"
    cluster.workers["a"].mend()
    job.check_whole()
    other.check_whole()


@pytest.mark.parametrize("daemon_is_down", [False, True])
def test_a_wiped_broker_loses_nothing_that_a_worker_holds(start, daemon, daemon_is_down):
    cluster = start("a")
    for _ in range(3):  # so that the new streams' numbers start below the old ones
        StagedJob(daemon).check_whole()
    ending, lasting = StagedJob(daemon), StagedJob(daemon)
    if daemon_is_down:
        daemon.kill()
    ending.reach("third")
    lasting.reach("second")
    cluster.wipe_broker()
    if daemon_is_down:
        cluster.start_daemon()
    for job in (ending, lasting, StagedJob(daemon)):
        job.check_whole()


def test_a_run_whose_only_report_was_wiped_does_not_hang(start, daemon):
    cluster = start("a", lease=SHORT)
    job = StagedJob(daemon)
    daemon.kill()
    job.reach("third")
    assert cluster.workers["a"].stop() == 0
    cluster.wipe_broker()
    cluster.start_daemon()
    run = job.ended()
    assert (run["status"], run["summary"]) == (
        "interrupted",
        f"the worker a was silent for the whole lease ({SHORT}s)",
    )
    cluster.workers["a"].start()
    wait_for(lambda: job.run["cost_usd"] == 3 and job.log.split() == job.steps == list(jobs.STAGES))
    assert len(job.pids) == 1


def test_full_streams_end_no_run_and_lose_nothing(start, daemon):
    cluster = start("a", lease=SHORT)
    cluster.resize(LOGS, 1)
    ending, lasting = StagedJob(daemon), StagedJob(daemon)
    ending.check_whole()
    wait_for(lambda: "the broker takes no more logs" in cluster.workers["a"].log)
    cluster.resize(EVENTS, 1)
    lasting.reach("second")
    time.sleep(1.2 * SHORT)
    assert lasting.is_alive and (lasting.run["status"], lasting.log) == ("running", "")
    for stream in (LOGS, EVENTS):
        cluster.resize(stream, 2**20)
    wait_for(lambda: lasting.log.split() == lasting.steps == ["first", "second"])
    lasting.check_whole()


def test_a_pools_user_has_only_its_own_subjects(start, daemon):
    cluster = start("a", groups=("big", "small"))
    address = f"big.{next(cluster.folder.glob('a/state/runners/*')).name}"
    publishing = [f"triggerd.{kind}.{address}" for kind in ("beat", "event", "log", "order", "inbox")]
    publishing += [
        "triggerd.order.small.x",
        "triggerd.tick",
        "triggerd.daemon",
        f"$JS.API.STREAM.PURGE.{LOGS}",
    ]
    publishing += [f"$JS.API.CONSUMER.CREATE.{EVENTS}", f"$JS.API.STREAM.MSG.GET.{LOGS}"]
    listening = [f"triggerd.order.{address}", "triggerd.inbox.big.>", "triggerd.inbox._daemon.>"]
    listening += ["triggerd.log.*.*", "triggerd.order.*.*", "triggerd.daemon", ">"]
    with cluster.client("pool-small") as say:
        assert b"-ERR" not in say("SUB triggerd.order.small.x 0", "PUB triggerd.log.small.x 0", "")
        for each in publishing:
            assert f'Violation for Publish to "{each}"'.encode() in say(f"PUB {each} 0", "")
        for number, each in enumerate(listening, 1):
            assert f'Violation for Subscription to "{each}"'.encode() in say(f"SUB {each} {number}")
        StagedJob(daemon).check_whole()
        assert b"\r\nMSG " not in say()

    stray = cluster.add_worker("stray", "small", start=False, pools=["big"]).start()
    wait_for(lambda: "permission is denied to the user 'pool-small'" in stray.log)
    assert cluster.states("stray") == []
