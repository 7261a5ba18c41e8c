"""Tables and labelled values that fit the screen."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import Literal

from ctl.display.screen import Screen
from ctl.display.spans import DIM, Span, Text, cut, spans, width, wrap

GAP = 2
_LEAST = 14  # what a column that wraps or is cut may shrink to
_AMPLE = 36  # for a column that is cut: optional ones do not give way to make it wider
_LEAST_WHOLE = 10

Cell = list[Span]


class Column:
    """`fit` says how it gives way when the table is too wide, in this order:

    "optional" ones are left out, the last first; "wrap" and "cut" ones shrink; a "whole" one narrows
    too, but never loses a character: a longer value pushes the rest of its row to the next line.
    """

    def __init__(
        self,
        title: str,
        fit: Literal["fixed", "optional", "wrap", "cut", "whole"] = "fixed",
        *,
        right: bool = False,
    ) -> None:
        self.title = title
        self.fit = fit
        self.right = right


def show_table(screen: Screen, columns: Sequence[Column], rows: Iterable[Sequence[Text]]) -> None:
    """A column with nothing in it is left out."""
    body = [[spans(cell) for cell in row] for row in rows]
    sizes = _sizes(columns, body, screen.width)
    head = [[Span(column.title, DIM)] for column in columns]
    screen.lines(line for row in [head, *body] for line in _lines(columns, sizes, row))


def _sizes(columns: Sequence[Column], body: list[list[Cell]], limit: int) -> dict[int, int]:
    """The width of each column that is shown, by its index."""
    widths = [[width(row[index]) for row in body] for index in range(len(columns))]
    sizes = {i: max(len(columns[i].title), *found) for i, found in enumerate(widths) if any(found)}

    def excess(*, cut_short: bool = False) -> int:
        counted = (
            min(size, _AMPLE) if cut_short and columns[i].fit == "cut" else size for i, size in sizes.items()
        )
        return sum(counted) + GAP * (len(sizes) - 1) - limit

    def those(*fits: str) -> list[int]:
        return [index for index in sizes if columns[index].fit in fits]

    for index in reversed(those("optional")):
        if excess(cut_short=True) > 0:
            del sizes[index]
    for index in those("whole"):
        # One very long value must not squeeze every other row.
        spare = sum(max(sizes[other] - _LEAST, 0) for other in those("wrap", "cut"))
        if (room := sizes[index] - (excess() - spare)) < sizes[index]:
            sizes[index] = max(_LEAST_WHOLE, *(size * (size <= room) for size in widths[index]))
    for index in those("wrap", "cut"):
        sizes[index] = max(sizes[index] - max(excess(), 0), min(sizes[index], _LEAST))
    return sizes


def _lines(columns: Sequence[Column], sizes: dict[int, int], row: list[Cell]) -> Iterator[Cell]:
    stacks = [_fitted(columns[index], row[index], size) for index, size in sizes.items()]
    for parts in zip_longest(*stacks):
        line: Cell = []
        start = 0
        for part, (index, size) in zip(parts, sizes.items(), strict=True):
            part, start = part or [], start + size + GAP
            if (spare := size - width(part)) < 0:
                yield line + part
                line = [Span(" " * start)]
            elif columns[index].right:
                line += [Span(" " * spare), *part, Span(" " * GAP)]
            else:
                line += [*part, Span(" " * (spare + GAP))]
        if any(span.text.strip() for span in line):
            yield line


def _fitted(column: Column, cell: Cell, size: int) -> list[Cell]:
    if column.fit == "wrap":
        return [cut(line, size) for line in wrap(cell, size)]
    return [cut(cell, size) if column.fit == "cut" else cell]


def show_fields(screen: Screen, fields: Iterable[tuple[str, Text | None]], *, indent: int = 2) -> None:
    """Labels and their values, less those that are None or empty. A string may have several lines."""
    shown = [(label, value) for label, value in fields if value]
    start = indent + max((width(spans(label)) for label, _ in shown), default=0) + GAP
    for label, value in shown:
        paragraphs = value.expandtabs(4).splitlines() if isinstance(value, str) else [value]
        lines = [line for text in paragraphs for line in wrap(spans(text), screen.width - start)]
        lead = [Span(" " * indent), Span(label, DIM)]
        lead.append(Span(" " * (start - width(lead))))
        screen.lines([*([Span(" " * start)] if n else lead), *line] for n, line in enumerate(lines))
