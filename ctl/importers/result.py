"""What an import gives: triggers that are known to load, and notes on all that differs."""

from dataclasses import dataclass, field
from typing import Any

import tomli_w

from triggerd.config.readers.schemes import parse_scheme
from triggerd.config.readers.triggers import build_trigger
from triggerd.model.definitions.config import Config
from triggerd.model.errors import InvalidValue
from triggerd.model.templates import variables_in


@dataclass
class Imported:
    triggers: list[dict[str, Any]] = field(default_factory=list)
    schemes: dict[str, dict[str, Any]] = field(default_factory=dict)
    notifiers: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    left_out: int = 0

    def add(self, keys: dict[str, Any], scheme: dict[str, Any] | None = None) -> None:
        """`scheme` is the table that its `auth` names. Raises InvalidValue if a config could not hold them."""
        keys = {name: value for name, value in keys.items() if value not in (None, {})}
        tables = {keys["auth"]: scheme} if scheme else {}
        config = Config(path="", schemes={name: parse_scheme(name, tables[name], "/") for name in tables})
        build_trigger(keys, config, known_slugs=(), defined_in="", folder="/")
        self.triggers.append(keys)
        self.schemes |= tables

    def note(self, place: str, message: str) -> None:
        self.notes.append(f"{place}: {message}")

    def leave_out(self, place: str, reason: InvalidValue) -> None:
        self.left_out += 1
        self.note(place, f"left out: {reason}")

    def toml(self) -> str:
        # One at a time, or tomli-w would fold short triggers into one inline array.
        tables = (tomli_w.dumps({"triggers": keys}).removeprefix("[triggers]") for keys in self.triggers)
        schemes = [tomli_w.dumps({"schemes": self.schemes})] if self.schemes else []
        notifiers = [tomli_w.dumps({"notifiers": self.notifiers})] if self.notifiers else []
        return "\n".join([*schemes, *notifiers, *(f"[[triggers]]{table}" for table in tables)])


def verbatim(text: str, what: str) -> str:
    """`text`, for an argument or a variable. Templates have no escape, so it must not look like one."""
    if variables_in(text):
        raise InvalidValue(f"{what} holds {{{{ ... }}}} that triggerd would fill in; move it into a script")
    return text


def unused(name: str, taken: set[str], separator: str) -> str:
    """`name`, numbered if need be. It is added to `taken`."""
    candidate, number = name, 1
    while candidate in taken:
        number += 1
        candidate = f"{name}{separator}{number}"
    taken.add(candidate)
    return candidate
