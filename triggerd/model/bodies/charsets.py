"""Which characters a body's bytes stand for."""

import codecs
import re

_CHARSET = re.compile(r"""charset\s*=\s*"?([\w-]{1,32})""", re.IGNORECASE)
_LEGACY_CHARSETS = {"iso-8859-1": "cp1252", "latin1": "cp1252", "windows-1252": "cp1252"}


def decode_text(data: bytes, content_type: str = "") -> str:
    """Decode by the byte-order mark, else by the declared charset, else as UTF-8."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:4].count(0) == 2 and 0 in (data[0], data[1]):  # UTF-16 that starts with ASCII
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = legacy_charset(content_type) or "utf-8-sig"
    return data.decode(encoding, errors="replace")


def legacy_charset(content_type: str) -> str | None:
    declared = _CHARSET.search(content_type)
    return _LEGACY_CHARSETS.get(declared[1].lower()) if declared else None
