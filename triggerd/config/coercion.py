"""Turns what was written into the values that the model holds. Messages cite nothing that may be secret."""

import datetime
import math
import re
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

from triggerd.config.errors import BadKey
from triggerd.config.fields import MAX_ITEMS, PRICES, Field
from triggerd.config.locations import absolute
from triggerd.config.readers.sandboxes import read_sandbox
from triggerd.config.syntax import WrittenFloat
from triggerd.model.definitions.sandbox import SandboxKeys
from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.text import quoted
from triggerd.model.units import format_duration, format_size, parse_duration, parse_size
from triggerd.model.values import check_nesting

ENV_NAME_PATTERN = "[A-Za-z_][A-Za-z0-9_]*"
FLAGS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)

_MOMENTS = (datetime.date, datetime.time)
_INLINE_SECRETS = ("secret", "token", "password", "bot_token", "signing_secret", "api_key")
_TYPE_NAMES = {bool: "true or false", list: "a list", dict: "a table", str: "text", type(None): "null"}
# Forms and generated clients send "" for "not set". A key that narrows a trigger to one commit or one
# repository is not among these, as its "" is more likely an unset shell variable.
_OPTIONAL_TEXT = frozenset((
    "type", "name", "created_by", "agent", "timezone", "on_failure", "on_success", "filter", "predicate",
    "debounce_key", "conversation", "connection", "slack_handle", "cron", "at", "ping_url_env",
))  # fmt: skip

_parse_duration_text = lru_cache(maxsize=256)(parse_duration)


def read_keys(raw: dict[str, Any], fields: dict[str, Field], folder: str) -> dict[str, Any]:
    """The values of the keys that are set. Paths count from `folder`."""
    values = {}
    for name, value in raw.items():
        field = fields.get(name)
        if field is None:
            raise BadKey(name, _unknown(name, fields))
        if name == "created_by" and type(value) is int:  # a user's id in some other system
            value = str(value)
        if isinstance(value, WrittenFloat):
            value = float(value)
        if value is not None and not (value == "" and name in _OPTIONAL_TEXT):
            try:
                if field.shape != "sandbox":
                    value = _READERS[field.shape](value, field)
                elif not (value := _sandbox(value, folder)):
                    continue
            except InvalidValue as error:
                raise BadKey(name, str(error)) from None
            if not (field.key.only and value == field.default):  # `pending = false` makes no webhook
                values[field.name] = absolute(value, folder) if field.shape == "path" else value
    return values


def check_applies(names: Iterable[str], fields: dict[str, Field], kind: str, noun: str) -> None:
    for name in names:
        if not fields[name].applies_to(kind):
            raise misplaced(fields[name], kind, noun)


def misplaced(field: Field, kind: str, noun: str) -> BadKey:
    kinds = field.key.only
    return BadKey(field.name, f"does not apply to {kind} {noun}s, only to {', '.join(kinds)}; remove it")


def _unknown(name: str, fields: dict[str, Field]) -> str:
    if name in _INLINE_SECRETS and (homes := [key for key in fields if key.endswith("_env")]):
        advice = "Keep secrets out of the config, and give the name of a variable."
        return f"unknown key. {advice}{did_you_mean(f'{name}_env', homes)}"
    return "unknown key." + (did_you_mean(name, fields) or " Remove it.")


def _wrong_type(wanted: str, value: Any) -> InvalidValue:
    found = "a date or time" if isinstance(value, _MOMENTS) else _TYPE_NAMES.get(type(value), "a number")
    return InvalidValue(f"must be {wanted}, not {found}")


def _text(value: Any, field: Field) -> str:
    if not isinstance(value, str):
        raise _wrong_type("text in quotes", value)
    if len(value) > field.most:
        raise InvalidValue(f"is longer than {field.most:,.0f} characters; shorten it")
    if "\0" in value:
        raise InvalidValue("holds a NUL character; remove it")
    if not field.key.verbatim and not (value := value.strip()):
        raise InvalidValue("is empty; give it a value or remove it")
    return value


def _word(value: Any, field: Field) -> str:
    """An argument or a variable's value, which people also write as a bare number or boolean."""
    if isinstance(value, WrittenFloat):
        return value.text
    return str(value).lower() if type(value) in (int, float, bool) else _text(value, field)


def _texts(value: Any, field: Field) -> tuple[str, ...]:
    if isinstance(value, str) and not field.key.verbatim:
        return (_text(value, field),)
    if not isinstance(value, (list, tuple)):
        raise _wrong_type('a list, such as ["a", "b"]', value)
    if len(value) > MAX_ITEMS:
        raise InvalidValue(f"has more than {MAX_ITEMS:,} items")
    read = _word if field.key.verbatim else _text
    try:
        return tuple([read(item, field) for item in value])
    except InvalidValue as error:
        raise InvalidValue(f"an item {error}") from None


def _command(value: Any, field: Field) -> str | tuple[str, ...]:
    if not isinstance(value, (str, list, tuple)):
        raise _wrong_type("a shell line in quotes, or a list of arguments", value)
    command = _text(value, field) if isinstance(value, str) else _texts(value, field)
    if not command or not (command if isinstance(command, str) else command[0]).strip():
        raise InvalidValue("is empty; name a program")
    return command


def _choice(value: Any, field: Field) -> str:
    word = _text(value, field).lower()
    if word not in field.choices:
        hint = did_you_mean(word, field.choices)
        raise InvalidValue(f"{quoted(value)} is not one of {', '.join(field.choices)}.{hint}")
    return word


