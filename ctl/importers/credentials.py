"""The rules of a webhook that authenticate the sender, as triggerd's schemes."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ctl.importers.hooks_file import FROM_ENVIRONMENT, Match, Parameter
from triggerd.model.errors import InvalidValue
from triggerd.model.schemes import SCHEMES
from triggerd.model.text import quoted

_SIGNATURE = re.compile("payload-(?:hmac|hash)-(sha1|sha256|sha512)")
_SECRET_NAME = re.compile(r"token|secret|passw|credential|api.?key|^(x-)?(key|auth|pass|pwd|pw|code|sig)$")
_NAMES_A_THING = re.compile(r"(id|agent|type|event|ref|branch|sha|repo|name|host)$")
_RANDOM = re.compile(r"(?=.*\d)(?=.*[A-Za-z])[\w+/=-]{16,}")
_WAY_OUT = "remove that rule and import again, then give the sender a secret from `triggerctl secret`"
_BY_STRENGTH = ("sha1", "sha256", "sha512")
# Only those that accept just what webhook did, and answer no handshake in place of the command.
_BUILT_IN = {
    (scheme.algorithm, place): name
    for name, scheme in reversed(SCHEMES.items())  # so that the first, which asks the least, wins
    if not (scheme.is_token or scheme.challenge or scheme.timestamp)
    and (scheme.encoding, scheme.signed, scheme.prefix) == ("hex", "{body}", "")
    for place in scheme.header
} | {("token", "header:x-gitlab-token"): "gitlab", ("bearer", "header:authorization"): "token"}


class Credential(NamedTuple):
    algorithm: str  # a scheme's, or "bearer"
    place: str  # as in a scheme
    secret: str


def place_of(parameter: Parameter) -> str | None:
    if parameter.source == "header":
        return f"header:{parameter.name.lower()}"
    return f"query:{parameter.name}" if parameter.source in ("url", "query") else None


def credential_of(rule: Match, *, by_value: bool) -> Credential | None:
    """None for a rule that only looks at the event. With `by_value`, a value may also look like a secret."""
    source, name, place = rule.parameter.source, rule.parameter.name, place_of(rule.parameter)
    if signature := _SIGNATURE.fullmatch(rule.type):
        if not place:
            raise InvalidValue(f"triggerd reads no signature from the {source}; {_WAY_OUT}")
        return Credential(signature[1], place, rule.secret)
    if rule.type not in ("value", "regex"):
        raise InvalidValue(f"triggerd has no rule like {quoted(rule.type)}; {_WAY_OUT}")
    if place == "header:authorization" or _SECRET_NAME.search(name.lower()):
        if not place:
            raise InvalidValue(
                f"triggerd takes no secret from the {source} value {quoted(name)}, since it stores the body. "
                f"Slack and Gitea also sign what they send: {_WAY_OUT}"
            )
        if rule.type == "regex":
            raise InvalidValue(f"it checks the secret in {quoted(name)} with a regex; use a `value` rule")
    elif not (by_value and place and rule.type == "value" and _looks_secret(name, rule.value)):
        return None
    if place == "header:authorization" and rule.value.startswith("Bearer "):
        return Credential("bearer", place, rule.value.removeprefix("Bearer "))
    return Credential("token", place, rule.value)


def _looks_secret(name: str, value: str) -> bool:
    return FROM_ENVIRONMENT in value or bool(
        _RANDOM.fullmatch(value) and not _NAMES_A_THING.search(name.lower())
    )


def strongest(credentials: Sequence[Credential]) -> tuple[Credential, ...]:
    """Those of one algorithm. A sender that signs in several ways, as GitHub does, needs only the best."""
    algorithms = {credential.algorithm for credential in credentials}
    if len(algorithms) > 1:
        if not algorithms <= set(_BY_STRENGTH) or len({credential.secret for credential in credentials}) > 1:
            raise InvalidValue("it takes secrets in several ways, and a trigger has one; make a hook of each")
        algorithms = {max(algorithms, key=_BY_STRENGTH.index)}
    return tuple(credential for credential in credentials if credential.algorithm in algorithms)


def scheme_for(credentials: Sequence[Credential]) -> str | dict[str, Any]:
    """The name of a built-in scheme, or the keys of a new one. The credentials share an algorithm."""
    algorithm, places = credentials[0].algorithm, list(dict.fromkeys(each.place for each in credentials))
    names = {_BUILT_IN.get((algorithm, place)) for place in places}
    if len(names) == 1 and (name := names.pop()):
        return name
    places = [place.removeprefix("header:") for place in places]
    return {"header": places[0] if len(places) == 1 else places, "algorithm": algorithm}
