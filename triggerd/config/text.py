"""Reads text files as people really save them."""

import json
import os
import re

from triggerd.model.errors import InvalidValue

MAX_FILE_BYTES = 64 * 2**20

_UNDECODED = re.compile("[\udc80-\udcff]")
_LOOKALIKES = {
    "[\u2018-\u201f\xab\xbb]": "curly quotes, as a word processor types them; use straight ones (\" or ')",
    "[\xa0\u2000-\u200a\u202f\u3000]": "a non-breaking space; replace it with a plain one",
    "[\u200b-\u200f\u2060\ufeff]": "an invisible character; type the line again",
}
_STRAY_LINES = {
    r"^\s*```": "remove the Markdown fence around it",
    r"^(<{7}|={7}|>{7})": "finish the merge that left this marker",
    r"^\s*/[/*]": "remove the comment, as neither JSON nor TOML has such comments",
}


class BadText(InvalidValue):
    """A file that cannot be read or understood. The caller adds its name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def read_text(path: str | os.PathLike[str], *, keep_undecoded: bool = False) -> str:
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise BadText(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise BadText(f"is larger than {MAX_FILE_BYTES >> 20} MiB; split it up")
    return decode(data, keep_undecoded=keep_undecoded)


def decode(data: bytes, encoding: str | None = None, *, keep_undecoded: bool = False) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark. Every line end becomes LF.

    `keep_undecoded` is for formats with comments, where a byte that is not UTF-8 does no harm. It stays
    as a lone surrogate, and the caller gives all that it takes from the text to `check_decoded`.
    """
    encoding = encoding or _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        line = _plain_lines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        raise BadText(f"line {line} is damaged {encoding.upper()}. Save the file as UTF-8", line) from None
    text = _plain_lines(text).removesuffix("\x1a")  # with which DOS tools end a file
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise BadText(f"line {line} holds a NUL byte, so this is not text. Save the file as UTF-8", line)
    if not keep_undecoded:
        check_decoded(text)
    # Joining files with `cat` leaves a mark at the start of each.
    return re.sub("(?m)^\ufeff+", "", text) if "\ufeff" in text else text


def is_decoded(text: str) -> bool:
    return text.isascii() or not _UNDECODED.search(text)


def check_decoded(text: str, first_line: int = 1) -> None:
    if not text.isascii() and (found := _UNDECODED.search(text)):
        line = first_line + text.count("\n", 0, found.start())
        cause = "is not UTF-8; it seems to be in a legacy code page such as Windows-1252"
        raise BadText(f"line {line} {cause}. Save the file as UTF-8", line)


def check_values_decoded(text: str, values: object) -> None:
    """`values` were parsed from `text`."""
    if not is_decoded(text) and not is_decoded(found := json.dumps(values, ensure_ascii=False, default=str)):
        refuse_undecoded(text, found)


def refuse_undecoded(text: str, values: str = "") -> None:
    """Names the likeliest line to have put such a byte into `values`, where comments start with #."""
    check_decoded(re.sub("(?m)(^|[ \t])#.*", "", text))
    check_decoded("\n".join(line if line.strip() in values else "" for line in text.split("\n")))
    check_decoded(text)


def _encoding(data: bytes) -> str:
    """Without a mark, the zero bytes of the first (ASCII) character give a wide encoding away."""
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = data[: len(" ".encode(encoding))].decode(encoding, "replace")
        if first == "\ufeff" or "\0" < first < "\x7f":
            return encoding
    return "utf-8"


def _plain_lines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def typing_hint(line: str) -> str:
    """Names a character in `line` that only looks like syntax, or gives "" where there is none."""
    for pattern, cause in _LOOKALIKES.items():
        if re.search(pattern, line):
            return f"this line has {cause}"
    return ""


def syntax_hint(text: str) -> str:
    """The likely reason why `text` does not parse, or ""."""
    stray = (hint for pattern, hint in _STRAY_LINES.items() if re.search(pattern, text, re.MULTILINE))
    return typing_hint(text) or next(stray, "")


def json_hint(text: str) -> str:
    outside_strings = re.sub(r'"(?:[^"\\\n]++|\\.)*+"', '""', text)
    if re.search(r",\s*+[]}]", outside_strings):
        return "remove the comma before a closing bracket"
    return syntax_hint(outside_strings).replace("this line", "it")


def file_named_by(text: str, folder: str) -> str | None:
    """The file that `text` is no more than the name of, with or without an @ in front."""
    name = text.strip().removeprefix("@")
    if len(name) > 1024 or "\n" in name or not re.search(r"^@|/|\.\w", text):
        return None
    return name if os.path.isfile(os.path.join(folder, os.path.expanduser(name))) else None
