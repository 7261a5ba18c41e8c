"""Files to a `Config`. A bad entry is listed and the rest load; on a reload it keeps its last good form."""

import os
from collections.abc import Callable, Collection
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from msgspec import structs

from triggerd.config.checks.advice import agent_warnings, api_warnings, secret_warnings, trigger_warnings
from triggerd.config.checks.references import missing
from triggerd.config.entries import (
    duplicate,
    is_another_tools,
    named_entries,
    secret_files,
    secret_names,
    trigger_entries,
    unknown_sections,
    written_slug,
)
from triggerd.config.errors import BadKey, ConfigError
from triggerd.config.files import Entry, File, read_files, read_settled_files
from triggerd.config.locations import absolute
from triggerd.config.readers.cluster import parse_cluster, pool_fault
from triggerd.config.readers.notifiers import check_notifiers_exist
from triggerd.config.readers.schemes import parse_scheme
from triggerd.config.readers.tables import (
    parse_agent,
    parse_api,
    parse_connection,
    parse_notifier,
    parse_settings,
)
from triggerd.config.readers.triggers import build_trigger
from triggerd.config.spellings import canonical_keys
from triggerd.model.definitions.config import Config, Problem
from triggerd.model.errors import InvalidValue

__all__ = ["ConfigError", "load_config"]

T = TypeVar("T")


def load_config(
    path: str | os.PathLike[str], previous: Config | None = None, other_slugs: Collection[str] = ()
) -> Config:
    """`other_slugs` are the triggers made through the API, which chains may name. This blocks."""
    path = absolute(os.fspath(path))
    files = read_settled_files(path) if previous else read_files(path)
    config = _Loader(files, previous or Config(path=path)).load(other_slugs)
    if previous:
        _refuse_emptied(files, previous, config)
    return config


def _refuse_emptied(files: list[File], previous: Config, config: Config) -> None:
    """Editors and git empty a file before they fill it."""
    lost_tables = previous.agents.keys() - config.agents or previous.connections.keys() - config.connections
    lost_tables = lost_tables or previous.schemes.keys() - config.schemes
    lost_tables = lost_tables or previous.notifiers.keys() - config.notifiers
    in_use = {previous.path, *(trigger.defined_in for trigger in previous.triggers.values())}
    for file in files:
        if not file.text.strip() and (lost_tables or file.path in in_use) and config != previous:
            raise ConfigError(
                file.path, "is empty, as if half saved. To remove all that it held, leave a comment in it"
            )


