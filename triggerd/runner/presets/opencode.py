"""opencode."""

import os
import re
from collections.abc import Iterator
from typing import Any

from triggerd.model.errors import CannotRun, InvalidValue
from triggerd.model.values import parse_json, to_json
from triggerd.runner.presets.cli import MCP_SERVER, Cli, Decoder, Invocation
from triggerd.runner.presets.events import (
    Called,
    Denied,
    Event,
    Failed,
    Finished,
    Resumed,
    Returned,
    Said,
    Throttled,
    Used,
)
from triggerd.runner.presets.fields import Document, at, count_at, step, subject_of, table_at, text_at
from triggerd.runner.presets.limits import is_limit, limit_for, wait_in
from triggerd.runner.results import amount

_AGENT = "triggerd"
_CONFIG = "OPENCODE_CONFIG_CONTENT"
# The last rule that matches wins, and an agent's rules come after the user's.
_READING: dict[str, Any] = {
    **dict.fromkeys(("*", "bash", "task", "edit"), "deny"),
    **dict.fromkeys(("glob", "grep", "list", "todowrite"), "allow"),
    "read": {"*": "allow", "*.env": "deny", "*.env.*": "deny", "*.env.example": "allow"},
}

_DENIAL = re.compile(
    r"The user rejected permission|The user has specified a rule|Model tried to call unavailable"
)
_STREAM_ERROR = re.compile(
    r'message="stream error".* small=false .*error\.error[.\w]*="?(?:AI_\w+: )?(.*?)"?$'
)
_ENDINGS = {"length": "was cut off at the output limit", "content-filter": "was stopped by a content filter"}


class OpenCodeDecoder(Decoder):
    types = ("step_start", "step_finish", "text", "reasoning", "tool_use", "error")
    essential = b'"step_finish"'

    def __init__(self) -> None:
        self._message_id: str | None = None
        self._used = Used()
        self._unfinished = False
        self._denied: Called | None = None  # in the latest step

    @staticmethod
    def session_of(document: Document) -> str | None:
        return text_at(document, "sessionID") if document.get("type") in OpenCodeDecoder.types else None

    def read(self, document: Document) -> Iterator[Event]:
        part = table_at(document, "part")
        match document.get("type"):
            case "step_start":
                self._message_id, self._unfinished, self._denied = None, True, None
                yield Resumed()
            case "text" if text := text_at(part, "text"):
                continues = self._message_id is not None and self._message_id == part.get("messageID")
                self._message_id = text_at(part, "messageID")
                yield Said(f"\n{text}" if continues else text, continues)
            case "tool_use":
                yield from self._tool(part)
            case "step_finish":
                yield from self._step_finish(part)
            case "error":
                self._unfinished = False
                yield _failure(document)

    def _tool(self, part: Document) -> Iterator[Event]:
        state = table_at(part, "state")
        call, error = Called(text_at(part, "tool") or "a tool", state.get("input")), text_at(state, "error")
        if call.tool == "invalid":  # what it makes of a call to a tool that it does not offer
            call, error = Called(text_at(call.input, "tool") or "a tool", None), text_at(call.input, "error")
        yield call
        yield step(f"tool {call.tool}", input=call.input, status=state.get("status"))
        if error and _DENIAL.match(error):
            self._denied, error = call, error.partition(" Here are some")[0]
            yield Denied(call.tool, call.input)
        yield Returned(error or text_at(state, "metadata.preview", "output") or "", failed=error is not None)

    def _step_finish(self, part: Document) -> Iterator[Event]:
        self._used += Used(
            fresh=count_at(part, "tokens.input", "tokens.cache.write"),
            cached=count_at(part, "tokens.cache.read"),
            output=count_at(part, "tokens.output", "tokens.reasoning"),
            tokens=count_at(part, "tokens.input", "tokens.output"),
            cost_usd=amount(part.get("cost")),
        )
        yield self._used
        yield step("turn", reason=part.get("reason"), cost_usd=part.get("cost"), usage=part.get("tokens"))
        reason = text_at(part, "reason") or "stop"
        self._unfinished = reason == "tool-calls"
        if reason == "stop":
            yield Finished()
        elif not self._unfinished:
            yield Failed(f"opencode's answer {_ENDINGS.get(reason, f'ended early ({reason})')}")

    def read_error_line(self, line: str) -> Iterator[Event]:
        if (error := _STREAM_ERROR.search(line)) and is_limit(error[1]):
            yield Throttled(error[1], wait_in(error[1]))

    def close(self, exit_code: int | None) -> Iterator[Event]:
        if self._unfinished and exit_code == 0:
            denied = self._denied and f"{self._denied.tool} {subject_of(self._denied.input)}".strip()
            yield Failed(
                "opencode gave up before it answered" + (f": it was denied {denied}" if denied else "")
            )


