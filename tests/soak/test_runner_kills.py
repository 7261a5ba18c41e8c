"""SIGKILL at random moments for the daemon, its separate runner or both, and upgrades in between."""

import signal
import threading
from collections import Counter

from tests.harness import wait_for
from tests.soak.checks import amount, check_database, lines, processes_in, repeated, report, wait_until_done
from tests.soak.test_kills import HOOKS, Sender

KILLS = amount(6, 200)

CONFIG = """
[agents.default]
command = ["sh", "record.sh", "{{ body.n }}"]

[[triggers]]
slug = "once"
secret_env = "HOOK_SECRET"
keep = "all"

[[triggers]]
slug = "retried"
secret_env = "HOOK_SECRET"
retries = 100
retry_delay = "10ms"
keep = "all"

[[triggers]]
slug = "parent"
interval = "1s"
handler = "parent.py:run"
keep = "all"

[[triggers]]
slug = "child"
pending = true
command = "sleep 0.1"
keep = "all"
"""

# The lock is held by all of an attempt's processes, so a retry finds out if one has survived.
RECORD = """
exec 9> "locks/$TRIGGERD_RUN_ID"
flock -n 9 || echo "$TRIGGERD_RUN_ID" >> survivors
echo "$TRIGGERD_RUN_ID $TRIGGERD_ATTEMPT $1" >> ran
echo "begun $TRIGGERD_ATTEMPT"
[ $(($1 % 32)) -gt 1 ] || sleep 1
echo done
echo '{"cost_usd": 1}' > "$TRIGGERD_RESULT"
"""

PARENT = """
def run(input, ctx):
    for number in range(3):
        ctx.step(str(number))
        ctx.invoke("child")
"""


def test_kills_lose_nothing_repeat_nothing_and_only_a_runners_death_interrupts(daemon, chance):
    (daemon.folder / "locks").mkdir()
    (daemon.folder / "record.sh").write_text(RECORD)
    (daemon.folder / "parent.py").write_text(PARENT)
    daemon.configure(CONFIG, runner="separate")
    daemon.start_runner()
    daemon.start()
    sender, faults = Sender(chance), Counter()

    def strike(victim):
        if victim != "runner":
            daemon.kill()
        if victim != "daemon":
            daemon.stop_runner(signal.SIGKILL)

    def under_load(victim):
        killer = threading.Timer(chance.uniform(0, 0.15), strike, [victim])
        answers = sender.send(daemon, endless=True)
        next(answers)
        killer.start()
        for _ in answers:
            if not killer.is_alive():
                break
        answers.close()
        killer.join()
        faults[victim] += 1
        if victim != "daemon":
            daemon.start_runner(wait=chance.random() < 0.5)
        if victim != "runner":
            daemon.start()
        wait_for(lambda: any(each["state"] == "ready" for each in daemon.get("/api/status")["runners"]))

    def settle():
        list(sender.send(daemon, endless=False))
        assert not sender.unanswered
        wait_until_done(daemon, *HOOKS)

    # First the daemon alone, with upgrades of the runner among its deaths: nothing may be interrupted.
    for kill in range(KILLS // 2):
        if kill % 5 == 1:
            daemon.runner.send_signal(signal.SIGHUP)
            faults["upgrade"] += 1
        under_load("daemon")
    settle()
    assert {(run["status"], run["attempt"]) for slug in HOOKS for run in daemon.runs(slug)} == {
        ("completed", 1)
    }
    assert not daemon.runs(status="interrupted,failed")
    wait_for(
        lambda: [each["pid"] for each in daemon.get("/api/status")["runners"]] == [daemon.runner.pid],
        timeout=90,
    )

    for kill in range(KILLS - KILLS // 2):
        under_load(("runner", "both")[kill] if kill < 2 else chance.choice(["daemon", "runner", "both"]))
    settle()
    daemon.post("/api/triggers/parent/pause")
    wait_until_done(daemon, "parent", "child")

    ran = [line.split() for line in lines(daemon.folder / "ran")]
    assert not repeated((run_id, attempt) for run_id, attempt, _ in ran)
    assert not lines(daemon.folder / "survivors")
    by_attempt = {(int(run_id), int(attempt)): int(n) for run_id, attempt, n in ran}
    runs = {run["id"]: run for slug in HOOKS for run in daemon.runs(slug)}
    assert sorted(runs) == sorted(sender.run_ids.values())
    for number, run_id in sender.run_ids.items():
        run = runs[run_id]
        if run["status"] == "completed":
            assert (by_attempt[run_id, run["attempt"]], run["cost_usd"]) == (number, 1), run
        else:
            assert (run["trigger"], run["status"]) == ("once", "interrupted"), run
            assert run["summary"] == "the runner died while this was running", run
    for run in chance.sample([run for run in runs.values() if run["status"] == "completed"], 5):
        assert daemon.output(run["id"]).endswith(f"begun {run['attempt']}\ndone\n")
    parents = [daemon.run(run["id"]) for run in daemon.runs("parent", status="completed")]
    for run in parents:
        assert ([step["name"] for step in run["steps"]], len(run["children"])) == (["0", "1", "2"], 3)

    assert (daemon.stop(), daemon.stop_runner()) == (0, 0)
    assert not processes_in(daemon.folder)
    check_database(daemon)
    report(
        **faults,
        acknowledged=len(sender.run_ids),
        **Counter(run["status"] for run in runs.values()),
        retried=sum(run["attempt"] > 1 for run in runs.values()),
        parents=len(parents),
    )
