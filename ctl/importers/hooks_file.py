"""Reads the hooks file of adnanh/webhook. No message cites its text, since it holds secrets."""

import json
import re
from typing import Any

import yaml
from msgspec import Struct, field

from triggerd.config.text import BadText, refuse_undecoded, typing_hint
from triggerd.model.values import MAX_NESTING

_MAX_VALUES = 200_000  # a few YAML aliases can stand for billions
_VALUE_LENGTH = 100  # a longer text counts as several values
_MAX_DIGITS = 100

# With `-template`, webhook fills these in before it parses the file. Each becomes a plain word.
_GETENV = re.compile(r"""\{\{-?\s*getenv\s+\\?["`](\w+)\\?["`]\s*(?:\|\s*js\s*)?-?\}\}""")
FROM_ENVIRONMENT = "\ue000"
_UNDECODED = "\ue001"  # stands for a byte that is not UTF-8, which YAML refuses even in a comment

_HINTS = {
    "^```": "remove the Markdown fence around it",
    r"^\s*/[/*]": "JSON has no comments; remove them",
    r"\{\{": "of Go's templates, only getenv is understood",
    r"^ *\t[^\"{}\[\]]*$": "YAML is indented with spaces, not tabs",
}


class Parameter(Struct, frozen=True):
    source: str = ""
    name: str = ""
    envname: str = ""
    base64decode: bool = False


class Match(Struct, frozen=True):
    type: str = ""
    value: str = ""
    regex: str = ""
    secret: str = ""
    parameter: Parameter = Parameter()
    ip_range: str = field(name="ip-range", default="")


class Rule(Struct, frozen=True):
    all_of: "list[Rule] | None" = field(name="and", default=None)
    any_of: "list[Rule] | None" = field(name="or", default=None)
    negated: "Rule | None" = field(name="not", default=None)
    match: Match | None = None


class Hook(Struct, frozen=True, rename="kebab"):
    """The keys that decide what runs. The others only shape the answer."""

    id: str = ""
    execute_command: str = ""
    command_working_directory: str = ""
    pass_arguments_to_command: list[Parameter] = []
    pass_environment_to_command: list[Parameter] = []
    pass_file_to_command: list[Parameter] = []
    parse_parameters_as_json: list[Parameter] = []
    include_command_output_in_response: bool = False
    include_command_output_in_response_on_error: bool = False
    incoming_payload_content_type: str = ""
    http_methods: list[str] = []
    trigger_rule: Rule | None = None


def read_hooks(text: str) -> list[Any]:
    """The file's entries as Go reads them: keys in any case, null as absent, and any scalar as text."""
    text = _GETENV.sub(rf"{FROM_ENVIRONMENT}\1{FROM_ENVIRONMENT}", text)
    try:
        entries = _parse(re.sub("[\udc80-\udcff]", _UNDECODED, text))
    except RecursionError:
        raise BadText(f"is nested more than {MAX_NESTING} levels deep") from None
    if not isinstance(entries, list):
        raise BadText('is not a list of hooks; it should start like [{"id": ... or like "- id: ..."')
    budget = _MAX_VALUES

    def spend(values: int, depth: int) -> None:
        nonlocal budget
        budget -= values
        if depth > MAX_NESTING or budget < 0:
            raise BadText(
                f"is nested more than {MAX_NESTING} levels deep, or has over {_MAX_VALUES:,} values"
            )

    def plain(value: Any, depth: int) -> Any:
        spend(1, depth)
        if isinstance(value, dict):
            spend(sum(len(str(key)) // _VALUE_LENGTH + (item is None) for key, item in value.items()), depth)
            return {_key(key): plain(item, depth + 1) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple | set):  # the last two come of tags such as !!omap
            return [plain(item, depth + 1) for item in value]
        spend(len(written := str(value)) // _VALUE_LENGTH, depth)
        if _UNDECODED in written:
            refuse_undecoded(text)
        return _as_text(value)

    return [plain(entry, 1) for entry in entries]


def _as_text(scalar: object) -> str:
    if isinstance(scalar, float):
        return f"{scalar:.6g}" if float(f"{scalar:.6g}") == scalar else f"{scalar:.8g}"  # 1.0 is "1" to Go
    # Half a surrogate pair can be written as an escape, but cannot be printed.
    return str(scalar).lower() if isinstance(scalar, bool) else str(scalar).encode(errors="replace").decode()


def _key(key: object) -> str:
    # To YAML these are ordinary letters, so a rule with one in its key would silently go missing.
    if hint := typing_hint(str(key)):
        raise BadText(hint.replace("this line", "one of its keys"))
    return _as_text(str(key)).strip().lower()


class _Loader(yaml.SafeLoader):
    """Reads bare words as Go's YAML does: a date or 12:30 stays as written, and y and n are booleans."""

    def resolve(self, kind: type[yaml.Node], value: str, implicit: tuple[bool, bool]) -> str:
        tag: str = super().resolve(kind, value, implicit)  # type: ignore[no-untyped-call]
        if kind is not yaml.ScalarNode or not implicit[0]:
            return tag
        if value in ("y", "Y", "n", "N"):
            return "tag:yaml.org,2002:bool"
        return self.DEFAULT_SCALAR_TAG if ":" in value or tag.endswith((":timestamp", ":value")) else tag

    def construct_whole_number(self, node: yaml.ScalarNode) -> int | str:
        """Python refuses to write out a very long one."""
        return str(node.value) if len(node.value) > _MAX_DIGITS else self.construct_yaml_int(node)

    bool_values = yaml.SafeLoader.bool_values | {"y": True, "n": False}


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_whole_number)


def _parse(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        as_json = error
    try:
        return yaml.load(text, _Loader)
    except RecursionError:
        raise
    except Exception as error:  # for a bad tag or escape, PyYAML lets through whatever its own code raised
        mark = getattr(error, "problem_mark", None)
    if isinstance(as_json, json.JSONDecodeError) and text.lstrip().startswith(("[", "/")):
        line, problem = as_json.lineno, f"column {as_json.colno} is not valid JSON: {as_json.msg}"
    elif mark:
        line, problem = mark.line + 1, f"column {mark.column + 1} is not valid YAML"
    else:
        raise BadText("is neither JSON nor YAML; check it for control characters and tags")
    # A parser often stumbles only on the line after the mistake.
    nearby = "\n".join(text.split("\n")[max(line - 2, 0) : line])
    hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, nearby, re.MULTILINE)]
    hint = typing_hint(nearby).replace("this line", "it or the line above") or "".join(hints[:1])
    raise BadText(f"line {line}, {problem}{hint and f'; {hint}'}", line)
