"""The environment that a job's processes get."""

import os
from typing import Any

from triggerd.model.definitions.agent import Agent
from triggerd.model.errors import CannotRun
from triggerd.model.templates import render
from triggerd.model.times import iso_slot
from triggerd.runner.invocation import checked
from triggerd.runner.order import Order
from triggerd.runner.processes.accounts import Account

_SYSTEMD = (
    "NOTIFY_SOCKET", "CREDENTIALS_DIRECTORY", "JOURNAL_STREAM", "INVOCATION_ID", "STATE_DIRECTORY",
    "RUNTIME_DIRECTORY", "CACHE_DIRECTORY", "LOGS_DIRECTORY", "CONFIGURATION_DIRECTORY", "SYSTEMD_EXEC_PID",
    "MAINPID", "MANAGERPID", "FDSTORE", "MEMORY_PRESSURE_WATCH", "MEMORY_PRESSURE_WRITE",
)  # fmt: skip
_SYSTEMD_PREFIXES = (b"LISTEN_FD", b"LISTEN_PID", b"WATCHDOG_USEC", b"WATCHDOG_PID")
_PERSONAL_PREFIXES = (b"XDG_", b"SSH_AUTH_SOCK", b"DBUS_SESSION_BUS_ADDRESS")


class Environments:
    def __init__(self, socket_path: str) -> None:
        self._socket = os.fsencode(socket_path)
        self._hidden: frozenset[str] | None = None
        self._inherited: dict[bytes, bytes] = {}

    def renew(self, socket_path: str) -> None:
        """A separate runner has taken on the environment of a new daemon."""
        self._socket, self._hidden = os.fsencode(socket_path), None

    def inherited(self, hidden: frozenset[str], account: Account | None) -> dict[bytes, bytes]:
        """A copy of what is handed on from the daemon's own environment."""
        if hidden is not self._hidden and hidden != self._hidden:
            withheld = {name.encode() for name in (*hidden, *_SYSTEMD)}
            self._inherited = {
                name: value
                for name, value in os.environb.items()
                if name not in withheld and not name.startswith(_SYSTEMD_PREFIXES)
            }
        self._hidden = hidden
        if account is None:
            return self._inherited.copy()
        env = {
            name: value for name, value in self._inherited.items() if not name.startswith(_PERSONAL_PREFIXES)
        }
        user = os.fsencode(account.name)
        return env | {b"HOME": os.fsencode(account.home), b"USER": user, b"LOGNAME": user}

    def of(
        self, order: Order, agent: Agent, variables: dict[str, Any], account: Account | None
    ) -> dict[bytes, bytes]:
        env = self.inherited(order.hidden, account)
        for name in agent.secrets:
            env[name.encode()] = os.fsencode(checked(required_secret(order, name), f"the secret {name}"))
        for name, template in agent.env.items():
            value = checked(render(template, variables, keep_foreign=True), f"`env.{name}`")
            env[name.encode()] = value.encode(errors="surrogateescape")
        env[b"TRIGGERD_RUN_ID"] = b"%d" % order.run_id
        env[b"TRIGGERD_TRIGGER"] = order.trigger.encode()
        env[b"TRIGGERD_SOURCE"] = order.source.encode()
        env[b"TRIGGERD_ATTEMPT"] = b"%d" % order.attempt
        env[b"TRIGGERD_SCHEDULED_AT"] = (
            b"" if order.scheduled_at is None else iso_slot(order.scheduled_at).encode()
        )
        env.pop(b"TRIGGERD_CONVERSATION", None)  # of a job that started this daemon
        env.pop(b"TRIGGERD_CONVERSATION_DIR", None)
        if order.conversation:
            env[b"TRIGGERD_CONVERSATION"] = order.conversation.key.encode()
        env[b"TRIGGERD_SOCKET"] = self._socket
        return env


def required_secret(order: Order, name: str) -> str:
    if value := order.secrets.get(name):
        return value
    raise CannotRun(f"the secret {name} is not set; add it to `env_file` and reload")
