"""Text and JSON that an argument holds or points to."""

import os
import sys
from typing import Any

import click

from triggerd.config import text as files
from triggerd.model.errors import InvalidValue
from triggerd.model.values import parse_json


def read_text(path: str, option: str) -> str:
    """A file's text, or standard input's for "-"."""
    try:
        if path != "-":
            return files.read_text(os.path.expanduser(path))
        if len(data := sys.stdin.buffer.read(files.MAX_FILE_BYTES + 1)) > files.MAX_FILE_BYTES:
            raise files.BadText(f"is larger than {files.MAX_FILE_BYTES >> 20} MiB")
        return files.decode(data)
    except files.BadText as error:
        raise click.BadParameter(f"{name_of(path)} {error}", param_hint=option) from None


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


def text_of(argument: str, option: str) -> str:
    """The argument itself, or what "@FILE" or "-" points to."""
    if argument == "-" or argument.startswith("@"):
        return read_text(argument.removeprefix("@"), option)
    return argument


def json_of(argument: str, option: str) -> Any:
    return checked_json(text_of(argument, option), argument, option)


def checked_json(text: str, argument: str, option: str, advice: str = "") -> Any:
    try:
        return parse_json(text)
    except InvalidValue as error:
        place = f"{argument[1:]}: " if argument.startswith("@") else ""
        if text is argument and os.path.isfile(argument):
            advice = f"To read the file, write @{argument}"
        elif hint := files.typing_hint(text):
            advice = f"It {hint.removeprefix('this line ')}"
        raise click.BadParameter(f"{place}{error}. {advice}".strip(), param_hint=option) from None
