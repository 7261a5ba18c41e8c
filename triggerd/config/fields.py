"""The keys of each table, as the model's structs declare them."""

from collections.abc import Iterator
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

from msgspec import Struct, structs

from triggerd.model.definitions.keys import LONG_TEXT, MANY, RECEIVERS, Command, Key
from triggerd.model.definitions.trigger import Keep, TriggerKeys
from triggerd.model.units import MAX_DURATION, MAX_SIZE

Shape = Literal[
    "text", "texts", "choice", "flag", "count", "counts", "amount", "duration",
    "size", "path", "command", "env", "json", "keep", "price", "tokens", "sandbox", "condition",
]  # fmt: skip

MAX_ITEMS = 1000
SHORT_TEXT = 4096
PRICES = ("input", "cached", "output")

_SHAPES: dict[Any, Shape] = {
    str: "text",
    tuple[str, ...]: "texts",
    bool: "flag",
    int: "count",
    tuple[int, ...]: "counts",
    float: "amount",
    dict[str, str]: "env",
    dict[str, float]: "price",
    Any: "json",
}
_UNIONS: dict[frozenset[Any], Shape] = {
    frozenset(get_args(Command)): "command",
    frozenset(get_args(Keep)): "keep",
}
_CEILINGS = {
    "count": MANY,
    "amount": MANY,
    "keep": MANY,
    "price": MANY,
    "duration": MAX_DURATION,
    "size": MAX_SIZE,
}


class Field(NamedTuple):
    name: str
    shape: Shape
    key: Key
    most: float
    choices: tuple[str, ...]
    required: bool
    default: Any

    def applies_to(self, kind: str) -> bool:
        return not self.key.only or kind in self.key.only


@cache
def fields_of(table: type[Struct]) -> dict[str, Field]:
    """A table's own keys, then those that it inherits."""
    own = table.__annotations__
    return {field.name: field for field in sorted(_fields(table), key=lambda field: field.name not in own)}


def _fields(table: type[Struct]) -> Iterator[Field]:
    hints = get_type_hints(table, include_extras=True)
    for info in structs.fields(table):
        *_, key = hints[info.name].__metadata__
        if key.only == RECEIVERS and issubclass(table, TriggerKeys):  # "github" is also a trigger's type
            key = key._replace(only=("webhook",))
        shape, choices = _shape(hints[info.name])
        most = key.most or _CEILINGS.get(shape) or (LONG_TEXT if key.verbatim else SHORT_TEXT)
        default = info.default_factory() if callable(info.default_factory) else info.default
        yield Field(info.name, shape, key, most, choices, info.required, default)


def _shape(hint: Any) -> tuple[Shape, tuple[str, ...]]:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return _shape(args[0]) if isinstance(args[1], Key) else (args[1], ())
    if origin is Literal:
        return "choice", args
    if origin in (Union, UnionType):
        members = frozenset(args) - {NoneType}
        return _shape(*members) if len(members) == 1 else (_UNIONS[members], ())
    return _SHAPES[hint], ()
