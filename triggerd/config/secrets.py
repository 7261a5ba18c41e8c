"""Looks secrets up by name. Their values are never part of a `Config`."""

import os
import re
from collections.abc import Iterable
from operator import attrgetter

from triggerd.config.coercion import ENV_NAME_PATTERN
from triggerd.config.errors import ConfigError
from triggerd.config.text import BadText, check_decoded, read_text, typing_hint
from triggerd.model.definitions.cluster import WorkerConfig
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.keys import Authenticated
from triggerd.model.definitions.trigger import Trigger

_PADDING = " \t\n\xa0\u200b\u200e\u200f\u202f\u2060\u3000\ufeff"  # what editors and pasting add

_SINGLE, _DOUBLE = "'[^']*+'", r'"(?:\\.|[^"\\])*+"'
# Shells write a quote inside single quotes as '\'' or '"'"', and dotenv libraries as \'.
_PIECE = re.compile(rf"{_SINGLE}|{_DOUBLE}|\\'", re.DOTALL)
_WITH_ESCAPED_QUOTE = r"(?:\\[^']|[^'\\])*+\\'(?:\\.|[^'\\])*+"
_ENV_LINE = re.compile(
    rf"""[^\S\n]*+(?:export[^\S\n]++)?(?:
        (?P<quote>'?)(?P<name>{ENV_NAME_PATTERN})(?P=quote)[^\S\n]*+=(?:
            [^\S\n]*+(?:'(?P<escaped>{_WITH_ESCAPED_QUOTE})'|(?P<pieces>(?=['"])(?:{_PIECE.pattern})++))
            |(?![^\S\n]*+['"])(?P<bare>[^\n]*+)
        )
    )?[^\S\n]*+(?:\#[^\n]*+)?(?:\n|\Z)""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPES = {"n": "\n", "r": "\r", "t": "\t", **{char: char for char in "\\\"'"}}


class SecretSources:
    def __init__(self, env_file: str | None) -> None:
        self._credentials = os.environ.get("CREDENTIALS_DIRECTORY")
        self._from_file = _read_env_file(env_file) if env_file else {}

    @property
    def names_in_file(self) -> Iterable[str]:
        return self._from_file.keys()

    def get(self, name: str) -> str | None:
        """From systemd's credentials, else `env_file`, else the environment."""
        if self._credentials and (value := _read_secret(os.path.join(self._credentials, name))) is not None:
            return value.strip("\n")
        return self._from_file.get(name, os.environ.get(name))


_SECRET_NAMES = attrgetter("secret_env", "secrets", "verify_token_env", "ping_url_env")


class Secrets(SecretSources):
    def __init__(self, config: Config) -> None:
        super().__init__(config.daemon.env_file)
        self._config = config

    def url(self, name: str) -> str:
        """A secret that is an address, to which a space at the edge can never belong."""
        return (self.get(name) or "").strip(_PADDING + "\r")

    def configured(self, owner: Authenticated) -> tuple[str, ...]:
        """The secrets that a webhook or a connection accepts now."""
        values = [self.get(name) for name in owner.secret_env]
        if owner.secret_file and (saved := _read_secret(owner.secret_file)):
            values.append(saved)
        # A space at the edge is nearly always an accident, but the sender may have been given it too.
        forms = ((bare, value.strip("\n")) for value in values if value and (bare := value.strip(_PADDING)))
        return tuple(dict.fromkeys(form for pair in forms for form in pair))

    def hidden(self, triggers: Iterable[Trigger]) -> frozenset[str]:
        """The names to keep out of the environment of a job that does not list them."""
        names: set[str | None] = {*self._from_file, *self._config.stray_secrets, self._config.api.token_env}
        names.update(token.secret_env for token in self._config.api.tokens.values())
        names.add(self._config.cluster.password_env)
        for own, given, *single in set(map(_SECRET_NAMES, triggers)):
            names.update(own, given, single)
        for connection in self._config.connections.values():
            names.update(
                connection.secret_env,
                [connection.bot_token_env, connection.token_env, connection.verify_token_env],
            )
        for agent in self._config.agents.values():
            names.update(agent.secrets, [agent.secret_env])
        names.update(notifier.url_env for notifier in self._config.notifiers.values())
        return frozenset(name for name in names if name)


def secret_file_fault(path: str) -> str | None:
    """Why a sender's secret is unlikely to be what this file holds. It does not cite the file."""
    if not os.path.isfile(path):
        return "is not a regular file" if os.path.exists(path) else "does not exist"
    try:
        secret = read_text(path).strip(_PADDING)
    except BadText as error:
        return str(error)
    if "\n" in secret:
        return "has several lines, which all count as the secret"
    if re.match(r"(export )?[A-Z_]*(SECRET|TOKEN|KEY)[A-Z_]* ?= ?[^=]", secret):
        return "starts with NAME=, which counts as part of the secret"
    if len(secret) > 1 and secret[0] == secret[-1] and secret[0] in "'\"":
        return "is in quotes, which count as part of the secret"
    return typing_hint(secret).removeprefix("this line ").partition(";")[0] or None


def _read_secret(path: str) -> str | None:
    try:
        # A pipe or a device would block the daemon.
        return read_text(path) if os.path.isfile(path) else None
    except BadText:
        return None


def _read_env_file(path: str) -> dict[str, str]:
    """Quotes work as in a shell, but a `$` is plain text. No message cites the file's text."""
    try:
        return _variables(read_text(path, keep_undecoded=True))
    except BadText as error:
        raise ConfigError(path, f"env_file: {error}", error.line) from None


def _variables(text: str) -> dict[str, str]:
    values, position, line = {}, 0, 1
    while position < len(text):
        if not (match := _ENV_LINE.match(text, position)):
            hint = typing_hint(text[position:].partition("\n")[0])
            raise BadText(hint or "write NAME=value, and close any quote", line)
        if name := match["name"]:
            values[name] = _value(match, line)
            check_decoded(values[name], line)
        position, line = match.end(), line + match[0].count("\n")
    return values


def _value(match: re.Match[str], line: int) -> str:
    if match["pieces"] is not None:
        return "".join(map(_unquoted, _PIECE.findall(match["pieces"])))
    if match["escaped"] is not None:
        return re.sub(r"\\(['\\])", r"\1", match["escaped"])
    written = match["bare"].strip(" \t")
    # Pasting leaves these at the edges of a value, where they would silently make a wrong secret.
    if hint := typing_hint(written[:1] + ("" if "#" in written else written[-1:])):
        raise BadText(hint, line)
    return re.split(r"\s#", match["bare"], maxsplit=1)[0].strip()


def _unquoted(piece: str) -> str:
    if piece.startswith('"'):
        return re.sub(r"(?s)\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), piece[1:-1])
    return "'" if piece == r"\'" else piece[1:-1]


def broker_password(config: WorkerConfig) -> str | None:
    """A worker's, as it is now."""
    sources, name = SecretSources(config.worker.env_file), config.cluster.password_env
    if name and not sources.get(name):
        why = f"the secret {name}, which holds the broker's password, is not set; add it to env_file"
        raise ConfigError(config.path, why)
    return sources.get(name) if name else None
