"""The CLI behind each preset, and the command line that starts it."""

from typing import Any

from triggerd.model.definitions.agent import Agent
from triggerd.model.templates import render, variables_in
from triggerd.runner.invocation import command_line, defused
from triggerd.runner.presets.claude import Claude
from triggerd.runner.presets.cli import Cli, Invocation
from triggerd.runner.presets.codex import Codex
from triggerd.runner.presets.gemini import Gemini
from triggerd.runner.presets.opencode import OpenCode

CLIS: dict[str | None, Cli] = {
    "claude": Claude(),
    "codex": Codex(),
    "gemini": Gemini(),
    "opencode": OpenCode(),
}


def executable_of(agent: Agent, variables: dict[str, Any]) -> list[str]:
    words = (agent.command,) if isinstance(agent.command, str) else agent.command or (str(agent.preset),)
    return command_line(words, agent.folder, variables)


def args_of(agent: Agent, variables: dict[str, Any]) -> list[str]:
    def fill(template: str) -> str:
        return render(template, variables, keep_foreign=True)

    return [defused(arg, fill) if CLIS[agent.preset].reads_mentions else fill(arg) for arg in agent.args]


def preset_argv(agent: Agent, variables: dict[str, Any]) -> list[str]:
    call = Invocation(
        agent=agent,
        args=args_of(agent, variables),
        cwd=agent.cwd or agent.folder,
        untrusted=bool(variables_in(agent.base or "")) and not agent.trust_repository,
        max_cost=agent.max_cost,
    )
    return [*executable_of(agent, variables), *CLIS[agent.preset].arguments(call)]
