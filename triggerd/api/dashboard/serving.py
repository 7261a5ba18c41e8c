"""Serves the page's files. They hold no data, so they need no token."""

from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from quart import Response, request
from quart_trio import QuartTrio

from triggerd.model.errors import NotFound
from triggerd.model.text import quoted

STATIC = Path(__file__).with_name("static")
MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no policy to make a trusted value, the browser refuses every way of turning text into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
HEADERS = {
    "Content-Security-Policy": "; ".join(POLICY),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    "Cache-Control": "no-cache",  # ask each time, so that an upgrade never mixes old modules with new
}


class StaticFile(NamedTuple):
    content: bytes
    media_type: str
    etag: str


def add_dashboard(app: QuartTrio) -> None:
    app.add_url_rule("/", "dashboard page", _serve, defaults={"name": "index.html"})
    app.add_url_rule("/static/<path:name>", "dashboard file", _serve)


@cache
def _files() -> dict[str, StaticFile]:
    """Read together on first use. A request only picks from these, so its path never reaches the disk."""
    files = {}
    for path in STATIC.rglob("*"):
        if media_type := MEDIA_TYPES.get(path.suffix):
            content = path.read_bytes()
            etag = blake2b(content, digest_size=12).hexdigest()
            files[path.relative_to(STATIC).as_posix()] = StaticFile(content, media_type, etag)
    return files


async def _serve(name: str) -> Response:
    if (file := _files().get(name)) is None:
        raise NotFound(f"Nothing is served at {quoted(request.path)}.")
    headers = HEADERS | {"ETag": f'"{file.etag}"'}
    if request.if_none_match.contains_weak(file.etag):
        return Response(b"", 304, headers, content_type=file.media_type)
    return Response(file.content, 200, headers, content_type=file.media_type)
