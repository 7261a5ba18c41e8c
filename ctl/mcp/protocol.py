"""MCP over stdio, by hand: the official package would add 45 MB, and more than a second to each start.

One server speaks both generations. Since 2026 each request names its version; before, `initialize` settled it.
"""

import json
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, BinaryIO, TypeGuard

from ctl.mcp.tools import INSTRUCTIONS, Toolbox, ToolError, UnknownTool
from triggerd import __version__
from triggerd.client import ClientError

CURRENT = ("2026-07-28",)
WITH_HANDSHAKE = ("2025-11-25", "2025-06-18", "2025-03-26", "2024-11-05")
MAX_LINE = 2**25
MAX_CALLS = 32  # under way at once
LAST_ANSWERS = 10  # seconds that those still get once the input has ended

_META = "io.modelcontextprotocol/"
_SERVER = {"name": "triggerd", "version": __version__}
_CAPABILITIES: dict[str, Any] = {"tools": {}}
_UNCACHED = {"ttlMs": 0, "cacheScope": "private"}  # a reload can change what is offered
_PARSE, _INVALID, _NO_METHOD, _PARAMS, _INTERNAL, _VERSION = -32700, -32600, -32601, -32602, -32603, -32022

Json = dict[str, Any]


class RpcError(Exception):
    def __init__(self, code: int, message: str, data: Json | None = None) -> None:
        self.error = {"code": code, "message": message} | ({"data": data} if data else {})


class McpServer:
    def __init__(self, toolbox: Toolbox, output: BinaryIO) -> None:
        self._toolbox, self._output = toolbox, output
        self._lock = threading.Lock()
        self._calls: dict[str | int, threading.Thread] = {}  # that are still owed an answer
        self._room = threading.Semaphore(MAX_CALLS)

    def serve(self, input: BinaryIO) -> None:
        while line := input.readline(MAX_LINE):
            if len(line) == MAX_LINE and not line.endswith(b"\n"):
                while (rest := input.readline(2**16)) and not rest.endswith(b"\n"):
                    pass
                self._send(
                    _failure(None, RpcError(_INVALID, f"a message holds at most {MAX_LINE >> 20} MiB"))
                )
            elif line.strip():
                self._take(line)
        deadline = time.monotonic() + LAST_ANSWERS
        for call in list(self._calls.values()):
            call.join(max(deadline - time.monotonic(), 0))
        with self._lock:  # so that no answer is half written when the process ends
            self._calls.clear()

    def _take(self, line: bytes) -> None:
        try:
            message = json.loads(line, parse_constant=_no_number)
        except (ValueError, RecursionError):
            self._send(_failure(None, RpcError(_PARSE, "each line must be one JSON-RPC message, in UTF-8")))
            return
        match message:
            case {"method": "notifications/cancelled", "params": {"requestId": request}} if _is_id(request):
                with self._lock:
                    self._calls.pop(request, None)
            case {"method": "tools/call", "id": request} if _is_id(request):
                self._start(request, lambda: self._answer(message))
            case [_, *_]:  # a batch, which only 2025-03-26 has
                if answers := list(filter(None, map(self._answer, message))):
                    self._send(answers)
            case _:
                if answer := self._answer(message):
                    self._send(answer)

    def _start(self, request: str | int, answer: Callable[[], Json | None]) -> None:
        """On a thread, since a call may wait for a run, and others must not wait for it."""

        def call() -> None:
            line = _line(answer())
            with self._lock:
                if self._calls.get(request) is thread:
                    self._write(line)
                    del self._calls[request]
            self._room.release()

        self._room.acquire()
        thread = threading.Thread(target=call, daemon=True)
        with self._lock:
            self._calls[request] = thread
        thread.start()

    def _answer(self, message: object) -> Json | None:
        match message:
            case {"method": str(method), "id": request, **rest} if _is_id(request):
                try:
                    result = self._result(method, rest.get("params"))
                except RpcError as error:
                    return _failure(request, error)
                except Exception as error:
                    words = (
                        str(error) if isinstance(error, ClientError) else f"a fault in triggerctl: {error!r}"
                    )
                    return _failure(request, RpcError(_INTERNAL, words))
                return {"jsonrpc": "2.0", "id": request, "result": result}
            case {"method": str(), **rest} if "id" not in rest:
                return None
            case {"result": _} | {"error": _}:  # it asked nothing
                return None
        return _failure(
            None, RpcError(_INVALID, "a request needs a method, and an id that is text or a number")
        )

    def _result(self, method: str, params: object) -> Json:
        if not isinstance(params := {} if params is None else params, dict):
            raise RpcError(_PARAMS, "params must be an object")
        meta = params.get("_meta")
        version = meta.get(f"{_META}protocolVersion") if isinstance(meta, dict) else None
        if version is not None and version not in (supported := [*CURRENT, *WITH_HANDSHAKE]):
            data = {
                "supported": supported,
                "requested": version if isinstance(version, str) else "(not text)",
            }
            raise RpcError(_VERSION, "Unsupported protocol version", data)
        current = version in CURRENT or method == "server/discover"
        about = {"capabilities": _CAPABILITIES, "instructions": INSTRUCTIONS}
        match method:
            case "initialize":
                asked = params.get("protocolVersion")
                chosen = asked if asked in WITH_HANDSHAKE else WITH_HANDSHAKE[0]
                return {"protocolVersion": chosen, "serverInfo": _SERVER, **about}
            case "server/discover":
                result = {"supportedVersions": [*CURRENT, *WITH_HANDSHAKE], **about, **_UNCACHED}
            case "ping":
                result = {}
            case "tools/list":
                result = {"tools": self._toolbox.describe(), **(_UNCACHED if current else {})}
            case "tools/call":
                result = self._call(params.get("name"), params.get("arguments"))
            case _:
                raise RpcError(_NO_METHOD, f"there is no method {method[:60]!r}")
        return (
            result | {"resultType": "complete", "_meta": {f"{_META}serverInfo": _SERVER}}
            if current
            else result
        )

    def _call(self, name: object, arguments: object) -> Json:
        """A refusal is a result and not an error, so that the model gets to read why."""
        try:
            answer = self._toolbox.call(name, {} if arguments is None else arguments)
        except UnknownTool as error:
            raise RpcError(_PARAMS, str(error)) from None
        except (ToolError, ClientError) as error:
            return {"content": [{"type": "text", "text": str(error)}], "isError": True}
        if isinstance(answer, str):
            return {"content": [{"type": "text", "text": answer}], "isError": False}
        text = json.dumps(answer, ensure_ascii=False)
        return {"content": [{"type": "text", "text": text}], "structuredContent": answer, "isError": False}

    def _send(self, message: object) -> None:
        with self._lock:
            self._write(_line(message))

    def _write(self, line: bytes) -> None:
        with suppress(BrokenPipeError):  # the client has gone, so its input ends too
            self._output.write(line)
            self._output.flush()


def _is_id(value: object) -> TypeGuard[str | int]:
    return type(value) in (str, int)  # true is none, and would pass for the call with the id 1


def _line(message: object) -> bytes:
    return json.dumps(message, separators=(",", ":")).encode() + b"\n"


def _failure(request: str | int | None, error: RpcError) -> Json:
    return {"jsonrpc": "2.0", "id": request, "error": error.error}


def _no_number(name: str) -> None:
    raise ValueError(name)