class _Loader:
    def __init__(self, files: list[File], previous: Config) -> None:
        self._files = files
        self._previous = previous
        self._errors: list[Problem] = []
        self._stray_secrets: set[str] = set()
        self._stray_files: set[str] = set()
        self._notifier_names: Collection[str] = ()
        self._warnings = [warning for file in files for warning in unknown_sections(file)]
        self._config = Config(
            path=files[0].path,
            included=tuple(file.path for file in files[1:]),
            daemon=self._settings("daemon", parse_settings),
            api=self._settings("api", parse_api),
            cluster=self._settings("cluster", parse_cluster),
        )

    def load(self, other_slugs: Collection[str]) -> Config:
        self._load_agents()
        self._load_named("schemes", parse_scheme, self._config.schemes, self._previous.schemes)
        self._load_connections()
        self._load_notifiers()
        for entry in islice(self._files[0].sections("api"), 1):
            self._warnings += map(entry.problem, api_warnings(self._config.api))
        bad_slugs = self._load_triggers(other_slugs)
        for slug in bad_slugs:
            self._keep_trigger(slug)
        order = {file.path: index for index, file in enumerate(self._files)}

        def in_order(problems: list[Problem]) -> tuple[Problem, ...]:
            return tuple(sorted(problems, key=lambda problem: (order[problem.file], problem.line or 0)))

        return structs.replace(
            self._config,
            errors=in_order(self._errors),
            warnings=in_order(self._warnings),
            stray_secrets=frozenset(self._stray_secrets),
            stray_files=frozenset(self._stray_files),
            broken=frozenset(bad_slugs).difference(self._config.triggers),
        )

    def _settings(self, name: str, parse: Callable[[dict[str, Any], str], T]) -> T:
        def own(file: File) -> list[Entry]:
            return [entry for entry in file.sections(name) if not is_another_tools(name, entry.value)]

        main, *included = self._files
        first, *others = own(main) or [Entry(main, (), {})]
        for entry in others + [entry for file in included for entry in own(file)]:
            self._errors.append(
                entry.problem(f"[{name}] is read once, from {main.path}; move these keys there")
            )
        if not isinstance(first.value, dict):
            raise first.fatal(f"{name} must be a table; write [{name}], with single brackets")
        try:
            return parse(first.value, main.folder)
        except InvalidValue as error:
            raise first.fatal(error, f"[{name}] ") from None

    def _reject(self, entry: Entry, problem: Problem) -> None:
        self._errors.append(problem)
        self._stray_secrets.update(secret_names(entry))
        self._stray_files.update(secret_files(entry))

    def _load_named(
        self, table: str, parse: Callable[[str, Any, str], T], loaded: dict[str, T], last_good: dict[str, T]
    ) -> dict[str, Entry]:
        """Fills `loaded`, and returns the entries that were good."""
        good = {}
        for name, entry in named_entries(self._files, table, self._errors).items():
            try:
                if not isinstance(entry.value, dict):
                    raise InvalidValue(f"must be a table with a name; write [{table}.NAME] above its keys")
                loaded[name], good[name] = parse(name, entry.value, entry.file.folder), entry
            except InvalidValue as error:
                self._reject(entry, entry.problem(error, name))
                if name in last_good:
                    loaded[name] = last_good[name]
        return good

    def _load_connections(self) -> None:
        connections = self._config.connections
        parse = partial(parse_connection, config=self._config)
        good = self._load_named("connections", parse, connections, self._previous.connections)
        for name, entry in good.items():
            self._warnings += [entry.problem(warning, name) for warning in secret_warnings(connections[name])]

    def _load_notifiers(self) -> None:
        """One that is written down counts as known, so that its error stops no trigger."""
        self._load_named("notifiers", parse_notifier, self._config.notifiers, self._previous.notifiers)
        self._notifier_names = named_entries(self._files, "notifiers", []).keys()
        for entry in islice(self._files[0].sections("daemon"), 1):
            try:
                check_notifiers_exist(self._config.daemon.notify, self._notifier_names)
            except BadKey as error:
                self._errors.append(entry.problem(error))

    def _load_agents(self) -> None:
        agents = self._config.agents
        good = self._load_named("agents", parse_agent, agents, self._previous.agents)
        # Going back to a workflow's old form can break another, so repeat until all hold.
        while True:
            for name in agents.keys() - good.keys():
                self._keep_agent(name)
            faults = {
                name: BadKey("pool", fault) for name in good if (fault := pool_fault(self._config, name))
            }
            faults |= {name: BadKey("steps", fault) for name in good if (fault := self._workflow_fault(name))}
            if not faults:
                break
            for name, bad_key in faults.items():
                self._errors.append(good.pop(name).problem(bad_key, name))
                del agents[name]
            for name in faults:
                self._keep_agent(name)
        for name, entry in good.items():
            self._warnings += [entry.problem(warning, name) for warning in agent_warnings(agents[name])]

    def _workflow_fault(self, name: str) -> str | None:
        agents = self._config.agents
        for step in agents[name].steps:
            if step not in agents:
                return missing("agents", step, agents)
            if any(agent.name == name for agent in self._config.agents_within(step)):
                return f"the workflow contains itself, through the step '{step}'; remove that step"
        return None

    def _keep_agent(self, name: str | None) -> None:
        for agent in self._previous.agents_within(name):
            self._config.agents.setdefault(str(agent.name), agent)

    def _load_triggers(self, other_slugs: Collection[str]) -> list[str]:
        """Returns the slugs of the bad ones."""
        found = [(*pair, written_slug(pair[0])) for file in self._files for pair in trigger_entries(file)]
        known = {slug for _, _, slug in found if slug}.union(other_slugs)
        first: dict[str, Entry] = {}
        bad_slugs = []
        for entry, fault, slug in found:
            if slug and first.setdefault(slug, entry) is not entry:
                self._reject(entry, duplicate(entry, slug, first[slug]))
                continue
            try:
                if fault:
                    raise InvalidValue(fault)
                self._add_trigger(entry, known)
            except InvalidValue as error:
                self._reject(entry, entry.problem(error, slug))
                bad_slugs += (
                    [slug] if slug in self._previous.triggers else self._meant_slugs(entry, slug, known)
                )
        return bad_slugs

    def _add_trigger(self, entry: Entry, known: Collection[str]) -> None:
        file = entry.file
        trigger = build_trigger(canonical_keys(entry.value), self._config, known, file.path, file.folder)
        check_notifiers_exist(trigger.notify, self._notifier_names)
        self._config.triggers[trigger.slug] = trigger
        for warning in trigger_warnings(trigger, self._config):
            self._warnings.append(entry.problem(warning, trigger.slug))

    def _meant_slugs(self, entry: Entry, slug: str | None, known: Collection[str]) -> list[str]:
        """Where the slug itself is what turned bad (`slgu = "a"`, `slug = "A"`), the entry still names it."""
        keys = entry.value if isinstance(entry.value, dict) else {}
        words = [slug] if slug else [*keys, *keys.values()]
        meant = {word.strip().lower() for word in words if isinstance(word, str)}
        gone = [word for word in meant if word in self._previous.triggers and word not in known]
        return gone or ([slug] if slug else [])

    def _keep_trigger(self, slug: str) -> None:
        """Bring back its last good form, with the agents and the connection that this needs."""
        trigger = self._previous.triggers.get(slug)
        if trigger is None:
            return
        if name := trigger.listens_to:
            connection = self._config.connections.setdefault(name, self._previous.connections[name])
            if connection.type != self._previous.connections[name].type:
                return
        if trigger.agent_name not in self._config.agents:
            self._keep_agent(trigger.agent_name)
        for name in self._previous.notifiers.keys() & set(trigger.notify or ()):
            self._config.notifiers.setdefault(name, self._previous.notifiers[name])
        self._config.triggers[slug] = trigger
