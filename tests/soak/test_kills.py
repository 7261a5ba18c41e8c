"""SIGKILL at random moments, under deliveries and every-second schedules."""

import subprocess
import sys
import threading
import time
from collections import Counter
from itertools import chain, count

from tests.bench import load
from tests.harness import wait_for
from tests.soak.checks import (
    amount,
    check_database,
    check_slots,
    lines,
    processes_in,
    repeated,
    report,
    wait_for_slot,
    wait_until_done,
)
from triggerd.store.database import FILE_NAME

KILLS = amount(5, 100)  # under load; there are further ones during start-up
HOOKS, SCHEDULES = ("once", "retried"), ("tick", "every", "hog")

CONFIG = """
[agents.default]
command = ["sh", "record.sh", "{{ body.n }}"]

[[triggers]]
slug = "once"
type = "webhook"
secret_env = "HOOK_SECRET"
keep = "all"

[[triggers]]
slug = "retried"
type = "webhook"
secret_env = "HOOK_SECRET"
retries = 100
retry_delay = "10ms"
keep = "all"

[[triggers]]
slug = "tick"
cron = "* * * * * *"
keep = "all"

[[triggers]]
slug = "every"
interval = "1s"
catch_up = "all"
overlap = "queue"
keep = "all"

[[triggers]]
slug = "hog"
interval = "1s"
command = ["sh", "hog.sh"]
kill_grace = "100ms"
keep = "all"
"""

RECORD = 'echo "$TRIGGERD_TRIGGER $TRIGGERD_RUN_ID $TRIGGERD_ATTEMPT ${1:-$TRIGGERD_SCHEDULED_AT}" >> ran'

# It never ends by itself, and each of its processes holds the lock: the next run finds out if one survived.
HOG = """
exec 9> lock
if flock -n 9; then echo alone >> hogs; else echo "run $TRIGGERD_RUN_ID met a survivor" >> hogs; fi
[ $((TRIGGERD_RUN_ID % 8)) = 0 ] && trap '' TERM
(setsid sleep 900 &)
sleep 900
"""


class Sender:
    """Sends again what got no answer, as a real one does, and now and then something that did."""

    def __init__(self, chance):
        self.run_ids = {}  # by the delivery's number
        self.unanswered = set()
        self._chance = chance
        self._numbers = count()

    def send(self, daemon, *, endless):
        """Yields after each answer."""
        again = sorted(self.unanswered) + self._chance.sample(sorted(self.run_ids), min(len(self.run_ids), 3))
        numbers = chain(again, self._numbers) if endless else again
        for number, answer in load.flood(daemon.listen, map(self._request, numbers), connections=4):
            if answer:
                self._note(number, answer)
                yield

    def _request(self, number):
        self.unanswered.add(number)
        return number, load.delivery(HOOKS[number % 2], number)

    def _note(self, number, answer):
        assert answer.status in (200, 202), answer
        run_id = answer.json()["run_id"]
        assert self.run_ids.setdefault(number, run_id) == run_id, f"delivery {number} has two runs"
        self.unanswered.discard(number)


def kill_while_starting(daemon, wait):
    command = [sys.executable, "-m", "triggerd", "--config", daemon.config]
    with (daemon.folder / "daemon.log").open("ab") as log:
        daemon.process = subprocess.Popen(command, env=daemon.env, cwd=daemon.folder, stderr=log)
    wait()
    assert daemon.process.poll() is None, daemon.log
    daemon.kill()


def kill_under_load(daemon, sender, seconds):
    answers, killer = sender.send(daemon, endless=True), threading.Timer(seconds, daemon.process.kill)
    next(answers)
    killer.start()
    try:
        for _ in answers:
            pass
    finally:
        killer.join()
    assert daemon.process.wait() == -9, daemon.log


def check_executions(daemon, run_ids):
    """The jobs' own record of what ran, against the daemon's and the sender's. Returns the runs."""
    ran = [tuple(line.split()) for line in lines(daemon.folder / "ran")]
    assert not repeated((run_id, attempt) for _, run_id, attempt, _ in ran)
    assert not repeated((slug, subject) for slug, _, _, subject in ran if slug != "retried")
    subjects = {int(run_id): subject for _, run_id, _, subject in ran}

    runs = {run["id"]: run for slug in HOOKS for run in daemon.runs(slug)}
    assert sorted(runs) == sorted(run_ids.values())
    for number, run_id in run_ids.items():
        run = runs[run_id]
        if run["status"] == "completed":
            assert subjects.get(run_id) == str(number), run
        else:
            assert (run["trigger"], run["status"], run["attempt"]) == ("once", "interrupted", 1), run
    return runs.values()


def test_kills_lose_no_delivery_double_no_slot_and_leave_no_orphan(daemon, chance):
    (daemon.folder / "record.sh").write_text(RECORD)
    (daemon.folder / "hog.sh").write_text(HOG)
    daemon.configure(CONFIG)
    sender, early_kills = Sender(chance), 1
    kill_while_starting(daemon, lambda: wait_for((daemon.state_dir / FILE_NAME).exists, "the database"))
    for kill in range(KILLS):
        began = time.monotonic()
        daemon.start()
        start_up = time.monotonic() - began
        if kill == 0:
            wait_for(lambda: lines(daemon.folder / "hogs"), "a job that will outlive its daemon")
        kill_under_load(daemon, sender, chance.uniform(0, amount(0.4, 1.0)))
        if kill % 4 == 1:  # late in start-up, where recovery is
            kill_while_starting(daemon, lambda: time.sleep(start_up * chance.uniform(0.7, 1)))  # noqa: B023
            early_kills += 1

    daemon.start()
    list(sender.send(daemon, endless=False))
    assert not sender.unanswered
    wait_until_done(daemon, *HOOKS)
    for slug in ("tick", "every"):
        wait_for_slot(daemon, slug, after=time.time() - 1)
    wait_for(lambda: len(lines(daemon.folder / "hogs")) > 1, "a run that follows an orphan")

    runs = check_executions(daemon, sender.run_ids)
    slots = sum(check_slots(daemon, slug) for slug in SCHEDULES)
    assert set(lines(daemon.folder / "hogs")) == {"alone"}
    assert daemon.stop() == 0
    assert not processes_in(daemon.folder)
    check_database(daemon)
    report(
        kills_under_load=KILLS,
        kills_in_start_up=early_kills,
        acknowledged=len(sender.run_ids),
        **Counter(run["status"] for run in runs),
        retried=sum(run["attempt"] > 1 for run in runs),
        slots=slots,
        orphaned_trees_ended=len(lines(daemon.folder / "hogs")) - 1,
    )
