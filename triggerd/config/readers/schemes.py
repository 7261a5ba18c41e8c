"""Reads `[schemes.NAME]`, and finds the scheme that an `auth` names."""

import re
from typing import Any

from triggerd.config.coercion import read_keys
from triggerd.config.errors import BadKey
from triggerd.config.fields import fields_of
from triggerd.config.spellings import snake_case_keys
from triggerd.model.definitions.config import Config
from triggerd.model.errors import InvalidValue, did_you_mean
from triggerd.model.schemes import SCHEMES, Places, Scheme, SchemeKeys, names_in
from triggerd.model.text import quoted

_RESERVED = ("hmac", "token", "slack")  # they are in force where no `auth` is written
_PARTS = ("body", "form", "timestamp", "id", "url")
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_KINDS = {
    "header": {"header": "NAME", "query": "NAME"},
    "timestamp": {"header": "NAME", "query": "NAME", "item": "PREFIX", "body": "PATH"},
    "id": {"header": "NAME", "query": "NAME", "item": "PREFIX", "body": "PATH"},
}


def parse_scheme(name: str, raw: dict[str, Any], folder: str) -> Scheme:
    if not re.fullmatch("[a-z0-9][a-z0-9_.-]{0,127}", name):
        raise InvalidValue("its name must be up to 128 lower-case letters, digits, -, _ and dots; rename it")
    if name in _RESERVED:
        raise InvalidValue("this built-in scheme is a default, and cannot be replaced; choose another name")
    values = read_keys(snake_case_keys(raw), fields_of(SchemeKeys), folder)
    if not values.get("header"):
        raise BadKey("header", 'every scheme needs one, as in header = "X-Signature"')
    for key in _KINDS.keys() & values.keys():
        values[key] = tuple(_place(key, text) for text in values[key])
    if not values.get("prefix", "").isprintable():
        raise BadKey("prefix", "holds a character that no header can; remove it")
    scheme = Scheme(**values)
    if not scheme.is_token:
        _check_signed(scheme)
    elif idle := [key for key in ("encoding", "signed", "timestamp") if key in values]:
        raise BadKey(idle[0], 'has no effect with algorithm = "token", which signs nothing; remove it')
    elif scheme.challenge == "zoom":
        raise BadKey("challenge", 'zoom answers with a signature, so it cannot go with algorithm = "token"')
    return scheme


def _place(key: str, text: str) -> str:
    kind, name = (part.strip() for part in text.split(":", 1)) if ":" in text else ("header", text)
    kind = kind.lower()
    if kind not in _KINDS[key] or not (_HEADER_NAME.fullmatch(name) if kind == "header" else name):
        forms = ", ".join(f"{kind}:{what}" for kind, what in _KINDS[key].items())
        raise BadKey(key, f"must be a header's name, or one of {forms}")  # a token may have been pasted in
    return f"{kind}:{name.lower() if kind == 'header' else name}"


def _check_signed(scheme: Scheme) -> None:
    parts = re.findall(r"\{([^{}]*)\}", scheme.signed)
    if "{{" in scheme.signed:
        raise BadKey("signed", 'takes single braces, as in "{timestamp}.{body}"')
    for part in parts:
        if part not in _PARTS:
            hint = did_you_mean(part, _PARTS) or f" Use {', '.join(_PARTS)}."
            raise BadKey("signed", f"{quoted(part)} is nothing that can be signed.{hint}")
    if "body" not in parts and "form" not in parts:
        raise BadKey("signed", "must hold {body} or {form}, or anyone could change what a delivery says")
    if "timestamp" not in parts and _outside_body(scheme.timestamp):
        raise BadKey("timestamp", "is not signed, so anyone could change it; add {timestamp} to `signed`")
    for key, places in (("timestamp", scheme.timestamp), ("id", scheme.id)):
        if key in parts and (not places or names_in(places, "body")):
            raise BadKey("signed", f'{{{key}}} needs {key} = "header:NAME" or "item:PREFIX"')


def _outside_body(places: Places) -> bool:
    return len(names_in(places, "body")) < len(places)


def find_scheme(values: dict[str, Any], config: Config) -> Scheme | None:
    """Checks a webhook's or a connection's keys against its scheme, and returns that if it is the user's."""
    if "auth" in values:
        values["auth"] = values["auth"].lower()
    known = SCHEMES | config.schemes
    name = values.get("auth", "token")  # no default asks for anything that this one does not
    if (scheme := known.get(name)) is None:
        # It is not cited, as it may hold the secret.
        hint = did_you_mean(name, known)
        raise BadKey("auth", f"must be one of {', '.join(known)}, or a [schemes.NAME] that loaded.{hint}")
    if "secret_hash" in values and not scheme.is_token:
        raise BadKey("secret_hash", 'cannot check a signature; use auth = "token", or secret_env')
    if "{url}" in scheme.signed and not config.daemon.public_url:
        raise BadKey("auth", f"{name} signs the URL that it calls; set public_url in [daemon]")
    if "verify_token_env" in values and scheme.challenge != "meta":
        raise BadKey("verify_token_env", 'is only for the handshake of auth = "meta"; remove it')
    return config.schemes.get(name)
