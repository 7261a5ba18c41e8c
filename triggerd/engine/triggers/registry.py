"""Puts a new catalog in force, together with what that means for stored state."""

import logging
import re
from collections.abc import Callable, Collection
from functools import partial

import trio
from msgspec.structs import replace

from triggerd.config.errors import ConfigError
from triggerd.config.loader import load_config
from triggerd.config.secrets import Secrets
from triggerd.engine.activity import Activity
from triggerd.engine.fires.admission import Skip
from triggerd.engine.runs.lifecycle import Lifecycle
from triggerd.engine.runs.transitions import Cancelled, Redefined, TurnedAway
from triggerd.engine.scheduler import Scheduler, next_due
from triggerd.engine.triggers.catalog import Catalog, InForce, live_slugs
from triggerd.engine.triggers.keyring import Keyring
from triggerd.engine.triggers.over import mark_those_over
from triggerd.engine.triggers.versions import fingerprint_of, timing_of, version_of
from triggerd.model.definitions.config import Config, Problem
from triggerd.model.definitions.trigger import API, SLUG_PATTERN, Trigger
from triggerd.model.errors import InvalidRequest
from triggerd.model.state import TriggerState, one_shot_time, origin_of
from triggerd.model.wire import ProblemJson, ReloadAnswer
from triggerd.schedule.slots import Missed
from triggerd.store.database import Database
from triggerd.store.queries.changes import Change
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)

CANCEL_BATCH = 200
ONE_SHOT_GRACE = 60.0  # a program that asks for "now" is always a little late
_BOUND_AT_START = {
    "daemon": ("listen", "socket", "socket_group", "state_dir", "log_format", "runner"),
    "api": ("listen",),
    "cluster": ("url", "user", "password_env", "ca_file", "lease"),
}


def problems_json(problems: Collection[Problem]) -> list[ProblemJson]:
    return [{"file": p.file, "line": p.line, "slug": p.slug, "message": p.message} for p in problems]


