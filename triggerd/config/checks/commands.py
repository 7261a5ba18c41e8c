"""Refuses commands in which an event's text could become code."""

import re
from collections.abc import Sequence
from functools import lru_cache
from posixpath import basename

from triggerd.config.errors import BadKey
from triggerd.model.definitions.keys import Command
from triggerd.model.templates import variables_in
from triggerd.model.text import printable, shorten

_SHELL = re.compile(r"(a|ba|rba|da|k|mk|z|c|tc|fi|ya)?sh[0-9.]*")
_SHELL_OPTION_WITH_VALUE = re.compile(r"[-+][A-Za-z]*[oO]|--rcfile|--init-file")
_INTERPRETER = re.compile(r"(python|perl|ruby|node|php|lua)[0-9.]*")

# Programs that hand an option's value to a shell, or split it as one would.
_SCRIPT_OPTIONS = {
    **dict.fromkeys(("su", "runuser", "flock", "script", "sg", "fish"), r"-[a-z]*c|--(session-)?command"),
    "env": r"-[a-z]*S|--split-string",
}
# Programs that run their arguments: the options that take a value, and the operands before the program.
_WRAPPERS = {
    "env": ("-u -C -S --split-string --unset --chdir", 0),
    "sudo": ("-u -g -h -p -C -D -R -T -U --user --group --chdir", 0),
    "doas": ("-u -C", 0),
    "nice": ("-n --adjustment", 0),
    "ionice": ("-c -n --class --classdata", 0),
    "stdbuf": ("-i -o -e", 0),
    "timeout": ("-k -s --kill-after --signal", 1),
    "flock": ("-w -E -c --command --timeout", 1),
    "chroot": ("", 1),
    **dict.fromkeys(("nohup", "setsid", "busybox", "chronic"), ("", 0)),
}

# Most commands name none of these, and a config may hold thousands.
_NOTABLE = re.compile(
    rf"[/\0](?:{'|'.join([_SHELL.pattern, _INTERPRETER.pattern, 'ssh', *_SCRIPT_OPTIONS, *_WRAPPERS])})\0"
)


def check_command(key: str, command: Command, trigger_type: str | None = None) -> None:
    """An agent's command has no `trigger_type`, since any trigger may run it."""
    if isinstance(command, str):
        if variable := _variable(command, "manual"):  # which has only the variables that all types have
            raise BadKey(key, f"a shell line is never templated, so it cannot hold {_safe_way(variable)}")
    elif "{{" in command[0] or _needs_a_look(command):
        if variable := _variable(_program(command), trigger_type):
            raise BadKey(key, f"{variable} would let an event choose the program; name a fixed one")
        for script in _scripts(command):
            if variable := _variable(script, trigger_type):
                raise BadKey(key, f"a shell would run the text of {_safe_way(variable)}")


def unfilled_in_line(line: str, trigger_type: str | None) -> str | None:
    """A variable that a shell line may hold for some other program, though more likely by mistake."""
    variable = _variable(line, trigger_type)
    return variable and f"a shell line is never templated, so it keeps {_safe_way(variable)}"


def command_risk(command: Command | None) -> str | None:
    """Where a variable may well reach an interpreter, though only the author can tell."""
    if command is None or isinstance(command, str) or not _needs_a_look(command):
        return None
    for index, item in enumerate(command):
        rest = command[index + 1 :]
        if basename(item) == "ssh" and (variable := _variable(" ".join(rest))):
            return f"ssh hands its arguments to a shell; send {variable} on standard input, with `prompt`"
        runs_code = _INTERPRETER.fullmatch(basename(item)) and rest[:1] in (("-c",), ("-e",), ("-r",))
        if runs_code and (variable := _variable("".join(rest[1:2]))):
            return f"{basename(item)} would run the text of {variable}; pass it as a further argument"
    return None


@lru_cache(maxsize=64)  # asked for the errors, and again for the warnings
def _needs_a_look(argv: tuple[str, ...]) -> bool:
    line = "\0" + "\0".join(argv) + "\0"
    return "{{" in line and _NOTABLE.search(line) is not None


def _variable(text: str, trigger_type: str | None = None) -> str | None:
    found = variables_in(text, trigger_type) if "{{" in text else None
    return f"{{{{ {printable(shorten(found[0], 80))} }}}}" if found else None


def _safe_way(variable: str) -> str:
    return (
        f'{variable}. Pass it as an argument, as in ["program", "{variable}"] or '
        f'["sh", "-c", \'program "$1"\', "sh", "{variable}"], '
        f'or set env = {{ VALUE = "{variable}" }} and use "$VALUE"'
    )


def _program(argv: Sequence[str]) -> str:
    """What runs in the end, behind `sudo`, `env` and their like. For a shell, that is its script's file."""
    index = 0
    while index < len(argv) and basename(argv[index]) in _WRAPPERS and not _variable(argv[index]):
        index = _wrapped_at(argv, index)
    if index >= len(argv):
        return ""
    if _SHELL.fullmatch(basename(argv[index])) and not _variable(argv[index]):
        options_given, operand = _shell_arguments(argv[index + 1 :])
        return "" if re.search(r"(^| )-[A-Za-z]*[cs]", options_given) else operand
    return argv[index]


def _scripts(argv: Sequence[str]) -> list[str]:
    """Every argument that some shell on the line would read as code, whatever starts that shell."""
    scripts = []
    for index, item in enumerate(argv):
        rest = argv[index + 1 :]
        if _SHELL.fullmatch(basename(item)):
            options, operand = _shell_arguments(rest)
            if re.search(r"(^| )-[A-Za-z]*c", options):
                scripts += [options, operand]
        if option := _SCRIPT_OPTIONS.get(basename(item)):
            own = rest[: _wrapped_at(argv, index) - index - 1] if basename(item) in _WRAPPERS else rest
            for at, word in enumerate(own):
                if match := re.match(option, word):
                    scripts += [word[match.end() :]] if word[match.end() :] else rest[at + 1 : at + 2]
    return scripts


def _wrapped_at(argv: Sequence[str], index: int) -> int:
    """Where the program stands that the wrapper at `index` runs."""
    options, operands = _WRAPPERS[basename(argv[index])]
    index += 1
    while index < len(argv) and ((is_option := re.match(r"-|\w+=", argv[index])) or operands):
        operands -= not is_option
        index += 2 if argv[index] in options.split() else 1
    return index


def _shell_arguments(arguments: Sequence[str]) -> tuple[str, str]:
    """A shell's options, and its first operand."""
    index = 0
    while index < len(arguments) and arguments[index].startswith(("-", "+")):
        index += 2 if _SHELL_OPTION_WITH_VALUE.fullmatch(arguments[index]) else 1
    return " ".join(arguments[:index]), "".join(arguments[index : index + 1])
