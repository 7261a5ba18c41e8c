"""What a daemon, a runner and a worker send each other: one message that is bad costs no other.

An input is messages of a line each, which get their heads here, and then any bytes at all.
"""

import logging
import struct
from contextlib import suppress

import msgspec

from tests.fuzz.inputs import JSON_WORDS, joined, parts, pieces
from triggerd.model.bodies.raw import RawBody
from triggerd.model.definitions.agent import Agent
from triggerd.model.definitions.grant import Grant
from triggerd.model.run import Outcome, ProviderLimit
from triggerd.runner.links import messages as m
from triggerd.runner.links.link import Ended
from triggerd.runner.links.nats.frames import Beat, Down, Up, pack, unpack
from triggerd.runner.order import Continuation, Order
from triggerd.runner.reports import Spent, Stepped

ID = "0000000000000001-1-1"
ORDER = Order(
    run_id=1,
    trigger="t",
    source="webhook",
    agent=Agent(name="a", command=("true",)),
    conversation=Continuation("k", "ab"),
    variables={"input": [1.5]},
    body=RawBody.of(b' {"a": 1.10}', "application/json"),
    max_log=1,
    max_body=1,
)
ENDED = Ended(Outcome(status="failed", summary="s", output={"a": 1}, cause=ProviderLimit(1.0)))
MESSAGES = [
    [m.Carry(ID, m.raw(ORDER)), m.Halt(ID, "cancelled", "why"), m.Acknowledge(ID, 1)],
    [m.Tell(ID, 1, 1.5, m.raw(each)) for each in (Stepped("s", {"a": [1]}), Spent(0.5, 1), ENDED)],
    [m.Invoke(ID, 1, "slug", {"a": 1}), m.Answer(ID, 1, {"id": 2}), m.LogsGrew([1]), m.Forget(["ab"])],
    [m.Dial(ID, 1, Grant(("a",))), m.Piece(ID, 1, b"GET"), m.Taken(ID, 1), m.HangUp(ID, 1)],
    [
        m.Attach("b", "s", [(b"A", b"1")]),
        m.State("ready", 1, "1", "b", frozenset("a"), [ID], ID),
        m.Retire(1),
    ],
    [m.Output(ID, 0, b"x", 1), m.Written(ID, 1), m.Gone("w", ID, {1: "b"})],
]
FRAMES = [
    m.encode(m.Retire(None)),
    pack(Beat(name="w", slots=1, build="b", protocol=1, lease=60, session="s")),
    pack(Down("s", 0, b"data", 60, "problem")),
    pack(Up(1, 0, "s", b"data", False)),
]
SEEDS = [
    joined(b"\n".join(map(msgspec.json.encode, each)), FRAMES[number % len(FRAMES)])
    for number, each in enumerate(MESSAGES)
]
WORDS = [*JSON_WORDS, b"\xff", b"\x01\x00", b"\x91" * 32, b"\xdd\xff\xff\xff\xff", b"\xcb\x7f\xf8" + bytes(6)]
LAST = m.Acknowledge("last", 1)


def check(data):
    lines, rest = parts(data, 2)
    framed = b"".join(struct.pack("<HQ", m.VERSION, len(line)) + line for line in lines.split(b"\n"))
    stream = framed + m.encode(LAST) + rest
    found = received([stream])
    assert LAST in found
    assert received(pieces(stream)) == found
    for message in found:
        [again] = received([m.encode(message)])
        assert type(again) is type(message)
        if isinstance(message, m.Tell):
            m.raw(m.numbered(message))
        elif isinstance(message, m.Carry):
            with suppress(msgspec.DecodeError, RecursionError):  # as the runner does
                m.raw(m.order_decoder().decode(message.order))
    for kind in (Beat, Down, Up):
        with suppress(msgspec.DecodeError):
            unpack(rest, kind)
    return len(found) > lines.count(b"\n") + 1


def received(chunks):
    found, buffer = [], bytearray()
    logging.disable(logging.WARNING)  # there is one for each bad message
    try:
        with suppress(m.OtherVersion):
            for chunk in chunks:
                buffer += chunk
                found += m.decode(buffer)
    finally:
        logging.disable(logging.NOTSET)
    return found
