"""What can be wrong with a config."""

from triggerd.model.definitions.config import Problem
from triggerd.model.errors import InvalidValue
from triggerd.model.text import printable, shorten


class ConfigError(Exception):
    """A fault that leaves no usable config, as opposed to one bad entry."""

    def __init__(self, file: str, message: str, line: int | None = None) -> None:
        self.problem = Problem(file=file, line=line, message=message)
        super().__init__(str(self.problem))


class BadKey(InvalidValue):
    """A fault of one key. Its line is looked up later, and only if a file holds it."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(f"{printable(shorten(key, 60))}: {message}")
        self.key = key
