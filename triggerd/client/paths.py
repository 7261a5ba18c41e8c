"""The paths of the things that the API names."""

from urllib.parse import quote

from triggerd.client.errors import ApiError


def trigger_path(slug: str) -> str:
    return _path("trigger", slug, reserved="health")


def connection_path(name: str) -> str:
    return _path("connection", name)


def notifier_path(name: str) -> str:
    return _path("notifier", name)


def run_path(run_id: int) -> str:
    return f"/api/runs/{run_id:d}"


def _path(noun: str, name: str, reserved: str | None = None) -> str:
    # These would lead to some other route. Escaping does not help: a slash is decoded before routing.
    if name in ("", reserved) or "/" in name:
        raise ApiError(404, "NOT_FOUND", f"There is no {noun} {name!r}.")
    return f"/api/{noun}s/{quote(name)}"
