"""Keeps the values of a job's secrets out of what is stored and sent. It guards against accidents only."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from msgspec import Struct, structs

T = TypeVar("T")

MASK = "***"
DISTINCTIVE = 8  # characters from which a text is unlikely to be anything but the secret
_SHORTEST_CUT = 4
_NOT_THE_JOBS = ("status", "reason", "branch", "place", "session_id")


class Masker:
    def __init__(self, values: Iterable[str], shortest: int = 1) -> None:
        forms = {form for value in values for form in _forms(value) if len(form) >= shortest}
        self._texts = sorted(forms, key=len, reverse=True)  # one may begin with another
        self._bytes = [text.encode(errors="surrogateescape") for text in self._texts]

    def __bool__(self) -> bool:
        return bool(self._texts)

    def stream(self, sink: Callable[[bytes], None]) -> "MaskedStream":
        return MaskedStream(self._bytes, sink)

    def applied(self, value: T) -> T:
        """To all the text in an outcome, a report or a JSON value."""
        return self._applied(value) if self._texts else value

    def _applied(self, value: Any) -> Any:
        match value:
            case str():
                return self._text(value)
            case dict():
                return {self._applied(key): self._applied(item) for key, item in value.items()}
            case list() | tuple():
                return type(value)(map(self._applied, value))
            case Struct():
                names = [name for name in value.__struct_fields__ if name not in _NOT_THE_JOBS]
                return structs.replace(value, **{name: self._applied(getattr(value, name)) for name in names})
        return value

    def _text(self, text: str) -> str:
        for secret in self._texts:
            text = text.replace(secret, MASK)
        for secret in (
            self._texts if "…" in text else ()
        ):  # a text that was shortened may end in a part of one
            for size in range(min(len(secret), 1000), _SHORTEST_CUT - 1, -1):
                if secret[:_SHORTEST_CUT] not in text:
                    break
                text = text.replace(f"{secret[:size]}…", f"{MASK}…")
        return text


class MaskedStream:
    """Holds back only an end that could be the start of a secret, so a log stays live."""

    def __init__(self, secrets: list[bytes], sink: Callable[[bytes], None]) -> None:
        self._secrets, self._sink, self._held = secrets, sink, b""
        self._pattern = re.compile(b"|".join(map(re.escape, secrets)))

    def write(self, chunk: bytes) -> None:
        if not self._secrets:
            return self._sink(chunk)
        data, done, parts = self._held + chunk, 0, []
        undecided = self._unfinished(data, 0)
        for match in self._pattern.finditer(data):
            if match.start() >= undecided:
                break
            parts += [data[done : match.start()], MASK.encode()]
            if (done := match.end()) > undecided:
                undecided = self._unfinished(data, done)
        self._held = data[undecided:]
        if ready := b"".join([*parts, data[done:undecided]]):
            self._sink(ready)
        return None

    def flush(self) -> None:
        held, self._held = self._held, b""
        if held:
            self._sink(self._pattern.sub(MASK.encode(), held))

    def _unfinished(self, data: bytes, start: int) -> int:
        """Where the first secret begins that the next write could complete."""
        first = len(data)
        for secret in self._secrets:
            at = max(start, len(data) - len(secret) + 1)
            while (at := data.find(secret[:1], at, first)) >= 0 and not secret.startswith(data[at:]):
                at += 1
            first = first if at < 0 else at
        return first


def _forms(value: str) -> set[str]:
    """As it is, and line by line, which is how a key's file tends to be printed.

    Each also inside JSON, and inside JSON twice: a tool prints JSON, and the CLI quotes that in its own.
    """
    value = value.strip()
    forms = {value, *(line.strip() for line in value.splitlines() if len(line.strip()) >= DISTINCTIVE)}
    for _ in range(2):
        forms |= {json.dumps(form, ensure_ascii=plain)[1:-1] for form in forms for plain in (True, False)}
    return forms
