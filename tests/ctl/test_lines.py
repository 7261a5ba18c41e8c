import json
import os

import pytest

from ctl import lines
from ctl.commands.ingest import rows_of
from ctl.documents import DocumentJoiner
from ctl.lines import LineSplitter, batches

TEXT = '{"a": "é"}\n\nplain\n  \nlast'


def split(data, size, warn=pytest.fail, encoding=None):
    splitter = LineSplitter(warn, encoding)
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    return [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]


@pytest.mark.parametrize("size", [1, 5, 1000])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_input_gives_the_same_lines_however_it_was_saved_or_arrives(encoding, ending, size):
    data = TEXT.replace("\n", ending).encode(encoding)
    assert split(data, size) == [(1, '{"a": "é"}'), (3, "plain"), (5, "last")]


def test_an_endless_line_is_reported_and_not_kept(monkeypatch):
    monkeypatch.setattr(lines, "MAX_LINE", 10)
    assert split(b"first\n" + b"x" * 100 + b"\nnext\n", 7) == [(1, "first"), (2, None), (3, "next")]


def test_a_large_input_comes_in_bounded_batches(tmp_path):
    (tmp_path / "in").write_text("".join(f"line {number:0100}\n" for number in range(20_000)))
    never, writer = os.pipe()
    with (tmp_path / "in").open() as source, open(never), open(writer, "w"):
        found = list(batches(source.fileno(), never, pytest.fail))
    assert [number for batch in found for number, _ in batch] == list(range(1, 20_001))
    assert max(map(len, found)) < 3000


@pytest.mark.parametrize(
    "line", ["plain", "42", "[INFO] up", '{"cut": ', "[1, 2]", "[]", '{"a":' * 99 + "1" + "}" * 99]
)
def test_a_line_that_is_no_object_becomes_a_body(line):
    assert rows_of(line) == [{"body": line}]


def test_objects_are_rows():
    assert rows_of(' {"a": 1}') == [{"a": 1}]
    assert rows_of('[{"a": 1}, {"a": 2}]') == [{"a": 1}, {"a": 2}]


def test_a_legacy_code_page_is_read_with_one_warning_or_as_it_is_named():
    warnings = []
    assert split("ok\n“é” €\né".encode("cp1252"), 3, warnings.append) == [(1, "ok"), (2, "“é” €"), (3, "é")]
    assert len(warnings) == 1 and "Line 2" in warnings[0] and "--encoding" in warnings[0]
    assert split("障害\n".encode("shift_jis"), 1, encoding="shift_jis") == [(1, "障害")]


ROWS = [{"a": '} " [', "b": [1.5, None, {"c": []}]}, {"a": {}}]
ONE, TWO = map(json.dumps, ROWS)


def rows_in(text, warn=pytest.fail):
    """Those that come without waiting for the end of the input."""
    found = DocumentJoiner(warn).feed(enumerate(text.split("\n"), 1))
    return [row for _, line in found for row in rows_of(line)]


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(ROWS, indent=2),
        json.dumps(ROWS, indent=0),
        "\n".join(json.dumps(row, indent="\t") for row in ROWS),
        f"[\n{ONE},\n{TWO}\n]",
        f"[{ONE},\n{TWO}]",
        f"[{ONE}\n,{TWO}\n]",
    ],
)
def test_json_gives_the_same_rows_however_it_is_laid_out(text):
    assert rows_in(f"[INFO] {{\n{text}\nafter") == [{"body": "[INFO] {"}, *ROWS, {"body": "after"}]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (f'{{"cut": 1,\n{ONE}', [{"body": '{"cut": 1,'}, ROWS[0]]),
        ("{\nplain", [{"body": "{"}, {"body": "plain"}]),
        ('{\n"a": 1,\n}', [{"body": "{"}, {"body": '"a": 1,'}, {"body": "}"}]),
    ],
)
def test_what_only_starts_like_json_goes_line_by_line_at_once_with_a_warning(text, rows):
    warnings = []
    assert rows_in(text, warnings.append) == rows
    assert len(warnings) == 1 and warnings[0].startswith("Line 1 starts JSON")
