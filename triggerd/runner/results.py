"""What a job says about itself, checked and bounded so that it can be stored."""

import re
from typing import Any

import msgspec
from msgspec import Struct

from triggerd.model.errors import InvalidValue
from triggerd.model.run import MAX_OUTPUT, MAX_SUMMARY, Outcome
from triggerd.model.templates import as_text
from triggerd.model.text import quoted, shorten
from triggerd.model.units import format_size
from triggerd.model.values import parse_json
from triggerd.runner.endings import Ending, Exited, Stopped

# Far above any real run, and low enough that sums over attempts and days still fit 63 bits.
MAX_AMOUNT = 10**15


class Result(Struct):
    summary: str | None = None
    output: Any = None
    cost_usd: float | None = None
    tokens: int | None = None
    failure: str | None = None  # fails the run, whatever its exit code

    def add_usage(self, cost_usd: object = None, tokens: object = None) -> None:
        """Add to the totals, leaving out whatever is no amount."""
        if (cost := amount(cost_usd)) is not None:
            self.cost_usd = round(min((self.cost_usd or 0.0) + cost, MAX_AMOUNT), 12)
        if (count := amount(tokens)) is not None:
            self.tokens = min((self.tokens or 0) + int(count), MAX_AMOUNT)


def amount(value: object) -> float | None:
    if isinstance(value, msgspec.Raw):  # a number that kept its text, such as 0.10
        value = float(bytes(value))
    if isinstance(value, str) and re.fullmatch(r"\s*[0-9]{1,16}(\.[0-9]+)?\s*", value):
        value = float(value)  # as `jq --arg` writes a number
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= MAX_AMOUNT:
        return float(value)
    return None


def read_result(data: bytes) -> Result:
    """A result file. Its good fields count even beside a bad one, so that no cost goes unrecorded."""
    fields = parse_json(data, exact=True)
    if not isinstance(fields, dict):
        raise InvalidValue(f"it holds {quoted(as_text(fields))}, which is not a JSON object")
    result = Result(summary=as_text(fields.get("summary")) or None)
    result.add_usage(fields.get("cost_usd"), fields.get("tokens"))
    for key in ("cost_usd", "tokens"):
        if fields.get(key) is not None and amount(fields[key]) is None:
            value = quoted(as_text(fields[key]))
            result.failure = (
                f"the result's `{key}` is {value}; write a JSON number from 0 to {MAX_AMOUNT:.0e}"
            )
    if fits(fields.get("output")):
        result.output = fields.get("output")
    else:
        result.failure = f"the result's `output` is over {format_size(MAX_OUTPUT)}; save it and give its path"
    return result


def fits(output: Any) -> bool:
    return len(msgspec.json.encode(output)) <= MAX_OUTPUT


def as_summary(text: str) -> str:
    return shorten(text, MAX_SUMMARY).encode(errors="replace").decode().replace("\0", "")


def outcome_of(ending: Ending, result: Result, last_words: str = "") -> Outcome:
    if isinstance(ending, Stopped):
        status, summary = ending.status, ending.summary
    elif ending.returncode < 0:
        status, summary = "failed", f"{ending}, after: {last_words}" if last_words else str(ending)
    elif ending.returncode or result.failure:
        status, summary = "failed", result.failure or result.summary or last_words or str(ending)
    else:
        status, summary = "completed", result.summary or last_words
    return Outcome(
        status=status,
        summary=as_summary(summary) or None,
        output=result.output,
        exit_code=ending.code if isinstance(ending, Exited) else None,
        cost_usd=result.cost_usd,
        tokens=result.tokens,
    )
