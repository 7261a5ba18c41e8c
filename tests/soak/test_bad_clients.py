"""Misbehaving clients take neither the daemon's memory, nor its schedules, nor its way out."""

import resource
import time
from contextlib import ExitStack

import pytest

from tests.bench import usage
from tests.harness import wait_for
from tests.soak import bad_clients
from tests.soak.checks import FULL, TICK, amount, check_slots, instant, processes_in, report, wait_for_slot

MEMORY_LIMIT = 300  # MiB
ON_TIME = 0.5  # seconds; asked only of the full form, which has the machine to itself


@pytest.fixture
def served(daemon):
    usual = soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard < 2048:
        pytest.skip("this user may not hold enough connections open")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    daemon.env["API_TOKEN"] = bad_clients.TOKEN
    yield daemon.start(TICK + bad_clients.CONFIG)
    resource.setrlimit(resource.RLIMIT_NOFILE, usual)


def set_loose(clients, daemon, stack, chance):
    under_way = [client(daemon, stack, chance) for client in clients]
    for client in under_way:
        next(client)
    return under_way


def check_service(daemon):
    wait_for_slot(daemon, "tick", after=time.time() + amount(0, 3))
    assert daemon.ended(daemon.deliver("guarded").json()["run_id"])["status"] == "completed"
    assert daemon.public.get("/healthz").status_code == 200


def check_record(daemon):
    """Over the daemon's whole life so far."""
    peak, slots = usage.peak_mib(daemon.process.pid), check_slots(daemon, "tick")
    started = [run for run in daemon.runs("tick") if run["started_at"]]
    lateness = max(instant(run["started_at"]) - instant(run["scheduled_at"]) for run in started)
    report(peak_MiB=peak, slots=slots, worst_lateness_ms=lateness * 1000)
    assert peak < MEMORY_LIMIT
    assert len(daemon.runs("guarded")) == 1, "a forged delivery was stored"
    if FULL:
        assert lateness < ON_TIME
        assert not [(run["id"], run["summary"]) for run in daemon.runs("tick", status="skipped")]


@pytest.mark.parametrize(
    "clients",
    amount([bad_clients.ALL], [[client] for client in bad_clients.ALL]),
    ids=lambda clients: clients[0].__name__ if len(clients) == 1 else "all",
)
def test_bad_clients_disturb_nothing_and_leave_nothing_open(served, chance, clients):
    pid = served.process.pid
    usual = usage.descriptors(pid)
    with ExitStack() as stack:
        under_way = set_loose(clients, served, stack, chance)
        check_service(served)
        for client in under_way:
            next(client, None)
    # The store opens its few readers as they are needed.
    wait_for(lambda: usage.descriptors(pid) <= usual + 8, "the daemon to close what they left", 60)
    check_record(served)


def test_sigterm_stops_the_daemon_amid_all_of_them(served, chance):
    with ExitStack() as stack:
        set_loose(bad_clients.ALL[amount(1, 0) :], served, stack, chance)
        check_service(served)
        check_record(served)
        began = time.monotonic()
        assert served.stop() == 0
        report(seconds_to_stop=time.monotonic() - began)
    assert not processes_in(served.folder)
