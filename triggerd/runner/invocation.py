"""The prompt and the argument list that an agent is given."""

import os
import re
from collections.abc import Callable
from typing import Any

from triggerd.model.definitions.keys import Command
from triggerd.model.errors import CannotRun
from triggerd.model.templates import render, variables_in
from triggerd.model.units import format_size
from triggerd.model.values import lookup
from triggerd.runner.processes.spawning import USE_STANDARD_INPUT

_MAX_ARGUMENT = 2**17 - 256  # Linux takes 128 KiB, which for a variable includes its name


def prompt_of(template: str | None, variables: dict[str, Any]) -> str | None:
    """The rendered template, followed by a manual message that it does not use."""
    message: str | None = lookup(variables, ("message", "text")) or None
    if template is None:
        return message
    prompt = render(template, variables)
    if message and not {"message", "message.text"} & set(variables_in(template)):
        return f"{prompt.rstrip()}\n\n{message}" if prompt.strip() else message
    return prompt


def command_line(command: Command, folder: str, variables: dict[str, Any]) -> list[str]:
    if isinstance(command, str):
        return ["/bin/sh", "-c", command]
    return [program_path(command[0], folder), *_rendered(command[1:], variables)]


def defused(template: str, fill: Callable[[str], str]) -> str:
    """Fill in a template for Gemini, which reads the file at every `@path` that no backslash precedes.

    Only an @ that the template's author wrote stays as it is.
    """
    stand_in = os.urandom(16).hex()
    marked = re.sub(r"\{\{[^{}]*\}\}|(@)", lambda match: stand_in if match[1] else match[0], template)
    return fill(marked).replace("@", "\\@").replace(stand_in, "@")


def program_path(program: str, folder: str) -> str:
    """A relative path counts from the config's folder; if nothing is there, from the job's own."""
    if "/" in program and not program.startswith("/"):
        beside_config = os.path.join(folder, program.removeprefix("./"))
        if os.path.exists(beside_config):
            return os.path.abspath(beside_config)
    return program


def checked(value: str, place: str) -> str:
    """`value`, if it can be an argument or an environment variable."""
    if "\0" in value:
        raise CannotRun(f"{place} holds a NUL character, which no program can be given; {USE_STANDARD_INPUT}")
    if len(value) > _MAX_ARGUMENT // 4 and (size := len(value.encode(errors="replace"))) > _MAX_ARGUMENT:
        raise CannotRun(f"{place} is {format_size(size)}, and Linux allows 128KiB; {USE_STANDARD_INPUT}")
    return value


def _rendered(templates: tuple[str, ...], variables: dict[str, Any]) -> list[str]:
    return [render(item, variables, keep_foreign=True) if "{{" in item else item for item in templates]
