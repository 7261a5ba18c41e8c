"""How late a schedule's job starts at worst, and the daemon's peak memory, while 20 MB webhooks are run."""

import json
from functools import partial

from tests.bench import load, usage
from tests.bench.batch import sending, worst_lateness
from tests.bench.report import Goal, Row
from tests.bench.rig import RUNNERS, sized
from tests.bench.starts import Starts
from tests.harness import signature

SIZE = sized(20 * 10**6)
PAUSE = 0.3
CONFIG = """
[[triggers]]
slug = "push"
secret_env = "HOOK_SECRET"
filter = "body.ref = 'main'"
command = ["echo", "{{ body.ref }}", "{{ body.repository.name }}"]
"""


def _request():
    commit = {
        "id": "a" * 40,
        "message": "Mend the café",
        "author": {"name": "a"},
        "added": ["a", "b"],
        "n": 1,
    }
    commits = [commit] * (SIZE // len(json.dumps(commit)))
    body = json.dumps({"commits": commits, "ref": "main", "repository": {"name": "shop"}}).encode()
    headers = {"Content-Type": "application/json", "X-Hub-Signature-256": signature(body)}
    return load.request("POST", "/hooks/push", body, headers)


def measure(bench):
    starts, request, rows = Starts(bench), _request(), []

    def under(daemon, request):
        return worst_lateness(daemon, CONFIG, starts, sending(daemon, request, PAUSE))

    for runner in RUNNERS:
        daemon = bench.daemon(runner).start(CONFIG)
        processes = {"the daemon": daemon.pid} | ({"the runner": daemon.runner.pid} if daemon.runner else {})
        before = {name: usage.peak_mib(pid) for name, pid in processes.items()}
        late = bench.in_turn(partial(under, daemon), {"body": request, "none": None}, rounds=3)
        assert daemon.wait_runs("push")[0]["summary"] == "main shop"
        work = f"20 MB webhooks, {runner}"
        rows.append(Row(f"{work}: worst lateness", "ms", late["body"], "none", late["none"], Goal(100)))
        rows += [
            Row(
                f"{work}: peak memory of {name}",
                "MiB",
                usage.peak_mib(pid),
                "before",
                before[name],
                Goal(200),
            )
            for name, pid in processes.items()
        ]
        daemon.close()
    return rows
