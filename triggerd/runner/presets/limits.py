"""Knows a provider's rate or usage limit by its words, for CLIs that give nothing else."""

import re
import time

from triggerd.model.run import ProviderLimit

_LIMIT = re.compile(
    r"rate.?limit|usage.limit|too many requests|(?<![\w.:/-])429\b"
    r"|quota|resource.{0,10}exhausted|hit your .{0,20}limit",
    re.IGNORECASE,
)
_AMOUNT = r"(\d{1,9}(?:\.\d+)?) ?(ms|[dhms])[a-z]*[ ,]*"
_WAIT = re.compile(rf"(?:retry(?:ing)?|try again|resets?) (?:in|after) ((?:{_AMOUNT})+)", re.IGNORECASE)
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}


def is_limit(message: str) -> bool:
    return _LIMIT.search(message[:4000]) is not None


def wait_in(message: str) -> float | None:
    """The seconds in "Please retry in 34.5s" or "resets after 1h2m"."""
    found = _WAIT.search(message[:4000].lower())
    return (
        sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_AMOUNT, found[1])) if found else None
    )


def limit_for(wait: float | None) -> ProviderLimit:
    return ProviderLimit(time.time() + wait if wait else None)
