"""Log rows a second through 10 predicates, in batches of 5,000 from one sender."""

from tests.bench import load, log_batches
from tests.bench.report import Goal, Row
from tests.bench.rig import milliseconds

ROWS, BATCHES = 5000, 6


def measure(bench):
    daemon = bench.daemon().start(log_batches.CONFIG)

    def seen():
        [connection] = daemon.get("/api/status")["connections"]
        assert not connection["matched"]
        return connection["seen"]

    def one_round(request):
        before = seen()
        with load.connect(daemon.listen) as sock:
            took = sum(milliseconds(load.ask, sock, request) for _ in range(BATCHES))
        assert seen() - before == ROWS * BATCHES
        return ROWS * BATCHES / took * 1000

    requests = {name: build(ROWS) for name, build in log_batches.FORMATS.items()}
    return [
        Row(f"10 predicates: {name}", "rows/s", rate, target=Goal(20_000, at_least=True))
        for name, rate in bench.in_turn(one_round, requests, rounds=5).items()
    ]
