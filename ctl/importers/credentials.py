"""The rules of a webhook that authenticate the sender, as triggerd's schemes."""

import re
from typing import NamedTuple

from ctl.importers.hooks_file import Match
from triggerd.model.errors import InvalidValue
from triggerd.model.schemes import SCHEMES, names_in
from triggerd.model.text import quoted

_SIGNATURE = re.compile("payload-(?:hmac|hash)-(sha1|sha256|sha512)")
_SECRET_NAME = re.compile(r"token|secret|passw|credential|api.?key|^(x-)?(key|auth|pass|pwd|pw|code|sig)$")
_SCHEME_OF_HEADER = {
    header: name
    for name, scheme in reversed(SCHEMES.items())  # so that the first, which asks the least, wins
    if (scheme.algorithm, scheme.encoding, scheme.signed) == ("sha256", "hex", "{body}")
    for header in names_in(scheme.header, "header")
}
_WAY_OUT = "remove that rule and import again, then give the sender a secret from `triggerctl secret`"


class Credential(NamedTuple):
    scheme: str
    secret: str
    note: str = ""


def credential_of(rule: Match) -> Credential | None:
    """None for a rule that only looks at the event."""
    source, name = rule.parameter.source, rule.parameter.name
    header = name.lower() if source == "header" else ""
    if signature := _SIGNATURE.fullmatch(rule.type):
        if signature[1] == "sha256" and header in _SCHEME_OF_HEADER:
            return Credential(_SCHEME_OF_HEADER[header], rule.secret)
        if signature[1] == "sha1" and header == "x-hub-signature":
            note = "SHA-1 is not checked; the sender must also send X-Hub-Signature-256, as GitHub does"
            return Credential("hmac", rule.secret, note)
        raise InvalidValue(f"triggerd checks no {signature[1]} signature in {quoted(name)}; {_WAY_OUT}")
    if rule.type not in ("value", "regex"):
        raise InvalidValue(f"triggerd has no rule like {quoted(rule.type)}; {_WAY_OUT}")
    if rule.type == "value" and header == "x-gitlab-token":
        return Credential("gitlab", rule.value)
    if rule.type == "value" and header == "authorization" and rule.value.startswith("Bearer "):
        return Credential("token", rule.value.removeprefix("Bearer "))
    if header == "authorization" or _SECRET_NAME.search(name.lower()):
        raise InvalidValue(f"triggerd takes no secret from the {source} value {quoted(name)}; {_WAY_OUT}")
    return None
