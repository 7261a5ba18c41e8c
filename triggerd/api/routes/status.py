"""Routes about the daemon as a whole."""

import logging
import os
from collections import Counter
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

import trio

from triggerd import __version__
from triggerd.api.access.callers import Caller
from triggerd.api.context import Context
from triggerd.api.routes.notifiers import notifiers_json
from triggerd.api.routing import Routes, caller
from triggerd.api.views import cost_today, maybe_iso
from triggerd.engine.outbox import is_stuck
from triggerd.engine.runs.waits import Waits
from triggerd.engine.triggers.registry import problems_json
from triggerd.engine.upkeep.backups import back_up
from triggerd.host import systemd
from triggerd.model import requests, wire
from triggerd.model.definitions.connection import Connection
from triggerd.model.errors import Conflict
from triggerd.model.state import day_of, is_overdue, status_of
from triggerd.model.times import iso
from triggerd.store.queries.outbox import Backlog
from triggerd.store.queries.triggers import Sums
from triggerd.store.tables import Tables

log = logging.getLogger(__name__)
routes = Routes()

HEARTBEAT_SECONDS = 15


@routes.add("GET", "/api/triggers/health", role="read", when_disabled=True)
async def health(context: Context) -> wire.HealthAnswer:
    """Counts of triggers and runs, and the entries that did not load."""
    return await context.engine.db.read(lambda tables: _health(context, tables, tables.triggers.sums()))


def _health(context: Context, tables: Tables, sums: Sums) -> wire.HealthAnswer:
    catalog, states = context.engine.catalog, tables.triggers.progress_of_not_over()
    statuses = Counter(
        status_of(catalog.triggers[state.slug], state)
        for state in states
        if state.present and state.slug in catalog.triggers
    )
    return {
        "triggers_enabled": catalog.config.daemon.enabled,
        "active_triggers": statuses["active"],
        "paused_triggers": statuses["paused"],
        "disabled_triggers": statuses["disabled"]
        + sum(slug not in catalog.triggers for slug in catalog.faults),
        "total_executions": sums.runs,
        "total_failures": sums.failures,
        "total_skipped": sums.skips,
        "queued": sum(state.waiting for state in states),
        "running": sum(state.running for state in states),
        "errors": problems_json(catalog.errors),
    }


@routes.add("GET", "/api/status", role="read", when_disabled=True)
async def status(context: Context) -> wire.StatusAnswer:
    """Health, and also the daemon's addresses, its costs and its connections."""
    return await context.engine.db.read(partial(_status, context, caller()))


def _status(context: Context, asker: Caller, tables: Tables) -> wire.StatusAnswer:
    engine, sums = context.engine, tables.triggers.sums()
    config, catalog, now = engine.config, engine.catalog, engine.now()
    spenders = tables.triggers.with_cost_since(day_of(now - 86400, "UTC"))  # no zone is a day behind
    today = sum(cost_today(state, now) for state in spenders if catalog.find(state.slug))
    return {
        **_health(context, tables, sums),
        "version": __version__,
        "caller": asker.name,
        "role": asker.role,
        "pid": os.getpid(),
        "started_at": iso(engine.started_at),
        "now": iso(now),
        "config": config.path,
        "state_dir": config.daemon.state_dir,
        "listen": context.listen,
        "public_url": context.public_url,
        "api_url": context.api_url,
        "workers": config.daemon.workers,
        "runner": "separate" if engine.runners.is_separate else "embedded",
        "runners": engine.runners.local.runners(),
        "cluster": engine.runners.overview(tables),
        "timezone": config.daemon.timezone,
        "cost_usd": round(sums.cost_usd, 6),
        "cost_today_usd": round(today, 6),
        "store_error": engine.db.error,
        "warnings": problems_json(config.warnings),
        "connections": [_connection(context, connection) for connection in config.connections.values()],
        "awaiting_approval": sum(tables.queue.approvals_by_trigger().values()),
        "starving": Waits(tables, catalog).starving(),
        "outbox": [_backlog(backlog, now) for backlog in tables.outbox.backlogs()],
        "notifiers": notifiers_json(engine, tables),
        "overdue": sorted(
            slug
            for slug, state in tables.triggers.some(catalog.expected).items()
            if state.present and is_overdue(catalog.expected[slug], state, now)
        ),
    }


