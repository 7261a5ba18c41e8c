"""A job's text, as a comment or a pull request may hold it."""

import re

MAX_BODY = 65_536
CUT = "\n\n… (cut short; the run has the rest)"

_AT = re.compile(r"@(?!\u200b)|&(?:commat;|#0*64(?![0-9]);?|#x0*40(?![0-9a-f]);?)", re.IGNORECASE)
_FENCE = re.compile(r"(`{3,})[^`]*|(~{3,}).*", re.DOTALL)
# After one of these, only a whole Markdown parser could tell whether a fence is one.
_UNSURE = re.compile(r"[\s>*+\-\d.)]*(<|```|~~~|\[\^|\$\$)")


def without_mentions(text: str) -> str:
    """A space of no width follows each @. Code blocks ping nobody and get copied, so they stay as they are."""
    lines: list[str] = []
    closing, sure = None, True
    for line in re.split(r"\r\n?|\n", text.replace("\0", "").encode(errors="replace").decode()):
        if closing:
            closing = None if closing.fullmatch(line) else closing
            lines.append(line)
            continue
        if sure and (fence := _FENCE.fullmatch(line)):
            marks = fence[1] or fence[2]
            closing = re.compile(rf"\s*{marks[0]}{{{len(marks)},}}\s*")
        elif _UNSURE.match(line):
            sure = False
        lines.append(_defused(line))
    return "\n".join(lines) if _fences_are_plain(lines) else _defused("\n".join(lines))


def _defused(text: str) -> str:
    return _AT.sub("@\u200b", text)


def _fences_are_plain(lines: list[str]) -> bool:
    """One that is indented or padded oddly may close a block for us and not for GitHub, or the reverse."""
    return not any(re.fullmatch(r"\s+(`{3,}|~{3,})\s*|(`{3,}|~{3,})\s+", line) for line in lines)


def body_of(head: str, text: str) -> str:
    """`head` is ours, and comes first so that nothing in `text` can swallow it."""
    body = f"{head}\n\n{without_mentions(text)}".strip()
    units = body.encode("utf-16-le")  # the stricter way to count characters
    if len(units) <= 2 * MAX_BODY:
        return body
    return units[: 2 * (MAX_BODY - len(CUT))].decode("utf-16-le", errors="ignore") + CUT
