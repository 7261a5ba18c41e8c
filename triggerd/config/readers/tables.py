"""Reads the tables other than triggers: agents, connections, `[daemon]` and `[api]`."""

import ipaddress
import os
import re
from pathlib import Path
from typing import Any

from triggerd.config.checks.advice import HARMLESS_AGENT_KEYS
from triggerd.config.checks.commands import check_command
from triggerd.config.checks.github import check_connection
from triggerd.config.checks.presets import check_preset
from triggerd.config.checks.rules import (
    check_authentication,
    check_process,
    check_secret_names,
    check_url,
    needs,
    parsed,
)
from triggerd.config.coercion import check_applies, known_home, read_keys
from triggerd.config.errors import BadKey
from triggerd.config.fields import fields_of
from triggerd.config.locations import absolute, default_socket, default_state_dir
from triggerd.config.readers.cluster import check_pool
from triggerd.config.readers.notifiers import check_notify_keys, read_notifier
from triggerd.config.readers.schemes import find_scheme
from triggerd.config.spellings import snake_case_keys, with_bare_names
from triggerd.model.definitions.agent import Agent, AgentKeys
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.connection import Connection, ConnectionKeys
from triggerd.model.definitions.notifier import Notifier
from triggerd.model.definitions.settings import ApiSettings, ApiToken, Settings
from triggerd.model.errors import InvalidValue
from triggerd.model.repositories import is_url
from triggerd.model.text import quoted
from triggerd.schedule.zones import find_zone

NAME_PATTERN = "[A-Za-z0-9][A-Za-z0-9_.-]{0,127}"

_KINDS = ("preset", "command", "handler", "url", "steps")
_HOST_AND_PORT = re.compile(r"(?:[A-Za-z0-9_.-]+|\[[0-9A-Fa-f:.]+(?:%\w+)?\]):([0-9]{1,5})")
_TOKEN_KEYS = {"slack": "bot_token_env", "github": "token_env"}


def parse_agent(name: str, raw: dict[str, Any], folder: str) -> Agent:
    _check_name(name)
    fields = fields_of(AgentKeys)
    values = with_bare_names(read_keys(snake_case_keys(raw), fields, folder))
    kinds = [key for key in _KINDS if key in values and not (key == "command" and "preset" in values)]
    if len(kinds) > 1:
        raise BadKey(kinds[1], f"cannot be combined with {kinds[0]}; keep one of them")
    if not kinds or not values[kinds[0]]:
        raise InvalidValue("nothing to run: set one of command, preset, handler, url or steps")
    check_applies((key for key in values if key not in HARMLESS_AGENT_KEYS), fields, kinds[0], "agent")
    check_process(values, folder)
    check_secret_names(values, "secret_env")
    if "preset" in values:
        check_preset(values)
    if "args" in values:
        program = values.get("command", values["preset"])
        check_command("args", ((program,) if isinstance(program, str) else program) + values["args"])
    if "url" in values:
        check_url("url", values["url"])
    if "pool" in values:
        check_pool("pool", values["pool"])
    _check_workspace(values, folder)
    return Agent(**values, name=name, folder=folder)


def _check_workspace(values: dict[str, Any], folder: str) -> None:
    if "setup" in values:
        if "workspace" not in values:
            raise needs("setup", "workspace")
        check_command("setup", values["setup"])
    if values.get("workspace") != "git":
        for key in ("repository", "base", "fetch", "push", "pull_request", "connection"):
            if key in values:  # an error, or the agent would work outside the worktree that was meant
                raise needs(key, 'workspace = "git"')
    elif "repository" not in values:
        raise BadKey("workspace", 'a git workspace needs repository = "/path/to/checkout"')
    else:
        values["repository"] = _repository(values["repository"], folder)
    if values.get("pull_request") and not values.get("push"):
        raise needs("pull_request", "push = true")
    if values.get("base", "").startswith("-"):
        raise BadKey("base", "must be a branch, a tag or a commit, such as origin/main")


def _repository(text: str, folder: str) -> str:
    if not is_url(text) or os.path.isdir(absolute(text, folder)):
        return absolute(parsed("repository", known_home, text), folder)
    if re.match(r"\w+://[^/@]*:[^/]*@", text):
        raise BadKey("repository", "holds a password; give that to git through a credential helper")
    return text


