"""Warnings: what loads, but will not do what its author seems to expect."""

from collections.abc import Iterator

from triggerd.config.commands import command_risk
from triggerd.config.errors import BadKey
from triggerd.config.text import typing_hint
from triggerd.model.agent import Agent
from triggerd.model.config import Config
from triggerd.model.errors import did_you_mean
from triggerd.model.keys import Command
from triggerd.model.templates import VARIABLES, placeholders
from triggerd.model.text import quoted
from triggerd.model.trigger import Trigger

_PRESETS_WITHOUT_COST = ("codex", "gemini")
_FOR_AUTOMATIC_FIRES = ("filter", "gate", "debounce", "cooldown", "max_runs")


def trigger_warnings(trigger: Trigger, config: Config) -> Iterator[BadKey]:
    for key in ("prompt", "debounce_key", "dedupe_key"):
        if (template := getattr(trigger, key)) and "{{" in template:
            yield from _unknown_variables(key, template)
    for key in ("command", "gate"):
        if command := getattr(trigger, key):
            yield from _command_warnings(key, command)
    if trigger.max_cost_per_day:
        for agent in config.agents_within(trigger.agent_name):
            if agent.preset in _PRESETS_WITHOUT_COST:
                message = f"the {agent.preset} preset reports no cost, so its runs do not count"
                yield BadKey("max_cost_per_day", f"{message}; use max_runs_per_day")
    if trigger.type == "manual":
        for key in _FOR_AUTOMATIC_FIRES:
            if getattr(trigger, key):
                yield BadKey(key, "has no effect on a manual trigger: only schedules and events obey it")


def agent_warnings(agent: Agent) -> Iterator[BadKey]:
    if agent.command:
        yield from _command_warnings("command", agent.command)


def _command_warnings(key: str, command: Command) -> Iterator[BadKey]:
    if risk := command_risk(command):
        yield BadKey(key, risk)
    if isinstance(command, str) and not command.isascii() and (hint := typing_hint(command)):
        yield BadKey(key, f"a shell will not read it as it looks: {hint}")


def _unknown_variables(key: str, template: str) -> Iterator[BadKey]:
    roots = dict.fromkeys(path.partition(".")[0] for path in placeholders(template))
    for root in [root for root in roots if root not in VARIABLES][:5]:
        hint = did_you_mean(root, VARIABLES)
        yield BadKey(key, f"{quoted(root)} is not a template variable, so it will be empty.{hint}")
