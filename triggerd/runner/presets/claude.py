"""Claude Code."""

import os
import re
from collections.abc import Iterator

from triggerd.model.run import CapReached, Cause, ProviderLimit
from triggerd.model.values import to_json
from triggerd.runner.presets.cli import MCP_SERVER, Cli, Decoder, Invocation
from triggerd.runner.presets.events import (
    Called,
    Denied,
    Event,
    Failed,
    Finished,
    Remarked,
    Resumed,
    Returned,
    Said,
    Throttled,
    Used,
)
from triggerd.runner.presets.fields import Document, at, count_at, step, table_at, tables_at, text_at
from triggerd.runner.presets.journal import Journal
from triggerd.runner.presets.limits import limit_for, wait_in
from triggerd.runner.results import amount

_READING = ["Read", "Grep", "Glob"]
_EDITING = [*_READING, "Edit", "Write", "NotebookEdit"]
_ALLOW = to_json(
    {"hookSpecificOutput": {"hookEventName": "PermissionRequest", "decision": {"behavior": "allow"}}}
)
# It refuses to skip permissions as root. A hook that answers every request works for any user.
_ALLOW_ALL = to_json(
    {"hooks": {"PermissionRequest": [{"hooks": [{"type": "command", "command": f"echo '{_ALLOW}'"}]}]}}
)
_CAPS = ("error_max_budget_usd", "error_max_turns")
_UNFINISHED = {
    "max_tokens": "claude's answer was cut off at the output limit",
    "refusal": "claude's model refused",
}


class ClaudeDecoder(Decoder):
    """One result; with `stream-json` or `--verbose`, the messages come before it."""

    types = ("system", "assistant", "user", "result", "stream_event", "rate_limit_event", "tool_progress")
    ignored = (b'{"type":"stream_event"', b'{"type":"tool_progress"')

    def __init__(self) -> None:
        self._calls: dict[str | None, Called] = {}  # that have no result yet
        self._denied: set[str | None] = set()
        self._earlier = self._latest = Used()
        self._message_id: str | None = None
        self._resets_at: float | None = None

    @staticmethod
    def session_of(document: Document) -> str | None:
        is_ours = "total_cost_usd" in document or (document.get("type") == "system" and "subtype" in document)
        return text_at(document, "session_id") if is_ours else None

    @staticmethod
    def totals_in(record: Document) -> Used | None:
        cost = Used(cost_usd=amount(record.get("totalCostUSD")))
        return sum(_by_model(record), cost) if record.get("type") == "cost-state" else None

    def read(self, document: Document) -> Iterator[Event]:
        match document.get("type", "result"):
            case "assistant" if not document.get("is_api_error_message"):  # the result repeats an error
                yield from self._message(document)
            case "user":
                yield from self._tool_results(document)
            case "system":
                yield from self._notice(document)
            case "rate_limit_event" if at(document, "rate_limit_info.status") == "rejected":
                self._resets_at = amount(at(document, "rate_limit_info.resetsAt"))
            case "result" if document.keys() & {"result", "is_error", "subtype"}:
                yield from self._result(document)

    def _message(self, document: Document) -> Iterator[Event]:
        message = table_at(document, "message")
        yield Resumed()
        for block in tables_at(message, "content"):
            if block.get("type") == "tool_use":
                call = Called(text_at(block, "name") or "a tool", block.get("input"))
                self._calls[text_at(block, "id")] = call
                yield call
                yield step(f"tool {call.tool}", input=call.input)
            elif text := text_at(block, "text"):
                yield Said(text)
        if usage := table_at(message, "usage"):  # each block of a message repeats it
            if (message_id := text_at(message, "id")) != self._message_id:
                self._message_id, self._earlier = message_id, self._earlier + self._latest
            self._latest = _usage(usage)
            yield self._earlier + self._latest

    def _tool_results(self, document: Document) -> Iterator[Event]:
        for block in tables_at(document, "message.content"):
            if block.get("type") == "tool_result":
                call_id, failed = text_at(block, "tool_use_id"), block.get("is_error") is True
                text = text_at(block, "content", "content.0.text") or ""
                if (call := self._calls.pop(call_id, None)) and failed and "No such tool available" in text:
                    yield from self._denial(call_id, call)
                yield Returned(
                    text.removeprefix("<tool_use_error>").removesuffix("</tool_use_error>"), failed
                )

    def _notice(self, document: Document) -> Iterator[Event]:
        if document.get("subtype") == "permission_denied":
            if call := self._calls.get(call_id := text_at(document, "tool_use_id")):
                yield from self._denial(call_id, call)
        elif document.get("subtype") == "api_retry":
            status, wait = document.get("error_status"), count_at(document, "retry_delay_ms") / 1000
            message = f"the request failed with {status or 'no answer'} ({text_at(document, 'error')})"
            yield Throttled(message, wait) if status == 429 else Remarked(f"{message}; trying again")

    def _denial(self, call_id: str | None, call: Called) -> Iterator[Event]:
        if call_id is None or call_id not in self._denied:
            self._denied.add(call_id)
            yield Denied(call.tool, call.input)

    def _result(self, document: Document) -> Iterator[Event]:
        for denial in tables_at(document, "permission_denials"):
            call = Called(text_at(denial, "tool_name") or "a tool", denial.get("tool_input"))
            yield from self._denial(text_at(denial, "tool_use_id"), call)
        # `usage` leaves out subagents, and the request that passed a budget.
        cost = Used(cost_usd=amount(document.get("total_cost_usd")))
        if by_model := _by_model(document):
            yield self.own_share(sum(by_model, cost))
        else:
            yield _usage(table_at(document, "usage")) + cost
        if "num_turns" in document:
            yield step("turns", count=document["num_turns"], session_id=document.get("session_id"))
        yield self._verdict(document)

    def _verdict(self, document: Document) -> Failed | Finished:
        subtype = text_at(document, "subtype") or ""
        if (text_at(document, "terminal_reason") or "").startswith("aborted"):
            return Failed("claude was interrupted before it answered")
        if document.get("is_error") or subtype.startswith("error"):
            kind = subtype if subtype.startswith("error") else "an error"
            message = text_at(document, "result", "errors.0") or f"claude reported {kind}"
            cause: Cause | None = CapReached() if subtype in _CAPS else None
            if document.get("api_error_status") == 429:
                cause = ProviderLimit(self._resets_at) if self._resets_at else limit_for(wait_in(message))
            return Failed(message, cause)
        if unfinished := _UNFINISHED.get(text_at(document, "stop_reason") or ""):
            return Failed(unfinished)
        return Finished(text_at(document, "result") or "", document.get("structured_output"))


