"""Jobs on three workers, under a cluster's faults at random moments, and often two at once."""

import re
import signal
import time
from collections import Counter
from contextlib import closing, contextmanager

from tests.cluster.rig import Cluster, needs_broker, needs_networks
from tests.harness import wait_for
from tests.soak.checks import amount, check_database, lines, processes_in, repeated, report, wait_until_done
from triggerd.runner.links.nats.streams import LOGS

JOBS, FAULTS, LEASE = amount(80, 2000), amount(4, 50), amount(5, 8)

CONFIG = """
[agents.default]
command = ["sh", "record.sh", "{{ input.seconds }}"]
pool = "big"

[[triggers]]
slug = "once"
pending = true
keep = "all"

[[triggers]]
slug = "retried"
pending = true
retries = 100
retry_delay = "10ms"
keep = "all"
"""

# The lock is held by all of an attempt's processes, so a retry finds out if one has survived.
RECORD = """
exec 9> "locks/$TRIGGERD_RUN_ID"
flock -n 9 || echo "$TRIGGERD_RUN_ID" >> survivors
echo "$TRIGGERD_RUN_ID $TRIGGERD_ATTEMPT $WORKER" >> ran
echo "begun $TRIGGERD_ATTEMPT"
[ $((TRIGGERD_RUN_ID % 4)) = 0 ] && trap '' TERM
sleep $1
echo "done $TRIGGERD_ATTEMPT"
echo '{"cost_usd": 1}' > "$TRIGGERD_RESULT"
"""

INTERRUPTED = r"the worker \w (was silent for the whole lease|died while|could not reach the broker)"


class Faults:
    """Each lasts as long as its block."""

    def __init__(self, cluster):
        self._cluster = cluster

    @contextmanager
    def daemon_killed(self, _):
        self._cluster.daemon.kill()
        yield
        self._cluster.start_daemon()

    @contextmanager
    def broker_killed(self, _):
        self._cluster.broker.kill()
        yield
        self._cluster.start_broker()

    @contextmanager
    def broker_wiped(self, _):
        self._cluster.wipe_broker()
        yield

    @contextmanager
    def broker_full(self, _):
        self._cluster.resize(LOGS, 1)
        yield
        self._cluster.resize(LOGS, 2**29)

    @contextmanager
    def worker_killed(self, worker):
        worker.kill()
        yield
        _restart(worker)

    @contextmanager
    def worker_drained(self, worker):
        worker.process.terminate()
        yield
        assert worker.process.wait(60) == 0
        _restart(worker)

    @contextmanager
    def worker_frozen(self, worker):
        worker.process.send_signal(signal.SIGSTOP)
        yield
        worker.process.send_signal(signal.SIGCONT)

    @contextmanager
    def worker_cut_off(self, worker):
        worker.cut()
        yield
        worker.mend()


def _restart(worker):
    starts = worker.log.count("of triggerd")
    worker.start()
    wait_for(lambda: worker.log.count("of triggerd") > starts, "the worker to start")


def plan(chance):
    """Rounds of one fault, or of two in different parts. Every kind comes before any comes again."""
    kinds, chosen, rounds = [name for name in vars(Faults) if not name.startswith("_")], [], []
    while len(chosen) < FAULTS:
        chosen += chance.sample(kinds, len(kinds))
    for kind in chosen[:FAULTS]:
        last = rounds[-1] if rounds else []
        if len(last) == 1 and last[0].split("_")[0] != kind.split("_")[0] and chance.random() < 0.6:
            last.append(kind)
        else:
            rounds.append([kind])
    return rounds


@needs_broker
@needs_networks
def test_each_job_is_accounted_for_once_and_none_starts_twice_without_retries(daemon, chance):
    (daemon.folder / "locks").mkdir()
    (daemon.folder / "record.sh").write_text(RECORD)
    with closing(Cluster(daemon, lease=f"{LEASE}s", networks=True)) as cluster:
        workers = cluster.start(CONFIG).add_workers("a", "b", "c")
        faults, rounds, fired = Faults(cluster), plan(chance), []
        for number, kinds in enumerate(rounds, 1):
            while len(fired) < JOBS * number // len(rounds):
                seconds = chance.choices([0, 0.2, 1, LEASE + 1], [10, 10, 4, amount(0, 1)])[0]
                fired.append(
                    daemon.fire(chance.choice(["once", "retried"]), input={"seconds": seconds})["id"]
                )
            time.sleep(chance.uniform(0, 0.3))
            struck = [getattr(faults, kind)(chance.choice(workers)) for kind in kinds]
            for fault in struck:
                fault.__enter__()
                time.sleep(chance.uniform(0, 0.3))
            time.sleep(LEASE * 1.2 if number % 3 == 0 else chance.uniform(0, 1))
            for fault in chance.sample(struck, len(struck)):
                fault.__exit__(None, None, None)
            for worker in workers:
                cluster.wait_state(worker.name, "ready")
        wait_until_done(daemon, "once", "retried")
        cluster.wait_until_clear(90)

        ran = [line.split() for line in lines(daemon.folder / "ran")]
        assert not repeated((run_id, attempt) for run_id, attempt, _ in ran)
        assert not lines(daemon.folder / "survivors")
        where = {(int(run_id), int(attempt)): worker for run_id, attempt, worker in ran}
        starts, runs = Counter(run_id for run_id, _ in where), daemon.runs()
        assert [run["id"] for run in runs] == fired
        for run in runs:
            attempt, log = run["attempt"], daemon.output(run["id"])
            assert run["trigger"] == "retried" or (attempt == 1 and starts[run["id"]] <= 1), run
            if run["status"] == "completed":
                assert where[run["id"], attempt] == run["worker"], run
                assert log.count(f"begun {attempt}\n") == log.count(f"done {attempt}\n") == 1, (run, log)
                assert 1 <= run["cost_usd"] <= log.count("done "), (run, log)
            else:
                assert (run["trigger"], run["status"]) == ("once", "interrupted"), run
                assert re.match(INTERRUPTED, run["summary"]), run
        statuses = Counter(run["status"] for run in runs)
        assert statuses["completed"] > JOBS / 2
        assert [each.stop() for each in (*workers, daemon)] == [0] * 4
    assert not processes_in(daemon.folder)
    check_database(daemon)
    report(
        **Counter(kind for kinds in rounds for kind in kinds),
        jobs=len(runs),
        **statuses,
        retried=sum(run["attempt"] > 1 for run in runs),
    )
