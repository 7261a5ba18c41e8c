"""Making and changing triggers at run time."""

import logging
import secrets
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from triggerd.config.readers.notifiers import check_notifiers_exist
from triggerd.config.readers.triggers import parse_trigger
from triggerd.config.writing import trigger_keys
from triggerd.engine.activity import Activity
from triggerd.engine.alarm import Clock
from triggerd.engine.scheduler import Scheduler
from triggerd.engine.triggers import follow_ups
from triggerd.engine.triggers.catalog import InForce
from triggerd.engine.triggers.edits import merged_keys, written_keys
from triggerd.engine.triggers.keyring import Keyring, new_secret
from triggerd.engine.triggers.registry import ONE_SHOT_GRACE, Registry
from triggerd.engine.upkeep.retention import Retention
from triggerd.model.definitions.trigger import API, Trigger
from triggerd.model.errors import (
    DefinedInFile,
    InvalidRequest,
    NotFound,
    TriggerExists,
    TriggerLimitReached,
    Unavailable,
    did_you_mean,
)
from triggerd.model.run import Run
from triggerd.model.state import one_shot_time, status_of
from triggerd.model.text import quoted
from triggerd.model.times import iso_slot
from triggerd.model.vocabulary import TriggerStatus
from triggerd.store.database import Database
from triggerd.store.queries.definitions import Definition
from triggerd.store.tables import Transaction

log = logging.getLogger(__name__)


