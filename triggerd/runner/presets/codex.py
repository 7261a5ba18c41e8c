"""OpenAI's Codex CLI."""

import glob
import os
import re
import time
import tomllib
from collections.abc import Iterator
from contextlib import suppress

from triggerd.model.run import ProviderLimit
from triggerd.model.values import to_json
from triggerd.runner.presets.cli import MCP_SERVER, Cli, Decoder, Invocation
from triggerd.runner.presets.documents import objects_in
from triggerd.runner.presets.events import (
    Called,
    Denied,
    Event,
    Failed,
    Finished,
    Remarked,
    Returned,
    Said,
    Throttled,
    Used,
)
from triggerd.runner.presets.fields import Document, count_at, step, table_at, tables_at, text_at
from triggerd.runner.presets.journal import Journal, read_settings
from triggerd.runner.presets.limits import is_limit, limit_for, wait_in

_SANDBOXES = {"read": "read-only", "edit": "workspace-write", "full": "danger-full-access"}
_ONLY_THE_FOLDER = (
    "sandbox_workspace_write={writable_roots=[],network_access=false,"
    "exclude_slash_tmp=true,exclude_tmpdir_env_var=true}"
)
_TOOLS = ("command_execution", "file_change", "mcp_tool_call", "collab_tool_call", "web_search")
_STEP_FACTS = ("command", "exit_code", "changes", "server", "arguments", "query", "status")
_MARKERS = (b'"token_count"', b'"function_call', b'"turn_context"')

_RETRY = re.compile(r"responses_retry: .*? delay=([\d.]{1,30})(ms|s)\b.*http_status_code=429")
_REJECTION = re.compile(r"tools::router: error=(.*reject.*)")
_BLOCKED = re.compile(
    r"Process exited with code [1-9].*?(Read-only file system|Operation not permitted)", re.DOTALL
)
_NO_SANDBOX = re.compile(r"Process exited with code [1-9].*?Output:\n(bwrap: [^\n]*)", re.DOTALL)
_RESET = re.compile(r"try again at (?:(\w{3}) (\d+)\w\w, (\d{4}) )?(\d+:\d\d [AP]M)", re.IGNORECASE)


class CodexDecoder(Decoder):
    types = (
        "thread.started", "turn.started", "turn.completed", "turn.failed",
        "item.started", "item.updated", "item.completed", "error",
    )  # fmt: skip
    ignored = (b'{"type":"item.updated"',)

    def __init__(self) -> None:
        self._started: set[str | None] = set()
        self._used = Used()
        self._command: Document = {}
        self._sandboxed = True
        self._sandbox_fault: str | None = None
        self._ran_a_command = False

    @staticmethod
    def session_of(document: Document) -> str | None:
        return text_at(document, "thread_id") if document.get("type") == "thread.started" else None

    @staticmethod
    def totals_in(record: Document) -> Used | None:
        usage = table_at(record, "payload.info.total_token_usage")
        return _usage(usage) if usage else None

    def read(self, document: Document) -> Iterator[Event]:
        item = table_at(document, "item")
        match document.get("type"):
            case "item.started" if item.get("type") in _TOOLS:
                self._started.add(text_at(item, "id"))
                yield _call(item)
            case "item.completed":
                yield from self._item(item)
            case "turn.completed":
                self._used += _usage(table_at(document, "usage"))
                yield self.own_share(self._used)
                yield step("turn", usage=document.get("usage"))
                yield Finished()
            case "turn.failed" | "error":
                message = text_at(document, "error.message", "message") or "codex reported an error"
                for body in objects_in(message.encode()):  # the provider's, as it came
                    message = text_at(body, "error.message", "detail") or message
                if message.startswith("Reconnecting"):
                    yield Remarked(message)
                else:
                    yield Failed(message, _limit(message) if is_limit(message) else None)

    def _item(self, item: Document) -> Iterator[Event]:
        kind = item.get("type")
        if kind == "agent_message":
            yield Said(text_at(item, "text") or "")
        elif kind == "error":
            yield Remarked(text_at(item, "message") or "")
        elif kind in _TOOLS:
            call, item_id = _call(item), text_at(item, "id")
            if item_id not in self._started:
                yield call
            self._started.discard(item_id)
            self._ran_a_command |= item.get("exit_code") == 0
            text = text_at(item, "aggregated_output", "error.message", "result.content.0.text") or ""
            if item.get("status") == "declined" or "approval" in (text_at(item, "error.message") or ""):
                yield Denied(call.tool, call.input)
            yield Returned(text, failed=item.get("status") in ("failed", "declined"))
            yield step(f"tool {text_at(item, 'tool') or kind}", **{key: item.get(key) for key in _STEP_FACTS})

    def read_error_line(self, line: str) -> Iterator[Event]:
        if retry := _RETRY.search(line):
            with suppress(ValueError):
                yield Throttled("429 Too Many Requests", float(retry[1]) / (1000 if retry[2] == "ms" else 1))
        elif rejection := _REJECTION.search(line):
            yield Denied("apply_patch" if rejection[1].startswith("patch") else "shell", rejection[1])

    def read_journal(self, record: Document) -> Iterator[Event]:
        """Its session file has each request's tokens, and the commands that the sandbox stopped."""
        payload = table_at(record, "payload")
        if record.get("type") == "turn_context":
            self._sandboxed = text_at(payload, "sandbox_policy.type") != "danger-full-access"
        elif totals := self.totals_in(record):
            yield self.own_share(totals)
        elif payload.get("type") == "function_call":
            self._command = next(iter(objects_in((text_at(payload, "arguments") or "").encode())), {})
        elif payload.get("type") == "function_call_output" and self._sandboxed:
            output = text_at(payload, "output") or ""
            output = output[:2000] + output[2000:][-2000:]
            if fault := _NO_SANDBOX.search(output):
                self._sandbox_fault = fault[1]
            elif _BLOCKED.search(output):
                yield Denied("shell", self._command)

    def close(self, exit_code: int | None) -> Iterator[Event]:
        if self._sandbox_fault and not self._ran_a_command and exit_code == 0:
            yield Failed(f"codex could run no command, as its sandbox does not start: {self._sandbox_fault}")


