import codecs

import pytest

from triggerd.config.loader import load_config
from triggerd.config.readers.triggers import parse_trigger
from triggerd.config.writing import export_toml
from triggerd.model.errors import PermissionDenied

ASK = '[[triggers]]\nslug = "ask"\ncommand = "cat"\nprompt_file = "ask.md"\n'


def loaded(folder, text, previous=None):
    (folder / "triggerd.toml").write_text(text)
    return load_config(folder / "triggerd.toml", previous)


@pytest.mark.parametrize(
    "data", [b"caf\xc3\xa9\nb\n", codecs.BOM_UTF8 + b"caf\xc3\xa9\r\nb\r\n", "café\r\nb\r\n".encode("utf-16")]
)
def test_a_prompt_file_is_read_however_it_was_saved(tmp_path, data):
    (tmp_path / "ask.md").write_bytes(data)
    config = loaded(tmp_path, ASK)
    assert config.triggers["ask"].prompt == "café\nb\n"
    exported = export_toml(config.triggers.values(), config, False)["toml"]
    assert loaded(tmp_path, exported).triggers["ask"].prompt == "café\nb\n"


def test_a_prompt_file_that_turns_bad_keeps_its_last_text(tmp_path):
    (tmp_path / "ask.md").write_text("one")
    first = loaded(tmp_path, ASK)
    (tmp_path / "ask.md").write_text("")
    second = loaded(tmp_path, ASK, first)
    assert second.triggers["ask"].prompt == "one" and "ask.md' is empty" in second.errors[0].message


def test_the_api_cannot_read_a_file_as_a_prompt(tmp_path):
    with pytest.raises(PermissionDenied, match="prompt_file"):
        parse_trigger({"slug": "a", "prompt_file": "ask.md"}, loaded(tmp_path, "# empty"), None)


@pytest.mark.parametrize("url", ["https://example.com/a.git", "git@example.com:a/b.git", "work:a/b"])
def test_a_repository_may_be_a_url(tmp_path, url):
    config = loaded(tmp_path, f'[agents.a]\ncommand = "true"\nworkspace = "git"\nrepository = "{url}"')
    assert config.agents["a"].repository == url


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('setup = "make"', "without workspace"),
        ("fetch = true", 'without workspace = "git"'),
        ('workspace = "temp"\nsetup = "make {{ input }}"', "never templated"),
        ('workspace = "git"\nrepository = "https://me:hunter2@example.com/a"', "holds a password"),
    ],
)
def test_a_workspace_key_that_cannot_work_is_refused(tmp_path, keys, words):
    [error] = loaded(tmp_path, f'[agents.a]\ncommand = "true"\n{keys}').errors
    assert words in error.message and "hunter2" not in error.message


@pytest.mark.parametrize(
    ("value", "words"),
    [
        ('"strict"', "must be true, false or a table"),
        ("{ netwrok = true }", "network"),
        ('{ network = ["https://example.com"] }', "is not a host"),
        ("{ read = [1] }", "must be a list of paths"),
        ('{ write = ["/tmp"] }', "of its own"),
        ('{ write = ["/srv/{{ input }}"] }', "not a template"),
    ],
)
def test_a_sandbox_that_cannot_be_read_does_not_load(tmp_path, value, words):
    config = loaded(tmp_path, f'[[triggers]]\nslug = "a"\ncommand = "true"\nsandbox = {value}')
    assert words in config.errors[0].message and not config.triggers


@pytest.mark.parametrize("value", ["true", "{ network = [] }", '{ network = "*.a.com:1", read = ["docs"] }'])
def test_a_sandbox_survives_an_export(tmp_path, value):
    config = loaded(tmp_path, f'[[triggers]]\nslug = "a"\ncommand = "true"\nsandbox = {value}')
    again = loaded(tmp_path, export_toml(config.triggers.values(), config, False)["toml"])
    assert again.triggers["a"].sandbox == config.triggers["a"].sandbox is not None
