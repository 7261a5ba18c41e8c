"""Workers come, go and differ from the daemon."""

import signal

import pytest

from tests.cluster import jobs
from tests.cluster.jobs import StagedJob
from tests.harness import wait_for

TALK = """
[agents.talk]
pool = "big"
command = "echo $WORKER >> $TRIGGERD_CONVERSATION_DIR/turns; cat $TRIGGERD_CONVERSATION_DIR/turns"

[[triggers]]
slug = "talk"
agent = "talk"
secret_env = "HOOK_SECRET"
conversation = "one"

[agents.parent]
pool = "big"
command = "touch begun; until [ -e go ]; do sleep 0.05; done; triggerctl fire child --wait"

[[triggers]]
slug = "parent"
agent = "parent"
pending = true

[agents.child]
pool = "big"
command = "true"

[[triggers]]
slug = "child"
agent = "child"
pending = true
"""


@pytest.fixture
def cluster(make_cluster):
    return jobs.start(make_cluster(), TALK)


def test_sigterm_drains_a_worker_and_a_second_signal_interrupts(cluster, daemon):
    worker = cluster.add_worker("a")
    finishing, lasting, parent = StagedJob(daemon), StagedJob(daemon), daemon.fire("parent")
    wait_for((daemon.folder / "begun").exists)
    worker.process.terminate()
    cluster.wait_state("a", "draining")
    waiting = daemon.fire("child")
    (daemon.folder / "go").touch()
    assert daemon.ended(parent["id"])["status"] == "completed"
    finishing.check_whole()
    assert worker.stop(signal.SIGINT) == 0
    assert lasting.ended()["summary"] == "the worker a was stopped while this was running"
    assert not lasting.is_alive
    wait_for(lambda: not cluster.states("a"))
    assert daemon.run(waiting["id"])["status"] == "queued"
    worker.start()
    assert daemon.ended(waiting["id"])["status"] == "completed"


def test_a_conversation_starts_afresh_once_its_worker_has_left(cluster, daemon):
    def turn():
        run = daemon.ended(daemon.deliver("talk").json()["run_id"])
        return daemon.output(run["id"]).split(), run["warnings"]

    first = cluster.add_worker("a", slots=1)
    assert turn() == (["a"], [])
    cluster.add_worker("b")
    assert turn() == (["a", "a"], [])
    assert first.stop() == 0
    assert turn() == (["b"], ["The conversation's files are gone, so it starts afresh."])
    first.start()
    cluster.wait_state("a", "ready")
    assert turn() == (["b", "b"], [])


def test_a_worker_of_another_version_works_or_is_refused_aloud(cluster, daemon):
    messages = "from triggerd.runner.links import messages\nmessages."
    refused = {
        "alien": (messages + "VERSION = 99", "it speaks protocol 99"),
        "older": (messages + "ORDER_FIELDS -= {'agent.sandbox'}", "it is an older build, which would ignore"),
    }
    for name, (code, _) in refused.items():
        cluster.add_worker(name, start=False).alter(code).start()
    for name, (_, words) in refused.items():
        cluster.wait_finding(f"worker {name}: It gets no runs: {words}")
        wait_for(lambda: words in cluster.workers[name].log)  # noqa: B023
    run = daemon.fire("child")
    assert run["status"] == "queued"

    newer = messages + "ORDER_FIELDS |= {'agent.more'}\nimport triggerd\ntriggerd.__version__ = '9.0'"
    cluster.add_worker("newer", start=False).alter(newer).start()
    assert (daemon.ended(run["id"])["status"], daemon.run(run["id"])["worker"]) == ("completed", "newer")
    cluster.wait_finding("worker newer: It is build 9.0")

    twin = cluster.add_worker("twin", start=False)
    twin.config.write_text(twin.config.read_text().replace('"twin"', '"newer"'))
    twin.start()
    wait_for(lambda: "another worker has this name" in twin.log)
    assert cluster.states("newer") == ["ready", "refused"]
    assert cluster.workers["newer"].stop() == 0
    wait_for(lambda: cluster.states("newer") == ["ready"])

    assert cluster.workers["alien"].stop() == 0
