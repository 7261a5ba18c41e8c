"""Ties the link to workers to the database, and books what a worker reports after its run was given up."""

from collections.abc import Callable
from functools import partial

import trio

from triggerd.engine.runs.lifecycle import warn
from triggerd.engine.triggers.catalog import InForce
from triggerd.logs.copies import LogCopies
from triggerd.logs.logs import Logs
from triggerd.model.errors import Unavailable
from triggerd.model.run import Run
from triggerd.runner.links.link import Ended, Numbered
from triggerd.runner.links.nats.frames import OrderId
from triggerd.runner.links.nats.link import NatsLink
from triggerd.runner.reports import Spent, Stepped
from triggerd.store.database import Database
from triggerd.store.queries.assignments import Abandoned
from triggerd.store.tables import Transaction


def link_to_workers(db: Database, in_force: InForce, logs: Logs, on_change: Callable[[], None]) -> NatsLink:
    settings = in_force.catalog.config.cluster
    return NatsLink(
        settings,
        lambda: settings.password_env and in_force.catalog.secrets.get(settings.password_env),
        StoredArchive(db),
        LogCopies(logs),
        lambda: in_force.catalog.config.daemon.max_log,
        on_change,
    )


class StoredArchive:
    def __init__(self, db: Database) -> None:
        self._db = db

    async def identity(self) -> str:
        return await self._db.read(lambda tables: tables.assignments.identity())

    async def worker_of(self, order: OrderId) -> str | None:
        run = await self._db.read(lambda tables: tables.runs.get(order.run_id))
        return run.worker if run else None

    async def was_sent_to(self, order: OrderId, pools: tuple[str, ...]) -> bool:
        """A restored database gives ids out again, so the run must be older than the order."""
        run = await self._db.read(lambda tables: tables.runs.get(order.run_id))
        return bool(run and run.pool in pools and int(run.created_at * 1e9) < order.serial)

    async def add_late(self, order: OrderId, report: Numbered) -> None:
        while await self._db.read(lambda tables: tables.assignments.abandoned(order.run_id, str(order))):
            try:
                return await self._db.write(partial(_add_late, order, report))
            except Unavailable:
                await trio.sleep(1)
        return None


def _add_late(order: OrderId, each: Numbered, tx: Transaction) -> None:
    run, so_far = tx.runs.get(order.run_id), tx.assignments.abandoned(order.run_id, str(order))
    if run is None or so_far is None or each.number <= so_far.reported:
        return
    match each.report:
        case Stepped(name, data):
            step, at = {"name": name, "data": data}, min(each.at, tx.now)
            tx.notes.add(run, "step", step, at, attempt=so_far.attempt)
        case Spent() as spent:
            so_far = _book(tx, run, so_far, spent)
        case Ended(outcome):
            so_far = _book(tx, run, so_far, Spent(outcome.cost_usd, outcome.tokens))
            if outcome.branch and not run.branch:
                tx.runs.amend(run, branch=outcome.branch)
            if outcome.status != "interrupted":
                late = f"Attempt {so_far.attempt} was given up, but its worker later reported it as {outcome.status}."
                warn(tx, run, late)
    tx.assignments.update_abandoned(so_far._replace(reported=each.number))


def _book(tx: Transaction, run: Run, so_far: Abandoned, spent: Spent) -> Abandoned:
    """`spent` is that start's total. A later start may be adding to the run as well."""
    if spent.cost_usd is not None:
        more = spent.cost_usd - (so_far.cost_usd or 0)
        tx.runs.amend(run, cost_usd=round((run.cost_usd or 0) + more, 12))
        tx.triggers.charge(tx.triggers.by_id(run.trigger_id), tx.now, cost=more)
        so_far = so_far._replace(cost_usd=spent.cost_usd)
    if spent.tokens is not None:
        tx.runs.amend(run, tokens=min((run.tokens or 0) + spent.tokens - (so_far.tokens or 0), 2**63 - 1))
        so_far = so_far._replace(tokens=spent.tokens)
    return so_far