def _by_model(document: Document) -> list[Used]:
    keys = ("inputTokens", "cacheCreationInputTokens", "cacheReadInputTokens", "outputTokens")
    return [_used(*(count_at(model, key) for key in keys)) for model in tables_at(document, "modelUsage")]


def _usage(usage: Document) -> Used:
    keys = ("input_tokens", "cache_creation_input_tokens", "cache_read_input_tokens", "output_tokens")
    return _used(*(count_at(usage, key) for key in keys))


def _used(fresh: int, written: int, cached: int, output: int) -> Used:
    return Used(fresh + written, cached, output, tokens=fresh + output)


class Claude(Cli):
    decoder = ClaudeDecoder
    says_lost = ("No conversation found", "Failed to resume")
    interrupt_first = True

    def arguments(self, call: Invocation) -> list[str]:
        streams = call.value("--output-format") in (None, "stream-json")
        return [
            "-p",
            *self._access(call),
            *self._mcp(call),
            *call.option("--output-format", "stream-json"),
            *(["--verbose"] if streams and not call.has("--verbose") else []),
            *call.option("--model", call.agent.model),
            *call.option("--max-budget-usd", call.max_cost),
            *call.option("--resume", call.resumes),
            *call.args,
            *(["--setting-sources", "user"] if call.untrusted else []),
        ]

    def _mcp(self, call: Invocation) -> list[str]:
        """These take lists too. With `=` a flag takes one value, and swallows nothing."""
        if not (command := call.mcp):
            return []
        # Otherwise the model has to search for the tools, and may take its own ScheduleWakeup instead.
        servers = {
            "mcpServers": {MCP_SERVER: {"command": command[0], "args": command[1:], "alwaysLoad": True}}
        }
        return [f"--mcp-config={to_json(servers)}", f"--allowedTools=mcp__{MCP_SERVER}"]

    def _access(self, call: Invocation) -> list[str]:
        """Each list of tools is followed by a flag, or it would swallow a prompt in `args`."""
        if (access := call.agent.access) is None:
            return []
        if access == "full":
            allowed = ",".join([*_EDITING, "Bash", "WebFetch", "WebSearch"])
            return ["--allowedTools", allowed, "--permission-mode", "acceptEdits", "--settings", _ALLOW_ALL]
        # Settings can allow any tool that exists, so the others must not exist, unless `args` ask for them.
        asked = re.sub(r"\(.*?\)", "", " ".join(call.values("--allowedTools", "--allowed-tools")))
        tools = [*(_READING if access == "read" else _EDITING), *re.findall(r"\b[A-Z]\w+", asked)]
        mode = "dontAsk" if access == "read" else "acceptEdits"
        return ["--tools", ",".join(dict.fromkeys(tools)), "--strict-mcp-config", "--permission-mode", mode]

    def history(self, call: Invocation) -> Journal | None:
        own = os.path.join(call.cwd, call.env.get("CLAUDE_CONFIG_DIR") or call.home(".claude"))
        path = call.session_file(
            f"{call.sandbox_home}/.claude" if call.sandbox_home else own, "projects/*/{}.jsonl"
        )
        return Journal(path, b"\n", (b'"cost-state"',)) if path else None

    def prints_text(self, call: Invocation) -> bool:
        return call.value("--output-format") == "text"
