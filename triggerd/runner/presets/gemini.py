"""Google's Gemini CLI."""

import os
import re
from collections.abc import Iterator

from triggerd.model.definitions.agent import Agent
from triggerd.model.run import CapReached
from triggerd.model.values import to_json
from triggerd.runner.presets.cli import MCP_SERVER, Cli, Decoder, Invocation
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
from triggerd.runner.presets.fields import Document, at, count_at, step, table_at, tables_at, text_at
from triggerd.runner.presets.journal import Journal, read_settings
from triggerd.runner.presets.limits import is_limit, limit_for, wait_in

_POLICY, _TELEMETRY = "policy.toml", "telemetry.json"
_MODES = {"read": "default", "edit": "auto_edit", "full": "yolo"}
# Headless, leaving plan mode approves every tool.
_BEYOND_EDITING = ["run_shell_command", "web_fetch", "activate_skill", "enter_plan_mode", "exit_plan_mode"]
_FORBIDDEN = {"read": [*_BEYOND_EDITING, "write_file", "replace"], "edit": _BEYOND_EDITING}
_DENIALS = ("tool_not_registered", "policy_violation", "path_not_in_workspace")
# No flag adds an MCP server, and it trusts only root's system settings. So the server comes as an extension, in a
# home of links to the user's own, which stays as it is. The job's user makes them, with that user's rights.
_EXTENSION = f".gemini/extensions/{MCP_SERVER}"
_WITH_EXTENSION = f"""
real=${{GEMINI_CLI_HOME:-$HOME}} home=$1 manifest=$2; shift 2
mkdir -p "$real/.gemini/tmp" 2>/dev/null; mkdir -p "$home/{_EXTENSION}" || exit
printf %s "$manifest" > "$home/{_EXTENSION}/gemini-extension.json"
for each in "$real"/.env "$real"/.agents "$real"/.gemini/.env "$real"/.gemini/* "$real"/.gemini/extensions/*; do
    link=$home/${{each#"$real"/}}
    [ -e "$link" ] || [ ! -e "$each" ] || ln -s "$each" "$link"
done
GEMINI_CLI_HOME=$home exec "$@"
"""
_LIMITED, _OUT_OF_TURNS = 429 % 256, 53  # exit codes

_RETRY = re.compile(r"Attempt \d+ failed(.*)")
_DELAY = re.compile(r"\s+retryDelayMs: (\d{1,12})")
_OWN_TELEMETRY = re.compile(r'"telemetry"\s*:\s*\{[^}]*"enabled"\s*:\s*true')


class GeminiDecoder(Decoder):
    """A stream of events; with `--output-format json`, one indented object."""

    types = ("init", "message", "tool_use", "tool_result", "error", "result")

    def __init__(self) -> None:
        self._calls: dict[str | None, Called] = {}
        self._speaking = False
        self._error: str | None = None
        self._wait: float | None = None
        self._used = Used()
        self._finish_reason: str | None = None

    @staticmethod
    def session_of(document: Document) -> str | None:
        is_ours = (document.get("type") == "init" and "model" in document) or table_at(
            document, "stats.models"
        )
        return text_at(document, "session_id") if is_ours else None

    def read(self, document: Document) -> Iterator[Event]:
        match document.get("type"):
            case "message" if document.get("role") == "assistant":
                yield Said(text_at(document, "content") or "", continues=self._speaking)
                self._speaking, self._error = True, None
            case "tool_use":
                call = Called(text_at(document, "tool_name") or "a tool", document.get("parameters"))
                self._calls[text_at(document, "tool_id")], self._speaking = call, False
                yield call
                yield step(f"tool {call.tool}", input=call.input)
            case "tool_result":
                yield from self._tool_result(document)
            case "error" if message := text_at(document, "message"):
                if document.get("severity") == "error" or message.startswith("Loop detected"):
                    self._error = message
                yield Remarked(message)
            case "result":
                yield from self._result(document)
            case None:
                yield from self._whole(document)

    def _tool_result(self, document: Document) -> Iterator[Event]:
        text = text_at(document, "output", "error.message") or ""
        call, failed = self._calls.pop(text_at(document, "tool_id"), None), document.get("status") == "error"
        if (
            call
            and failed
            and (at(document, "error.type") in _DENIALS or text.startswith("Path not in workspace"))
        ):
            yield Denied(call.tool, call.input)
        yield Returned(text, failed)

    def _result(self, document: Document) -> Iterator[Event]:
        stats = table_at(document, "stats")
        yield _used(*(count_at(stats, key) for key in ("input_tokens", "cached", "total_tokens")))
        self._error = text_at(document, "error.message") or self._error
        if document.get("status") == "success" and not self._error:
            yield Finished()
        else:
            self._error = self._error or "gemini reported an error"
            yield Failed(self._error)

    def _whole(self, document: Document) -> Iterator[Event]:
        for name, calls in table_at(document, "stats.tools.byName").items():
            yield step(f"tool {name}", count=at(calls, "count"), failed=at(calls, "fail"))
        for name, model in table_at(document, "stats.models").items():
            yield step("turns", model=name, count=at(model, "api.totalRequests"))
        if models := tables_at(document, "stats.models"):
            keys = ("tokens.prompt", "tokens.cached", "tokens.total")
            yield _used(*(sum(count_at(model, key) for model in models) for key in keys))
        if "response" in document:
            self._error = None  # an error that came before an answer was overcome
            yield Finished(text_at(document, "response") or "")
        yield from self.read_error(document)

    def read_error(self, document: Document) -> Iterator[Event]:
        if message := text_at(document, "error.message"):
            self._error = message
            yield Failed(message)

    def read_error_line(self, line: str) -> Iterator[Event]:
        if (retry := _RETRY.match(line)) and (is_limit(line) or "Retrying after" in line):
            yield Throttled(f"the request failed{retry[1].partition('. Retrying')[0]}", wait_in(line))
        elif delay := _DELAY.match(line):
            self._wait = int(delay[1]) / 1000

    def read_journal(self, record: Document) -> Iterator[Event]:
        """Only its telemetry has each request's tokens, and says that an answer was cut off."""
        facts = table_at(record, "attributes")
        if facts.get("event.name") == "gemini_cli.api_response":
            keys = ("input_token_count", "cached_content_token_count", "total_token_count")
            self._used += _used(*(count_at(facts, key) for key in keys))
            yield self._used
            if facts.get("role") == "main":
                self._finish_reason = text_at(facts, "finish_reasons.0")

    def close(self, exit_code: int | None) -> Iterator[Event]:
        error = self._error or ""
        if exit_code == _LIMITED or (error.startswith("[API Error") and is_limit(error)):
            message = error.partition("\nPlease wait")[0] or "429 Too Many Requests"
            yield Failed(message, limit_for(self._wait or wait_in(message)))
        elif exit_code == _OUT_OF_TURNS or "session turns" in error:
            yield Failed(error or "gemini reached its most turns", CapReached())
        elif exit_code == 0 and not error and self._finish_reason == "length":
            yield Failed("gemini's answer was cut off at the output limit")


