"""What a daemon and a runner say to each other.

An old runner will meet a new daemon. So a new field needs a default, a message or a report of an unknown
kind is passed over, and `VERSION` changes only where neither will do.
"""

import logging
import struct
from functools import cache
from typing import Any

import msgspec
from msgspec import Struct

from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.grant import Grant
from triggerd.model.run import Outcome
from triggerd.model.values import keep_text
from triggerd.model.vocabulary import Status
from triggerd.runner.links.link import Ended, Numbered
from triggerd.runner.order import Order
from triggerd.runner.reports import Report, Warned

log = logging.getLogger(__name__)

VERSION = 1
_HEAD = struct.Struct("<HQ")  # the version, and the size of the JSON that follows
_LARGE = 2**20
_ENCODER = msgspec.json.Encoder()

# A runner that lacks one of these would ignore it, and it might be a limit or a sandbox.
ORDER_FIELDS = frozenset({*Order.__struct_fields__, *(f"agent.{name}" for name in Agent.__struct_fields__)})


class Message(Struct, frozen=True, tag=True):
    pass


class AboutOrder(Message, frozen=True):
    order_id: str


class Carry(AboutOrder, frozen=True):
    order: msgspec.Raw  # decoded apart, so that an order that cannot be read fails and does not hang


class Halt(AboutOrder, frozen=True):
    status: Status
    summary: str


class Acknowledge(AboutOrder, frozen=True):
    """The reports up to this number are stored."""

    number: int


class Answer(AboutOrder, frozen=True):
    request: int
    run: Any = None
    error: str | None = None


class Tell(AboutOrder, frozen=True):
    """A `Numbered` on its way."""

    number: int
    at: float
    report: msgspec.Raw
    last: bool = False


class Invoke(AboutOrder, frozen=True):
    """Asks for a child, and is repeated to each daemon until one answers."""

    request: int
    slug: str
    input: Any


class AboutConnection(AboutOrder, frozen=True):
    """A connection to the run's own socket. It lasts no longer than the link, so nothing is sent again."""

    connection: int


class Dial(AboutConnection, frozen=True):
    grant: Grant


class Piece(AboutConnection, frozen=True):
    data: bytes


class Taken(AboutConnection, frozen=True):
    """The last piece is delivered, so the next may come."""


class HangUp(AboutConnection, frozen=True):
    pass


class Attach(Message, frozen=True):
    """A daemon's first message. The runner drops any earlier daemon, and answers with all that it holds."""

    build: str
    socket: str
    environment: list[tuple[bytes, bytes]]  # without secrets


class Retire(Message, frozen=True):
    """A newer runner's only message to an older one. Whatever `VERSION` becomes, it must be sent as 1."""

    parent: int | None  # the runner that it stands in for


class State(Message, frozen=True):
    """Ends a runner's answer to `Attach`, and is sent again whenever `phase` changes."""

    phase: str  # ready, upgrading, retiring, stopping or stopped
    pid: int
    version: str
    build: str
    order_fields: frozenset[str]
    held: list[str]
    latest: str  # the last order that it took. Ids only rise, so a later one never arrived


class LogsGrew(Message, frozen=True):
    run_ids: list[int]


class Forget(Message, frozen=True):
    """Asks that the files of these conversations be removed. It is sent back once they are."""

    conversations: list[str]


class Output(AboutOrder, frozen=True):
    """A piece of a log, from a worker, which shares no disk with the daemon."""

    position: int  # in this order's output
    data: bytes
    cut: int = 0  # bytes just before it that `max_log` has taken


class Written(AboutOrder, frozen=True):
    """The daemon has the order's output up to here."""

    position: int
    again: bool = False  # and lacks some that was sent


class Gone(Message, frozen=True):
    """A worker's last message, or its successor's for it. It is sent back once that worker's runs have ended."""

    worker: str
    latest: str | None  # the last order that it took, if that is known
    branches: dict[int, str]  # that hold runs' work


class OtherVersion(Exception):
    """The other side speaks a version that this one does not."""


@cache
def _decoder() -> "msgspec.json.Decoder[Message]":
    kinds = Carry | Halt | Acknowledge | Answer | Tell | Invoke | Attach | Retire | State | LogsGrew
    of_workers = Output | Written | Gone
    return msgspec.json.Decoder(
        kinds | of_workers | Dial | Piece | Taken | HangUp | Forget, float_hook=keep_text
    )


def encode(message: Message) -> bytes:
    append(buffer := bytearray(), message)
    return bytes(buffer)


def append(buffer: bytearray, message: Message) -> None:
    """In place, as each copy of a large order holds up the event loop."""
    start = len(buffer)
    try:
        _ENCODER.encode_into(message, buffer, start + _HEAD.size)
    except BaseException:
        del buffer[start:]
        raise
    _HEAD.pack_into(buffer, start, VERSION, len(buffer) - start - _HEAD.size)


def decode(buffer: bytearray) -> list[Message]:
    """Takes the whole messages off the front of `buffer`."""
    messages: list[Message] = []
    while len(buffer) >= _HEAD.size:
        version, size = _HEAD.unpack_from(buffer)
        if version != VERSION:
            if messages:
                break
            raise OtherVersion(f"it speaks version {version} of the runner's protocol, and not {VERSION}")
        if len(buffer) < (end := _HEAD.size + size):
            break
        messages += _read(bytes(memoryview(buffer)[_HEAD.size : end]))
        del buffer[:end]
    return messages


def decode_large(buffer: bytearray) -> tuple[list[Message], bytearray]:
    """A large message at the front, if it is whole, and the rest. It keeps `buffer`, to save a copy."""
    if len(buffer) > _LARGE:
        version, size = _HEAD.unpack_from(buffer)
        if version == VERSION and _LARGE < (end := _HEAD.size + size) <= len(buffer):
            return _read(memoryview(buffer)[_HEAD.size : end]), buffer[end:]
    return [], buffer


def _read(json: bytes | memoryview) -> list[Message]:
    try:
        return [_decoder().decode(json)]
    except (msgspec.DecodeError, RecursionError):
        log.warning("passed over a message that this version of triggerd cannot read")
        return []


def raw(value: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(value))


@cache
def order_decoder() -> "msgspec.json.Decoder[Order]":
    return msgspec.json.Decoder(Order, float_hook=keep_text)


@cache
def _report_decoder() -> "msgspec.json.Decoder[Report | Ended]":
    return msgspec.json.Decoder(Report | Ended, float_hook=keep_text)


def numbered(tell: Tell) -> Numbered:
    try:
        report = _report_decoder().decode(tell.report)
    except (msgspec.DecodeError, RecursionError) as error:
        trouble = f"the runner reported something that this daemon cannot read ({error})"
        report = Ended(Outcome(status="failed", summary=trouble)) if tell.last else Warned(trouble)
    return Numbered(tell.number, tell.at, report)
