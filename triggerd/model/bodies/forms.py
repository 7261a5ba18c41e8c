"""Forms and queries."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any
from urllib.parse import unquote_to_bytes

from triggerd.model.bodies.charsets import text_value
from triggerd.model.bodies.slices import slices
from triggerd.model.errors import InvalidValue

FORM = "application/x-www-form-urlencoded"
MULTIPART = "multipart/form-data"
MAX_FIELDS = 10_000

_PAYLOAD = b"payload="


def parse_fields(data: bytes, charset: str = "utf-8") -> dict[str, Any]:
    """A form or a query. A name that is repeated gives a list."""
    return _grouped((_field_text(name, charset), _field_text(value, charset)) for name, value in _pairs(data))


def _pairs(data: bytes) -> Iterator[tuple[memoryview, memoryview]]:
    """Views, since one field can be nearly all of a large body."""
    view, start = memoryview(data), 0
    while start < len(data):
        end = found if (found := data.find(b"&", start)) >= 0 else len(data)
        equals = found if (found := data.find(b"=", start, end)) >= 0 else end
        if end > start:
            yield view[start:equals], view[equals + 1 : end]
        start = end + 1


def _grouped(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, list[Any]] = {}
    for name, value in pairs:
        fields.setdefault(name, []).append(value)
    return {name: values[0] if len(values) == 1 else values for name, values in fields.items()}


def parse_multipart(data: bytes, content_type: str) -> tuple[dict[str, Any], set[str]]:
    """The fields, files included, as text; and the names of those that are files."""
    from werkzeug.exceptions import RequestEntityTooLarge
    from werkzeug.http import parse_options_header
    from werkzeug.sansio import multipart

    boundary = parse_options_header(content_type)[1].get("boundary", "").encode()
    # Nobody signs the boundary, so a replay must not be able to cut a form out of the middle of a body.
    if not boundary or not data.startswith(b"--" + boundary):
        raise InvalidValue("the form does not start with its boundary")
    decoder = multipart.MultipartDecoder(boundary, max_parts=MAX_FIELDS)
    unread = slices(data)
    parts: list[tuple[str, bytearray]] = []
    files = set()
    try:
        while not isinstance(event := decoder.next_event(), multipart.Epilogue):
            if isinstance(event, multipart.NeedData):
                decoder.receive_data(next(unread, None))
            elif isinstance(event, multipart.Field | multipart.File):
                parts.append((event.name or "", bytearray()))
                if isinstance(event, multipart.File):
                    files.add(parts[-1][0])
            elif isinstance(event, multipart.Data):
                parts[-1][1].extend(event.data)
    except (ValueError, RequestEntityTooLarge):
        raise InvalidValue("the form is malformed, or has too many fields") from None
    return _grouped((name, text_value(value, "utf-8")) for name, value in parts), files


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


def _field_text(quoted: memoryview, charset: str) -> str:
    return b"".join(_unquoted(map(bytes, slices(quoted)))).decode(charset, errors="replace")


def _unquoted(chunks: Iterable[bytes]) -> Iterator[bytes]:
    """In pieces, because `unquote_to_bytes` takes some fifty times the memory of its input."""
    rest = b""
    for chunk in chunks:
        piece = rest + chunk.replace(b"+", b" ")
        cut = piece.rfind(b"%", -2)  # an escape that the next chunk completes
        piece, rest = (piece, b"") if cut < 0 else (piece[:cut], piece[cut:])
        yield unquote_to_bytes(piece)
    yield rest
