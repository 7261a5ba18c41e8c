"""What a separate runner costs, beside the embedded one: the delay to a job's start, jobs a second, memory."""

import time
from itertools import count
from statistics import median

import tomli_w

from tests.bench import load, usage
from tests.bench.report import Goal, Row
from tests.bench.starts import Starts

LONE, BURST, PAUSE = 30, 500, 0.02


def measure(bench):
    starts, numbers = Starts(bench), count()
    trigger = {"slug": "job", "secret_env": "HOOK_SECRET", "command": starts.command("{{ body.n }}")}
    daemons = {mode: bench.daemon() for mode in ("separate", "embedded")}
    for mode, daemon in daemons.items():
        daemon.configure(tomli_w.dumps({"triggers": [trigger]}), runner=mode)
        if mode == "separate":
            daemon.start_runner()
        daemon.start()

    def delay(sock):
        time.sleep(PAUSE)
        request, sent = load.delivery("job", next(numbers)), time.time()
        sock.sendall(request)
        [(_, started)] = starts.take(1)
        assert load.read_answer(sock).status < 300
        return (started - sent) * 1000

    def one_round(daemon):
        with load.connect(daemon.listen) as sock:
            lone = median(delay(sock) for _ in range(LONE))
        requests = [(index, load.delivery("job", next(numbers))) for index in range(BURST)]
        began = time.perf_counter()
        assert all(answer.status < 300 for _, answer in load.flood(daemon.listen, requests, 32))
        starts.take(BURST)
        return {"delay": lone, "rate": BURST / (time.perf_counter() - began)}

    results = bench.in_turn(one_round, daemons, rounds=5)
    ours, theirs = results["separate"], results["embedded"]
    memory = usage.resident_mib(daemons["separate"].runner.pid)
    return [
        Row(
            "Separate runner: a delivery to its job's start", "ms", ours["delay"], "embedded", theirs["delay"]
        ),
        Row("Separate runner: a burst", "jobs/s", ours["rate"], "embedded", theirs["rate"]),
        Row("Separate runner: idle memory afterwards", "MiB", memory, target=Goal(35)),
    ]