class Registry:
    def __init__(
        self,
        db: Database,
        in_force: InForce,
        activity: Activity,
        lifecycle: Lifecycle,
        scheduler: Scheduler,
        keyring: Keyring,
    ) -> None:
        self.lock = trio.Lock()  # held from reading the catalog until its successor is in force
        self.changed = trio.Event()
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._lifecycle = lifecycle
        self._keyring = keyring
        self._scheduler = scheduler
        self._started_with = in_force.catalog.config

    async def install(self, catalog: Catalog) -> None:
        """A whole catalog, at start-up or on a reload."""
        config = catalog.config
        loaded_before = self._in_force.catalog.triggers
        # An entry too broken to have a valid slug may be any trigger that has not loaded since start-up.
        unsure = any(problem.slug is None for problem in config.errors) or not all(
            re.fullmatch(SLUG_PATTERN, slug) for slug in config.broken
        )

        def install(tx: Transaction) -> None:
            stored = tx.triggers.present()
            for slug in set(stored).difference(catalog.triggers, config.broken, catalog.faults):
                if slug in loaded_before or not unsure:
                    self._retire(tx, slug)
            changed = [
                trigger
                for slug, trigger in catalog.triggers.items()
                if slug not in stored or stored[slug] != fingerprint_of(trigger)
            ]
            self._store(tx, changed)
            self._plan(tx, catalog, tx.triggers.progress_of_not_over())
            self._keyring.forget_unwanted(tx, config.connections.values())
            self._put_in_force(tx, catalog)

        await self._db.write(install)
        await self._cancel_waiting(
            await self._db.read(lambda tables: tables.triggers.retired_with_waiting_runs())
        )
        for problem in catalog.errors:
            log.error("%s", problem)
        for problem in config.warnings:
            log.warning("%s", problem)

    async def change(
        self,
        catalog: Catalog,
        slug: str,
        change: str,
        by: str | None,
        also: Callable[[Transaction], None] = lambda tx: None,
        stored: Callable[[Transaction], None] = lambda tx: None,
    ) -> None:
        """One definition that was made through the API. `also` goes before its state is written, `stored` after."""

        def write(tx: Transaction) -> list[TriggerState]:
            if definition := catalog.definitions.get(slug):
                tx.definitions.put(slug, definition)
            else:
                tx.definitions.purge(slug)
            also(tx)
            if trigger := catalog.triggers.get(slug):
                self._store(tx, [trigger])
                self._plan(tx, catalog, tx.triggers.named(slug))
            elif not catalog.is_in_file(slug) or ((state := tx.triggers.get(slug)) and state.origin == "api"):
                self._retire(tx, slug)
            stored(tx)
            self._put_in_force(tx, catalog)
            self.record(tx, slug, change, by)
            return [state for state in tx.triggers.named(slug) if state.waiting and not state.present]

        await self._cancel_waiting(await self._db.write(write))

    def record(self, tx: Transaction, slug: str, change: str, by: str | None) -> None:
        if by and (state := tx.triggers.get(slug)):
            tx.changes.add(state.id, Change(tx.now, change, by))
        tx.after_commit(self._activity.trigger_changed, slug, change, by)

    async def reload(self, by: str | None = None) -> ReloadAnswer:
        async with self.lock:
            old = self._in_force.catalog
            try:
                new, needs_restart = await trio.to_thread.run_sync(self._read_again, old)
            except ConfigError as error:
                log.error("not reloaded: %s", error.problem)
                message = f"{error.problem.message} (the reload was refused, and the next start will fail)"
                self._in_force.note_refusal(replace(error.problem, message=message))
                self._activity.events.publish("config.refused")
                raise InvalidRequest(f"Nothing was reloaded. {error.problem}") from None
            await self.install(new)
        changes = {
            "added": sorted(new.triggers.keys() - old.triggers.keys()),
            "changed": sorted(
                slug for slug in new.triggers.keys() & old.triggers.keys() if _differs(old, new, slug)
            ),
            "removed": sorted(old.triggers.keys() - new.triggers.keys()),
        }
        self._activity.events.publish("config.reloaded", **changes, **({"caller": by} if by else {}))
        counts = ", ".join(f"{len(slugs)} {how}" for how, slugs in changes.items())
        log.info("reloaded: %s%s", counts, f" (by {by})" if by else "")
        if needs_restart:
            log.warning("a restart is needed for %s", ", ".join(needs_restart))
        return {
            "added": changes["added"],
            "changed": changes["changed"],
            "removed": changes["removed"],
            "needs_restart": needs_restart,
            "errors": problems_json(new.errors),
            "warnings": problems_json(new.config.warnings),
        }

    def _read_again(self, old: Catalog) -> tuple[Catalog, list[str]]:
        stored = live_slugs(old.definitions)
        config, needs_restart = _as_bound(
            load_config(old.config.path, old.config, stored), self._started_with
        )
        return Catalog.build(config, Secrets(config), old.definitions, old.hidden), needs_restart

    def _store(self, tx: Transaction, triggers: list[Trigger]) -> None:
        one_shots = [trigger for trigger in triggers if trigger.at or trigger.sha]
        before = tx.triggers.some(trigger.slug for trigger in one_shots)
        tx.triggers.put(list(map(version_of, triggers)), tx.now)
        self._keyring.forget_unwanted(tx, triggers)
        for trigger in one_shots:
            state = before.get(trigger.slug)
            state = state if state and state.origin == origin_of(trigger) else None
            if state is None or not state.present or state.timing != timing_of(trigger):
                self._arm(tx, trigger, again=state is not None and state.timing == timing_of(trigger))

    def _plan(self, tx: Transaction, catalog: Catalog, states: list[TriggerState]) -> None:
        times = [
            (state.slug, next_due(trigger, state))
            for state in states
            if state.holds_slug and (trigger := catalog.triggers.get(state.slug))
        ]
        tx.after_commit(self._scheduler.plan, times)
        coming = {slug for slug, due in times if due is not None}
        mark_those_over(
            tx, catalog, [each for each in states if not (each.holds_slug and each.slug in coming)]
        )

    def _arm(self, tx: Transaction, trigger: Trigger, *, again: bool) -> None:
        """A one-shot that is new, edited, or back `again` as it was."""
        state = tx.triggers.some([trigger.slug])[trigger.slug]
        if trigger.sha and not again:
            self._count_afresh(tx, state)
        at = one_shot_time(trigger)
        if at is None or at > tx.now or not trigger.enabled:
            return
        if trigger.defined_in == API and not again and tx.now - at <= ONE_SHOT_GRACE:
            tx.triggers.amend(state.id, cursor=at - 0.001, last_slot=None)
        else:
            self._scheduler.record_missed(
                tx, state, trigger, Missed(1, at, at), "that time had passed when it was set"
            )

    def _count_afresh(self, tx: Transaction, state: TriggerState) -> None:
        """The earlier commit still gets its one run, which must not use up the new commit's."""
        has_its_run = state.counted_runs > 0
        for run in tx.queue.automatic(state):
            if not run.exempt and not run.counted and has_its_run and not run.starts:
                self._lifecycle.apply(tx, run, TurnedAway(Skip("max_runs", "its commit has had its 1 run")))
            elif not run.exempt:
                tx.runs.amend(run, counted=False, exempt=True)
                has_its_run = True
        tx.triggers.amend(state.id, counted_runs=0)

    def _retire(self, tx: Transaction, slug: str) -> None:
        tx.triggers.retire(slug, tx.now)
        tx.after_commit(self._scheduler.plan, [(slug, None)])

    async def _cancel_waiting(self, retired: list[TriggerState]) -> None:
        """In batches, since a queue can be long. What a crash leaves over is found at the next start."""

        def cancel_some(tx: Transaction, state: TriggerState) -> bool:
            runs = tx.queue.queued(state, CANCEL_BATCH)
            for run in runs:
                self._lifecycle.apply(tx, run, Cancelled("its trigger was removed or deleted"))
            return len(runs) == CANCEL_BATCH

        for state in retired:
            while await self._db.write(partial(cancel_some, state=state)):
                pass

    def _put_in_force(self, tx: Transaction, catalog: Catalog) -> None:
        self._in_force.replace(tx, catalog)
        for run in tx.queue.approved_in_line():
            self._lifecycle.apply(tx, run, Redefined())
        tx.after_commit(self._announce)

    def _announce(self) -> None:
        self._activity.runs_due.ring()  # limits may have risen
        changed, self.changed = self.changed, trio.Event()
        changed.set()


def _differs(old: Catalog, new: Catalog, slug: str) -> bool:
    """In its own keys, or in the agent that it runs."""
    before, after = old.triggers[slug], new.triggers[slug]
    if fingerprint_of(before) != fingerprint_of(after):
        return True
    return list(old.config.agents_within(before.agent_name)) != list(
        new.config.agents_within(after.agent_name)
    )


def _as_bound(config: Config, running: Config) -> tuple[Config, list[str]]:
    """The config with the settings that only a restart can change put back, and their names."""
    names = []
    for table, keys in _BOUND_AT_START.items():
        wanted, bound = getattr(config, table), getattr(running, table)
        kept = {key: getattr(bound, key) for key in keys if getattr(bound, key) != getattr(wanted, key)}
        names += [f"{table}.{key}" for key in kept]
        config = replace(config, **{table: replace(wanted, **kept)})
    return config, names
