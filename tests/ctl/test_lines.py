import os

import pytest

from ctl import lines
from ctl.commands.ingest import rows_of
from ctl.lines import LineSplitter, batches

TEXT = '{"a": "é"}\n\nplain\n  \nlast'


def split(data, size):
    splitter = LineSplitter()
    chunks = [data[start : start + size] for start in range(0, len(data), size)]
    return [line for chunk in [*chunks, b""] for line in splitter.feed(chunk)]


@pytest.mark.parametrize("size", [1, 5, 1000])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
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
        found = list(batches(source.fileno(), never))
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