def parse_connection(name: str, raw: dict[str, Any], folder: str, config: Config) -> Connection:
    _check_name(name)
    fields = fields_of(ConnectionKeys)
    values = read_keys(snake_case_keys(raw), fields, folder)
    if "type" not in values:
        raise BadKey("type", f"every connection needs one: {', '.join(fields['type'].choices)}")
    if own := _TOKEN_KEYS.get(values["type"]):
        for other in values.keys() & set(_TOKEN_KEYS.values()) - {own}:
            raise BadKey(other, f"a {values['type']} connection names its token in {own}; rename this")
    check_applies(values, fields, values["type"], "connection")
    check_authentication(values)
    own_scheme = find_scheme(values, config)
    check_secret_names(values, "bot_token_env")
    if values["type"] == "github":
        check_connection(values)
    if "api_url" in values:
        check_url("api_url", values["api_url"])
        values["api_url"] = values["api_url"].rstrip("/")
    connection = Connection(**values, name=name, own_scheme=own_scheme)
    if connection.type == "slack" and connection.scheme != "slack":
        key = "auth" if connection.auth else "secret_hash"
        raise BadKey(
            key, "Slack signs in its own way; remove this, and name its signing secret in secret_env"
        )
    return connection


def parse_notifier(name: str, raw: dict[str, Any], folder: str) -> Notifier:
    _check_name(name)
    return read_notifier(raw, folder)


def _check_name(name: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise InvalidValue("its name must be up to 128 letters, digits, -, _ and dots; rename it")


def parse_settings(raw: dict[str, Any], folder: str) -> Settings:
    values = read_keys(snake_case_keys(raw), fields_of(Settings), folder)
    if "listen" in values:
        values["listen"] = _address(values["listen"], folder)
    if "public_url" in values:
        check_url("public_url", values["public_url"])
        values["public_url"] = values["public_url"].rstrip("/")
    if "timezone" in values:
        values["timezone"] = parsed("timezone", find_zone, values["timezone"]).key
    if "trusted_proxies" in values:
        values["trusted_proxies"] = tuple(map(_network, values["trusted_proxies"]))
    check_notify_keys(values)
    values.setdefault("state_dir", str(default_state_dir()))
    values.setdefault("socket", str(default_socket(Path(values["state_dir"]))))
    return Settings(**values)


def parse_api(raw: dict[str, Any], folder: str) -> ApiSettings:
    keys = dict(snake_case_keys(raw))
    tables = keys.pop("tokens", {})
    values = read_keys(keys, fields_of(ApiSettings), folder)
    check_secret_names(values, "token_env")
    if "listen" in values:
        values["listen"] = _address(values["listen"], folder)
    return ApiSettings(**values, tokens=_tokens(tables, values.get("token_env"), folder))


def _tokens(tables: Any, main_secret: str | None, folder: str) -> dict[str, ApiToken]:
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise BadKey("tokens", "write each as a table with a name: [api.tokens.NAME]")
    tokens, owners = {}, {main_secret: "token_env"}
    for name, raw in tables.items():
        try:
            _check_name(name)
            tokens[name] = token = _token(raw, folder)
            if token.secret_env in owners:
                raise BadKey("secret_env", f"{owners[token.secret_env]} has that secret; give each its own")
        except InvalidValue as error:
            raise BadKey("tokens", f"{quoted(name)}: {error}") from None
        owners[token.secret_env] = f"the token '{name}'"
    return tokens


def _token(raw: dict[str, Any], folder: str) -> ApiToken:
    fields = fields_of(ApiToken)
    values = read_keys(snake_case_keys(raw), fields, folder)
    if "secret_env" not in values:
        raise BadKey("secret_env", "every token needs one: the name of the variable that holds it")
    if "role" not in values:
        raise BadKey("role", f"every token needs one: {', '.join(fields['role'].choices)}")
    check_secret_names(values, "secret_env")
    return ApiToken(**values)


def _address(text: str, folder: str) -> str:
    if text.startswith("unix:") and (path := text.removeprefix("unix:")):
        return f"unix:{absolute(path, folder)}"
    if (match := _HOST_AND_PORT.fullmatch(text)) and int(match[1]) < 65536:
        return text
    raise BadKey(
        "listen", 'must be like "127.0.0.1:8420", "[::1]:8420" or "unix:/path", with a port up to 65535'
    )


def _network(text: str) -> str:
    try:
        return str(ipaddress.ip_network(text, strict=False))
    except ValueError:
        raise BadKey(
            "trusted_proxies", f"{quoted(text)} is not an IP address or a network such as 10.0.0.0/8"
        ) from None
