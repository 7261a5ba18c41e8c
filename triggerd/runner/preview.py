"""What a run would be given, without running it."""

from typing import Any

from triggerd.model.agent import Agent
from triggerd.runner.invocation import prompt_of
from triggerd.runner.presets.clis import argv_of


def preview(
    agent: Agent, prompt_template: str | None, variables: dict[str, Any]
) -> tuple[str | None, list[str] | None]:
    """The prompt and the argument list."""
    prompt = prompt_of(prompt_template, variables)
    return prompt, argv_of(agent, variables | {"prompt": prompt})
