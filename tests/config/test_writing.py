import json
import re
import tomllib

import jsonschema
import pytest
from msgspec import structs

from tests.harness import ROOT
from triggerd.config import spellings
from triggerd.config.fields import fields_of
from triggerd.config.loader import load_config
from triggerd.config.readers.triggers import parse_trigger
from triggerd.config.schema import config_schema, trigger_schema
from triggerd.config.writing import export_toml, shown_keys, trigger_keys
from triggerd.model.definitions.agent import AgentKeys
from triggerd.model.definitions.connection import ConnectionKeys
from triggerd.model.definitions.settings import ApiSettings, Settings
from triggerd.model.definitions.trigger import TriggerKeys
from triggerd.model.wire import TriggerJson

REFERENCE = ROOT / "config/reference.toml"
STARTER = ROOT / "triggerd/config/starter.toml"
KEYS = {
    key
    for table in (Settings, ApiSettings, AgentKeys, ConnectionKeys, TriggerKeys)
    for key in fields_of(table)
}


@pytest.fixture(scope="module")
def reference():
    return load_config(REFERENCE)


def exported(config, triggers_only=False):
    return export_toml(config.triggers.values(), config, triggers_only)


@pytest.mark.parametrize("path", [REFERENCE, STARTER])
def test_the_shipped_configs_load_cleanly_and_fit_the_schema(path):
    config = load_config(path)
    assert config.triggers
    assert config.errors == config.warnings == ()
    jsonschema.validate(json.loads(json.dumps(tomllib.loads(path.read_text()), default=str)), config_schema())


def test_the_examples_in_the_starter_load_once_uncommented(load):
    text = re.sub(r"(?m)^# (?=\[|\w+ = )", "", STARTER.read_text())
    config = load(text)
    assert (list(config.triggers), config.errors) == (["hello", "backup", "deploy"], ())


def test_the_reference_and_the_manual_name_every_key():
    assert KEYS - set(re.findall(r"(?m)^(?:# |\[api\.)?(\w+)(?: = |\.)", REFERENCE.read_text())) == set()
    manual = set(re.findall(r"`(\w+)`", (ROOT / "docs/configuration.md").read_text()))
    assert (KEYS | set(spellings.TRIGGER_KEYS)) - manual == set()


@pytest.mark.parametrize("keys", [{"promt": "x"}, {"retries": -1}, {"overlap": "never"}, {"slug": "A"}])
def test_the_schemas_refuse_what_the_loader_refuses(keys):
    assert not jsonschema.Draft202012Validator(trigger_schema()).is_valid(keys)
    assert not jsonschema.Draft202012Validator(config_schema()).is_valid({"triggers": [{"slug": "a"} | keys]})


def test_stored_keys_fit_the_schema_and_parse_to_the_same_trigger(reference):
    config = structs.replace(reference, daemon=Settings(allow_api_commands=True))
    validator = jsonschema.Draft202012Validator(trigger_schema())
    for trigger in config.triggers.values():
        keys = json.loads(json.dumps(trigger_keys(trigger)))
        validator.validate(keys)
        made = structs.replace(trigger, defined_in="api", created_by=trigger.created_by or "api")
        assert parse_trigger(keys, config, None) == made


def test_only_keys_that_differ_from_the_default_are_stored(load_keys):
    trigger = load_keys('intervalMs = 5400000\nretries = 0\nkeep = "1000s"').triggers["t"]
    assert trigger_keys(trigger) == {"slug": "t", "type": "interval", "interval": "1h30m", "keep": "16m40s"}


def test_answers_show_the_values_in_force_for_the_type(reference):
    shown = {slug: shown_keys(trigger) for slug, trigger in reference.triggers.items()}
    assert {"overlap": "skip", "concurrency_limit": 1, "agent": "default"}.items() <= shown["renew"].items()
    assert (shown["lookup"]["auth"], shown["errors"]["connection"]) == ("token", "logs")
    assert not {"auth", "pending", "reply", "conversation_idle"} & shown["renew"].keys()
    assert {key for keys in shown.values() for key in keys} <= TriggerJson.__annotations__.keys()


