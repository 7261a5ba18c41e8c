"""Which characters a body's bytes stand for."""

import codecs
import io
import re

import msgspec
from msgspec import Raw

from triggerd.model.bodies.slices import slices
from triggerd.model.values import SMALL

_CHARSET = re.compile(r"""charset\s*=\s*"?([\w-]{1,32})""", re.IGNORECASE)
_LEGACY_CHARSETS = {"iso-8859-1": "cp1252", "latin1": "cp1252", "windows-1252": "cp1252"}


def encoding_of(data: bytes, content_type: str = "") -> str:
    """By the byte-order mark, else by the declared charset, else UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data[:4].count(0) == 2 and 0 in (data[0], data[1]):  # UTF-16 that starts with ASCII
        return "utf-16-le" if data[0] else "utf-16-be"
    return legacy_charset(content_type) or "utf-8-sig"


def decode_text(data: bytes, content_type: str = "") -> str:
    return data.decode(encoding_of(data, content_type), errors="replace")


def text_value(data: bytes | bytearray, encoding: str) -> str | Raw:
    """A large text is held as JSON, made in slices. A string can take four times the room, and stalls every thread."""
    if len(data) <= SMALL:
        return data.decode(encoding, errors="replace")
    json = io.BytesIO()
    json.write(b'"')
    for text in codecs.iterdecode(map(bytes, slices(memoryview(data))), encoding, "replace"):
        json.write(memoryview(msgspec.json.encode(text))[1:-1])
    json.write(b'"')
    return Raw(json.getvalue())


def legacy_charset(content_type: str) -> str | None:
    declared = _CHARSET.search(content_type)
    return _LEGACY_CHARSETS.get(declared[1].lower()) if declared else None
