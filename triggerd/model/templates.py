"""`{{ dotted.path }}` templates: no logic, no escaping, and one pass only."""

import re
from functools import lru_cache
from typing import Any

from triggerd.model.bodies.raw import RawBody
from triggerd.model.values import is_large_json, locate, parsed, to_json

# The first release left these to other programs, as in `${{ github.sha }}`. So in a command they count only
# for the types of trigger that have them.
_ONLY_FOR = {"github": ("github",), **dict.fromkeys(("raw_body", "form", "method"), ("webhook", "github"))}
VARIABLES = frozenset(
    {"trigger", "fired_at", "source", "input", "run", "previous", "prompt", "gate", "cron", "body"}
    | {"query", "headers", "actor", "message", "slack", "deploy", "row", "table", *_ONLY_FOR}
)

# Backticks hold a key with a dot or a space in it, as in predicates.
_KEY = r"(?:[\w$@-]+|`[^`\n]+`)"
_PLACEHOLDER = re.compile(rf"\{{\{{\s*([A-Za-z_]\w*(?:\.{_KEY})*)\s*\}}\}}")
_BRACES = re.compile(r"\{\{[\s\u200b]*+(\w++)[^{}\n]{0,200}\}\}")


@lru_cache(maxsize=256)
def _keys(path: str) -> tuple[str, ...]:
    return tuple(key.strip("`") for key in re.findall(_KEY, path))


def _is_variable(path: str, trigger_type: str | None) -> bool:
    root = path.partition(".")[0]
    return trigger_type in _ONLY_FOR[root] if trigger_type and root in _ONLY_FOR else root in VARIABLES


def placeholders(template: str) -> list[str]:
    """Every dotted path in braces, known or not."""
    return _PLACEHOLDER.findall(template)


def variables_in(template: str, trigger_type: str | None = None) -> list[str]:
    """The paths that are triggerd's own, for that type or for any. Other braces belong to some other program."""
    return [path for path in placeholders(template) if _is_variable(path, trigger_type)]


def near_placeholders(template: str) -> list[str]:
    """Braces that start with one of triggerd's variables, but hold more than a path."""
    found = _BRACES.finditer(template)
    return [match[0] for match in found if match[1] in VARIABLES and not _PLACEHOLDER.fullmatch(match[0])]


def missing_variables(template: str, variables: dict[str, Any]) -> list[str]:
    """The paths in `template` that lead to nothing."""
    found = {path: locate(variables, _keys(path)) for path in placeholders(template)}
    return [path for path, value in found.items() if not is_large_json(value) and parsed(value) is None]


def render(template: str, variables: dict[str, Any], *, keep_foreign: bool = False) -> str:
    """Fill in `template`. Commands set `keep_foreign`, so that a Go template's `{{end}}` survives."""

    def fill(match: re.Match[str]) -> str:
        if keep_foreign and not _is_variable(match[1], locate(variables, ("trigger", "type"))):
            return match[0]
        value = locate(variables, _keys(match[1]))
        if keep_foreign and isinstance(value, RawBody):  # an argument can hold bytes that are no text
            return bytes(value).decode(errors="surrogateescape")
        return as_text(value)

    return _PLACEHOLDER.sub(fill, template)


def as_text(value: Any) -> str:
    if isinstance(value, RawBody):
        return bytes(value).decode(errors="replace")
    if not is_large_json(value) and (value := parsed(value)) is None:
        return ""
    return value if isinstance(value, str) else to_json(value)
