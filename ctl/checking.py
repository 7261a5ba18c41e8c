"""Loads a config as its daemon would, which under `sudo` is not as this process can."""

import os
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from triggerd.config.loader import ConfigError, load_config
from triggerd.config.readers.cluster import is_worker_config, load_worker_config
from triggerd.config.secrets import broker_password
from triggerd.host.service import Service, account_of, acting_as, installed_service, service_warnings
from triggerd.model.definitions.config import Config, Problem
from triggerd.model.definitions.keys import Authenticated
from triggerd.model.text import plural


def load_as_daemon(path: Path) -> Config:
    config = _load(path)  # which also imports all that a second load needs
    service = installed_service(str(path)) or _owner_of_state(config)
    warnings = service_warnings(config, service or Service(os.geteuid()))
    if service and service.uid != os.geteuid() == 0:
        secret_files = _secret_files(config)
        with acting_as(service):
            found = [problem for problem in _load(path).errors if problem not in config.errors]
            closed = [file for file in secret_files if not os.access(file, os.R_OK)]
        found += [Problem(file=file, message="cannot be read: Permission denied") for file in closed]
        advice = f"for the service's user, '{service.user}'. Give that user or its group the right to read it"
        denied = [replace(each, message=f"{each.message} {advice}") for each in found]
        config = replace(config, errors=(*config.errors, *denied))
    return replace(config, warnings=(*config.warnings, *warnings))


def load_as_worker(path: Path) -> tuple[Config, str] | None:
    """None for a daemon's config. Otherwise the problems, and what would come of it."""
    try:
        if not is_worker_config(str(path)):
            return None
        config = load_worker_config(str(path))
        broker_password(config)
    except ConfigError as error:
        return Config(path=str(path), errors=(error.problem,)), "the worker would not start"
    offer = f"{plural(config.worker.slots, 'slot')} for {', '.join(config.worker.pools)}"
    return Config(path=config.path), f"it is for a worker with {offer}"


def _load(path: Path) -> Config:
    try:
        return load_config(path)
    except ConfigError as error:
        return Config(path=str(path), errors=(error.problem,))


def _secret_files(config: Config) -> list[str]:
    owners: list[Authenticated] = [*config.triggers.values(), *config.connections.values()]
    files = {config.daemon.env_file, *(owner.secret_file for owner in owners)}
    return sorted(file for file in files if file and os.path.exists(file))


def _owner_of_state(config: Config) -> Service | None:
    """Without systemd to ask: a daemon runs only in a state folder of its own."""
    with suppress(OSError):
        if uid := os.stat(config.daemon.state_dir).st_uid:
            return account_of(uid)
    return None
