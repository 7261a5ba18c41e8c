"""What can be wrong with a preset's keys."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any

from triggerd.config.errors import BadKey
from triggerd.model.definitions.agent import Agent

PRESETS_WITHOUT_COST = ("codex", "gemini")
PRICE_EXAMPLE = "price = { input = 1.25, cached = 0.125, output = 10 }"

_WITHOUT_ACCESS = {
    "claude": "is denied every edit and most commands",
    "codex": "can only read",
    "gemini": "refuses to start in a folder that it has not been told to trust",
    "opencode": "edits files and runs any command",
}
# Flags that would contradict a key, and that the CLI would either refuse or let win.
_ACCESS_FLAGS = {
    "claude": ("--permission-mode", "--dangerously-skip-permissions"),
    "codex": (
        "--sandbox", "-s", "--full-auto", "--approve-for-me", "--yolo",
        "--dangerously-bypass-approvals-and-sandbox",
    ),
    "gemini": ("--approval-mode", "--yolo", "-y"),
    "opencode": ("--agent", "--auto"),
}  # fmt: skip
# With these a CLI chooses its own session, or keeps none.
_SESSION_FLAGS = {
    "claude": ("--resume", "-r", "--continue", "-c", "--session-id", "--no-session-persistence"),
    "codex": ("resume", "--ephemeral"),
    "gemini": ("--resume", "-r", "--session-id", "--session-file"),
    "opencode": ("--session", "-s", "--continue", "-c"),
}
_TEXT_FORMATS = {"claude": "text", "gemini": "text", "opencode": "default"}


def check_preset(values: dict[str, Any]) -> None:
    preset = values["preset"]
    rivals = {"access": _ACCESS_FLAGS[preset], "model": ("--model", "-m"), "max_cost": ("--max-budget-usd",)}
    for key, flags in rivals.items():
        if key in values and (flag := _first_of(flags, values.get("args", ()))):
            raise BadKey(key, f"cannot be combined with {flag} in args; keep one of them")
    if values.get("model", "").startswith("-") or "{{" in values.get("model", ""):
        raise BadKey("model", "must be a model's name, and is not a template")
    if "max_cost" in values and preset in PRESETS_WITHOUT_COST and "price" not in values:
        raise BadKey("max_cost", f"{preset} reports only tokens; add its {PRICE_EXAMPLE}")


def preset_warnings(agent: Agent) -> Iterator[BadKey]:
    if agent.preset and agent.access is None:
        if flag := _first_of(_ACCESS_FLAGS[agent.preset], agent.args):
            effect = f"{flag} in args and {agent.preset}'s own settings decide what it may do"
        else:
            effect = f"{agent.preset} {_WITHOUT_ACCESS[agent.preset]}, unless args or its own settings say otherwise"
        yield BadKey("preset", f'access is not set, so {effect}; set access = "read", "edit" or "full"')


def why_it_cannot_resume(agent: Agent) -> str | None:
    if not agent.preset:
        return None
    words = [word for arg in agent.args for word in arg.split("=", 1)]
    formats = [value for flag, value in pairwise(words) if flag in ("--output-format", "-o", "--format")]
    if _TEXT_FORMATS.get(agent.preset) in formats:
        return "its args ask for plain text, which names no session"
    flag = _first_of(_SESSION_FLAGS[agent.preset], agent.args)
    return flag and f"it has {flag} in its args"


def _first_of(flags: tuple[str, ...], args: Iterable[str]) -> str | None:
    return next((flag for arg in args if (flag := arg.partition("=")[0]) in flags), None)
