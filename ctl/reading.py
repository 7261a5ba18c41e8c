"""Text and JSON that an argument holds or points to."""

import codecs
import os
import sys
from typing import Any

import click

from ctl.session import Session
from triggerd.config import text as files
from triggerd.model.errors import InvalidValue
from triggerd.model.text import printable, quoted
from triggerd.model.values import parse_json


def read_text(path: str, option: str, *, keep_undecoded: bool = False) -> str:
    """A file's text, or standard input's for "-"."""
    try:
        if path != "-":
            return files.read_text(os.path.expanduser(path), keep_undecoded=keep_undecoded)
        if len(data := sys.stdin.buffer.read(files.MAX_FILE_BYTES + 1)) > files.MAX_FILE_BYTES:
            raise files.BadText(f"is larger than {files.MAX_FILE_BYTES >> 20} MiB")
        return files.decode(data, keep_undecoded=keep_undecoded)
    except files.BadText as error:
        raise click.BadParameter(f"{name_of(path)} {error}", param_hint=option) from None


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


def text_of(argument: str, option: str) -> str:
    """The argument itself, or what "@FILE" or "-" points to."""
    if argument == "-" or argument.startswith("@"):
        return read_text(argument.removeprefix("@"), option)
    return argument


def text_or_file(session: Session, text: str | None, path: str | None, option: str) -> str | None:
    """The value of `option`, which is taken as written because it may start with @, or of `option`-file."""
    if path is not None:
        if text is not None:
            raise click.UsageError(f"Give {option} or {option}-file, not both.")
        if not (text := read_text(path, f"{option}-file")).strip():
            raise click.BadParameter(f"{name_of(path)} is empty", param_hint=f"{option}-file")
    elif text and (named := "-" if text in ("-", "@-") else files.file_named_by(text, ".")):
        session.err.say(
            f"Warning: {option} takes the text itself, so the agent gets {quoted(text)}. "
            f"For what {printable(name_of(named))} holds, use {option}-file."
        )
    return text


class Encoding(click.types.StringParamType):
    name = "encoding"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            "".encode(value)
            codecs.getincrementaldecoder(value)("replace").decode(b"\xff")
        except (LookupError, ValueError):
            self.fail(f"{quoted(value)} is not an encoding such as utf-8, cp1252 or shift_jis", param, ctx)
        return codecs.lookup(value).name


def json_of(argument: str, option: str, *, exact: bool = False) -> Any:
    return checked_json(text_of(argument, option), argument, option, exact=exact)


def checked_json(text: str, argument: str, option: str, advice: str = "", *, exact: bool = False) -> Any:
    try:
        return parse_json(text, exact=exact)
    except InvalidValue as error:
        place = f"{argument[1:]}: " if argument.startswith("@") else ""
        if text is argument and os.path.isfile(argument):
            advice = f"To read the file, write @{argument}"
        elif hint := files.json_hint(text):
            advice = hint[0].upper() + hint[1:]
        raise click.BadParameter(f"{place}{error}. {advice}".strip(), param_hint=option) from None
