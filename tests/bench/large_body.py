"""How late a schedule's job starts at worst, and the daemon's peak memory, while 20 MB webhooks are run."""

import json
import re
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.bench import load
from tests.bench.batch import GAP, LEAD, SLOTS, once
from tests.bench.report import Goal, Row
from tests.bench.starts import Starts
from tests.harness import signature

SIZE = 20 * 10**6
PAUSE = 0.5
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
    starts = Starts(bench)

    def send(daemon, request, first, last):
        time.sleep(max(first - time.time(), 0))
        with load.connect(daemon.listen) as sock:
            while request and time.time() < last:
                load.ask(sock, request)
                time.sleep(PAUSE)

    def under(request):
        daemon, first = bench.daemon().start(CONFIG), time.time() + LEAD
        slots = [round(first + number * GAP, 3) for number in range(SLOTS)]
        assert not daemon.reload(CONFIG + "".join(once(starts, slot) for slot in slots))["errors"]
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(send, daemon, request, slots[0], slots[-1])
            worst = max(seen - float(slot) for slot, seen in starts.take(SLOTS))
            sending.result()
        assert not request or daemon.wait_runs("push")[0]["summary"] == "main shop"
        peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{daemon.pid}/status").read_text())[1]
        daemon.stop()
        return {"late": worst * 1000, "peak": int(peak) / 1024}

    results = bench.in_turn(under, {"body": _request(), "none": None}, rounds=3)
    body, none = results["body"], results["none"]
    return [
        Row("Worst lateness under 20 MB webhooks", "ms", body["late"], "none", none["late"], Goal(100)),
        Row("Peak memory under 20 MB webhooks", "MiB", body["peak"], "none", none["peak"], Goal(200)),
    ]