class Management:
    def __init__(
        self,
        db: Database,
        in_force: InForce,
        activity: Activity,
        registry: Registry,
        scheduler: Scheduler,
        retention: Retention,
        keyring: Keyring,
        clock: Clock,
    ) -> None:
        self._db = db
        self._in_force = in_force
        self._activity = activity
        self._registry = registry
        self._scheduler = scheduler
        self._retention = retention
        self._keyring = keyring
        self._clock = clock

    async def create(self, body: dict[str, Any], *, by: str | None = None) -> tuple[str, str | None]:
        """The slug, and the secret if one was minted."""
        keys = written_keys(body)
        async with self._registry.lock:
            trigger = self._parse_new(keys)
            if not keys.get("slug"):
                in_files = _siblings(trigger, self._in_force.catalog.config.triggers.values())
                await self._check_unique(trigger, in_files + await self._stored_siblings(trigger))
            await self._check_limit(trigger)
            secret = new_secret() if trigger.pending else None
            await self._put(trigger, "created", by, secret)
        return trigger.slug, secret

    async def create_follow_up(self, body: dict[str, Any], run: Run) -> str:
        """Gives the slug."""

        def adopt(tx: Transaction) -> None:
            tx.triggers.mark_over((state.id for state in family.over), tx.now)
            made = tx.triggers.some([slug])[slug]
            tx.triggers.amend(made.id, sponsor_id=family.sponsor.id, made_by=run.id)

        async with self._registry.lock:
            catalog = self._in_force.catalog
            family, count = await self._db.read(
                lambda tables: (
                    follow_ups.family_of(tables, catalog, run),
                    tables.triggers.count_made_by(run.id),
                )
            )
            keys = follow_ups.follow_up_keys(written_keys(body), run, family, catalog)
            trigger = self._parse_new(keys)
            slug = trigger.slug
            if not keys.get("slug"):
                await self._check_unique(
                    trigger, [each for state in family.pending if (each := catalog.triggers.get(state.slug))]
                )
            follow_ups.check_room(family, count, run, catalog.config.daemon.max_triggers_per_creator)
            catalog = catalog.having(slug, Definition(trigger_keys(trigger)), trigger)
            await self._registry.change(catalog, slug, "created", f"run:{run.id}", stored=adopt)
            with suppress(Unavailable):  # the next one makes up for it
                for old in await self._db.read(partial(follow_ups.surplus, family.sponsor, catalog)):
                    await self._purge(old, None)
        return slug

    def _parse_new(self, keys: dict[str, Any]) -> Trigger:
        catalog, unnamed = self._in_force.catalog, keys.get("slug") in (None, "")
        trigger = self._parse(keys | ({"slug": secrets.token_hex(12)} if unnamed else {}), None)
        if (slug := trigger.slug) in catalog.definitions or catalog.is_in_file(slug):
            deleted = " by a deleted trigger; restore or purge that" if catalog.deleted_at(slug) else ""
            raise TriggerExists(f"slug: '{slug}' is taken{deleted}.")
        return trigger

    async def update(
        self, slug: str, body: dict[str, Any], mask: Collection[str], *, by: str | None = None
    ) -> None:
        async with self._registry.lock:
            old = self._own(slug)
            if self._in_force.catalog.deleted_at(slug):
                raise self._in_force.catalog.not_found(slug)
            trigger = self._parse(merged_keys(old, written_keys(body), mask), old)
            state = await self._db.read(lambda tables: tables.triggers.get(slug))
            if state and state.sponsor_id:
                follow_ups.check_no_budget(trigger)
            revived = ("created_by", "enabled", "at", "type", "max_runs", "sha")
            if any(getattr(old, key) != getattr(trigger, key) for key in revived):
                await self._check_limit(trigger)
            await self._put(trigger, "updated", by)

    async def delete(self, slug: str, *, by: str | None = None) -> None:
        async with self._registry.lock:
            catalog = self._in_force.catalog
            if slug not in catalog.faults:  # one that a file's trigger hides can still be deleted
                self._own(slug)
            if not catalog.deleted_at(slug):
                definition = catalog.definitions[slug]._replace(deleted_at=self._clock())
                await self._registry.change(catalog.having(slug, definition, None), slug, "deleted", by)

    async def purge(self, slug: str, *, by: str | None = None) -> None:
        """Also erases what is left of a trigger that a file once had."""
        async with self._registry.lock:
            await self._purge(slug, by)

    async def _purge(self, slug: str, by: str | None) -> None:
        def erase(tx: Transaction) -> None:
            for each in doomed:
                tx.triggers.amend(each.id, purging=1, present=0, holds_slug=0)
                self._keyring.forget(tx, each)
            if not catalog.is_in_file(slug):
                tx.after_commit(self._activity.counters.forget, slug)

        catalog = self._in_force.catalog
        named = await self._db.read(lambda tables: tables.triggers.named(slug))
        doomed = [each for each in named if each.origin == "api" or not catalog.is_in_file(slug)]
        if slug not in catalog.definitions and (
            all(each.purging for each in named) or catalog.is_in_file(slug)
        ):
            self._own(slug)  # which says why not
        await self._registry.change(catalog.having(slug, None, None), slug, "purged", by, erase)
        await self._retention.prune([each.id for each in doomed])

    async def restore(self, slug: str, *, by: str | None = None) -> None:
        async with self._registry.lock:
            old = self._own(slug)
            if self._in_force.catalog.deleted_at(slug):
                trigger = self._parse(trigger_keys(old), old)
                await self._check_limit(trigger)
                await self._put(trigger, "restored", by)

    async def pause(self, slug: str, *, by: str | None = None) -> None:
        self._in_force.catalog.live(slug)

        def pause(tx: Transaction) -> None:
            if tx.triggers.pause(slug, "paused"):
                self._registry.record(tx, slug, "paused", by)

        await self._db.write(pause)

    async def resume(self, slug: str, *, by: str | None = None) -> None:
        self._in_force.catalog.live(slug)

        def resume(tx: Transaction) -> None:
            self._scheduler.fire_due(tx, slug)  # slots that passed during the pause are not caught up
            if tx.triggers.resume(slug):
                tx.may_start_runs = True
                self._registry.record(tx, slug, "resumed", by)

        await self._db.write(resume)

    async def mint_secret(self, slug: str, *, by: str | None = None) -> str:
        def keep(tx: Transaction) -> None:
            self._keyring.keep(tx, trigger, secret)
            self._registry.record(tx, slug, "secret minted", by)

        async with self._registry.lock:
            trigger, secret = self._in_force.catalog.live(slug), new_secret()
            if trigger.type != "webhook":
                raise InvalidRequest(f"'{slug}' is of type {trigger.type}, and only a webhook has a secret.")
            if trigger.defined_in == API:
                keys = merged_keys(trigger, {"pending": True}, ())
                await self._put(self._parse(keys, trigger), "secret minted", by, secret)
            elif trigger.pending:
                await self._db.write(keep)
            else:
                raise _has_its_own_secret(slug, trigger.defined_in)
        return secret

    async def mint_connection_secret(self, name: str, by: str) -> str:
        config, secret = self._in_force.catalog.config, new_secret()
        if (connection := config.connections.get(name)) is None:
            raise NotFound(f"There is no connection {quoted(name)}.{did_you_mean(name, config.connections)}")
        if not connection.pending:
            raise _has_its_own_secret(name, config.path)
        await self._db.write(lambda tx: self._keyring.keep(tx, connection, secret))
        log.info("connection %s: secret minted by %s", name, by)
        return secret

    def _own(self, slug: str) -> Trigger:
        """A trigger that was made through the API, in whatever state."""
        catalog = self._in_force.catalog
        if catalog.is_in_file(slug):
            where = catalog.triggers[slug].defined_in if slug in catalog.triggers else "a config file"
            raise DefinedInFile(f"'{slug}' is defined in {where}; edit that file and reload.")
        if slug not in catalog.definitions:
            raise catalog.not_found(slug)
        return catalog.triggers.get(slug) or catalog.dormant[slug]

    def _parse(self, keys: dict[str, Any], old: Trigger | None) -> Trigger:
        catalog = self._in_force.catalog
        chains_kept = old and (keys.get("on_failure"), keys.get("on_success")) == (
            old.on_failure,
            old.on_success,
        )
        chains = keys.get("on_failure") or keys.get("on_success")
        known = None if chains_kept or not chains else {*catalog.triggers, str(keys.get("slug"))}
        trigger = parse_trigger(keys, catalog.config, known)
        if not old or trigger.notify != old.notify:
            check_notifiers_exist(trigger.notify, catalog.config.notifiers)
        at = one_shot_time(trigger)
        if at is not None and at < self._clock() - ONE_SHOT_GRACE and not (old and one_shot_time(old) == at):
            raise InvalidRequest(f"at: {iso_slot(at)} has already passed; give a time in the future.")
        return trigger

    async def _put(self, trigger: Trigger, change: str, by: str | None, secret: str | None = None) -> None:
        def also(tx: Transaction) -> None:
            if secret:
                self._keyring.keep(tx, trigger, secret)

        catalog = self._in_force.catalog.having(trigger.slug, Definition(trigger_keys(trigger)), trigger)
        await self._registry.change(catalog, trigger.slug, change, by, also)

    async def _stored_siblings(self, trigger: Trigger) -> list[Trigger]:
        """What its creator has made through the API, less the triggers that are over."""
        slugs = await self._db.read(lambda tables: tables.triggers.slugs_not_over(["api"]))
        loaded = filter(None, map(self._in_force.catalog.triggers.get, slugs))
        return _siblings(trigger, (other for other in loaded if other.defined_in == API))

    async def _in_status(self, triggers: list[Trigger], *statuses: TriggerStatus) -> list[Trigger]:
        states = (
            await self._db.read(lambda tables: tables.triggers.some(t.slug for t in triggers))
            if triggers
            else {}
        )
        return [trigger for trigger in triggers if status_of(trigger, states[trigger.slug]) in statuses]

    async def _check_unique(self, trigger: Trigger, siblings: list[Trigger]) -> None:
        """A program that retries a request without a slug must not end up with two schedules."""
        gist = _gist(trigger)
        twins = [other for other in siblings if trigger.is_schedule and _gist(other) == gist]
        if active := await self._in_status(twins, "active"):
            raise TriggerExists(
                f"'{active[0].slug}' already does the same at the same times; give a slug to have both."
            )

    async def _check_limit(self, trigger: Trigger) -> None:
        limit = self._in_force.catalog.config.daemon.max_triggers_per_creator
        own = await self._stored_siblings(trigger)
        # A paused one counts, or pausing would be a way round the limit.
        if (
            trigger.enabled
            and len(own) >= limit
            and len(await self._in_status(own, "active", "paused")) >= limit
        ):
            raise TriggerLimitReached(
                f"created_by: {quoted(str(trigger.created_by))} already has {limit} active triggers; "
                "delete one, or raise max_triggers_per_creator."
            )


def _siblings(trigger: Trigger, among: Iterable[Trigger]) -> list[Trigger]:
    return [other for other in among if other.created_by == trigger.created_by and other.slug != trigger.slug]


def _gist(trigger: Trigger) -> tuple[object, ...]:
    times = (
        {" ".join(line.lower().split()) for line in trigger.cron},
        trigger.interval,
        one_shot_time(trigger),
    )
    return (
        times,
        trigger.zone,
        trigger.agent_name,
        trigger.command,
        trigger.handler,
        trigger.prompt,
        trigger.input,
    )


def _has_its_own_secret(name: str, file: str) -> DefinedInFile:
    return DefinedInFile(
        f"{file} says where the secret of '{name}' comes from; change it there, or write pending = true in its place."
    )
