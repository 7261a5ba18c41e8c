"""Why a run failed, in words that are safe for the daemon's log.

A summary can quote a job's output, and so a secret that no list of secrets would catch. More people read the
journal than may read runs, so only the phrases below are taken from it.
"""

import errno
import os
import re
from functools import cache

_AMOUNT = r"[\d.,]{1,9}[A-Za-z]{0,3}(?: ?\d{1,2}[ms])?"
_OF_TRIGGERD = (
    "the gate failed",
    "setup failed",
    "the push (?:failed|was stopped)",
    "cannot make a worktree",
    "cannot enter the folder",
    "cannot write the job's input file",
    "cannot change to the job's user",
    "the daemon is not root",
    "there is no user",
    "is not on PATH",
    "the interpreter in its #! line is missing",
    "it is no program",
    "may not execute it",
    "is not set; add it to `env_file`",
    "the (?:daemon|runner) (?:died|was stopped)",
    "the runner no longer knows how this ended",
    "a fault in triggerd",
    "printed no result that could be read",
    r"killed by signal \d\d?",
    r"killed for \w{5,8} more than max_(?:memory|processes)",
    "half of what triggerd may have",
    "the host ran out of memory",
    "the largest job on a host that was running",
    "max_(?:cost|turns)",
    rf"(?:timed out after|no output for) {_AMOUNT}",
    r"answered [1-5]\d\d",
)
_OF_PROGRAMS = (
    "(?:command )?not found",
    "no new privileges",
    "name or service not known",
    "could not resolve host",
    "certificate verify failed",
    "authentication failed",
    "invalid api key",
    "not logged in",
    "(?:rate|usage) limit",
    "(?:Assertion|Attribute|Import|Index|Key|ModuleNotFound|Name|Runtime|Syntax|Timeout|Type|Value)Error",
)
# Where the phrase is only the part of a sentence that comes after a name.
_IN_FULL = {
    "is not on PATH": "the program is not on PATH",
    "may not execute it": "the program is missing or not executable",
    "is not set; add it to `env_file`": "a secret is not set",
    "there is no user": "its user does not exist",
    "half of what triggerd may have": "killed for a fork storm",
    "the largest job on a host that was running": "the host ran out of memory",
}


@cache
def _phrases() -> re.Pattern[str]:
    of_system = sorted({os.strerror(number) for number in errno.errorcode}, key=len, reverse=True)
    foreign = "|".join([*map(re.escape, of_system), *_OF_PROGRAMS])
    return re.compile(rf"\b(?:{'|'.join(_OF_TRIGGERD)}|(?i:{foreign}))(?!\w)", re.ASCII)


def failure_reason(summary: str | None) -> str | None:
    found = dict.fromkeys(_IN_FULL.get(each, each) for each in _phrases().findall((summary or "")[:1000]))
    return ": ".join(list(found)[:3]) or None
