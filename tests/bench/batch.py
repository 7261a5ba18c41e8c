"""How late a schedule's job starts, at worst, while 10 MB batches of rows are taken in.

A slot every 50 ms, with batches sent back to back, finds the longest stall wherever in a batch it lies.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import tomli_w

from tests.bench import load, log_batches
from tests.bench.report import Goal, Row
from tests.bench.rig import sized
from tests.bench.starts import Starts

SIZE = sized(10**7)
SLOTS, GAP, LEAD = 40, 0.05, 0.5


def worst_lateness(daemon, config, starts, load_until, slots=SLOTS):
    """In milliseconds, over slots that are added to `config`. `load_until(time)` runs from the first to the last."""
    first = time.time() + LEAD
    times = [round(first + number * GAP, 3) for number in range(slots)]
    assert not daemon.reload(config + "".join(_once(starts, slot) for slot in times))["errors"]
    with ThreadPoolExecutor(1) as pool:
        pool.submit(time.sleep, max(first - time.time(), 0))
        loading = pool.submit(load_until, times[-1])
        worst = max(seen - float(slot) for slot, seen in starts.take(slots))
        loading.result()
    return worst * 1000


def sending(daemon, request, pause=0):
    def send_until(end):
        with load.connect(daemon.listen) as sock:
            while request and time.time() < end:
                load.ask(sock, request)
                time.sleep(pause)

    return send_until


def measure(bench):
    starts, daemon = Starts(bench), bench.daemon().start(log_batches.CONFIG)

    def under(request):
        return worst_lateness(daemon, log_batches.CONFIG, starts, sending(daemon, request))

    requests = {name: build(SIZE * 1000 // len(build(1000))) for name, build in log_batches.FORMATS.items()}
    results = bench.in_turn(under, requests | {"no batch": None}, rounds=3)
    quiet = results.pop("no batch")
    return [
        Row(f"Worst lateness under 10 MB of {name}", "ms", worst, "no batch", quiet, Goal(100))
        for name, worst in results.items()
    ]


def _once(starts, slot):
    at = datetime.fromtimestamp(slot, UTC).isoformat()
    keys = {"slug": f"at-{round(slot * 1000)}", "at": at, "command": starts.command(slot)}
    return "[[triggers]]\n" + tomli_w.dumps(keys)
