"""A webhook's `trigger-rule` as credentials and a filter."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from ctl.importers.addresses import address_conditions
from ctl.importers.credentials import Credential, credential_of
from ctl.importers.hooks_file import Match, Rule
from ctl.importers.parameters import Parameters
from ctl.importers.regexes import TooRich, regex_condition, sql_string
from ctl.importers.result import verbatim
from triggerd.model.errors import InvalidValue
from triggerd.model.predicates.terms import number_in
from triggerd.model.predicates.tokens import MAX_LENGTH

ALWAYS, NEVER = "true", "false"
# Takes pairs of a regex and a value. With -z, a value of several lines is one text, as it is to Go.
_GREP_EACH = (
    'while [ $# != 0 ]; do printf "%s\\0" "$2" | LC_ALL=C.UTF-8 grep -Pzq -- "$1" || exit; shift 2; done'
)


@dataclass(frozen=True)
class Translation:
    """To webhook a missing value is an error, which fails an `and` but is overlooked elsewhere.

    So a rule is three predicates: it holds at all, it holds without that error, it fails without it.
    """

    holds: str = ALWAYS
    holds_cleanly: str = ALWAYS
    fails_cleanly: str = NEVER
    credentials: tuple[Credential, ...] = ()  # the sender needs one of them
    gate: list[str] | None = None  # for what a filter cannot say

    def __post_init__(self) -> None:
        if len(self.holds) + len(self.fails_cleanly) > 10 * MAX_LENGTH:
            raise InvalidValue("its rules are too long for a filter; move some into the command")


def translate(rule: Rule, parameters: Parameters) -> Translation:
    translation = _Translator(parameters, secrets_by_value=False).outermost(rule)
    if not translation.credentials:  # then a value that looks like a secret is likely to be one
        with suppress(InvalidValue):
            return _Translator(parameters, secrets_by_value=True).outermost(rule)
    return translation


class _Translator:
    def __init__(self, parameters: Parameters, *, secrets_by_value: bool) -> None:
        self._parameters = parameters
        self._secrets_by_value = secrets_by_value

    def outermost(self, rule: Rule) -> Translation:
        parts, pairs = [], []
        for part in _required(rule):
            try:
                parts.append(self._rule(part))
            except TooRich:
                if part.match is None:
                    raise
                path = self._parameters.path_of(part.match.parameter)
                parts.append(Translation(f"{path} IS NOT NULL", f"{path} IS NOT NULL"))
                pairs += [verbatim(part.match.regex, "a regex"), f"{{{{ {path} }}}}"]
                self._parameters.notes.append(
                    "a regex that no filter can hold is checked by `gate`, with grep -P"
                )
        whole = parts[0] if rule.all_of is None else _all_of(parts)
        return replace(whole, gate=["/bin/sh", "-c", _GREP_EACH, "sh", *pairs]) if pairs else whole

    def _rule(self, rule: Rule) -> Translation:
        if rule.all_of is not None:
            return _all_of([self._rule(part) for part in rule.all_of])
        if rule.any_of is not None:
            return _any_of([self._rule(part) for part in rule.any_of])
        if rule.negated is not None:
            inner = self._rule(rule.negated)
            if inner.credentials:
                raise InvalidValue("it checks a secret under `not`, and triggerd always requires the secret")
            return Translation(f"({inner.holds}) IS NOT TRUE", inner.fails_cleanly, inner.holds_cleanly)
        if rule.match is not None:
            return self._match(rule.match)
        raise InvalidValue("one of its rules has none of `and`, `or`, `not` and `match`")

    def _match(self, rule: Match) -> Translation:
        if rule.type == "ip-whitelist":
            self._parameters.notes.append(
                "its ip-whitelist is now in `filter`; behind a trusted proxy, that sees the sender's address"
            )
            condition = _either(address_conditions(rule.ip_range))
            return Translation(condition, condition, f"({condition}) IS NOT TRUE")
        if credential := credential_of(rule, by_value=self._secrets_by_value):
            if not credential.secret:
                raise InvalidValue("its secret is empty, so no request could pass; set one")
            return Translation(credentials=(credential,))
        path, value = self._parameters.path_of(rule.parameter), sql_string(rule.value)
        if rule.type == "regex":
            condition = regex_condition(path, rule.regex)
            return Translation(condition, condition, f"NOT {condition}")
        # webhook compares text, where = would find 7.0 equal to '7', and true to '1'.
        as_text = number_in(rule.value) is not None or rule.value.lower() in ("true", "false")
        same, other = ("GLOB", "NOT GLOB") if as_text and path.startswith("body") else ("=", "!=")
        return Translation(f"{path} {same} {value}", f"{path} {same} {value}", f"{path} {other} {value}")


def _required(rule: Rule) -> Iterator[Rule]:
    """The rules that must all hold."""
    if rule.all_of is None:
        yield rule
    for part in rule.all_of or ():
        yield from _required(part)


def _all_of(parts: list[Translation]) -> Translation:
    demands = [part.credentials for part in parts if part.credentials]
    required = tuple(credential for demand in demands for credential in demand)
    is_signed_twice = len({each.secret for each in required}) == 1 and all(
        each.algorithm.startswith("sha") for each in required
    )
    if len(set(map(frozenset, demands))) > 1 and not is_signed_twice:
        raise InvalidValue(
            "it requires two secrets at once, and triggerd checks one; remove one of the rules"
        )
    result = Translation(credentials=required)
    for part in parts:
        holds = _both(result.holds, part.holds_cleanly)
        fails = _either([result.fails_cleanly, _both(result.holds, part.fails_cleanly)])
        result = replace(result, holds=holds, holds_cleanly=holds, fails_cleanly=fails)
    return result


def _any_of(parts: list[Translation]) -> Translation:
    credentials = tuple(credential for part in parts for credential in part.credentials)
    same_demand = len({frozenset(part.credentials) for part in parts}) == 1
    same_filter = len({part.holds for part in parts}) == 1 and all(part.credentials for part in parts)
    if credentials and not (same_demand or same_filter):
        raise InvalidValue("the branches of an `or` differ in the secret they need; make a hook of each")
    holds = _either([part.holds for part in parts])
    return Translation(holds, holds, f"({holds}) IS NOT TRUE", credentials)


def _both(one: str, other: str) -> str:
    return other if one == ALWAYS else one if other == ALWAYS else f"{one} AND {other}"


def _either(conditions: list[str]) -> str:
    distinct = list(dict.fromkeys(condition for condition in conditions if condition != NEVER)) or [NEVER]
    return distinct[0] if len(distinct) == 1 else f"({' OR '.join(distinct)})"
