"""The Prometheus view of the engine."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from triggerd.engine.counters import BUCKETS, Histogram
from triggerd.engine.engine import Engine
from triggerd.model.state import TriggerState, is_overdue
from triggerd.model.wire import WorkersAnswer
from triggerd.store.tables import Tables

Samples = Iterable[tuple[Iterable[str], float | None]]

MAX_OVER = 1000  # of the triggers that are over, the last ones keep their series, so that their end is seen


def render_metrics(engine: Engine, tables: Tables) -> bytes:
    shown = [*tables.triggers.not_over(), *tables.triggers.last_over(MAX_OVER)]

    class Snapshot(Collector):
        def collect(self) -> Iterator[Metric]:
            yield from _stored(engine, tables, shown)
            yield from _in_memory(engine, {state.slug for state in shown})
            if cluster := engine.runners.overview(tables):
                yield from _of_cluster(cluster)

    registry = CollectorRegistry()
    registry.register(Snapshot())
    return generate_latest(registry)


def _family(
    kind: type[CounterMetricFamily | GaugeMetricFamily], name: str, about: str, labels: str, samples: Samples
) -> Metric:
    family = kind(f"triggerd_{name}", about, labels=labels.split())
    for values, value in samples:
        if value is not None:
            family.add_metric(list(values), value)
    return family


def _stored(engine: Engine, tables: Tables, shown: list[TriggerState]) -> Iterator[Metric]:
    states = [state for state in shown if state.holds_slug and state.slug in engine.triggers]
    # A series that starts at zero lets an alert see the very first failure.
    runs = Counter(
        {
            (s.slug, status): 0
            for s in states
            for status in ("completed", "failed", "timed_out", "interrupted")
        }
    )
    skips: Counter[tuple[str, str]] = Counter()
    for total in tables.triggers.totals(state.id for state in shown):
        runs[total.trigger, total.status] += total.runs
        if total.reason:
            skips[total.trigger, total.reason] += total.runs
    yield _family(CounterMetricFamily, "runs", "Runs that have ended.", "trigger status", runs.items())
    yield _family(CounterMetricFamily, "skips", "Fires that did not run.", "trigger reason", skips.items())
    costs = [([state.slug], state.cost_usd or None) for state in states]
    yield _family(CounterMetricFamily, "cost_usd", "Cost that runs have reported.", "trigger", costs)
    for name, about, field in [
        ("queued_runs", "Runs that wait, due or not.", "waiting"),
        ("running_runs", "Runs under way.", "running"),
        ("last_success_timestamp_seconds", "When a run last completed.", "last_success_at"),
    ]:
        yield _family(
            GaugeMetricFamily, name, about, "trigger", [([s.slug], getattr(s, field)) for s in states]
        )
    duplicates = [([state.slug], state.duplicates or None) for state in states]
    yield _family(
        CounterMetricFamily, "duplicates", "Fires that repeated an earlier one.", "trigger", duplicates
    )
    asked = tables.queue.approvals_by_trigger()
    awaiting = [([state.slug], asked.get(state.id)) for state in states]
    yield _family(GaugeMetricFamily, "awaiting_approval", "Runs that wait for a person.", "trigger", awaiting)
    counts = tables.conversations.count_by_trigger()
    ongoing = [([state.slug], counts.get(state.id)) for state in states]
    yield _family(GaugeMetricFamily, "conversations", "Those that are not yet forgotten.", "trigger", ongoing)
    backlogs = [([each.destination, each.kind], each.waiting) for each in tables.outbox.backlogs()]
    yield _family(
        GaugeMetricFamily, "outbox_waiting", "Calls owed to other services.", "destination kind", backlogs
    )
    limited = [([agent], until) for agent, until in tables.queue.limited_agents().items()]
    about = "When an agent that its provider turned away tries again."
    yield _family(GaugeMetricFamily, "rate_limited_until_seconds", about, "agent", limited)
    paused = [([state.slug], bool(state.paused)) for state in states]
    yield _family(GaugeMetricFamily, "paused", "1 while the trigger is paused.", "trigger", paused)
    expected, now = engine.catalog.expected, engine.now()
    overdue = [
        ([slug], is_overdue(expected[slug], state, now))
        for slug, state in tables.triggers.some(expected).items()
    ]
    yield _family(GaugeMetricFamily, "overdue", "1 after expect_every with no success.", "trigger", overdue)


def _in_memory(engine: Engine, slugs: set[str]) -> Iterator[Metric]:
    counters = engine.activity.counters
    rejections = dict(counters.rejections).items()  # a copy, because the event loop goes on changing them
    yield _family(
        CounterMetricFamily,
        "rejections",
        "Requests that were refused.",
        "trigger connection reason",
        rejections,
    )
    yield _histogram("queue_wait_seconds", "From being due to starting.", counters.queue_wait, slugs)
    yield _histogram("run_duration_seconds", "From starting to ending.", counters.duration, slugs)
    yield _histogram(
        "schedule_lateness_seconds", "From a slot to its being queued.", counters.lateness, slugs
    )
    errors = [((), len(engine.catalog.errors))]
    yield _family(GaugeMetricFamily, "config_errors", "Entries that did not load.", "", errors)
    failing = [((), bool(engine.db.error))]
    yield _family(GaugeMetricFamily, "store_failing", "1 while the database refuses writes.", "", failing)
    ready = [((), engine.runners.ready)]
    yield _family(GaugeMetricFamily, "runner_ready", "0 while runs wait for a separate runner.", "", ready)
    states = Counter((each["state"],) for each in engine.runners.local.runners())
    yield _family(GaugeMetricFamily, "runners", "Separate runners.", "state", states.items())
    health = [(name, engine.delivery.health[name]) for name in engine.config.notifiers]
    sent = [([name], each.sent) for name, each in health]
    yield _family(CounterMetricFamily, "notifications", "Messages that a service took.", "notifier", sent)
    failed = [([name], bool(each.error)) for name, each in health]
    yield _family(GaugeMetricFamily, "notifier_failing", "1 if its last try failed.", "notifier", failed)
    recovered = [
        ([name], engine.connections[name].recovered_deliveries) for name in engine.config.connections
    ]
    yield _family(
        CounterMetricFamily, "recovered_deliveries", "Missed, and then fetched back.", "connection", recovered
    )
    degraded = [([name], bool(engine.connection_fault(name))) for name in engine.config.connections]
    yield _family(
        GaugeMetricFamily, "connection_degraded", "1 while it cannot do its work.", "connection", degraded
    )


def _of_cluster(cluster: WorkersAnswer) -> Iterator[Metric]:
    def gauge(name: str, about: str, labels: str, samples: Samples) -> Metric:
        return _family(GaugeMetricFamily, name, about, labels, samples)

    is_up = bool(cluster["broker"] and not cluster["broker"]["problem"])
    yield gauge("broker_up", "1 while the daemon can use the broker.", "", [((), is_up)])
    pools = cluster["pools"]
    yield gauge(
        "pool_workers", "Workers that are ready.", "pool", [([p["name"]], p["workers"]) for p in pools]
    )
    yield gauge("pool_slots", "Slots of those workers.", "pool", [([p["name"]], p["slots"]) for p in pools])
    yield gauge("pool_queued_runs", "Runs that are due.", "pool", [([p["name"]], p["queued"]) for p in pools])
    # A series must not come twice, so of workers that share a name the one that gets the runs counts.
    workers = {w["name"]: w for w in sorted(cluster["workers"], key=lambda w: w["state"] == "ready")}.values()
    facts = [([w["name"], ",".join(w["pools"]), w["version"], w["state"]], 1) for w in workers]
    yield gauge("worker_info", "Always 1.", "worker pools version state", facts)
    yield gauge("worker_slots", "Its slots.", "worker", [([w["name"]], w["slots"]) for w in workers])
    yield gauge(
        "worker_running_runs", "Its runs.", "worker", [([w["name"]], len(w["runs"])) for w in workers]
    )
    heard = [([w["name"]], datetime.fromisoformat(w["last_contact_at"]).timestamp()) for w in workers]
    yield gauge("worker_last_contact_timestamp_seconds", "Its last beat.", "worker", heard)


def _histogram(name: str, about: str, by_trigger: dict[str, Histogram], slugs: set[str]) -> Metric:
    family = HistogramMetricFamily(f"triggerd_{name}", about, labels=["trigger"])
    bounds = [*map(str, BUCKETS), "+Inf"]
    for slug in sorted(slugs):
        if histogram := by_trigger.get(slug):
            buckets = zip(bounds, accumulate(histogram.counts), strict=True)
            family.add_metric([slug], list(buckets), histogram.total)
    return family
