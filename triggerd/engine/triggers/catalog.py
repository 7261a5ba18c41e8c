"""The definitions in force: the config's, and those made through the API."""

import os
from bisect import bisect_left, insort
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from operator import attrgetter
from typing import TypeVar

from triggerd.config.coercion import read_keys
from triggerd.config.fields import fields_of
from triggerd.config.readers.triggers import parse_trigger
from triggerd.config.secrets import Secrets
from triggerd.host.service import with_own_warnings
from triggerd.model.definitions.config import Config, Problem
from triggerd.model.definitions.trigger import API, Trigger, TriggerKeys
from triggerd.model.errors import InvalidValue, NotFound, PermissionDenied, did_you_mean
from triggerd.model.text import quoted
from triggerd.store.queries.definitions import Definition
from triggerd.store.tables import Transaction

T = TypeVar("T")
Test = Callable[[Trigger], object]

MAX_COMPARED = 500  # slugs, the config's first, in search of a misspelt one; it holds up the event loop


def name_order(trigger: Trigger) -> tuple[str, str]:
    return trigger.display_name.casefold(), trigger.slug


def live_slugs(definitions: dict[str, Definition]) -> list[str]:
    return [slug for slug, definition in definitions.items() if definition.deleted_at is None]


@dataclass(frozen=True)
class Catalog:
    """Never changed, only replaced, so the writer's thread can read it too."""

    config: Config
    secrets: Secrets
    definitions: dict[str, Definition]  # made through the API, the deleted ones included
    triggers: dict[str, Trigger]  # those that can fire
    faults: dict[str, str]  # why a definition that is not deleted is not among them
    dormant: dict[str, Trigger]  # the deleted and the faulty, unchecked, for showing
    hidden: frozenset[str]  # names of secrets; the environment keeps one after the config has dropped it
    by_name: list[Trigger]  # all that can be shown, the dormant included
    refused: Problem | None = None  # why the last reload changed nothing
    _selections: dict[Test, dict[str, Trigger]] = field(default_factory=dict)

    @classmethod
    def build(
        cls,
        config: Config,
        secrets: Secrets,
        definitions: dict[str, Definition],
        hidden: frozenset[str] = frozenset(),
    ) -> "Catalog":
        triggers, faults = dict(config.triggers), {}
        for slug in live_slugs(definitions):
            if slug in config.triggers or slug in config.broken:
                faults[slug] = (
                    "a config file defines this slug too, and wins over the trigger made through the API"
                )
                continue
            try:
                triggers[slug] = parse_trigger(definitions[slug].keys, config, None)
            except (InvalidValue, PermissionDenied) as error:
                faults[slug] = str(error)
        dormant = {
            slug: _unchecked(definitions[slug], config) for slug in definitions.keys() - triggers.keys()
        }
        hidden |= secrets.hidden([*triggers.values(), *dormant.values()])
        by_name = sorted([*triggers.values(), *dormant.values()], key=name_order)
        return cls(
            with_own_warnings(config), secrets, definitions, triggers, faults, dormant, hidden, by_name
        )

    def having(self, slug: str, definition: Definition | None, trigger: Trigger | None) -> "Catalog":
        """With one definition changed. None takes it away; `trigger` is None unless it can fire."""
        live = self.config.triggers.get(slug) or trigger
        dormant = _unchecked(definition, self.config) if definition and not live else None
        by_name = self.by_name.copy()
        if old := self.find(slug):
            del by_name[bisect_left(by_name, name_order(old), key=name_order)]
        if new := live or dormant:
            insort(by_name, new, key=name_order)
        return replace(
            self,
            definitions=_with_entry(self.definitions, slug, definition),
            triggers=_with_entry(self.triggers, slug, live),
            faults=_with_entry(self.faults, slug, None),
            dormant=_with_entry(self.dormant, slug, dormant),
            hidden=self.hidden | self.secrets.hidden([trigger] if trigger else []),
            by_name=by_name,
            _selections={
                test: _with_entry(chosen, slug, live if live and test(live) else None)
                for test, chosen in self._selections.copy().items()  # another thread may be adding one
            },
        )

    def where(self, test: Test) -> dict[str, Trigger]:
        """Those that can fire and pass `test`. The answer is kept by `test`, so that must not be made anew."""
        if test not in self._selections:
            self._selections[test] = {slug: each for slug, each in self.triggers.items() if test(each)}
        return self._selections[test]

    def find(self, slug: str) -> Trigger | None:
        """Also one that is deleted, or no longer loads."""
        return self.triggers.get(slug) or self.dormant.get(slug)

    @cached_property
    def errors(self) -> list[Problem]:
        stored = [Problem(file=API, slug=slug, message=message) for slug, message in self.faults.items()]
        return [*filter(None, [self.refused]), *self.config.errors, *stored]

    @cached_property
    def pools(self) -> dict[str, list[str]]:
        """Each with the names of its agents."""
        pools: dict[str, list[str]] = {}
        for name, agent in self.config.agents.items():
            if agent.pool:
                pools.setdefault(agent.pool, []).append(name)
        return pools

    @cached_property
    def has_replacers(self) -> bool:
        return bool(self.where(_replaces))

    @property
    def expected(self) -> dict[str, Trigger]:
        """Those that can be overdue."""
        return self.where(_is_expected)

    @cached_property
    def ping_secrets(self) -> frozenset[str]:
        return frozenset(map(_pings, self.where(_pings).values()))

    def is_in_file(self, slug: str) -> bool:
        return slug in self.config.triggers or slug in self.config.broken

    @cached_property
    def private_paths(self) -> tuple[str, ...]:
        """The daemon's own files and sockets, which no sandbox shows."""
        config, daemon = self.config, self.config.daemon
        paths = {
            config.path,
            *config.included,
            *config.stray_files,
            daemon.state_dir,
            daemon.socket,
            daemon.env_file,
        }
        paths |= {
            each[5:] for each in (daemon.listen, config.api.listen) if each and each.startswith("unix:")
        }
        paths.add(os.environ.get("CREDENTIALS_DIRECTORY"))  # a separate runner does not know it
        for owners in (self.where(_has_secret_file), self.dormant, config.connections):
            paths |= {owner.secret_file for owner in owners.values()}
        return tuple(sorted(filter(None, paths)))

    def deleted_at(self, slug: str) -> float | None:
        definition = None if slug in self.triggers else self.definitions.get(slug)
        return definition.deleted_at if definition else None

    def live(self, slug: str) -> Trigger:
        if trigger := self.triggers.get(slug):
            return trigger
        raise self.not_found(slug)

    def not_found(self, slug: str) -> NotFound:
        if self.deleted_at(slug) is not None:
            return NotFound(f"The trigger '{slug}' is deleted; `triggerctl restore {slug}` brings it back.")
        if problem := next((problem for problem in self.errors if problem.slug == slug), None):
            return NotFound(f"The trigger {quoted(slug)} did not load: {problem}")
        hint = did_you_mean(slug, islice(self.triggers, MAX_COMPARED))
        return NotFound(f"There is no trigger {quoted(slug)}.{hint}")


