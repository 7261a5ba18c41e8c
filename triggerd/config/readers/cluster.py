"""Reads `[cluster]`, an agent's `pool`, and a worker's config file."""

import os
import re
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

from triggerd.config.checks.rules import check_secret_names, needs
from triggerd.config.coercion import read_keys
from triggerd.config.errors import BadKey, ConfigError
from triggerd.config.fields import fields_of
from triggerd.config.files import File
from triggerd.config.locations import absolute, default_state_dir
from triggerd.config.spellings import snake_case, snake_case_keys
from triggerd.model.definitions.cluster import POOL_PATTERN, ClusterSettings, WorkerConfig, WorkerSettings
from triggerd.model.definitions.config import Config
from triggerd.model.errors import InvalidValue
from triggerd.model.text import quoted

T = TypeVar("T")


def parse_cluster(raw: dict[str, Any], folder: str) -> ClusterSettings:
    values = read_keys(snake_case_keys(raw), fields_of(ClusterSettings), folder)
    if values and "url" not in values:
        raise needs(next(iter(values)), "url")
    if values:
        check_broker_url(values["url"])
    check_secret_names(values, "password_env")
    for key, needed in [("user", "password_env"), ("password_env", "user")]:
        if key in values and needed not in values:
            raise needs(key, needed)
    if "ca_file" in values and not values["url"].startswith("tls:"):
        raise needs("ca_file", "a url that starts with tls://")
    return ClusterSettings(**values)


def check_broker_url(url: str) -> None:
    """The message leaves the URL out, as it may hold a password."""
    if "@" in url:
        raise BadKey("url", "holds a user or a password; set user and password_env instead")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("nats", "tls") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not re.fullmatch(r"(nats|tls)://[\w.:\[\]-]+/?", url):
        raise BadKey("url", 'must be like "tls://nats.example.com:4222", or nats:// for no encryption')


def check_pool(key: str, pool: str) -> None:
    if not re.fullmatch(POOL_PATTERN, pool):
        raise BadKey(key, f"{quoted(pool)} is no name for a pool; use up to 64 letters, digits, - and _")


def pool_fault(config: Config, name: str) -> str | None:
    """A workflow is one run, so all of it runs in one place."""
    pool = config.agents[name].pool
    if pool and not config.cluster.url:
        return "needs a [cluster] table with the broker's url; `triggerctl cluster init` writes one"
    for step in config.agents_within(name):
        if step.pool not in (None, pool):
            return (
                f"its step '{step.name}' runs in the pool '{step.pool}', and a workflow runs in one place; "
                f'set pool = "{step.pool}" here, or change the step\'s'
            )
    return None


def is_worker_config(path: str) -> bool:
    with suppress(ConfigError):  # which reading it as a daemon's tells of
        tables = set(map(snake_case, File(absolute(path)).document))
        return "worker" in tables and tables <= {"cluster", "worker"}
    return False


def load_worker_config(path: str) -> WorkerConfig:
    file = File(absolute(path))
    for key in file.document:
        if snake_case(key) not in ("cluster", "worker"):
            raise ConfigError(
                file.path,
                f"a worker reads only [cluster] and [worker], not {quoted(key)}. "
                "Agents and triggers belong in the daemon's config",
                file.line((key,)),
            )
    return WorkerConfig(file.path, _table(file, "cluster", _workers_cluster), _table(file, "worker", _worker))


def _table(file: File, name: str, parse: Callable[[dict[str, Any], str], T]) -> T:
    entry = next(file.sections(name), None)
    if entry is None or not isinstance(entry.value, dict):
        raise ConfigError(file.path, f"a worker needs a [{name}] table; `triggerctl cluster init` writes one")
    try:
        return parse(entry.value, file.folder)
    except InvalidValue as error:
        raise entry.fatal(error, f"[{name}] ") from None


def _workers_cluster(raw: dict[str, Any], folder: str) -> ClusterSettings:
    if "lease" in snake_case_keys(raw):
        raise BadKey("lease", "is the daemon's to set, and it tells its workers; remove it here")
    if not (cluster := parse_cluster(raw, folder)).url:
        raise BadKey("url", "a worker needs the broker's")
    return cluster


def _worker(raw: dict[str, Any], folder: str) -> WorkerSettings:
    values = read_keys(snake_case_keys(raw), fields_of(WorkerSettings), folder)
    if not values.get("pools"):
        raise BadKey("pools", 'a worker needs at least one, as in pools = ["big"]')
    for pool in values["pools"]:
        check_pool("pools", pool)
    if not re.fullmatch(r"\w[\w.-]{0,127}", values.setdefault("name", socket.gethostname())):
        raise BadKey("name", "must be up to 128 letters, digits, -, _ and dots")
    suffix = "" if os.environ.get("STATE_DIRECTORY") else "-worker"  # apart from a daemon's on this host
    values.setdefault("state_dir", f"{default_state_dir()}{suffix}")
    return WorkerSettings(**values)
