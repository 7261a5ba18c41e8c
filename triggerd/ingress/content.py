"""Turns a delivery's body and query into values."""

import codecs
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any
from urllib.parse import unquote_to_bytes

from werkzeug.exceptions import RequestEntityTooLarge
from werkzeug.http import parse_options_header
from werkzeug.sansio import multipart

from triggerd.ingress.headers import Headers, media_type
from triggerd.model.errors import InvalidValue
from triggerd.model.values import lookup, parse_json

FORM = "application/x-www-form-urlencoded"
MAX_FIELDS = 10_000

_SLICE = 2**16
_PAYLOAD = b"payload="
_OPENS_LIKE_JSON = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]{0,64}[{\[]")  # also after a BOM, and in UTF-16
_CHARSET = re.compile(r"""charset\s*=\s*"?([\w-]{1,32})""", re.IGNORECASE)
_LEGACY_CHARSETS = {"iso-8859-1": "cp1252", "latin1": "cp1252", "windows-1252": "cp1252"}


def parse_body(data: bytes, headers: Headers) -> Any:
    """JSON, a form's fields, or else the text. An authenticated body is never refused for its content."""
    if not data:
        return {}
    kind = media_type(headers)
    with suppress(InvalidValue):
        # A form is what curl calls any body, unless told otherwise.
        if kind.endswith("json") or (kind in ("", FORM) and _OPENS_LIKE_JSON.match(data)):
            return parse_json(as_text(data, headers) if _legacy_charset(headers) else data)
        if kind == FORM and b"=" in data and data.count(b"&") < MAX_FIELDS:
            return _unwrap_payload(parse_fields(data))
        if kind == "multipart/form-data":
            return _unwrap_payload(_grouped(_parts(data, headers)))
    return {"raw": as_text(data, headers)}


def as_text(data: bytes, headers: Headers) -> str:
    """Decode by the byte-order mark, else by the declared charset, else as UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:4].count(0) == 2 and 0 in (data[0], data[1]):  # UTF-16 that starts with ASCII
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = _legacy_charset(headers) or "utf-8-sig"
    return data.decode(encoding, errors="replace")


def _legacy_charset(headers: Headers) -> str | None:
    declared = _CHARSET.search(headers.get("content-type", ""))
    return _LEGACY_CHARSETS.get(declared[1].lower()) if declared else None


def text_at(value: Any, *paths: str) -> str | None:
    """The first of these dotted paths that leads to a string which is not empty."""
    found = (lookup(value, path.split(".")) for path in paths)
    return next((text for text in found if isinstance(text, str) and text), None)


def parse_fields(data: bytes) -> dict[str, Any]:
    """A form or a query. A name that is repeated gives a list."""
    pairs = (pair.partition(b"=") for pair in data.split(b"&") if pair)
    return _grouped((_field_text(name), _field_text(value)) for name, _, value in pairs)


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, Any]:
    fields: dict[str, list[str]] = {}
    for name, value in pairs:
        fields.setdefault(name, []).append(value)
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()}


def _parts(data: bytes, headers: Headers) -> list[tuple[str, str]]:
    """The fields of a multipart form, files included, as text."""
    boundary = parse_options_header(headers["content-type"])[1].get("boundary", "").encode()
    # Nobody signs the boundary, so a replay must not be able to cut a form out of the middle of a body.
    if not boundary or not data.startswith(b"--" + boundary):
        raise InvalidValue("the form does not start with its boundary")
    decoder = multipart.MultipartDecoder(boundary, max_parts=MAX_FIELDS)
    decoder.receive_data(data)
    decoder.receive_data(None)
    parts: list[tuple[str, bytearray]] = []
    try:
        while not isinstance(event := decoder.next_event(), multipart.Epilogue):
            if isinstance(event, multipart.Field | multipart.File):
                parts.append((event.name or "", bytearray()))
            elif isinstance(event, multipart.Data):
                parts[-1][1].extend(event.data)
    except (ValueError, RequestEntityTooLarge):
        raise InvalidValue("the form is malformed, or has too many fields") from None
    return [(name, value.decode(errors="replace")) for name, value in parts]


def form_payload(body: Iterable[bytes]) -> Iterator[bytes]:
    """The decoded value of a form whose only field is `payload`, in pieces."""
    chunks = iter(body)
    head = next(chunks, b"")

    def value() -> Iterator[bytes]:
        for chunk in chain([head.removeprefix(_PAYLOAD)], chunks):
            if b"&" in chunk:
                raise InvalidValue("the form has a field besides 'payload'")
            yield chunk

    if not head.startswith(_PAYLOAD):
        raise InvalidValue("the form has no field 'payload'")
    return _unquoted(value())


def _unwrap_payload(fields: dict[str, Any]) -> Any:
    if isinstance(payload := fields.get("payload"), str):
        with suppress(InvalidValue):
            if isinstance(value := parse_json(payload), dict | list):
                return value
    return fields


def _field_text(quoted: bytes) -> str:
    slices = (quoted[start : start + _SLICE] for start in range(0, len(quoted), _SLICE))
    return b"".join(_unquoted(slices)).decode(errors="replace")


def _unquoted(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """In pieces, because `unquote_to_bytes` takes some fifty times the memory of its input."""
    rest = b""
    for chunk in chunks:
        piece = rest + chunk.replace(b"+", b" ")
        cut = piece.rfind(b"%", -2)  # an escape that the next chunk completes
        piece, rest = (piece, b"") if cut < 0 else (piece[:cut], piece[cut:])
        yield unquote_to_bytes(piece)
    yield rest