def _call(item: Document) -> Called:
    if item.get("type") == "file_change":
        return Called(
            "edit", ", ".join(text_at(change, "path") or "" for change in tables_at(item, "changes"))
        )
    if command := text_at(item, "command"):
        return Called("shell", command)
    return Called(text_at(item, "tool", "type") or "", item.get("arguments") or item.get("query"))


def _usage(usage: Document) -> Used:
    given, cached = count_at(usage, "input_tokens"), count_at(usage, "cached_input_tokens")
    output = count_at(usage, "output_tokens")
    return Used(max(given - cached, 0), cached, output, tokens=given + output)


def _limit(message: str) -> ProviderLimit:
    """It names a reset in local time, cut to the minute, and with a date unless that is today."""
    if reset := _RESET.search(message):
        day = " ".join(reset.group(1, 2, 3)) if reset[1] else time.strftime("%b %d %Y")
        with suppress(ValueError, OverflowError):
            return ProviderLimit(time.mktime(time.strptime(f"{day} {reset[4]}", "%b %d %Y %I:%M %p")) + 60)
    return limit_for(wait_in(message))


class Codex(Cli):
    decoder = CodexDecoder
    says_lost = ("thread/resume failed",)
    history_is_journal = True

    def arguments(self, call: Invocation) -> list[str]:
        flags = [
            "exec",
            *([] if call.has("--json") else ["--json"]),
            *call.option("--model", call.agent.model),
        ]
        if access := call.agent.access:
            flags += ["--sandbox", _SANDBOXES[access], "-c", 'approval_policy="never"']
            flags += [] if call.has("--skip-git-repo-check") else ["--skip-git-repo-check"]
        if access in ("read", "edit"):
            # Both a command that a rule allows and an MCP server run outside the sandbox.
            flags += [] if call.has("--ignore-rules") else ["--ignore-rules"]
            flags += ["-c", _ONLY_THE_FOLDER, *_without_mcp_servers(call)]
        if call.agent.sandbox:  # its home there is new, so each run would try to download their catalogue
            flags += ["-c", "features.plugins=false"]
        if call.untrusted or call.agent.trust_repository:  # a worktree otherwise has its repository's trust
            level = "untrusted" if call.untrusted else "trusted"
            flags += ["-c", f'projects={{{to_json(os.path.realpath(call.cwd))}={{trust_level="{level}"}}}}']
        if command := call.mcp:
            server = {"command": command[0], "args": command[1:], "default_tools_approval_mode": "approve"}
            for key, value in (server | {"startup_timeout_sec": 60, "tool_timeout_sec": 120}).items():
                flags += ["-c", f"mcp_servers.{MCP_SERVER}.{key}={to_json(value)}"]
        if call.resumes:  # without -C it goes back to the folder in which the session began
            flags += [] if call.has("-C", "--cd") else ["-C", "."]
            return [*flags, *call.args, "resume", call.resumes, "-"]
        return [*flags, *call.args, "-"]

    def environment(self, call: Invocation) -> dict[str, str]:
        # Only this line of its log says how long a limit makes it wait.
        return {"RUST_LOG": f"{call.env.get('RUST_LOG') or 'error'},codex_core::responses_retry=warn"}

    def journal(self, call: Invocation, session_id: str | None) -> Journal | None:
        if session_id is None:
            return None
        for days in (0, -1, 1):  # the job may be in another time zone
            day = time.strftime("%Y/%m/%d", time.localtime(time.time() + days * 86400))
            folder = os.path.join(
                f"{call.sandbox_home}/.codex" if call.sandbox_home else _home(call), "sessions", day
            )
            if call.sandbox_home and not os.path.realpath(folder).startswith(
                f"{os.path.realpath(call.sandbox_home)}/"
            ):
                continue  # the job has made it a link
            for name in glob.glob(f"rollout-*-{glob.escape(session_id)}.jsonl", root_dir=folder):
                return Journal(os.path.join(folder, name), b"\n", _MARKERS)
        return None

    def history(self, call: Invocation) -> Journal | None:
        home = f"{call.sandbox_home}/.codex" if call.sandbox_home else _home(call)
        path = call.session_file(home, "sessions/*/*/*/rollout-*-{}.jsonl")
        return Journal(path, b"\n", _MARKERS) if path else None


def _home(call: Invocation) -> str:
    return os.path.join(call.cwd, call.env.get("CODEX_HOME") or call.home(".codex"))


def _without_mcp_servers(call: Invocation) -> list[str]:
    """There is no switch for all of them."""
    with suppress(tomllib.TOMLDecodeError, RecursionError):
        names = table_at(tomllib.loads(read_settings(f"{_home(call)}/config.toml")), "mcp_servers")
        if names and not call.has("--ignore-user-config"):
            return [
                "-c",
                "mcp_servers={" + ",".join(f"{to_json(name)}={{enabled=false}}" for name in names) + "}",
            ]
    return []
