"""The `[cluster]` and `[worker]` tables, and the names that daemon, workers and broker agree on."""

from collections.abc import Iterable
from typing import Annotated, NamedTuple

from msgspec import Struct

from triggerd.model.definitions.keys import Duration, FilePath, Key

POOL_PATTERN = "[A-Za-z0-9][A-Za-z0-9_-]{0,63}"
DEFAULT_LEASE = 360.0

TICKS = "triggerd.tick"
DAEMON = "triggerd.daemon"  # where the daemon answers, so that a second one notices it
BROKER_SETTINGS = "$SYS.REQ.SERVER.PING.JSZ"


class ClusterSettings(Struct, frozen=True, kw_only=True):
    """The `[cluster]` table."""

    url: Annotated[str | None, Key("The NATS broker: tls://host:port or nats://host:port.")] = None
    user: Annotated[str | None, Key("The broker's user to connect as.")] = None
    password_env: Annotated[str | None, Key("Name of the secret with that user's password.")] = None
    ca_file: Annotated[FilePath | None, Key("Certificates to trust, in place of the system's.")] = None
    lease: Annotated[
        Duration, Key("How long a worker may be silent before its runs are given up.", least=2, most=86400)
    ] = DEFAULT_LEASE


class WorkerSettings(Struct, frozen=True, kw_only=True):
    """The `[worker]` table. Loading fills in `name` and `state_dir`."""

    pools: Annotated[tuple[str, ...], Key("The pools whose runs it takes.")] = ()
    slots: Annotated[int, Key("Runs at once.", least=1, most=4096)] = 4
    name: Annotated[str, Key("What runs and `triggerctl workers` call it.")] = ""
    state_dir: Annotated[FilePath, Key("Folder for clones, workspaces and what is yet to be sent.")] = ""
    env_file: Annotated[FilePath | None, Key("File of KEY=value lines with its jobs' secrets.")] = None


class WorkerConfig(Struct, frozen=True):
    path: str
    cluster: ClusterSettings
    worker: WorkerSettings


class WorkerSlots(NamedTuple):
    """A living worker, as far as choosing one is concerned."""

    name: str
    address: str
    pools: tuple[str, ...]
    slots: int
    state: str


def group_of(pools: Iterable[str]) -> str:
    """A worker's pools as one word of a subject. The broker checks that word, so the daemon can trust it."""
    return "+".join(sorted(set(pools)))


def subject(kind: str, address: str) -> str:
    """`kind` is beat, event, log, order or inbox. A worker's address is its group, a dot, and its id."""
    return f"triggerd.{kind}.{address}"
