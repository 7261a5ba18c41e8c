"""Simple regular expressions as predicates. What GLOB cannot say exactly is refused."""

import re

from triggerd.model.errors import InvalidValue

_MAX_CHOICES = 64
_PART = re.compile(
    r"\.[*+]|\\[^\w\s]|\\d|\(\?:|\[\^?[\w./][\w./-]*\]|[^\\\[\]{}?*+]|(?P<unknown>.)", re.ASCII | re.DOTALL
)
_ANY, _ANY_ONE = ".*", "."

Parts = list[str]


def sql_string(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def regex_condition(path: str, regex: str) -> str:
    parts = list(_PART.finditer(regex))
    if len(regex) > 1000 or any(part["unknown"] for part in parts):
        raise _too_rich()
    ahead = [part[0] for part in reversed(parts)]
    conditions = [_condition(path, choice) for choice in _choices(ahead, depth=0)]
    return conditions[0] if len(conditions) == 1 else f"({' OR '.join(conditions)})"


def _choices(ahead: Parts, depth: int) -> list[Parts]:
    """Every way through the groups and bars, up to the bracket that closes this group."""
    done: list[Parts] = []
    current: list[Parts] = [[]]
    while ahead and ahead[-1] != ")":
        part = ahead.pop()
        if part == "|":
            done, current = done + current, [[]]
        elif part in ("(", "(?:") and depth < 8:
            inner = _choices(ahead, depth + 1)
            current = [before + choice for before in current for choice in inner]
        else:
            current = [before + ([_ANY_ONE, _ANY] if part == ".+" else [part]) for before in current]
        if len(done) + len(current) > _MAX_CHOICES:
            raise _too_rich()
    if bool(ahead) != bool(depth):
        raise _too_rich()
    del ahead[-1:]
    return done + current


def _condition(path: str, parts: Parts) -> str:
    from_start, to_end = parts[:1] == ["^"], parts[-1:] == ["$"]
    parts = parts[from_start : len(parts) - to_end]
    if not from_start and parts[:1] == [_ANY]:
        parts = parts[1:]
    if not to_end and parts[-1:] == [_ANY]:
        parts = parts[:-1]
    glob = "*" * (not from_start) + "".join(map(_glob_part, parts)) + "*" * (not to_end)
    condition = f"{path} GLOB {sql_string(glob)}"
    if _ANY not in parts:
        return condition
    # `*` crosses lines and `.*` does not. Only for a whole value can a second test make up for that.
    if not (from_start and to_end) or any(part.startswith("[^") for part in parts):
        raise _too_rich()
    return f"({condition} AND {path} NOT GLOB '*\n*')"


def _glob_part(part: str) -> str:
    if part in ("^", "$", "(", "(?:"):
        raise _too_rich()
    if part.startswith("\\"):
        return "[0-9]" if part == r"\d" else f"[{part[1]}]" if part[1] in "*?[" else part[1]
    return {_ANY: "*", _ANY_ONE: "[^\n]"}.get(part, part)


def _too_rich() -> InvalidValue:
    return InvalidValue("GLOB cannot say what its regex says; simplify it, or test the value in the command")
