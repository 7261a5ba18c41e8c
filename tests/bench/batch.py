"""How late a schedule's job starts, at worst, while 10 MB batches of rows are taken in.

A slot every 50 ms, with batches sent back to back, finds the longest stall wherever in a batch it lies.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import tomli_w

from tests.bench import load, log_batches
from tests.bench.report import Goal, Row
from tests.bench.starts import Starts

SIZE = 10**7
SLOTS, GAP, LEAD = 80, 0.05, 1.0


def measure(bench):
    starts, daemon = Starts(bench), bench.daemon().start(log_batches.CONFIG)

    def send(request, first, last):
        time.sleep(max(first - time.time(), 0))
        with load.connect(daemon.listen) as sock:
            while request and time.time() < last:
                load.ask(sock, request)

    def worst_lateness(request):
        first = time.time() + LEAD
        slots = [round(first + number * GAP, 3) for number in range(SLOTS)]
        assert not daemon.reload(log_batches.CONFIG + "".join(once(starts, slot) for slot in slots))["errors"]
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(send, request, slots[0], slots[-1])
            worst = max(seen - float(slot) for slot, seen in starts.take(SLOTS))
            sending.result()
        return worst * 1000

    requests = {name: build(SIZE * 1000 // len(build(1000))) for name, build in log_batches.FORMATS.items()}
    results = bench.in_turn(worst_lateness, requests | {"no batch": None}, rounds=3)
    quiet = results.pop("no batch")
    return [
        Row(f"Worst lateness under 10 MB of {name}", "ms", worst, "no batch", quiet, Goal(100))
        for name, worst in results.items()
    ]


def once(starts, slot):
    at = datetime.fromtimestamp(slot, UTC).isoformat()
    keys = {"slug": f"at-{round(slot * 1000)}", "at": at, "command": starts.command(slot)}
    return "[[triggers]]\n" + tomli_w.dumps(keys)