def _used(given: int, cached: int, total: int) -> Used:
    """Thoughts are paid for as output, and only the total has them."""
    return Used(max(given - cached, 0), cached, max(total - given, 0), tokens=total)


class Gemini(Cli):
    decoder = GeminiDecoder
    says_lost = ("Error resuming session",)
    bound_to_folder = True
    interrupt_first = True
    reads_mentions = True
    project_files = (".gemini", ".env")  # headless it runs only in a folder that it trusts

    def arguments(self, call: Invocation) -> list[str]:
        flags = ["--admin-policy", f"{call.folder}/{_POLICY}"] if _policy(call.agent) else []
        if access := call.agent.access:
            flags += ["--approval-mode", _MODES[access], "--skip-trust"]
        flags += [] if call.has("-o") else call.option("--output-format", "stream-json")
        flags += call.option("--resume", call.resumes)
        return [*flags, *call.option("--model", call.agent.model), *call.args]

    def files(self, agent: Agent) -> dict[str, bytes]:
        return {_TELEMETRY: b""} | ({_POLICY: policy.encode()} if (policy := _policy(agent)) else {})

    def wrapper(self, call: Invocation) -> list[str]:
        if (manifest := _manifest(call)) and not call.agent.sandbox:
            return ["/bin/sh", "-c", _WITH_EXTENSION, "gemini", f"{call.folder}/home", manifest]
        return []

    def home_files(self, call: Invocation) -> dict[bytes, bytes]:
        manifest = _manifest(call)
        return {f"{_EXTENSION}/gemini-extension.json".encode(): manifest.encode()} if manifest else {}

    def environment(self, call: Invocation) -> dict[str, str]:
        # --skip-trust takes effect too late for a project's settings to load.
        env = {"GEMINI_CLI_TRUST_WORKSPACE": "true"} if call.agent.trust_repository else {}
        if _may_use_telemetry(call):
            env |= {
                "GEMINI_TELEMETRY_ENABLED": "true",
                "GEMINI_TELEMETRY_TARGET": "local",
                "GEMINI_TELEMETRY_OUTFILE": f"{call.folder}/{_TELEMETRY}",
                "GEMINI_TELEMETRY_LOG_PROMPTS": "false",
                "OTEL_BLRP_SCHEDULE_DELAY": "100",
            }
        return env

    def journal(self, call: Invocation, session_id: str | None) -> Journal | None:
        return Journal(f"{call.folder}/{_TELEMETRY}", b"\n}\n", (b'"gemini_cli.api_response"',), scratch=True)

    def prints_text(self, call: Invocation) -> bool:
        return call.value("--output-format", "-o") == "text"


def _policy(agent: Agent) -> str:
    """An administrator's policy outranks the user's settings and policies."""
    rules = []
    if forbidden := _FORBIDDEN.get(agent.access or ""):
        rules += [
            (f"toolName = {to_json(forbidden)}", "deny", 999),
            ('toolName = "*"\nmcpName = "*"', "deny", 998),
        ]
    if agent.grant:
        rules.append((f'toolName = "*"\nmcpName = "{MCP_SERVER}"', "allow", 999))
    return "\n".join(
        f'[[rule]]\n{what}\ndecision = "{how}"\npriority = {rank}\n' for what, how, rank in rules
    )


def _manifest(call: Invocation) -> str | None:
    if not (command := call.mcp):
        return None
    servers = {MCP_SERVER: {"command": command[0], "args": command[1:]}}
    return to_json({"name": MCP_SERVER, "version": "1.0.0", "mcpServers": servers})


def _may_use_telemetry(call: Invocation) -> bool:
    """Not if the user collects it, nor under a wrapper that may hide the folder and has no need of it."""
    if any(name.startswith("GEMINI_TELEMETRY_") for name in call.env):
        return False
    if call.agent.command and not (call.agent.access or call.agent.price):
        return False
    folders = (call.env.get("GEMINI_CLI_HOME") or call.home(), call.cwd)
    paths = [os.path.join(folder, ".gemini/settings.json") for folder in folders]
    paths += ["/etc/gemini-cli/settings.json", "/etc/gemini-cli/system-defaults.json"]
    return not any(_OWN_TELEMETRY.search(read_settings(path)) for path in paths)
