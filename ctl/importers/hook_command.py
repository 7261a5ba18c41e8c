"""The keys that give a hook's command the arguments, variables and files that webhook gave it."""

import os
import re
import shlex
from typing import Any

from ctl.importers.hooks_file import Hook, Parameter
from ctl.importers.parameters import Parameters
from ctl.importers.result import verbatim
from triggerd.config.checks.commands import check_command
from triggerd.config.coercion import ENV_NAME_PATTERN
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

_READY_FILES = {"raw-request-body": '"$TRIGGERD_BODY"', "entire-payload": '"$TRIGGERD_INPUT"'}


def command_keys(hook: Hook, parameters: Parameters) -> dict[str, Any]:
    folder, program = hook.command_working_directory, verbatim(hook.execute_command, "the command")
    if not program:
        raise InvalidValue("it has no execute-command")
    if os.path.isabs(folder):
        program = os.path.normpath(os.path.join(folder, program))
    elif folder and "/" not in program:
        program = f"./{program}"
    command = [program, *map(parameters.template_of, hook.pass_arguments_to_command)]
    check_command("command", tuple(command))  # before a wrapper hides what it is

    wrapper, env = _Wrapper(), {}
    for item in hook.pass_environment_to_command:
        name, template = item.envname or f"HOOK_{item.name}", parameters.template_of(item)
        if re.fullmatch(ENV_NAME_PATTERN, name):
            env[name] = template
        else:
            wrapper.set(name, wrapper.take(template))
    for item in hook.pass_file_to_command:
        wrapper.set_to_file(item.envname or f"HOOK_{item.name.upper()}", item, parameters)
    # Where the wrapper reads no input, the command gets none either.
    return {"cwd": folder or None, "command": wrapper.around(command), "prompt": wrapper.input, "env": env}


class _Wrapper:
    """A shell line that sets what `env` cannot: a file's path, or a name such as HOOK_commit.id."""

    def __init__(self) -> None:
        self.input = ""
        self._steps: list[str] = []
        self._variables: list[str] = []
        self._values: list[str] = []

    def take(self, template: str) -> str:
        """The shell's word for a value, which reaches it as an argument and so stays text."""
        self._values.append(template)
        self._steps.append(f"value{len(self._values)}=$1; shift")
        return f'"$value{len(self._values)}"'

    def set(self, name: str, word: str) -> None:
        if "=" in name or name.startswith("-"):
            raise InvalidValue(f"{quoted(name)} cannot be the name of a variable; change its envname")
        self._variables.append(f"{shlex.quote(verbatim(name, 'a name'))}={word}")

    def set_to_file(self, name: str, item: Parameter, parameters: Parameters) -> None:
        template, ready = parameters.template_of(item), _READY_FILES.get(item.source)
        if ready and not item.base64decode:
            return self.set(name, ready)
        copy = "base64 -d" if item.base64decode else "cat"
        if ready:
            copy = f"{copy} <{ready}"
        elif not self.input and item.source != "string":
            self.input = template
        else:
            copy = f"printf %s {self.take(template)} | {copy}"
            if item.source != "string":
                parameters.notes.append(f"the file in {quoted(name)} can hold up to 128 KiB")
        path = f'"$TRIGGERD_INPUT.{len(self._variables) + 1}"'  # that folder goes when the run ends
        self._steps.append(f"{copy} >{path}")
        return self.set(name, path)

    def around(self, command: list[str]) -> list[str]:
        if not self._variables:
            return command
        script = "; ".join([*self._steps, f'exec env {" ".join(self._variables)} "$@"'])
        return ["/bin/sh", "-c", script, "sh", *self._values, *command]
