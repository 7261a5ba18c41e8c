import io
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctl.display.clock import relative, took
from ctl.display.output import tamed
from ctl.display.screen import Screen
from ctl.display.spans import RED, Span, cells
from ctl.display.table import Column, show_fields, show_table
from ctl.display.words import cost
from triggerd.model.times import iso

COLUMNS = [
    Column("SLUG", "whole"),
    Column("EXTRA", "optional"),
    Column("N", right=True),
    Column("TEXT", "cut"),
]


def drawn(draw, *arguments, width=80):
    screen = Screen(io.StringIO())
    screen.width = width
    draw(screen, *arguments)
    return screen.stream.getvalue().splitlines()


def test_wide_and_combining_characters_keep_the_columns_aligned():
    rows = [["日本語", "", "1", "a"], ["e\u0301", "", "22", "b"]]
    assert drawn(show_table, COLUMNS, rows) == ["SLUG     N  TEXT", "日本語   1  a", "e\u0301       22  b"]


def test_an_optional_column_shows_only_where_there_is_room():
    rows = [["backup", "x" * 60, "1", "y" * 30]]
    assert "EXTRA" not in drawn(show_table, COLUMNS, rows)[0]
    assert "EXTRA" in drawn(show_table, COLUMNS, rows, width=120)[0]


def test_a_very_long_slug_gets_its_own_line_and_does_not_squeeze_the_rest():
    rows = [["s" * 128, "", "1", "first"], ["short", "", "2", "t" * 60]]
    assert drawn(show_table, COLUMNS, rows)[1:] == [
        "s" * 128,
        " " * 12 + "1  first",
        "short       2  " + "t" * 60,
    ]


@given(st.lists(st.tuples(st.integers(1, 80), st.text(max_size=200)), min_size=1, max_size=5), st.booleans())
def test_no_table_is_too_wide_loses_a_slug_or_holds_a_control_character(entries, wraps):
    columns = [*COLUMNS[:3], Column("TEXT", "wrap" if wraps else "cut")]
    lines = drawn(show_table, columns, [["s" * size, text, "7", text] for size, text in entries])
    assert max(map(cells, lines)) <= 80
    assert all(any(line.split(" ")[0] == "s" * size for line in lines) for size, _ in entries)
    assert not any(character < " " or "\x7f" <= character <= "\x9f" for line in lines for character in line)


def test_a_value_wraps_under_itself_but_a_url_stays_whole():
    url = "https://example.com/" + "x" * 40
    fields = [("Prompt", "one two three four five six seven eight\n  indented"), ("Gone", None), ("URL", url)]
    assert drawn(show_fields, fields, width=40) == [
        "  Prompt  one two three four five six",
        "          seven eight",
        "            indented",
        f"  URL     {url}",
    ]


def test_text_without_spaces_wraps_between_wide_characters():
    assert drawn(show_fields, [("A", "語" * 20)], width=40) == ["  A  " + "語" * 17, "     " + "語" * 3]


def test_nothing_is_coloured_off_a_terminal():
    assert drawn(Screen.line, Span("failed", RED), " \x1b[2J") == ["failed \\x1b[2J"]


LOG = "\x1b[1;31mrød\x1b[0m\x1b[2J\x1b]0;title\x07\x1b]52;c;eA==\x1b\\\x1b(0a\tb\r\n\x07\x9b\x1bc".encode()


@pytest.mark.parametrize("size", [1, 2, 3, 7, len(LOG)])
def test_a_log_keeps_only_its_colours_however_it_is_split(size):
    chunks = [LOG[start : start + size] for start in range(0, len(LOG), size)]
    assert "".join(tamed(chunks, colour=True)) == "\x1b[1;31mrød\x1b[0ma\tb\r\n\\x07\\x9b\\x1bc"
    assert "".join(tamed(chunks, colour=False)) == "røda\tb\r\n\\x07\\x9b\\x1bc"


@given(st.lists(st.lists(st.sampled_from(list(b"\x1b[]0;m\x07\\J\xc2\x9b")), max_size=9).map(bytes)))
def test_no_mix_of_bytes_gets_an_escape_through(chunks):
    assert not set("".join(tamed(chunks, colour=False))) & set("\x1b\x07\x9b")


@pytest.mark.parametrize(
    ("ahead", "words"),
    [(-0.1, "just now"), (59, "in 59 s"), (300, "in 5 min"), (3599, "in 1 h"), (-7200, "2 h ago")],
)
def test_times_are_told_relative_to_now(ahead, words):
    now = time.time()
    assert relative(iso(now + ahead), now) == words


@pytest.mark.parametrize(
    ("seconds", "words"), [(0.012, "12ms"), (1.25, "1.2s"), (59.99, "1m00s"), (3720, "1h02m")]
)
def test_durations_are_short(seconds, words):
    assert took(iso(0), iso(seconds)) == words


def test_a_small_cost_does_not_round_to_nothing():
    assert [cost(usd) for usd in (None, 0.0042, 0.05, 1234.5)] == ["", "$0.0042", "$0.05", "$1,234.50"]
