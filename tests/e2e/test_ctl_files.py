"""triggerctl reads prompts, messages and rows from files."""

import json

import click
import pytest

from ctl.reading import json_of
from tests.ctl.driving import ctl, ctl_json, spawned
from triggerd.host.state_dir import minted_api_token

CONFIG = """
[agents.default]
command = "cat"
[connections.logs]
type = "rows"
pending = true

[[triggers]]
slug = "say"
prompt = "{{ message.text }}"

[[triggers]]
slug = "errors"
predicate = "level = 'error'"
prompt = "{{ row.text }}"
"""


@pytest.fixture(scope="module")
def daemon(shared_daemon):
    (shared_daemon.folder / "note.txt").write_text("Café\r\nnext\r\n", encoding="utf-16")
    return shared_daemon.start(CONFIG)


def test_a_prompt_and_a_message_come_from_files(daemon):
    assert (
        ctl_json(daemon, "create", "noted", "--prompt-file", "note.txt")["trigger"]["prompt"]
        == "Café\nnext\n"
    )
    run = ctl_json(daemon, "fire", "say", "--message-file", "-", "--wait", stdin="@someone")["run"]
    assert daemon.output(run["id"]) == "@someone"
    assert "not both" in ctl(daemon, "fire", "say", "-m", "x", "--message-file", "note.txt", code=2).stderr


def test_text_that_names_a_file_is_sent_as_written_with_a_warning(daemon):
    assert "--message-file" in ctl(daemon, "fire", "say", "-m", "@note.txt").stderr
    assert "--prompt-file" in ctl(daemon, "create", "named", "--prompt", "note.txt").stderr
    assert daemon.trigger("named")["prompt"] == "note.txt"
    assert "Warning" not in ctl(daemon, "fire", "say", "-m", "@someone").stderr


def test_ingest_reads_an_indented_list_that_was_saved_on_windows(daemon):
    rows = [{"level": "info"}, {"level": "error", "text": "Café €"}]
    saved = json.dumps(rows, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode("cp1252")
    with spawned(daemon, "ingest", "app") as process:
        out, err = process.communicate(saved, timeout=60)
    assert (out, b"Windows-1252" in err) == (b"Sent 2 rows to app; 1 matched.\n", True)
    assert daemon.output(daemon.wait_runs("errors")[0]["id"]) == "Café €"


@pytest.mark.parametrize(
    ("text", "hint"),
    [('{"a": "“,]",}', "comma before"), ("```json\n{}\n```", "Markdown fence"), ("{“a”: 1}", "curly")],
)
def test_json_that_was_typed_or_pasted_is_refused_with_the_cause(text, hint):
    with pytest.raises(click.BadParameter, match=hint):
        json_of(text, "--input")


def test_an_api_token_that_was_saved_again_on_windows_stays_the_same(tmp_path):
    token = minted_api_token(tmp_path)
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "api-token").write_text(f"{token}\r\n", encoding=encoding)
        assert minted_api_token(tmp_path) == token


def test_ingest_says_once_that_broken_json_is_sent_as_text(daemon):
    done = ctl(daemon, "ingest", "app", stdin='plain\n{"a": 1,}\n{"b": 2,}\n')
    assert done.stdout == "Sent 3 rows to app; 0 matched.\n"
    assert done.stderr.count("Warning") == 1 and "Line 2 is not valid JSON" in done.stderr
