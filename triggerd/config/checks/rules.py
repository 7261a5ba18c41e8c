"""Checks that several kinds of entry share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar
from urllib.parse import urlsplit

from triggerd.config.checks.commands import check_command
from triggerd.config.errors import BadKey
from triggerd.config.locations import absolute
from triggerd.model.definitions.trigger import SLUG_PATTERN
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted
from triggerd.model.units import parse_rate

T = TypeVar("T")

SECRET_NAME_PATTERN = "[A-Z_][A-Z0-9_]*"
SECRET_SOURCES = ("secret_env", "secret_file", "secret_hash", "pending")


def parsed(key: str, parse: Callable[..., T], *arguments: Any) -> T:
    """The parser's answer, or its complaint under the key's name."""
    try:
        return parse(*arguments)
    except InvalidValue as error:
        raise BadKey(key, str(error)) from None


def needs(key: str, needed: str) -> BadKey:
    return BadKey(key, f"has no effect without {needed}; add that, or remove this key")


def check_secret_names(values: dict[str, Any], key: str) -> None:
    names = values.get(key, ())
    for name in (names,) if isinstance(names, str) else names:
        if not re.fullmatch(SECRET_NAME_PATTERN, name):
            raise BadKey(
                key,
                "takes the name of a variable, such as HOOK_SECRET (capitals, digits and _), "
                "never the secret itself; put the value in env_file or the environment",
            )


def check_authentication(values: dict[str, Any]) -> None:
    if not any(values.get(key) for key in SECRET_SOURCES):
        raise BadKey(
            "secret_env",
            'a secret is required: set secret_env = "NAME", secret_file or secret_hash, '
            "or pending = true and mint one with `triggerctl secret`",
        )
    check_secret_names(values, "secret_env")
    check_secret_names(values, "verify_token_env")
    if "secret_hash" in values:
        values["secret_hash"] = values["secret_hash"].lower()
        if not re.fullmatch("[0-9a-f]{64}", values["secret_hash"]):
            raise BadKey("secret_hash", 'must be 64 hex digits, as from: printf %s "$TOKEN" | sha256sum')
    if "rate_limit" in values:
        parsed("rate_limit", parse_rate, values["rate_limit"])


def check_process(values: dict[str, Any], folder: str) -> None:
    """The keys that say what to run. A handler's path becomes absolute."""
    if "command" in values:
        check_command("command", values["command"], values.get("type"))
    if "handler" in values:
        values["handler"] = _handler(values["handler"], folder)
    check_secret_names(values, "secrets")
    for slug in values.get("may_fire", ()):
        if not re.fullmatch(SLUG_PATTERN, slug):
            raise BadKey("may_fire", f'{quoted(slug)} is not a slug; list each trigger, as in ["a", "b"]')


def _handler(text: str, folder: str) -> str:
    place, _, function = (part.strip() for part in text.rpartition(":"))
    if function.isidentifier():
        if place.endswith(".py"):
            return f"{absolute(place, folder)}:{function}"
        if all(part.isidentifier() for part in place.split(".")):
            return f"{place}:{function}"
    raise BadKey("handler", 'must be "path/to/file.py:function" or "package.module:function"')


def check_url(key: str, url: str) -> None:
    """The message leaves the URL out, as it may hold a password or a token."""
    if "{{" in url:
        raise BadKey(key, "is not a template; write a fixed address")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or " " in url or not url.isprintable():
        raise BadKey(key, "must be an http or https address, such as https://example.com/path")