def _backlog(backlog: Backlog, now: float) -> wire.BacklogJson:
    return {
        "destination": backlog.destination,
        "kind": backlog.kind,
        "waiting": backlog.waiting,
        "since": iso(backlog.since),
        "error": backlog.error,
        "stuck": is_stuck(backlog, now),
    }


def _connection(context: Context, connection: Connection) -> wire.ConnectionJson:
    health, fault = (
        context.engine.connections[connection.name],
        context.engine.connection_fault(connection.name),
    )
    return {
        "name": connection.name,
        "type": connection.type,
        "url": f"{context.public_url}/connections/{connection.name}",
        "seen": health.seen,
        "matched": health.matched,
        "rejected": health.rejected,
        "recovered": health.recovered_deliveries,
        "last_event_at": maybe_iso(health.last_event_at),
        "last_error": fault or health.last_error,
        "last_error_at": maybe_iso(health.last_error_at),
        "degraded": fault is not None,
    }


@routes.add("GET", "/api/caller", role="metrics", when_disabled=True)
async def show_caller(context: Context) -> wire.CallerAnswer:
    """Who the daemon takes you for, and what you may do."""
    asker, triggers = caller(), context.engine.triggers
    return {
        "caller": asker.name,
        "role": asker.role,
        "run_id": asker.run.id if asker.run else None,
        "may_fire": {slug: triggers[slug].description for slug in asker.grant.may_fire if slug in triggers},
        "may_schedule": asker.grant.may_schedule,
        "timezone": context.engine.config.daemon.timezone,
    }


@routes.add("GET", "/api/workers", role="read", when_disabled=True)
async def workers(context: Context) -> wire.WorkersAnswer:
    """The broker, the pools, and the workers on other machines."""
    overview = await context.engine.db.read(context.engine.runners.overview)
    return overview or {"broker": None, "pools": [], "workers": []}


@routes.add("POST", "/api/reload", when_disabled=True)
async def reload(context: Context) -> wire.ReloadAnswer:
    """Read the config again. If it cannot be read, nothing changes."""
    with systemd.reloading():
        return await context.engine.registry.reload(caller().name)


@routes.add("GET", "/api/events", role="read", media_type="text/event-stream", when_disabled=True)
async def events(context: Context) -> AsyncIterator[bytes]:
    """Server-sent events from now on. Each one's data is an EventJson."""
    hub = context.engine.activity.events
    hub.check_room()

    async def frames() -> AsyncIterator[bytes]:
        with hub.subscribe() as reader:
            yield b": subscribed\n\n"
            while not reader.finished:
                news = b": still here\n\n"
                with trio.move_on_after(HEARTBEAT_SECONDS):
                    news = await reader.take()
                yield news

    return frames()


@routes.add(
    "GET",
    "/metrics",
    role="metrics",
    media_type="text/plain; version=0.0.4; charset=utf-8",
    when_disabled=True,
)
async def metrics(context: Context) -> bytes:
    """Metrics, in Prometheus's text format."""
    from triggerd.engine.metrics import render_metrics  # most daemons are never scraped

    return await context.engine.db.read(partial(render_metrics, context.engine))


@routes.add("POST", "/api/backup", when_disabled=True)
async def backup(context: Context) -> wire.BackupAnswer:
    """Write a consistent copy of the database into the state folder."""
    path = await back_up(
        context.engine.db, Path(context.engine.config.daemon.state_dir), context.engine.now()
    )
    log.info("backed up to %s by %s", path.name, caller().name)
    return {"path": str(path), "bytes": path.stat().st_size}


@routes.add("GET", "/api/dashboard", when_disabled=True)
async def dashboard_link(context: Context, query: requests.DashboardLink) -> wire.LinkAnswer:
    """A link that signs a browser in to the dashboard."""
    if context.tokens is None:
        raise Conflict(
            f'The dashboard is off. Add [api] with listen = "127.0.0.1:8421" to {context.engine.config.path}, '
            "and restart the daemon."
        )
    token, expires = context.tokens.session(caller(), query.role)
    log.info("a dashboard link with the role %s was made by %s", query.role, caller().name)
    return {"url": f"{context.api_url}/#token={token}", "expires_at": iso(expires), "role": query.role}
