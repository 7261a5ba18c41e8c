"""Looks secrets up by name. Their values are never part of a `Config`."""

import io
import os
import re
from collections.abc import Iterable

from triggerd.config.coercion import ENV_NAME_PATTERN
from triggerd.config.errors import ConfigError
from triggerd.config.text import BadText, read_text, typing_hint
from triggerd.model.config import Config
from triggerd.model.keys import Authenticated
from triggerd.model.trigger import Trigger


class Secrets:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        self._from_file = _read_env_file(config.daemon.env_file) if config.daemon.env_file else {}

    def get(self, name: str) -> str | None:
        """From systemd's credentials, else `env_file`, else the environment."""
        if self._credentials and (value := _read_secret(os.path.join(self._credentials, name))) is not None:
            return value
        return self._from_file.get(name, os.environ.get(name))

    def configured(self, owner: Authenticated) -> tuple[str, ...]:
        """The secrets that a webhook or a connection accepts now."""
        values = [self.get(name) for name in owner.secret_env]
        if owner.secret_file:
            values.append(_read_secret(owner.secret_file))
        return tuple(value for value in values if value)

    def hidden(self, triggers: Iterable[Trigger]) -> frozenset[str]:
        """The names to keep out of the environment of a job that does not list them."""
        names: set[str | None] = {*self._from_file, *self._config.stray_secrets, self._config.api.token_env}
        for trigger in triggers:
            names.update(trigger.secret_env, trigger.secrets)
        for connection in self._config.connections.values():
            names.update(connection.secret_env, [connection.bot_token_env])
        for agent in self._config.agents.values():
            names.update(agent.secrets, [agent.secret_env])
        return frozenset(name for name in names if name)


def _read_secret(path: str) -> str | None:
    try:
        # A pipe or a device would block the daemon.
        return read_text(path).removesuffix("\n") if os.path.isfile(path) else None
    except BadText:
        return None


def _read_env_file(path: str) -> dict[str, str]:
    """Values are taken as written: a `$` in a secret is not expanded."""
    from dotenv.parser import parse_stream

    try:
        text = read_text(path)
    except BadText as error:
        raise ConfigError(path, f"env_file {error}", error.line) from None
    values = {}
    for key, value, (source, line), failed in parse_stream(io.StringIO(text)):
        if key is None and not failed:
            continue
        line += source[: len(source) - len(source.lstrip())].count("\n")
        if key is None or value is None or not re.fullmatch(ENV_NAME_PATTERN, key):
            raise ConfigError(path, typing_hint(source) or "write NAME=value, and close any quote", line)
        # Pasting leaves these at the edges of a value, where they would silently make a wrong secret.
        written = source.partition("=")[2].strip(" \t\n")
        if hint := typing_hint(written[:1] + (written[-1:] if "#" not in written else "")):
            raise ConfigError(path, hint, line)
        values[key] = value
    return values
