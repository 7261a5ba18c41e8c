"""`repository` is a folder on this machine, or the address of a remote."""

import re

_URL = re.compile(r"[a-z][a-z0-9+]*://|[\w.-]+@[\w.-]+:|[\w.-]+:[^:]")  # the last two as scp writes them


def is_url(repository: str) -> bool:
    return _URL.match(repository) is not None


def without_login(repository: str) -> str:
    """Over HTTP, what stands as the user is often a token."""
    return re.sub(r"^(https?://)[^/]*@", r"\1", repository)