def _with_entry(entries: dict[str, T], slug: str, entry: T | None) -> dict[str, T]:
    if entry is None and slug not in entries:
        return entries
    entries = entries.copy()
    entries.pop(slug, None)
    if entry is not None:
        entries[slug] = entry
    return entries


def _replaces(trigger: Trigger) -> bool:
    return trigger.overlap == "replace"


_is_expected, _pings, _has_secret_file = map(attrgetter, ("expect_every", "ping_url_env", "secret_file"))


def _unchecked(definition: Definition, config: Config) -> Trigger:
    folder = os.path.dirname(config.path)
    values = read_keys(definition.keys, fields_of(TriggerKeys), folder)
    return Trigger(**values, folder=folder, zone=values.get("timezone", config.daemon.timezone))


class InForce:
    """The current catalog. The writer sees a new one from the write that stores it, the event loop from its commit."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        self.for_writes = catalog

    def note_refusal(self, problem: Problem) -> None:
        """Nothing that is stored follows from it, so it needs no write, and shows on a full disk too."""
        self.catalog = self.for_writes = replace(self.catalog, refused=problem)

    def replace(self, tx: Transaction, catalog: Catalog) -> None:
        tx.undo.append(partial(setattr, self, "for_writes", self.for_writes))
        self.for_writes = catalog
        tx.after_commit(setattr, self, "catalog", catalog)
