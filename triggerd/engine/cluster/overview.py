"""The broker, the pools and the workers, as answers show them."""

from collections import Counter

from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.wire import PoolJson, WorkersAnswer
from triggerd.runner.links.nats.link import NatsLink
from triggerd.store.tables import Tables


def overview(link: NatsLink, catalog: Catalog, tables: Tables) -> WorkersAnswer:
    workers = link.roster.shown()
    running, queued = tables.queue.running_by_pool(), Counter[str]()
    for state in tables.triggers.with_runs_in_line():
        trigger = catalog.triggers.get(state.slug) if state.holds_slug else None
        if trigger and (pool := catalog.config.pool_of(trigger)):
            queued[pool] += state.in_line
    pools: list[PoolJson] = []
    for name in sorted({*catalog.pools, *running, *(pool for worker in workers for pool in worker["pools"])}):
        slots = [
            worker["slots"] for worker in workers if name in worker["pools"] and worker["state"] == "ready"
        ]
        pools.append(
            PoolJson(
                name=name,
                workers=len(slots),
                slots=sum(slots),
                running=running.get(name, 0),
                queued=queued[name],
            )
        )
    return {"broker": link.broker, "pools": pools, "workers": workers}
