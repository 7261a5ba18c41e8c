"""What a run would be given, without running it."""

from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import urlsplit

from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.keys import Command
from triggerd.runner.invocation import command_line, prompt_of


def argv_of(agent: Agent, variables: dict[str, Any]) -> list[str] | None:
    """As far as it is known before a run. None for the kinds of agent that have no command line of their own."""
    if agent.preset is None:
        return command_line(agent.command, agent.folder, variables) if agent.command else None
    from triggerd.runner.presets.clis import preset_argv

    return preset_argv(agent, variables)


def preview(
    agent: Agent, prompt_template: str | None, variables: dict[str, Any]
) -> tuple[str | None, list[str] | None]:
    """The prompt and the argument list."""
    prompt = prompt_of(prompt_template, variables)
    return prompt, argv_of(agent, variables | {"prompt": prompt})


def preview_all(
    agent: Agent,
    agents: Mapping[str, Agent],
    prompt_template: str | None,
    gate: Command | None,
    variables: dict[str, Any],
) -> tuple[str | None, list[tuple[str | None, list[str]]]]:
    """The prompt, and what the gate and each agent would run, in order and under their names."""
    prompt = prompt_of(prompt_template, variables)
    variables = variables | {"prompt": prompt}
    commands = [("gate", command_line(gate, agent.folder, variables))] if gate else []
    found = [*commands, *_commands(agent, agents, variables)]
    # An argument can hold a body's bytes that are no text.
    return prompt, [(name, [word.encode(errors="replace").decode() for word in argv]) for name, argv in found]


def _commands(
    agent: Agent, agents: Mapping[str, Agent], variables: dict[str, Any]
) -> Iterator[tuple[str | None, list[str]]]:
    if agent.setup:
        yield agent.name, command_line(agent.setup, agent.folder, variables)
    for step in agent.steps:
        yield from _commands(agents[step], agents, variables)
    if agent.url:
        yield agent.name, ["POST", urlsplit(agent.url).hostname or ""]  # the rest can hold a token
    elif argv := ["call", agent.handler] if agent.handler else argv_of(agent, variables):
        yield agent.name, argv
