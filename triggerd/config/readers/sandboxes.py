"""The value of a `sandbox` key: true, false or a table."""

from typing import Any

from triggerd.config.fields import MAX_ITEMS, SHORT_TEXT
from triggerd.config.locations import absolute
from triggerd.model.definitions.sandbox import OWN_FOLDERS, SandboxKeys, parse_destination
from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.text import quoted

_KEYS = SandboxKeys.__struct_fields__


def read_sandbox(table: dict[str, Any], flags: dict[str, bool], folder: str) -> SandboxKeys:
    given = {key.strip().lower(): value for key, value in table.items() if value is not None}
    if unknown := min(given.keys() - _KEYS, default=None):
        raise InvalidValue(
            f"{quoted(unknown)} is not one of {', '.join(_KEYS)}.{did_you_mean(unknown, _KEYS)}"
        )
    network = given.get("network")
    if isinstance(network, str | int) and str(network).strip().lower() in flags:
        network = flags[str(network).strip().lower()]
    elif network is not None:
        network = tuple(str(parse_destination(host, wildcards=True)) for host in _texts(given, "network"))
    return SandboxKeys(
        network=network, read=_paths(given, "read", folder), write=_paths(given, "write", folder)
    )


def written_sandbox(sandbox: SandboxKeys) -> bool | dict[str, Any]:
    values = {
        key: getattr(sandbox, key) for key in _KEYS if getattr(sandbox, key) != getattr(SandboxKeys(), key)
    }
    return {key: list(value) if isinstance(value, tuple) else value for key, value in values.items()} or True


def anchored_sandbox(value: Any, folder: str) -> Any:
    """As it was written, but with whole paths, for a daemon that does not know `folder`."""
    if not isinstance(value, dict):
        return value
    return value | {key: list(_paths(value, key, folder)) for key in ("read", "write") if value.get(key)}


def _texts(given: dict[str, Any], key: str) -> list[str]:
    items = given.get(key, [])
    items = [items] if isinstance(items, str) else items
    if not isinstance(items, list | tuple) or len(items) > MAX_ITEMS or not all(map(_is_text, items)):
        wanted = "true, false or a list of hosts" if key == "network" else "a list of paths"
        raise InvalidValue(f"{key} must be {wanted}, in quotes and at most {MAX_ITEMS:,}")
    return [item.strip() for item in items]


def _is_text(item: Any) -> bool:
    return isinstance(item, str) and 0 < len(item.strip()) <= SHORT_TEXT and "\0" not in item


def _paths(given: dict[str, Any], key: str, folder: str) -> tuple[str, ...]:
    paths = []
    for text in _texts(given, key):
        if "{{" in text:
            raise InvalidValue(f"{key} is not a template; write a fixed path")
        paths.append(path := absolute(text, folder))
        if path in OWN_FOLDERS or path.startswith("/proc/"):
            raise InvalidValue(f"the job has a {path} of its own, so {key} cannot name the host's")
    return tuple(paths)
