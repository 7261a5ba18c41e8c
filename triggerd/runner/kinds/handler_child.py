"""The program that calls a handler. Its source is handed to a new Python; the daemon never imports it.

It uses only the standard library, and little of that, so that it starts fast under any user.
"""

from __future__ import annotations

import _thread
import importlib
import json
import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_RESULT_KEYS = {"summary", "output", "cost_usd", "tokens"}


class InvokeError(Exception):
    """A child run was refused or did not complete. `run` is that run, if there was one."""

    def __init__(self, message: str, run: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.run = run


class HandlerContext:
    InvokeError = InvokeError

    def __init__(self, call: dict[str, Any]) -> None:
        self.prompt: str | None = call["prompt"]
        self.run_id: int = call["run_id"]
        self.trigger: str = call["trigger"]
        os.set_inheritable(call["channel"], False)
        self._answers = os.fdopen(call["channel"], "rb", closefd=False)
        self._requests = os.fdopen(call["channel"], "wb", closefd=False)
        self._turn = _thread.allocate_lock()

    def step(self, name: str, /, **data: Any) -> None:
        self._ask(json.dumps({"step": str(name), "data": data}, default=str))

    def invoke(self, slug: str, input: Any = None) -> Any:
        run = self._ask(json.dumps({"invoke": slug, "input": input}))["run"]
        if run["status"] != "completed":
            raise InvokeError(f"run {run['id']} of {slug} ended {run['status']}: {run['summary']}", run)
        return run["output"]

    def _ask(self, request: str) -> Any:
        with self._turn:
            self._requests.write(request.encode() + b"\n")
            self._requests.flush()
            answer = json.loads(self._answers.readline() or '{"error": "the daemon has gone"}')
        if "error" in answer:
            raise InvokeError(answer["error"])
        return answer


def find(handler: str, folder: str) -> Callable[[Any, HandlerContext], Any]:
    source, _, name = handler.rpartition(":")
    if source.endswith(".py"):
        found = import_file(os.path.join(folder, source))
    else:
        sys.path[:0] = [folder, os.getcwd()]
        found = importlib.import_module(source)
    for part in name.split("."):
        found = getattr(found, part)
    return found  # type: ignore[no-any-return]


def import_file(path: str) -> Any:
    from importlib.util import module_from_spec, spec_from_file_location

    sys.path.insert(0, os.path.dirname(path))
    name = os.path.basename(path)[:-3]
    spec = spec_from_file_location(f"{name}_handler" if name in sys.modules else name, path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def finish(coroutine: Any) -> Any:
    """Under trio if the handler's module or the function itself imports from it, else under asyncio."""

    async def wait() -> Any:
        return await coroutine

    values = coroutine.cr_frame.f_globals.values()
    origins = [getattr(value, "__module__", None) or getattr(value, "__name__", "") for value in values]
    used = {str(name).partition(".")[0] for name in (*origins, *coroutine.cr_code.co_names)}
    if "trio" in used and "asyncio" not in coroutine.cr_code.co_names:
        return importlib.import_module("trio").run(wait)
    return importlib.import_module("asyncio").run(wait())


def as_result(returned: Any) -> dict[str, Any]:
    if isinstance(returned, dict) and returned.keys() & _RESULT_KEYS:
        return returned
    return {"summary": returned if isinstance(returned, str) else None, "output": returned}


def read(path: str) -> Any:
    with open(path, "rb") as file:
        return json.load(file)


def main() -> int:
    input_path, result_path = os.environ["TRIGGERD_INPUT"], os.environ["TRIGGERD_RESULT"]
    call = read(os.path.join(os.path.dirname(input_path), "call.json"))
    sys.path += [path for path in call["packages"] if path not in sys.path]
    try:
        returned = find(call["handler"], call["folder"])(read(input_path), HandlerContext(call))
        if hasattr(returned, "cr_frame"):
            returned = finish(returned)
        if returned is None:
            return 0
        code, result = 0, json.dumps(as_result(returned))
    except Exception as error:
        import traceback

        traceback.print_exception(type(error), error, error.__traceback__ and error.__traceback__.tb_next)
        summary = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
        code, result = 1, json.dumps({"summary": summary[:2000]})
    with open(result_path, "w") as file:
        file.write(result)
    return code


if __name__ == "__main__":
    sys.exit(main())