def test_an_export_saved_elsewhere_gives_the_same_triggers(reference, load):
    its_own_settings = '[daemon]\ntimezone = "UTC"\n[cluster]\nurl = "nats://127.0.0.1:1"'
    again = load(exported(reference)["toml"] + its_own_settings)
    assert again.errors == ()
    expected = {slug: shown_keys(trigger) for slug, trigger in reference.triggers.items()}
    expected["lookup"]["pending"] = True
    assert {slug: shown_keys(trigger) for slug, trigger in again.triggers.items()} == expected
    assert again.agents["triage"].cwd == str(REFERENCE.parent)


def test_an_export_pins_the_zone_and_holds_only_the_agents_in_use(load_keys):
    config = load_keys('cron = "@daily"\nagent = "flow"\n[daemon]\ntimezone = "Asia/Tokyo"')
    document = tomllib.loads(exported(config)["toml"])
    assert document["triggers"][0]["timezone"] == "Asia/Tokyo"
    assert (set(document), set(document["agents"])) == ({"agents", "triggers"}, {"flow", "cheap"})
    assert set(tomllib.loads(exported(config, triggers_only=True)["toml"])) == {"triggers"}


@pytest.mark.parametrize("text", ["two\nlines\n", "a\r\nb", '"""\\\n\x1b'])
def test_an_export_keeps_text_and_nested_input_exactly(load, load_keys, text):
    config = load_keys("")
    keys = {"slug": "a", "prompt": text, "input": {"deep": [{"long": text * 40, "more": {"x": 1}}]}}
    answer = export_toml([parse_trigger(keys, config, None)], config, False)
    trigger = load(answer["toml"]).triggers["a"]
    assert (trigger.prompt, trigger.input) == (text, keys["input"])


def test_an_export_names_the_nulls_that_toml_cannot_hold(load_keys):
    config = load_keys("")
    trigger = parse_trigger({"slug": "a", "input": {"a": None, "b": [None, 1]}}, config, None)
    answer = export_toml([trigger], config, True)
    assert tomllib.loads(answer["toml"])["triggers"][0]["input"] == {"b": ["", 1]}
    assert "nulls" in answer["withheld"][0]


def test_what_may_be_secret_is_in_no_answer_and_no_export(load):
    config = load(f"""
        [agents.remote]
        url = "https://me:hunter2@example.com/run?key=hunter2"
        [[triggers]]
        slug = "a"
        secret_hash = "{"beef" * 16}"
        command = "true"
        env = {{ KEY = "hunter2", MIXED = "hunter2 {{{{ source }}}}", REF = "{{{{ body.ref }}}}" }}
        [[triggers]]
        slug = "b"
        agent = "remote"
    """)
    answer = exported(config)
    assert not re.search("hunter2|beef", f"{answer} {shown_keys(config.triggers['a'])}")
    assert [entry.split()[0] for entry in answer["withheld"]] == [
        "agents.remote.url",
        "triggers.a.env.KEY",
        "triggers.a.env.MIXED",
        "triggers.a.secret_hash",
    ]
    again = load(answer["toml"])
    assert (again.triggers["a"].env, again.triggers["a"].scheme) == ({"REF": "{{ body.ref }}"}, "token")
    assert again.agents["remote"].url == "https://example.com/run"


def test_an_export_pins_a_program_that_lies_beside_the_config(load, tmp_path):
    toml = 'triggers = [{ slug = "a", command = ["./job"], gate = ["./in-workspace"] }]'
    (keys,) = tomllib.loads(exported(load(toml, others={"job": ""}))["toml"])["triggers"]
    assert (keys["command"], keys["gate"]) == ([str(tmp_path / "job")], ["./in-workspace"])
