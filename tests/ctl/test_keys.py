import json

import click
import pytest

from ctl.commands.editing import create, update
from ctl.keys import FIELDS, given_keys
from ctl.trigger_files import chain_targets_first, read_triggers
from triggerd.model.definitions.trigger import TriggerKeys


def keys_from(*arguments):
    values = create.make_context("create", list(arguments)).params
    return given_keys({name: values[name] for name in FIELDS})


@pytest.mark.parametrize("command", [create, update])
def test_every_trigger_key_has_an_option_of_its_name(command):
    options = {option for parameter in command.params for option in parameter.opts}
    wanted = {"--" + key.replace("_", "-") for key in TriggerKeys.__struct_fields__} - {"--slug"} | {"slug"}
    assert options - {"--slug", "-f", "--file", "--unset", "--json", "--socket", "--config"} == wanted


@pytest.mark.parametrize(
    ("arguments", "slug", "keys"),
    [
        ("--enabled false", None, {"enabled": False}),
        ("--enabled=No a", "a", {"enabled": False}),
        ("--pending a", "a", {"pending": True}),
        (
            "--pending yes --max_runs=3 --retryDelay 1s",
            None,
            {"pending": True, "max_runs": "3", "retry_delay": "1s"},
        ),
        ("--prompt --max_runs a", "a", {"prompt": "--max_runs"}),
        ("--pending -- off", "off", {"pending": True}),
    ],
)
def test_a_key_may_be_typed_as_a_config_spells_it(arguments, slug, keys):
    assert create.make_context("create", arguments.split()).params["slug"] == slug
    assert keys_from(*arguments.split()) == keys


def test_only_the_options_that_were_given_become_keys():
    assert keys_from() == {}
    assert keys_from("--no-enabled", "--retries", "0", "--prompt", "") == {
        "enabled": False,
        "retries": "0",
        "prompt": "",
    }


def test_options_take_the_shape_of_their_keys(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert keys_from(
        *["--labels", "a, b", "--labels", "c", "--cron", "0,30 * * * *", "--env", "A=b=c", "--cwd", "work"],
        *["--command", '["echo", "{{ input }}"]', "--gate", "[ -f ready ]", "--input", '{"n": 1}'],
    ) == {
        "labels": ["a", "b", "c"],
        "cron": ["0,30 * * * *"],
        "env": {"A": "b=c"},
        "cwd": str(tmp_path / "work"),
        "command": ["echo", "{{ input }}"],
        "gate": "[ -f ready ]",
        "input": {"n": 1},
    }


KEYS = {"slug": "a", "at": "2030-01-02T03:04:00"}
TOML = 'slug = "a"\nat = 2030-01-02T03:04:00\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        *(header + TOML for header in ["", "[trigger]\n", "[[triggers]]\n"]),
        *map(json.dumps, [KEYS, [KEYS], {"triggers": [KEYS]}, {"triggerId": "a", "at": KEYS["at"]}]),
    ],
)
def test_every_form_of_file_gives_the_same_keys(tmp_path, text, encoding):
    (tmp_path / "in").write_text(text, encoding=encoding, newline="\r\n")
    assert read_triggers(str(tmp_path / "in")) == ([KEYS], [])


def test_a_path_in_a_file_counts_from_that_file(tmp_path):
    (tmp_path / "in").write_text('cwd = "work"')
    assert read_triggers(str(tmp_path / "in"))[0] == [{"cwd": str(tmp_path / "work")}]


@pytest.mark.parametrize(
    ("data", "complaint"),
    [
        (b"", "holds no trigger"),
        (b"[]", "holds no trigger"),
        (b'[agents.a]\ncommand = "true"', "holds no trigger"),
        (b'{"slug": }', "not valid JSON"),
        ("slug = \u201ca\u201d".encode(), "line 1.*curly quotes"),
        (b'name = "caf\xe9"', "line 1 is not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, data, complaint):
    (tmp_path / "in").write_bytes(data)
    with pytest.raises(click.BadParameter, match=complaint):
        read_triggers(str(tmp_path / "in"))


def test_a_chain_is_created_after_its_target():
    first, second, ring = {"slug": "a", "on_failure": "b"}, {"slug": "b"}, {"slug": "c", "on_success": "c"}
    assert chain_targets_first([first, second, ring]) == [second, ring, first]
