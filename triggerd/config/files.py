"""Reads a config file and those that it includes."""

import glob
import os
import time
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

from triggerd.config.errors import BadKey, ConfigError
from triggerd.config.lines import Place, key_lines
from triggerd.config.locations import absolute
from triggerd.config.spellings import canonical_key, snake_case
from triggerd.config.syntax import WrittenFloat, parse_toml
from triggerd.config.text import BadText, read_text
from triggerd.model.definitions.config import Problem
from triggerd.model.text import printable, shorten

SETTLE_TIME = 0.05
_SETTLE_ROUNDS = 20


class File:
    def __init__(self, path: str) -> None:
        if printable(path) != path:
            raise ConfigError(printable(path), "its name is not printable UTF-8; rename it")
        self.path = path
        self.folder = os.path.dirname(path)
        try:
            self.text = read_text(path, keep_undecoded=True)
            self.document = parse_toml(self.text, WrittenFloat)
        except BadText as error:
            raise ConfigError(path, str(error), error.line) from None

    def line(self, place: Place) -> int | None:
        return self._lines.get(place)

    @cached_property
    def _lines(self) -> dict[Place, int]:
        return key_lines(self.text)

    def sections(self, name: str) -> Iterator["Entry"]:
        """The top-level values called `name`, in any letter case."""
        for key, value in self.document.items():
            if snake_case(key) == name:
                yield Entry(self, (key,), value)

    def included(self) -> Iterator[str]:
        for entry in self.sections("include"):
            patterns = [entry.value] if isinstance(entry.value, str) else entry.value
            if not isinstance(patterns, list) or not all(map(_is_path, patterns)):
                raise entry.fatal('include must be a list of paths, such as ["conf.d/*.toml"]')
            for pattern in map(str.strip, patterns):
                if glob.escape(pattern) == pattern:
                    yield absolute(pattern, self.folder)
                else:
                    yield from self._matches(pattern)

    def _matches(self, pattern: str) -> list[str]:
        pattern = os.path.expanduser(pattern)
        # To glob, a folder that may not be listed looks empty. Its triggers would silently go.
        folder = absolute(os.path.dirname(pattern), self.folder)
        if os.path.isdir(folder) and not os.access(folder, os.R_OK | os.X_OK):
            raise ConfigError(folder, "cannot be read: Permission denied")
        found = (
            absolute(path, self.folder) for path in glob.glob(pattern, root_dir=self.folder, recursive=True)
        )
        # A broken link stays in, to be reported. A folder or a pipe is no config.
        return sorted(path for path in found if os.path.isfile(path) or not os.path.exists(path))


def _is_path(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "\0" not in value


class Entry(NamedTuple):
    """A value, and where it was written."""

    file: File
    place: Place
    value: Any

    def child(self, key: str | int) -> "Entry":
        return Entry(self.file, (*self.place, key), self.value[key])

    def problem(self, fault: Exception | str, slug: str | None = None) -> Problem:
        """At the line of the key that is at fault, or else of the entry."""
        place = self.place
        if isinstance(fault, BadKey) and isinstance(self.value, dict):
            written = [key for key in self.value if fault.key in (key, snake_case(key), canonical_key(key))]
            place = (*place, *written[:1])
        slug = slug and printable(shorten(slug, 128))
        return Problem(file=self.file.path, line=self.file.line(place), slug=slug, message=str(fault))

    def fatal(self, fault: Exception | str, prefix: str = "") -> ConfigError:
        problem = self.problem(fault)
        return ConfigError(problem.file, prefix + problem.message, problem.line)


def read_files(path: str) -> list[File]:
    """Each file once: a file, then those that it includes, in order."""
    files: dict[str, File] = {}
    pending = [path]
    while pending:
        path = pending.pop()
        if (real := os.path.realpath(path)) not in files:
            files[real] = File(path)
            pending += reversed(list(files[real].included()))
    return list(files.values())


def read_settled_files(path: str) -> list[File]:
    """The files, once they have stopped changing. Half of a file is often valid TOML."""
    for _ in range(_SETTLE_ROUNDS):
        files = read_files(path)
        time.sleep(SETTLE_TIME)
        known = {os.path.realpath(file.path) for file in files}
        included = {os.path.realpath(other) for file in files for other in file.included()}
        if included <= known and all(map(_is_unchanged, files)):
            return files
    raise ConfigError(path, "is still being written, or a file that it includes is; reload when that is done")


def _is_unchanged(file: File) -> bool:
    try:
        return read_text(file.path, keep_undecoded=True) == file.text
    except BadText:
        return False
