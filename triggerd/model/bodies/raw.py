"""A body as it is stored and sent to a runner, and the values that it reads as."""

import codecs
import io
import re
from binascii import a2b_base64, b2a_base64
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct, field

from triggerd.model.bodies.charsets import decode_text, encoding_of, legacy_charset, text_value
from triggerd.model.bodies.forms import FORM, MAX_FIELDS, MULTIPART, parse_fields, parse_multipart
from triggerd.model.bodies.slices import slices
from triggerd.model.bodies.switching import switching_often
from triggerd.model.definitions.keys import BodyFormat
from triggerd.model.errors import InvalidValue
from triggerd.model.values import SMALL, outline, parse_json, parsed, to_json, unparsed

_OPENS_LIKE_JSON = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]{0,64}[{\[]")  # also after a BOM, and in UTF-16
_SPACE = re.compile(rb"[ \t\r\n]*")
_NOTHING = Raw()
_SLICE = 12 * 2**14  # whole groups of base64, before and after


class Reading(NamedTuple):
    value: Any
    form: dict[str, Any]
    fault: str | None = None  # why it is kept as text, though it is meant as more


class RawBody(Struct, frozen=True, kw_only=True, omit_defaults=True, dict=True):
    """Its bytes are `head`, `json` and `tail` in a row.

    JSON is held as such, so that it takes no more room inside a payload, and is not copied to be read.
    Anything else is `head`, whose base64 is only decoded by a thread that needs it.
    """

    content_type: str = ""
    format: BodyFormat = "auto"
    encoded_head: Raw = field(name="head", default=_NOTHING)
    json: Raw = _NOTHING
    tail: bytes = b""

    @classmethod
    def of(cls, data: bytes, content_type: str, format: BodyFormat = "auto") -> "RawBody":
        if not _OPENS_LIKE_JSON.match(data) or (json := unparsed(data)) is None:
            return cls(content_type=content_type, format=format, encoded_head=_to_base64(data))
        head = space[0] if (space := _SPACE.match(data)) else b""
        tail = data[len(head) + len(json) :]
        return cls(
            content_type=content_type, format=format, encoded_head=_to_base64(head), json=json, tail=tail
        )

    @property
    def head(self) -> bytes:
        """Blocks, if it is large."""
        if not self.encoded_head:
            return b""
        return _in_slices(a2b_base64, self._digits)

    @property
    def _digits(self) -> memoryview:
        return memoryview(self.encoded_head)[1:-1]

    def __bytes__(self) -> bytes:
        return b"".join((self.head, self.json, self.tail)) if self.json else self.head

    @property
    def size(self) -> int:
        size = len(self.json) + len(self.tail)
        if self.encoded_head:
            size += len(self._digits) * 3 // 4 - bytes(self._digits[-2:]).count(b"=")
        return size

    @property
    def is_large_json(self) -> bool:
        """And is read just as it stands."""
        return len(self.json) > SMALL and self._format() == "json" and not legacy_charset(self.content_type)

    @property
    def value(self) -> Any:
        """The `body` variable. An authenticated body is never refused for its content."""
        return self.reading.value

    @property
    def form(self) -> dict[str, Any]:
        """The `form` variable: a form's fields as they came, even where `body` is the JSON in one."""
        return self.reading.form

    @cached_property
    def reading(self) -> Reading:
        """Blocks the first time, if the body is large."""
        if self.size <= SMALL:
            return self._read() if self.size else Reading({}, {})
        with switching_often():
            return self._read()

    def _read(self) -> Reading:
        fault = None
        try:
            match self._format():
                case "json":
                    return Reading(self._as_json(), {})
                case "form" if form := self._as_form():
                    return Reading(*form)
                case "xml":
                    return Reading(self._as_xml(), {})
                case "text" if self.json and self.format == "auto":
                    fault = 'it is JSON under another Content-Type; set body_format to "json" or "text"'
        except InvalidValue as error:
            fault = str(error)
        return Reading({"raw": self._as_text()}, {}, fault)

    @property
    def warning(self) -> str | None:
        """For the run, where its variables are not what the sender is likely to have meant."""
        if fault := self.reading.fault:
            return f"The body is only in body.raw: {fault}."
        if self._has_lost_characters():
            return "The body is not UTF-8, so some characters became U+FFFD. $TRIGGERD_BODY has its bytes."
        return None

    def _has_lost_characters(self) -> bool:
        kind, lost = media_type(self.content_type), "\ufffd"
        if self.json or self.size > SMALL or lost.encode() in self.head or b"%EF%BF%BD" in self.head:
            return False
        if kind == MULTIPART or (self._format() == "text" and not kind.startswith("text/")):
            return False  # it may well be no text
        # XML can name its own encoding, and is a fault if it does not keep to it.
        return self._format() != "xml" and lost in to_json(self.value)

    def _format(self) -> BodyFormat:
        if self.format != "auto":
            return self.format
        kind = media_type(self.content_type)
        # A form is what curl calls any body, unless told otherwise.
        if kind.endswith("json") or (
            kind in ("", FORM) and (self.json or _OPENS_LIKE_JSON.match(a2b_base64(self._digits[:128])))
        ):
            return "json"
        if kind in (FORM, MULTIPART):
            return "form"
        return "xml" if kind.endswith(("/xml", "+xml")) else "text"

    def _as_text(self) -> str | Raw:
        data = bytes(self)
        return text_value(data, encoding_of(data, self.content_type))

    def _as_json(self) -> Any:
        if self.is_large_json:
            return _outlined(self.json)
        data = bytes(self)
        return _json(
            decode_text(data, self.content_type).encode() if legacy_charset(self.content_type) else data
        )

    def _as_form(self) -> tuple[Any, dict[str, Any]] | None:
        data = bytes(self).removeprefix(codecs.BOM_UTF8)
        if media_type(self.content_type) == MULTIPART:
            fields, files = parse_multipart(data, self.content_type)
        elif b"=" in data and data.count(b"&") < MAX_FIELDS:
            fields, files = parse_fields(data, legacy_charset(self.content_type) or "utf-8"), set()
        else:
            return None
        del data  # it may be large
        if isinstance(payload := parsed(fields.get("payload")), str):
            with suppress(InvalidValue):
                if isinstance(value := _json(payload.encode()), dict):
                    taken = {"payload", *files, *value}
                    return value | {name: text for name, text in fields.items() if name not in taken}, fields
                if payload.lstrip().startswith("["):
                    return value, fields
        return fields, fields

    def _as_xml(self) -> dict[str, Any]:
        from triggerd.model.bodies.xml import parse_xml

        is_legacy = legacy_charset(self.content_type)
        document = parse_xml(decode_text(bytes(self), self.content_type) if is_legacy else bytes(self))
        return document | {"raw": self._as_text()}


def _to_base64(data: bytes) -> Raw:
    if not data:
        return _NOTHING
    return Raw(_in_slices(partial(b2a_base64, newline=False), memoryview(data), quote=b'"'))


def _in_slices(convert: Callable[[memoryview], bytes], data: memoryview, quote: bytes = b"") -> bytes:
    """Other threads can run between two, and the result is never copied."""
    if len(data) <= _SLICE:
        return quote + convert(data) + quote
    result = io.BytesIO()
    result.write(quote)
    with switching_often():
        result.writelines(map(convert, slices(data, _SLICE)))
    result.write(quote)
    return result.getvalue()


def media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def _json(data: bytes) -> Any:
    large = len(data) > SMALL and _OPENS_LIKE_JSON.match(data)
    if large and (raw := unparsed(data) or unparsed(decode_text(data).encode())):
        return _outlined(raw)
    return parse_json(data, exact=True)


def _outlined(raw: Raw) -> Any:
    if re.search(b"\n", memoryview(raw)[:SMALL]):  # a job is given its input on one line
        raw = Raw(msgspec.json.format(raw, indent=-1))
    return outline(raw)