def _failure(document: Document) -> Failed:
    message = text_at(document, "error.data.message", "error.message", "error.name", "error")
    message, status = message or "opencode reported an error", at(document, "error.data.statusCode")
    if status == 429 or (status is None and is_limit(message)):
        wait = amount(at(document, "error.data.responseHeaders.retry-after"))
        return Failed(message, limit_for(wait or wait_in(message)))
    return Failed(message)


class OpenCode(Cli):
    decoder = OpenCodeDecoder
    says_lost = ("Session not found",)
    bound_to_folder = True
    waits_in_silence = True
    writes_through_links = True
    project_files = (".opencode", "opencode.json", "opencode.jsonc")  # plugins load in spite of its switch

    def arguments(self, call: Invocation) -> list[str]:
        access = call.agent.access
        return [
            "run",
            *call.option("--format", "json"),
            *([] if call.has("--print-logs") else ["--print-logs"]),  # nothing else tells of a limit
            *call.option("--log-level", "ERROR"),
            *call.option("--model", call.agent.model),
            *(["--auto"] if access == "full" else ["--agent", _AGENT] if access else []),
            *call.option("--session", call.resumes),
            *call.args,
        ]

    def environment(self, call: Invocation) -> dict[str, str]:
        env, config = {}, dict[str, Any]()
        # It adds a `$schema` to the project's settings when it loads them.
        if call.untrusted or (call.agent.access == "read" and not call.agent.trust_repository):
            env["OPENCODE_DISABLE_PROJECT_CONFIG"] = "1"
        if call.untrusted:  # these would run programs and plugins of the checkout's
            config |= {"formatter": False, "lsp": False}
        if command := call.mcp:
            server = {"type": "local", "command": command, "timeout": 120_000}
            config["mcp"] = table_at(_given_config(call), "mcp") | {MCP_SERVER: server}
        if permissions := _permissions(call):
            permissions = permissions | ({f"{MCP_SERVER}_*": "allow"} if command else {})
            agent = {"mode": "primary", "permission": permissions}
            config["agent"] = table_at(_given_config(call), "agent") | {_AGENT: agent}
        return env | ({_CONFIG: to_json(_given_config(call) | config)} if config else {})

    def prints_text(self, call: Invocation) -> bool:
        return call.value("--format") == "default"


def _permissions(call: Invocation) -> Document | None:
    if call.agent.access != "edit":
        return _READING if call.agent.access == "read" else None
    rules = {"*": "allow"}
    for name in (".git", *call.links):
        # Its paths count from the repository's root, which may lie above the working folder.
        for path in (name, f"*{os.path.basename(os.path.realpath(call.cwd))}/{name}"):
            # It would expand `{file:...}` in a name, and JavaScript would move a number to the front.
            pattern = re.sub(r"[^A-Za-z0-9_./-]+", "*", path) + "*" * path.isdigit()
            rules |= {pattern: "deny", f"{pattern}/*": "deny"}
    return _READING | {"edit": rules}


def _given_config(call: Invocation) -> Document:
    try:
        given = parse_json(call.env.get(_CONFIG) or "{}")
    except InvalidValue as error:
        raise CannotRun(f"{_CONFIG} must be plain JSON for the preset to add to it, but is {error}") from None
    return given if isinstance(given, dict) else {}
