"""OTLP's answers, in the encoding of the request. They are too small to load protobuf for."""

from quart import Response

from triggerd.host.web import answer_error, json_answer
from triggerd.ingress.headers import Headers, media_type
from triggerd.model.errors import TriggerdError
from triggerd.model.values import to_json

PROTOBUF = "application/x-protobuf"

# gRPC's code for each HTTP status.
_CODES = {400: 3, 401: 16, 404: 5, 405: 12, 408: 4, 409: 9, 413: 8, 429: 8, 503: 14}
_UNKNOWN = 2


def in_protobuf(headers: Headers) -> bool:
    return media_type(headers).endswith("protobuf")


def otlp_success(headers: Headers, unreadable: int) -> Response:
    why = "these are not log records"
    if in_protobuf(headers):
        partly = _count_and_text(unreadable, why)
        return Response(b"\x0a" + _varint(len(partly)) + partly if unreadable else b"", content_type=PROTOBUF)
    partial_success = {"rejectedLogRecords": str(unreadable), "errorMessage": why}
    return json_answer({"partialSuccess": partial_success} if unreadable else {})


def otlp_refusal(headers: Headers, error: TriggerdError) -> Response:
    """A `google.rpc.Status`, under the status and the headers that any other refusal has."""
    answer, code = answer_error(error), _CODES.get(error.status, _UNKNOWN)
    if in_protobuf(headers):
        answer.content_type = PROTOBUF
        answer.set_data(_count_and_text(code, error.message))
    else:
        answer.set_data(to_json({"code": code, "message": error.message.encode(errors="replace").decode()}))
    return answer


def _count_and_text(count: int, text: str) -> bytes:
    """A message with a number as its field 1 and a string as its field 2, as both of these have."""
    data = text.encode(errors="replace")
    return b"\x08" + _varint(count) + b"\x12" + _varint(len(data)) + data


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 0x80 else bytes([number & 0x7F | 0x80]) + _varint(number >> 7)
