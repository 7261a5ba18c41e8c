"""An agent's Markdown as Slack's mrkdwn.

Slack would also take Markdown itself, but only for mrkdwn does it say what can ping people: text in angle brackets.
Every one of those is escaped, and the only brackets written here hold a web address. It goes line by line, and not
through a parser, so that a command's plain output keeps its spaces, backslashes and underscores.
"""

import re
from itertools import groupby

_FENCE = re.compile(r"\s*(`{3,}(?=[^`]*$)|~{3,})")
_HEADING = re.compile(r" {0,3}#{1,6} +(\S.*)")
_RULE = re.compile(r" {0,3}([-*_])(?: *\1){2,} *")
_BULLET = re.compile(r"( *)[-*+] +(?:\[([ xX])\] +)?")
_QUOTE = re.compile(r"(?: {0,3}> ?)+")
_TABLE_RULE = re.compile(r"\|(?: *:?-+:? *\|)+")
_BOXES = {None: "•", " ": "☐", "x": "☑", "X": "☑"}
# Each span is bounded, so that a line of openers that never close takes no more than linear time.
_INLINE = re.compile(
    r"""(?<!`)(?P<ticks>`{1,2})(?P<code>[^`].{0,500}?)(?P=ticks)(?!`)
    | !?\[(?P<label>[^\[\]]{0,300})\]\((?P<target>(?:[^\s()]|\([^\s()]{0,100}\)){1,2000})(?:\ "[^"]{0,200}")?\)
    | <(?P<address>https?://[^\s<>]{1,2000})>
    | (?P<bare>https?://[^\s<>*`]+)
    | (?<![\w*\\])(?P<stars>\*{1,3})(?P<stressed>[^\s*](?:.{0,300}?[^\s\\])??)(?P=stars)(?![\w*])
    | (?<!\w)__(?P<strong>[^\s_][^_\s]{0,100}\ [^_]{0,400}[^\s_])__(?!\w)
    | ~~(?P<struck>[^\s~][^~]{0,500})~~""",
    re.VERBOSE,
)
_STRESS = {"*": ("_", "_"), "**": ("*", "*"), "***": ("*_", "_*")}


def escaped(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def to_mrkdwn(markdown: str) -> str:
    lines: list[str] = []
    prose: list[str] = []
    fence = None
    for line in markdown.replace("\r\n", "\n").split("\n"):
        opening = None if fence else _FENCE.match(line)
        if opening:
            lines += [*_prose(prose), "```"]  # with no language, which Slack would show as a line of the code
            prose, fence = [], opening[1]
        elif fence and line.strip().startswith(fence) and not line.strip().strip(fence[0]):
            lines.append("```")
            fence = None
        elif fence:
            lines.append(escaped(line))
        else:
            prose.append(line)
    return "\n".join(lines + (["```"] if fence else _prose(prose)))


def _prose(source: list[str]) -> list[str]:
    lines: list[str] = []
    for has_cells, group in groupby(source, lambda line: line.lstrip().startswith("|")):
        rows = list(group)
        is_table = has_cells and len(rows) > 1 and _TABLE_RULE.fullmatch(rows[1].strip())
        lines += _table([rows[0], *rows[2:]]) if is_table else map(_line, rows)
    return lines


def _table(source: list[str]) -> list[str]:
    """Slack has none, so it becomes columns of code."""
    rows = [
        [
            re.sub(r"\*\*|`", "", cell).replace("\\|", "|").strip()
            for cell in re.split(r"(?<!\\)\|", line.strip().strip("|"))
        ]
        for line in source
    ]
    widths: dict[int, int] = {}
    for row in rows:
        for column, cell in enumerate(row):
            widths[column] = min(max(widths.get(column, 0), len(cell)), 60)
    padded = ("  ".join(cell.ljust(widths[column]) for column, cell in enumerate(row)) for row in rows)
    return ["```", *(escaped(line.rstrip()) for line in padded), "```"]


def _line(line: str) -> str:
    start = ""
    if quote := _QUOTE.match(line):
        start, line = "&gt; ", line[quote.end() :]  # Slack takes the escaped sign for a quotation too
    if heading := _HEADING.fullmatch(line):
        return f"{start}*{_inline(heading[1].replace('**', '').rstrip())}*"
    if _RULE.fullmatch(line):
        return start + "─" * 10
    if bullet := _BULLET.match(line):
        start, line = f"{start}{bullet[1]}{_BOXES[bullet[2]]} ", line[bullet.end() :]
    return start + _inline(line)


def _inline(text: str) -> str:
    parts, position = [], 0
    for span in _INLINE.finditer(text):
        parts += [escaped(text[position : span.start()]), _span(span)]
        position = span.end()
    return "".join(parts) + escaped(text[position:])


def _span(span: re.Match[str]) -> str:
    if span["code"]:
        return f"`{escaped(span['code'])}`"
    if target := span["target"]:
        label = re.sub(r"\*\*|`", "", span["label"])
        if not target.startswith(("http://", "https://")):  # a file of the agent's, which is no link here
            return escaped(span[0] if not label else target if label == target else f"{label} ({target})")
        return f"<{escaped(target).replace('|', '%7C')}{label and f'|{escaped(label)}'}>"
    if span["stressed"]:
        opening, closing = _STRESS[span["stars"]]
        return f"{opening}{_inline(span['stressed'])}{closing}"
    if span["strong"]:
        return f"*{_inline(span['strong'])}*"
    if span["struck"]:
        return f"~{_inline(span['struck'])}~"
    return escaped(span["address"] or span["bare"])
