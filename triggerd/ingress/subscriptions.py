"""Which triggers listen to which connection."""

from collections.abc import Mapping

from triggerd.engine.engine import Engine
from triggerd.model.definitions.connection import ConnectionType
from triggerd.model.definitions.trigger import CONNECTION_TYPES, Trigger
from triggerd.model.errors import NotFound, did_you_mean
from triggerd.model.text import quoted


def _listens(trigger: Trigger) -> bool:
    return trigger.enabled and trigger.type in CONNECTION_TYPES


class Subscriptions:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._indexed: Mapping[str, Trigger] | None = None
        self._index: dict[tuple[ConnectionType, str | None], list[Trigger]] = {}

    def of(self, kind: ConnectionType, connection: str | None) -> list[Trigger]:
        """The enabled triggers of one connection, or of all of that type."""
        if self._indexed is not (listeners := self._engine.catalog.where(_listens)):
            self._indexed, self._index = listeners, {}
            for trigger in listeners.values():
                for name in {None, trigger.listens_to}:
                    self._index.setdefault((CONNECTION_TYPES[trigger.type], name), []).append(trigger)
        return self._index.get((kind, connection), [])

    def check_reachable(self, kind: ConnectionType, connection: str | None) -> None:
        """For events from the control socket, whose sender may be told what exists."""
        names = self._names(kind)
        if connection and connection not in names:
            raise NotFound(
                f"there is no {kind} connection {quoted(connection)}.{did_you_mean(connection, names)}"
            )
        if not names and not self.of(kind, None):
            raise NotFound(f'nothing listens: add a [connections.NAME] with type = "{kind}", and a trigger')

    def count(
        self, kind: ConnectionType, connection: str | None, seen: int, matched: Mapping[str | None, int]
    ) -> None:
        """Note events for `triggerctl status`. `matched` is by connection."""
        for name in self._names(kind):
            if connection in (None, name):
                health = self._engine.connections[name]
                health.seen += seen
                health.matched += matched.get(name, 0)
                if seen:
                    health.last_event_at = self._engine.now()

    def _names(self, kind: ConnectionType) -> list[str]:
        kinds = (kind, "github") if kind == "deploys" else (kind,)
        return [name for name, each in self._engine.config.connections.items() if each.type in kinds]
