"""The definitions in force: the config's, and those made through the API."""

import os
from dataclasses import dataclass, replace
from functools import cached_property

from triggerd.config.coercion import read_keys
from triggerd.config.fields import fields_of
from triggerd.config.secrets import Secrets
from triggerd.config.triggers import parse_trigger
from triggerd.model.config import Config, Problem
from triggerd.model.errors import InvalidValue, NotFound, PermissionDenied, did_you_mean
from triggerd.model.text import quoted
from triggerd.model.trigger import API, Trigger, TriggerKeys
from triggerd.store.definitions import Definition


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

    @classmethod
    def build(cls, config: Config, secrets: Secrets, definitions: dict[str, Definition]) -> "Catalog":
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
        return cls(config, secrets, definitions, triggers, faults)

    def having(self, slug: str, definition: Definition | None, trigger: Trigger | None) -> "Catalog":
        """With one definition changed. None takes it away."""
        definitions, triggers, faults = dict(self.definitions), dict(self.triggers), dict(self.faults)
        definitions.pop(slug, None)
        faults.pop(slug, None)
        if slug not in self.config.triggers:
            triggers.pop(slug, None)
        definitions |= {slug: definition} if definition else {}
        triggers |= {slug: trigger} if trigger else {}
        return replace(self, definitions=definitions, triggers=triggers, faults=faults)

    @cached_property
    def errors(self) -> list[Problem]:
        stored = [Problem(file=API, slug=slug, message=message) for slug, message in self.faults.items()]
        return [*self.config.errors, *stored]

    @cached_property
    def hidden(self) -> frozenset[str]:
        return self.secrets.hidden(self.triggers.values())

    @cached_property
    def known(self) -> dict[str, Trigger]:
        """Every trigger that can be shown: also the deleted ones, and those that no longer load."""
        dormant = self.definitions.keys() - self.triggers.keys()
        return self.triggers | {slug: self._unchecked(self.definitions[slug]) for slug in dormant}

    @cached_property
    def by_name(self) -> list[Trigger]:
        return sorted(
            self.known.values(), key=lambda trigger: (trigger.display_name.casefold(), trigger.slug)
        )

    def _unchecked(self, definition: Definition) -> Trigger:
        folder = os.path.dirname(self.config.path)
        values = read_keys(definition.keys, fields_of(TriggerKeys), folder)
        return Trigger(**values, folder=folder, zone=values.get("timezone", self.config.daemon.timezone))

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
        return NotFound(f"There is no trigger {quoted(slug)}.{did_you_mean(slug, self.triggers)}")


class InForce:
    """Holds the current catalog for the parts that only read it."""

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
