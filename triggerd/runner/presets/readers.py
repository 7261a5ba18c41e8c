"""What each CLI's JSON means. Their formats move, so a field that is absent or odd is passed over."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from triggerd.model.templates import as_text
from triggerd.model.text import shorten
from triggerd.model.values import lookup
from triggerd.runner.results import Result

Event = dict[str, Any]


def _at(event: Any, path: str) -> Any:
    return lookup(event, path.split("."))


def _text(event: Any, *paths: str) -> str | None:
    return next((value for path in paths if isinstance(value := _at(event, path), str) and value), None)


def _list(event: Any, path: str) -> list[Any]:
    return value if isinstance(value := _at(event, path), list) else []


def _table(event: Any, path: str) -> Event:
    return value if isinstance(value := _at(event, path), dict) else {}


class Reader(ABC):
    def __init__(self, record_step: Callable[[str, Event], None]) -> None:
        self._record_step = record_step
        self.result = Result()
        self.has_result = False

    @abstractmethod
    def read(self, event: Event) -> None:
        """An object from standard output."""

    def read_error(self, event: Event) -> None:
        """An object from standard error, which for most is only chatter."""
        return

    def _step(self, name: str, /, **data: Any) -> None:
        """A step gives the gist. The log has the whole event."""
        gist = {
            key: shorten(text, 500) if len(text := as_text(value)) > 500 else value
            for key, value in data.items()
            if value is not None
        }
        self._record_step(name, gist)

    def _count(self, usage: Any, *keys: str) -> None:
        for key in keys:
            self.result.add_usage(tokens=_at(usage, key))


class Claude(Reader):
    """One result; with `--verbose` or `stream-json`, the messages come before it."""

    def read(self, event: Event) -> None:
        if event.get("type") == "assistant":
            for block in _list(event, "message.content"):
                if _at(block, "type") == "tool_use":
                    self._step(f"tool {_text(block, 'name')}", input=block.get("input"))
        elif event.get("type", "result") == "result" and event.keys() & {"result", "is_error", "subtype"}:
            self._result(event)

    def _result(self, event: Event) -> None:
        self.has_result = True
        self.result = Result(summary=_text(event, "result"), output=event.get("structured_output"))
        self.result.add_usage(cost_usd=event.get("total_cost_usd"))
        self._count(event.get("usage"), "input_tokens", "output_tokens")
        subtype = _text(event, "subtype") or ""
        if event.get("is_error") or subtype.startswith("error"):
            cause = subtype if subtype.startswith("error") else "an error"
            self.result.failure = _text(event, "result", "errors.0") or f"claude reported {cause}"
        for denial in _list(event, "permission_denials"):
            self._step(f"denied {_text(denial, 'tool_name')}", input=_at(denial, "tool_input"))
        if "num_turns" in event:
            self._step("turns", count=event["num_turns"], session_id=event.get("session_id"))


class Codex(Reader):
    def read(self, event: Event) -> None:
        match event.get("type"):
            case "item.completed":
                self._item(_table(event, "item"))
            case "turn.completed":
                self.has_result = True
                self.result.failure = None  # it also prints `error` for a reconnection that then works
                self._count(event.get("usage"), "input_tokens", "output_tokens")
                self._step("turn", usage=event.get("usage"))
            case "turn.failed" | "error":
                self.result.failure = _text(event, "error.message", "message") or "codex reported an error"

    def _item(self, item: Event) -> None:
        kind = _text(item, "type")
        if kind == "agent_message":
            self.has_result = True
            self.result.summary = _text(item, "text")
        elif kind in ("command_execution", "file_change", "mcp_tool_call", "collab_tool_call", "web_search"):
            facts = ("command", "exit_code", "changes", "server", "arguments", "query", "status")
            self._step(f"tool {_text(item, 'tool') or kind}", **{key: item.get(key) for key in facts})


class Gemini(Reader):
    def read(self, event: Event) -> None:
        self.read_error(event)
        if "response" in event:
            self.has_result = True
            self.result.summary = _text(event, "response")
        for name, calls in _table(event, "stats.tools.byName").items():
            self._step(f"tool {name}", count=_at(calls, "count"), failed=_at(calls, "fail"))
        for name, model in _table(event, "stats.models").items():
            self._count(model, "tokens.total")
            self._step("turns", model=name, count=_at(model, "api.totalRequests"))

    def read_error(self, event: Event) -> None:
        if "response" in event:
            self.result.failure = None  # an error that came before an answer was overcome
        self.result.failure = _text(event, "error.message") or self.result.failure


class OpenCode(Reader):
    _message_id: object = None

    def read(self, event: Event) -> None:
        part = _table(event, "part")
        match event.get("type"):
            case "step_start":
                self._message_id = None
            case "text" if text := _text(part, "text"):
                # The answer is the last message, which can come in several parts.
                continues = self._message_id is not None and self._message_id == part.get("messageID")
                earlier = f"{shorten(self.result.summary or '', 2**20)}\n" if continues else ""
                self.result.summary, self._message_id = earlier + text, part.get("messageID")
                self.has_result = True
            case "tool_use":
                state = _table(part, "state")
                self._step(
                    f"tool {_text(part, 'tool')}", input=state.get("input"), status=state.get("status")
                )
            case "step_finish":
                self.has_result = True
                self.result.add_usage(cost_usd=part.get("cost"))
                self._count(part.get("tokens"), "input", "output")
                self._step(
                    "turn", reason=part.get("reason"), cost_usd=part.get("cost"), usage=part.get("tokens")
                )
            case "error":
                cause = _text(event, "error.data.message", "error.message", "error.name", "error")
                self.result.failure = cause or "opencode reported an error"
