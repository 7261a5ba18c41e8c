"""The streams that hold what workers say until the daemon has stored it. Only the daemon makes and reads them.

There are three, so that a flood of output can hold up neither an outcome nor a beat. Each is read from its
start at every connection: nothing is harmed by coming twice, and a broker that was wiped needs no cursor mended.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, NamedTuple

import msgspec
import trio

from triggerd.model.definitions.cluster import BROKER_SETTINGS, DAEMON, TICKS, subject
from triggerd.runner.links.nats.broker import Broker, BrokerError, JetStreamRefusal, NoAnswer, NoListener

BEATS, EVENTS, LOGS = "TRIGGERD_BEATS", "TRIGGERD_EVENTS", "TRIGGERD_LOGS"
OLDEST_BROKER = (2, 10)

_NO_SUCH_STREAM = 10059
_BATCH = 64
_PULL_SECONDS = 2
_SECOND = 10**9
_CONFIGS: dict[str, dict[str, Any]] = {
    # The limit for each subject keeps only the last of a worker's beats.
    BEATS: {
        "subjects": [subject("beat", "*.*"), TICKS],
        "max_bytes": 2**24,
        "max_msg_size": 2**12,
        "max_msgs_per_subject": 1,
        "max_age": 86400 * _SECOND,
    },
    EVENTS: {"subjects": [subject("event", "*.*")], "max_bytes": 2**29, "discard": "new"},
    LOGS: {"subjects": [subject("log", "*.*")], "max_bytes": 2**29, "discard": "new"},
}


class Stored(NamedTuple):
    subject: str
    data: bytes
    sequence: int
    at: float  # on the broker's clock

    @property
    def address(self) -> str:
        return self.subject.split(".", 2)[2]


async def claim(broker: Broker, identity: str) -> None:
    """Makes the streams, or finds them to be this database's. Raises if they are another's."""
    if tuple(map(int, broker.version.split(".")[:2])) < OLDEST_BROKER:
        raise BrokerError(f"nats-server {broker.version} is too old; install 2.10 or later")
    with suppress(NoListener, NoAnswer):  # no answer comes from this daemon's own dead connection
        other = (await broker.request(DAEMON, timeout=1)).decode(errors="replace")
        raise BrokerError(f"another daemon ({other[:200]}) is using it; give each daemon a broker of its own")
    owner = f"triggerd {identity}"
    for name, config in _CONFIGS.items():
        try:
            found = await broker.jetstream(f"$JS.API.STREAM.INFO.{name}")
        except NoListener:
            raise BrokerError("JetStream is off for this user; see `triggerctl cluster init`") from None
        except JetStreamRefusal as refusal:
            if refusal.code != _NO_SUCH_STREAM:
                raise
            wanted = {"name": name, "description": owner, "storage": "file", **config}
            found = await broker.jetstream(f"$JS.API.STREAM.CREATE.{name}", msgspec.json.encode(wanted))
        if found["config"].get("description") != owner:
            raise BrokerError(
                "another daemon, with another database, has its streams there. If that one is gone for good, "
                "stop the broker and empty its store_dir"
            )


async def syncs_every_write(broker: Broker) -> bool | None:
    """None where the broker does not let the daemon ask."""
    with suppress(NoListener, NoAnswer, JetStreamRefusal, KeyError):
        return bool((await broker.jetstream(BROKER_SETTINGS, timeout=2))["data"]["config"].get("sync_always"))
    return None


async def purge(broker: Broker, stream: str, **what: object) -> None:
    await broker.jetstream(f"$JS.API.STREAM.PURGE.{stream}", msgspec.json.encode(what))


async def read(
    broker: Broker,
    stream: str,
    handle: Callable[[Stored], Awaitable[None]],
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Has started once it has handled what the stream held."""
    config = {"ack_policy": "none", "mem_storage": True, "inactive_threshold": 120 * _SECOND}
    wanted = msgspec.json.encode({"stream_name": stream, "config": config})
    consumer = await broker.jetstream(f"$JS.API.CONSUMER.CREATE.{stream}", wanted)
    messages = await broker.subscribe(inbox := broker.new_inbox())
    pull = msgspec.json.encode({"batch": _BATCH, "expires": _PULL_SECONDS * _SECOND})
    delivered, behind = 0, bool(consumer["num_pending"])
    if not behind:
        task_status.started()
    while True:
        broker.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer['name']}", pull, inbox)
        for _ in range(_BATCH):
            with trio.move_on_after(_PULL_SECONDS + 10) as waiting:
                message = await messages.receive()
            if waiting.cancelled_caught:
                raise NoAnswer("it does not answer")
            if message.reply:
                facts, delivered = message.metadata, delivered + 1
                if facts.sequence.consumer != delivered:
                    raise BrokerError(f"a message of {stream} went missing")
                at = facts.timestamp.timestamp()
                await handle(Stored(message.subject, message.data, facts.sequence.stream, at))
            elif (status := (message.headers or {}).get("Status")) != "408":  # the pull's time is up
                raise BrokerError(f"it has ended the reading of {stream} (status {status})")
            if behind and not (message.reply and facts.num_pending):
                behind = False
                task_status.started()
            if not message.reply:
                break
