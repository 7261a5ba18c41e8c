import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.runner.replay import printed
from triggerd.runner.presets.transcript import Transcript

SCENES = [("claude", "work"), ("claude", "json"), ("codex", "work"), ("gemini", "work"), ("gemini", "json")]
SCENES += [("opencode", "work")]


def rendered(*chunks, cost=None, **options):
    transcript = Transcript(**options)
    text = b"".join(map(transcript.feed, chunks)) + transcript.close(cost)
    return re.sub(r"session \S+", "session ID", text.decode())


def test_a_transcript_has_the_words_the_calls_with_short_results_and_the_cost():
    assert rendered(printed("opencode", "work").encode(), cost=0.0027).splitlines() == [
        "= opencode, session ID",
        "> read README",
        "    hello",
        "> write out.txt",
        "    Wrote file successfully.",
        "All done.",
        "= done: 360 tokens, $0.0027",
    ]


@pytest.mark.parametrize(("preset", "scene"), SCENES)
def test_each_cli_and_format_is_rendered(preset, scene):
    text = rendered(printed(preset, scene).encode(), cost=0.25)
    assert text.startswith(f"= {preset}, session ID\n") and "{" not in text
    assert re.search(r"\nAll done.\n= done: [\d,]+ tokens.*\n+= the run cost \$0.25\n$", text)


LOG = (
    b"".join(b"a banner {\n" + printed(*scene).encode() for scene in SCENES)
    + b'--- attempt 2 ---\n{"own": 1}\n['
)


@given(st.lists(st.integers(0, len(LOG)), max_size=300))
def test_the_transcript_is_the_same_wherever_the_chunks_end(cuts):
    cuts = sorted(cuts)
    assert rendered(
        *(LOG[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True))
    ) == rendered(LOG)


def test_a_line_end_that_is_cut_in_two_is_still_one():
    assert rendered(b"a\r", b"\nb\r", b"\x1b[K", b"\n", b"\nc") == rendered(b"a\nb\n\nc")


def test_an_event_is_shown_as_soon_as_its_line_is_whole():
    transcript, log = Transcript(), printed("claude", "work").encode().splitlines(keepends=True)
    transcript.feed(log[0])
    assert [transcript.feed(log[1][:-1]), transcript.feed(b"\n")] == [b"", b"> Read README\n"]


def test_another_programs_output_stays_as_it_is():
    log = b'\x1b[31mred\x1b[0m\r\xff\n{"type": "error", "message": "x"}\n{"type": "user", "session_id": "1"}\n{\n'
    transcript = Transcript(escapes=True)
    assert transcript.feed(log) + transcript.close(0.5) == log


@pytest.mark.parametrize("escapes", [False, True])
def test_an_agents_words_and_results_cannot_drive_a_terminal(escapes):
    hostile = "a\x1b]0;title\x07\x1b[2J\x9b\u202e\rb\ud800"
    log = printed("opencode", "work")
    for text in ("All done.", "hello", "README"):
        log = log.replace(text, json.dumps(hostile)[1:-1])
    text = rendered(log.encode(), escapes=escapes)
    assert text.replace("\n", "").isprintable() and text.count(r"a\x9b\u202e") == 3


def test_other_lines_lose_their_escapes_and_a_long_result_is_cut():
    log = printed("codex", "work").replace(r"hello\n", r"line\n" * 50).encode()
    text = rendered(b"\x1b[31mred\x1b[0m\x07\n", log)
    assert text.startswith("red\\x07\n") and "    line\n" * 3 + "    … 47 more lines\n" in text
