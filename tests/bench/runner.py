"""What a separate runner costs, beside the embedded one: the delay to a job's start, jobs a second, memory."""

import time
from itertools import count
from statistics import median

import tomli_w

from tests.bench import load, usage
from tests.bench.report import Goal, Row
from tests.bench.starts import Starts

LONE, BURST, PAUSE = 30, 500, 0.02


class Deliveries:
    """Lone ones and then a burst, to a daemon with `config()`."""

    def __init__(self, bench):
        self._starts, self._numbers = Starts(bench), count()

    def config(self, **keys):
        agent = {"command": self._starts.command("{{ body.n }}"), **keys}
        trigger = {"slug": "job", "secret_env": "HOOK_SECRET"}
        return tomli_w.dumps({"agents": {"default": agent}, "triggers": [trigger]})

    def one_round(self, daemon):
        with load.connect(daemon.listen) as sock:
            lone = median(self._delay(sock) for _ in range(LONE))
        requests = [(index, load.delivery("job", next(self._numbers))) for index in range(BURST)]
        began, cpu = time.perf_counter(), usage.cpu_seconds(daemon.pid)
        assert all(answer.status < 300 for _, answer in load.flood(daemon.listen, requests, 32))
        self._starts.take(BURST)
        return {
            "delay": lone,
            "rate": BURST / (time.perf_counter() - began),
            "cpu": (usage.cpu_seconds(daemon.pid) - cpu) / BURST * 1000,
        }

    def _delay(self, sock):
        time.sleep(PAUSE)
        request, sent = load.delivery("job", next(self._numbers)), time.time()
        sock.sendall(request)
        [(_, started)] = self._starts.take(1)
        assert load.read_answer(sock).status < 300
        return (started - sent) * 1000


def measure(bench):
    deliveries = Deliveries(bench)
    daemons = {mode: bench.daemon(mode).start(deliveries.config()) for mode in ("separate", "embedded")}
    results = bench.in_turn(deliveries.one_round, daemons, rounds=5)
    ours, theirs = results["separate"], results["embedded"]
    memory = usage.resident_mib(daemons["separate"].runner.pid)
    return [
        Row(
            "Separate runner: a delivery to its job's start", "ms", ours["delay"], "embedded", theirs["delay"]
        ),
        Row("Separate runner: a burst", "jobs/s", ours["rate"], "embedded", theirs["rate"]),
        Row("Separate runner: idle memory afterwards", "MiB", memory, target=Goal(35)),
    ]
