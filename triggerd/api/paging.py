"""Page tokens. Each holds the last row's sort key, not an offset, so rows that are added shift nothing."""

import base64
from typing import Any, TypeVar

import msgspec

from triggerd.model.errors import InvalidRequest

T = TypeVar("T")

MAX_PAGE_SIZE = 1000


def make_token(order: str, position: Any) -> str:
    return base64.urlsafe_b64encode(msgspec.json.encode([order, position])).decode().rstrip("=")


def read_token(token: str, order: str, shape: type[T]) -> T | None:
    if not token:
        return None
    try:
        made_for, position = msgspec.json.decode(base64.urlsafe_b64decode(token + "=="), type=tuple[str, Any])
        if made_for == order:
            return msgspec.convert(position, shape)
    except (ValueError, RecursionError):
        pass
    raise InvalidRequest(
        "page_token: it is not one that this list gave out, in this order; start again without it."
    )
