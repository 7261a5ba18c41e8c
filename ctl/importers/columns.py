"""Tells a crontab line's columns apart, since crons differ in how many there are."""

import pwd
import re
import shutil

from ctl.importers.shell import is_well_known
from triggerd.model.errors import InvalidValue

_VALUE = r"(?:\d+|sun|mon|tue|wed|thu|fri|sat|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_TERM = rf"(?:[*?]|{_VALUE}(?:-{_VALUE}|L|#\d)?)(?:/\d+)?"
_TIME_FIELD = re.compile(rf"{_TERM}(?:,{_TERM})*", re.IGNORECASE)
_ACCOUNT = re.compile(r"[A-Za-z_][\w.-]*")
_USUAL_ACCOUNTS = ("www-data", "www", "apache", "http", "nobody", "ubuntu", "pi", "ec2-user", "app", "abc")


def count_time_fields(line: str) -> int:
    """Five, and those after them that no program is named like."""
    words, count = line.split(maxsplit=8), 5
    while count < min(len(words) - 1, 8) and _TIME_FIELD.fullmatch(words[count]):
        count += 1
    return count


def is_supercronic(line: str) -> bool:
    """No other cron reads seven fields from a crontab."""
    return (
        not line.startswith(("#", "@"))
        and "=" not in "".join(line.split()[:2])
        and count_time_fields(line) == 7
    )


def split_schedule(line: str, *, supercronic: bool) -> tuple[str, str]:
    """The schedule as triggerd writes it, and the rest of the line."""
    line = line.removeprefix("-")  # with which cronie keeps a job out of its log
    count = 1 if line.startswith("@") else count_time_fields(line)
    *fields, rest = line.split(maxsplit=count) or [""]
    if len(fields) < count:
        raise InvalidValue("it is neither NAME=value nor five time fields and a command")
    if count > 7:
        raise InvalidValue("it has more than seven time fields")
    if count == 6 and not supercronic and not re.match(r"\d{4}", fields[-1]):
        raise InvalidValue(
            "it has six time fields, and crons differ in whether the first is the second or the last is "
            "the year; remove the year, or add a * after them if the first is the second"
        )
    if count > 5 and fields.pop() not in ("*", "?"):
        raise InvalidValue("it is limited to some years, and triggerd has no field for the year; use `at`")
    return " ".join(fields), rest


def seems_a_user(words: list[str], search_path: str | None) -> bool:
    """Whether the first word of a command is more likely the user column of a system crontab."""
    if len(words) < 2 or not _ACCOUNT.fullmatch(words[0]):
        return False

    def is_program(word: str) -> bool:
        return is_well_known(word) or ("/" not in word and shutil.which(word, path=search_path) is not None)

    first, second = words[:2]
    if is_program(first):  # as are the accounts git, mysql and postgres
        return _is_account(first) and not is_well_known(first) and is_well_known(second)
    return not second.startswith(("-", ">", "<", "|", "&")) and (
        _is_account(first) or second.startswith(("/", "./", "~/", "(")) or is_program(second)
    )


def _is_account(name: str) -> bool:
    try:
        return name in _USUAL_ACCOUNTS or bool(pwd.getpwnam(name))
    except KeyError:
        return False
