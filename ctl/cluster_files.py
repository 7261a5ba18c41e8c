"""The files that set a cluster up: the broker's config, and each side's table and password."""

import ipaddress
import json
import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from triggerd.model.definitions.cluster import BROKER_SETTINGS, subject

PASSWORD_ENV = "NATS_PASSWORD"
BROKER_FILE, DAEMON_FILE = "nats-server.conf", "daemon.toml"
_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")


class BrokerPlan(NamedTuple):
    url: str
    store_dir: str
    cert_file: str | None = None
    key_file: str | None = None
    ca_file: str | None = None


def cluster_files(plan: BrokerPlan, groups: Sequence[str], authority: str = "") -> dict[str, str]:
    """By their paths within one folder. A group is the pools of one kind of worker, joined by +.

    With `authority`, the certificates of `ca_file`, a pool's folder needs nothing else on its machine.
    """
    passwords = {user: secrets.token_hex(24) for user in ("daemon", *map(_user, groups))}
    files = {
        BROKER_FILE: _broker(plan, groups, passwords),
        DAEMON_FILE: _table(plan, "daemon"),
        "daemon.env": f"{PASSWORD_ENV}={passwords['daemon']}\n",
    }
    for group in groups:
        worker = f'\n[worker]\npools = {json.dumps(group.split("+"))}\nslots = 4\nenv_file = "worker.env"\n'
        if authority:
            files[f"{_user(group)}/ca.pem"], plan = authority, plan._replace(ca_file="ca.pem")
        files[f"{_user(group)}/worker.toml"] = _table(plan, _user(group)) + worker
        files[f"{_user(group)}/worker.env"] = f"{PASSWORD_ENV}={passwords[_user(group)]}\n"
    return files


def certificates_in(path: str | None) -> str:
    """Nothing, if the file is not on this machine. A private key beside them is left behind."""
    with suppress(OSError), open(path or "", encoding="ascii", errors="replace") as file:
        return "".join(f"{each}\n" for each in _CERTIFICATE.findall(file.read(2**22)))
    return ""


def _user(group: str) -> str:
    return f"pool-{group}"


def _text(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _table(plan: BrokerPlan, user: str) -> str:
    keys = {"url": plan.url, "user": user, "password_env": PASSWORD_ENV, "ca_file": plan.ca_file}
    return "[cluster]\n" + "".join(f"{key} = {_text(value)}\n" for key, value in keys.items() if value)


def _listen(url: str) -> str:
    """Only an address, or this host's own name, says which interface is meant."""
    parts = urlsplit(url)
    host = "127.0.0.1" if parts.hostname == "localhost" else "0.0.0.0"
    with suppress(ValueError):
        address = ipaddress.ip_address(parts.hostname or "")
        host = f"[{address}]" if address.version == 6 else str(address)
    return f"{host}:{parts.port or 4222}"


def _broker(plan: BrokerPlan, groups: Sequence[str], passwords: dict[str, str]) -> str:
    tls = f"tls {{ cert_file: {_text(plan.cert_file)}, key_file: {_text(plan.key_file)} }}\n" * bool(
        plan.cert_file
    )
    users = "".join(_pool_user(group, passwords[_user(group)]) for group in groups)
    return f"""\
# For nats-server 2.10 or later. It holds passwords.
listen: "{_listen(plan.url)}"
{tls}ping_interval: "20s"

jetstream {{
  store_dir: {_text(plan.store_dir)}
  sync_interval: always
}}

system_account: SYS
accounts {{
  # The export lets `triggerctl doctor` see whether every write is synced.
  SYS {{ exports: [{{ service: "{BROKER_SETTINGS}", accounts: [TRIGGERD] }}] }}
  TRIGGERD {{
    jetstream: enabled
    imports: [{{ service: {{ account: SYS, subject: "{BROKER_SETTINGS}" }} }}]
    users: [
      {{ user: "daemon", password: "{passwords["daemon"]}" }}
{users}    ]
  }}
}}
"""


def _pool_user(group: str, password: str) -> str:
    def subjects(*kinds: str, rest: str = "*") -> str:
        return _text([subject(kind, f"{group}.{rest}") for kind in kinds])

    return f"""\
      {{
        user: "{_user(group)}", password: "{password}"
        permissions {{
          publish: {subjects("beat", "event", "log")}
          subscribe: {subjects("order", "inbox", rest=">")}
          allow_responses: true
        }}
      }}
"""
