"""A webhook's `trigger-rule` as credentials and a filter."""

from dataclasses import dataclass, replace

from ctl.importers.credentials import Credential, credential_of
from ctl.importers.hooks_file import Match, Rule
from ctl.importers.parameters import path_of
from ctl.importers.regexes import regex_condition, sql_string
from triggerd.model.errors import InvalidValue
from triggerd.model.predicates.tokens import MAX_LENGTH

ALWAYS, NEVER = "true", "false"


@dataclass(frozen=True)
class Translation:
    """To webhook a missing value is an error, which fails an `and` but is overlooked elsewhere.

    So a rule is three predicates: it holds at all, it holds without that error, it fails without it.
    """

    holds: str = ALWAYS
    holds_cleanly: str = ALWAYS
    fails_cleanly: str = NEVER
    credentials: tuple[Credential, ...] = ()  # the sender needs one of them

    def __post_init__(self) -> None:
        if len(self.holds) + len(self.fails_cleanly) > 10 * MAX_LENGTH:
            raise InvalidValue("its rules are too long for a filter; move some into the command")


def translate(rule: Rule) -> Translation:
    if rule.all_of is not None:
        return _all_of([translate(part) for part in rule.all_of])
    if rule.any_of is not None:
        return _any_of([translate(part) for part in rule.any_of])
    if rule.negated is not None:
        inner = translate(rule.negated)
        if inner.credentials:
            raise InvalidValue("it checks a secret under `not`, and triggerd always requires the secret")
        return Translation(f"({inner.holds}) IS NOT TRUE", inner.fails_cleanly, inner.holds_cleanly)
    if rule.match is not None:
        return _match(rule.match)
    raise InvalidValue("one of its rules has none of `and`, `or`, `not` and `match`")


def _match(rule: Match) -> Translation:
    if credential := credential_of(rule):
        if not credential.secret:
            raise InvalidValue("its secret is empty, so no request could pass; set one")
        return Translation(credentials=(credential,))
    path = path_of(rule.parameter)
    if rule.type == "regex":
        condition = regex_condition(path, rule.regex)
        return Translation(condition, condition, f"NOT {condition}")
    equal, differs = (f"{path} {operator} {sql_string(rule.value)}" for operator in ("=", "!="))
    return Translation(equal, equal, differs)


def _all_of(parts: list[Translation]) -> Translation:
    demands = [part.credentials for part in parts if part.credentials]
    if len({_identity(demand) for demand in demands}) > 1:
        raise InvalidValue(
            "it requires two secrets at once, and triggerd checks one; remove one of the rules"
        )
    result = Translation(credentials=demands[0] if demands else ())
    for part in parts:
        holds = _both(result.holds, part.holds_cleanly)
        fails = _either([result.fails_cleanly, _both(result.holds, part.fails_cleanly)])
        result = replace(result, holds=holds, holds_cleanly=holds, fails_cleanly=fails)
    return result


def _any_of(parts: list[Translation]) -> Translation:
    credentials = tuple(credential for part in parts for credential in part.credentials)
    same_demand = len({_identity(part.credentials) for part in parts}) == 1
    same_filter = len({part.holds for part in parts}) == 1 and all(part.credentials for part in parts)
    if credentials and not (same_demand or same_filter):
        raise InvalidValue("the branches of an `or` differ in the secret they need; make a hook of each")
    if len({credential.scheme for credential in credentials}) > 1:
        raise InvalidValue("it takes secrets in several ways, and a trigger has one; make a hook of each")
    holds = _either([part.holds for part in parts])
    return Translation(holds, holds, f"({holds}) IS NOT TRUE", credentials)


def _identity(credentials: tuple[Credential, ...]) -> frozenset[tuple[str, str]]:
    return frozenset((credential.scheme, credential.secret) for credential in credentials)


def _both(one: str, other: str) -> str:
    return other if one == ALWAYS else one if other == ALWAYS else f"{one} AND {other}"


def _either(conditions: list[str]) -> str:
    distinct = list(dict.fromkeys(condition for condition in conditions if condition != NEVER)) or [NEVER]
    return distinct[0] if len(distinct) == 1 else f"({' OR '.join(distinct)})"