def _flag(value: Any, field: Field) -> bool:
    flag = FLAGS.get(str(value).strip().lower()) if isinstance(value, str | int) else None
    if flag is None:
        raise InvalidValue("must be true or false")
    return flag


def _condition(value: Any, field: Field) -> bool | str:
    flag = FLAGS.get(str(value).strip().lower()) if isinstance(value, str | int) else None
    if flag is None and not isinstance(value, str):
        raise _wrong_type("true, false or a predicate in quotes", value)
    return _text(value, field) if flag is None else flag


def _number(value: Any, wanted: str) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*-?[0-9]{1,18}(\.[0-9]{1,18})?\s*", value):
        return float(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise _wrong_type(wanted, value)
    return value


def _bounded(number: float, field: Field, show: Callable[[float], str] = "{:,}".format) -> float:
    if not number >= field.key.least:
        raise InvalidValue(f"must be at least {show(field.key.least)}")
    if number > field.most:
        raise InvalidValue(f"must be at most {show(field.most)}")
    return number


def _count(value: Any, field: Field) -> int:
    number = _bounded(_number(value, "a whole number"), field)
    if number != int(number):
        raise InvalidValue("must be a whole number")
    return int(number)


def _counts(value: Any, field: Field) -> tuple[int, ...]:
    items = value if isinstance(value, (list, tuple)) else [value]
    if len(items) > MAX_ITEMS:
        raise InvalidValue(f"has more than {MAX_ITEMS:,} items")
    return tuple([_count(item, field) for item in items])


def _amount(value: Any, field: Field) -> float:
    return float(
        _bounded(_number(value, "a number"), field, lambda bound: f"{bound:,f}".rstrip("0").rstrip("."))
    )


def _duration(value: Any, field: Field) -> float:
    seconds = _parse_duration_text(value) if isinstance(value, str) else parse_duration(value)
    return _bounded(seconds, field, format_duration)


def _size(value: Any, field: Field) -> int:
    return int(_bounded(parse_size(value), field, lambda bound: format_size(int(bound))))


def _keep(value: Any, field: Field) -> int | float | str:
    """A bare number is a count. An age needs its unit."""
    word = str(value).strip().lower()
    if word in ("errors", "all"):
        return word
    if isinstance(value, int | float) or word.isdecimal():
        return _count(value, field)
    try:
        return parse_duration(value)
    except InvalidValue:
        raise InvalidValue('must be a count, a duration such as "30d", "errors" or "all"') from None


def _env(value: Any, field: Field) -> dict[str, str]:
    if not isinstance(value, dict):
        raise _wrong_type('a table, such as { NAME = "value" }', value)
    if len(value) > MAX_ITEMS:
        raise InvalidValue(f"has more than {MAX_ITEMS:,} variables")
    env = {}
    for name, text in value.items():
        if not re.fullmatch(ENV_NAME_PATTERN, name):
            cited = quoted(name.partition("=")[0])
            raise InvalidValue(f"the name at {cited} may hold only letters, digits and _, and no digit first")
        try:
            env[name] = _word(text, field)
        except InvalidValue as error:
            raise InvalidValue(f"{quoted(name)} {error}") from None
    return env


def _price(value: Any, field: Field) -> dict[str, float]:
    if not isinstance(value, dict):
        raise _wrong_type("a table, such as { input = 1.25, cached = 0.125, output = 10 }", value)
    price = {}
    for name, amount in value.items():
        if name not in PRICES:
            raise InvalidValue(
                f"{quoted(name)} is not one of {', '.join(PRICES)}.{did_you_mean(name, PRICES)}"
            )
        try:
            price[name] = _amount(amount, field)
        except InvalidValue as error:
            raise InvalidValue(f"{name} {error}") from None
    if not {"input", "output"} <= price.keys():
        raise InvalidValue("needs both input and output, in USD for a million tokens")
    return price


def _json(value: Any, field: Field) -> Any:
    check_nesting(value)
    return _json_safe(value)


def _json_safe(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json_safe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_safe(item) for item in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            raise InvalidValue("holds inf or nan, which JSON cannot carry; put it in quotes")
        return float(value)
    return value.isoformat() if isinstance(value, _MOMENTS) else value


def _sandbox(value: Any, folder: str) -> Any:
    if isinstance(value, dict):
        return read_sandbox(value, FLAGS, folder)
    if (flag := FLAGS.get(str(value).strip().lower())) is None:
        raise InvalidValue('must be true, false or a table, such as { network = ["example.com"] }')
    return SandboxKeys() if flag else None


def _path(value: Any, field: Field) -> str:
    return known_home(_text(value, field))


def known_home(path: str) -> str:
    if path.startswith("~") and absolute(path, "/").startswith("/~"):
        raise InvalidValue("starts with the home folder of an unknown user; write the whole path")
    return path


_READERS: dict[str, Callable[[Any, Field], Any]] = {
    "text": _text,
    "texts": _texts,
    "choice": _choice,
    "flag": _flag,
    "condition": _condition,
    "count": _count,
    "counts": _counts,
    "amount": _amount,
    "duration": _duration,
    "size": _size,
    "path": _path,
    "command": _command,
    "env": _env,
    "json": _json,
    "keep": _keep,
    "price": _price,
}
