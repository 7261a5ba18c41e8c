"""Checks the names by which a trigger points at agents, connections and other triggers."""

from collections.abc import Collection
from typing import Any

from triggerd.config.errors import BadKey
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.connection import Connection
from triggerd.model.definitions.trigger import CONNECTION_TYPES
from triggerd.model.errors import did_you_mean
from triggerd.model.slack import is_channel_id, may_be_an_id
from triggerd.model.text import quoted

_MOST_TO_SEARCH = 1000  # beyond it, a suggestion for each of many errors would take minutes


def missing(table: str, name: str, known: Collection[str]) -> str:
    """The message for an agent or a connection that is not there."""
    hint = did_you_mean(name, known) if len(known) <= _MOST_TO_SEARCH else ""
    return f"{quoted(name)} is not among the [{table}] that loaded; define it, or mend its error.{hint}"


def check_agent(name: str | None, config: Config) -> None:
    if (name or "default") in config.agents:
        return
    if name is None:
        raise BadKey("agent", "nothing to run: set command, handler or agent, or define [agents.default]")
    raise BadKey("agent", missing("agents", name, config.agents))


def check_chains(values: dict[str, Any], known_slugs: Collection[str]) -> None:
    for key in ("on_failure", "on_success"):
        slug = values.get(key)
        if slug and slug != values["slug"] and slug not in known_slugs:
            hint = did_you_mean(slug, known_slugs) if len(known_slugs) <= _MOST_TO_SEARCH else ""
            raise BadKey(key, f"no trigger has the slug {quoted(slug)}; define it first.{hint}")


def find_connection(values: dict[str, Any], config: Config) -> Connection:
    wanted = CONNECTION_TYPES[values["type"]]
    fitting = [name for name, connection in config.connections.items() if connection.type == wanted]
    name = values.get("connection")
    if wanted == "deploys":  # GitHub reports those too, but takes no trigger away from a deploys connection
        github = [other for other, connection in config.connections.items() if connection.type == "github"]
        if github and (name in github or not (name or fitting)):
            wanted, fitting = "github", github
    if name is None:
        if not fitting:
            raise BadKey("connection", f'needs a working [connections.NAME] with type = "{wanted}"; add one')
        if len(fitting) > 1:
            raise BadKey(
                "connection", f"there are several {wanted} connections; name one of {', '.join(fitting)}"
            )
        name = fitting[0]
    if name not in config.connections:
        raise BadKey("connection", missing("connections", name, fitting))
    connection = config.connections[name]
    if connection.type != wanted:
        raise BadKey("connection", f"{quoted(name)} is of type {connection.type}; name one of type {wanted}")
    if wanted == "slack":
        _check_slack(values, connection)
    return connection


def _check_slack(values: dict[str, Any], connection: Connection) -> None:
    table, allowed = f"[connections.{connection.name}]", connection.allowed_channels
    for channel in values.get("channels", ()):
        # Only Slack can say whether a name and an id are one channel. The daemon asks at each event.
        comparable = allowed and all(is_channel_id(other) == is_channel_id(channel) for other in allowed)
        comparable = comparable and not any(map(may_be_an_id, (channel, *allowed)))
        if comparable and _folded(channel) not in map(_folded, allowed):
            raise BadKey("channels", f"{quoted(channel)} is not in allowed_channels of {table}; add it there")


def _folded(channel: str) -> str:
    return channel.removeprefix("#").casefold()
