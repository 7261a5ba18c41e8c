"""Looks into a CLI's JSON. The formats move, so a field that is absent or odd is passed over."""

from typing import Any

import msgspec

from triggerd.model.text import shorten
from triggerd.model.values import lookup
from triggerd.runner.reports import Stepped
from triggerd.runner.results import amount

Document = dict[str, Any]

_SUBJECTS = (
    "command",
    "cmd",
    "file_path",
    "filePath",
    "pattern",
    "query",
    "url",
    "path",
    "dir_path",
    "description",
)


def at(document: Any, path: str) -> Any:
    return lookup(document, path.split("."))


def text_at(document: Any, *paths: str) -> str | None:
    return next((value for path in paths if isinstance(value := at(document, path), str) and value), None)


def tables_at(document: Any, path: str) -> list[Document]:
    """The objects in a list, or under the keys of an object."""
    value = at(document, path)
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [item for item in items if isinstance(item, dict)]


def table_at(document: Any, path: str) -> Document:
    return value if isinstance(value := at(document, path), dict) else {}


def count_at(document: Any, *paths: str) -> int:
    return sum(int(amount(at(document, path)) or 0) for path in paths)


def subject_of(tool_input: Any) -> str:
    """What a tool was asked to work on, in a few words."""
    subject = text_at(tool_input, *_SUBJECTS) or (_as_text(tool_input) if tool_input else "")
    return shorten(" ".join(subject[:1000].split()), 160)


def step(name: str, /, **data: Any) -> Stepped:
    """A step gives the gist. The log has the whole event."""
    gist = {}
    for key, value in data.items():
        if value is not None:
            text = _as_text(value)
            is_small = len(text) <= 500 and text.count("[") + text.count("{") < 50
            gist[key] = value if is_small else shorten(text, 500)
    return Stepped(name, gist)


def _as_text(value: Any) -> str:
    try:
        return value if isinstance(value, str) else msgspec.json.encode(value).decode()
    except RecursionError:
        return "[" * 50 + "…"
