import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from triggerd.config.fields import fields_of
from triggerd.config.readers.triggers import parse_trigger
from triggerd.config.spellings import canonical_keys
from triggerd.config.writing import trigger_keys
from triggerd.model.definitions.trigger import TriggerKeys
from triggerd.model.errors import InvalidValue, PermissionDenied


@pytest.mark.parametrize(
    ("keys", "name", "value"),
    [
        ("", "type", "manual"),
        ('cron = "@daily"', "type", "cron"),
        ("interval = 90", "type", "interval"),
        ("at = 2030-01-01", "type", "once"),
        ('secret_env = "S"', "type", "webhook"),
        ('environment = "prod"', "listens_to", "ci"),
        ('table_name = "*"', "listens_to", "logs"),
        ('channels = ["ops", "#DEV", "C024BE91L"]', "type", "slack_message_posted"),
        ('slack_handle = "oncall"\nchannels = "ops"', "type", "slack_agent_mentioned"),
        ('timeout = " 1H30m "', "timeout", 5400),
        ('enabled = "No"', "enabled", False),
        ('overlap = " Latest "', "overlap", "latest"),
        ('timezone = " europe/berlin"', "zone", "Europe/Berlin"),
        ('retries = "3"', "retries", 3),
        ('name = ""', "display_name", "t"),
        ("userId = 7", "created_by", "7"),
        ("pending = false", "type", "manual"),
        ('connection = "logs"', "type", "row"),
        ('type = "slack_message_posted"', "channels", ()),
        (
            'interval = 60\ncron = ""\nchannels = []\nreply = false\ntimezone = ""\nfilter = ""',
            "type",
            "interval",
        ),
        ('workflow_id = ""\nagent_name = "flow"\nagent = ""', "agent", "flow"),
        ('cron = "* 2 * 3 0L"\ntimezone = "America/New_York"', "type", "cron"),
        ('prompt = " as written "', "prompt", " as written "),
        ('command = ["sleep", 5]', "command", ("sleep", "5")),
        ('command = "x"\nenv = { N = 1, B = true }', "env", {"N": "1", "B": "true"}),
        ("at = 2030-01-01T09:00:00Z", "at", "2030-01-01T09:00:00Z"),
        ('at = "2030-01-01 09:00"', "at", "2030-01-01T09:00:00"),
        ("at = 2030-01-01T09:00:00+02:00", "at", "2030-01-01T09:00:00+02:00"),
        ("input = { on = [2030-01-01, 09:30:00] }", "input", {"on": ["2030-01-01", "09:30:00"]}),
        ('keep = "Errors"', "keep", "errors"),
        (f'secret_hash = "{"AB" * 32}"', "scheme", "token"),
        ('cronExpression = "@daily"\nschedule = "@daily"', "cron", ("@daily",)),
        ('intervalMs = 1500\ninterval = "1.5s"', "interval", 1.5),
        ('kind = "workflow"\nworkflow_name = "x"\nworkflow_id = "flow"', "agent", "flow"),
        ('kind = "webhook"\nPENDING = "yes"', "type", "webhook"),
        ('wakeMode = "next_autonomy_cycle"', "wake_mode", "idle"),
    ],
)
def test_keys_are_read_as_people_write_them(load_keys, keys, name, value):
    config = load_keys(keys)
    assert (config.errors, config.warnings) == ((), ())
    assert getattr(config.triggers["t"], name) == value


@pytest.mark.parametrize(("written", "kept"), [("50", 50), ('"50"', 50), ("50.0", 50), ('"50s"', 50.0)])
def test_keep_is_a_count_unless_it_has_a_unit(load_keys, written, kept):
    assert repr(load_keys(f"keep = {written}").triggers["t"].keep) == repr(kept)


@pytest.mark.parametrize(
    ("keys", "line", "words"),
    [
        ('promt = "x"', 3, "Did you mean 'prompt'?"),
        ("max_memory = 512", 3, "must be at least 1MiB"),
        ('type = "corn"', 3, "Did you mean 'cron'?"),
        ('type = "cron"', 1, "cron: every cron trigger needs it"),
        ('cron = ""', 3, "cron: every cron trigger needs it"),
        ("cron = []", 3, "cron: every cron trigger needs it"),
        ("secret_env = []", 3, "a secret is required"),
        ('sha = ""', 3, "is empty"),
        ('cron = "* 2 * 3 0L"\ntimezone = "Europe/Berlin"', 3, "never fires in Europe/Berlin"),
        ('connection = "chat"', 1, "one of slack_message_posted, slack_agent_mentioned"),
        ('name = "x"\nschedule = "61 * * * *"', 4, "cron:"),
        ('cron = "@daily"\nexpr = "@hourly"', 4, "same key as 'cron'"),
        ('cron = "@daily"\ninterval = "1h"', 4, "does not apply to cron triggers"),
        ('pending = true\npredicate = "a = 1"', 4, "does not apply to webhook triggers"),
        ('interval = "500ms"', 3, "at least 1s"),
        ("interval = nan", 3, "not a duration"),
        ('timeout = "soon"', 3, "not a duration"),
        ("at = 09:30:00", 3, "not a date and time"),
        ('timezone = "Europe/Berlinn"', 3, "Europe/Berlin"),
        ('filter = "a = "', 3, "filter:"),
        ("concurrency_limit = 0", 3, "at least 1"),
        ("retries = 1.5", 3, "whole number"),
        ("retries = true", 3, "whole number"),
        ("max_cost_per_day = inf", 3, "at most"),
        ('keep = "some"', 3, "a count, a duration"),
        ("input = [nan]", 3, "inf or nan"),
        (f"input = {'[' * 70}{']' * 70}", 3, "levels deep"),
        (f'name = "{"x" * 5000}"', 3, "longer than 4,096"),
        ('command = "a\\u0000"', 3, "NUL"),
        ("command = []", 3, "is empty"),
        ('command = "x"\nhandler = "a:b"', 4, "cannot be combined"),
        ('handler = "job.py"', 3, "file.py:function"),
        ('cwd = "/srv"', 3, "move it to [agents.default]"),
        ('agent = "chep"', 3, "Did you mean 'cheap'?"),
        ('on_failure = "nobody"', 3, "no trigger has the slug"),
        ('type = "webhook"', 1, "a secret is required"),
        (f'auth = "github"\nsecret_hash = "{"a" * 64}"', 4, "cannot check a signature"),
        ('pending = true\nrate_limit = "fast"', 4, "not a rate"),
        ('channels = ["random"]', 3, "not in allowed_channels"),
        ('type = "row"\nconnection = "ci"', 4, "of type deploys"),
        ('type = "row"\nconnection = "log"', 4, "Did you mean 'logs'?"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_key_is_named_with_its_line_and_a_remedy(load_keys, keys, line, words):
    config = load_keys(keys)
    (error,) = config.errors
    assert (error.line, error.slug) == (line, "t")
    assert words in error.message
    assert (config.triggers, config.broken) == ({}, {"t"})


@pytest.mark.parametrize(
    "keys",
    [
        'secret_env = "hunter2"',
        'secret = "hunter2"',
        'secret_hash = "hunter2"',
        'auth = "hunter2"',
        'pending = "hunter2"',
        'command = "x"\nsecrets = ["hunter2"]',
        'command = "x"\nenv = "TOKEN=hunter2"',
        'command = "x"\nenv = { TOKEN = ["hunter2"] }',
        'command = "x"\nenv = { "TOKEN=hunter2" = "" }',
        'command = "curl -u me:hunter2 {{ body.url }}"',
        'secret_env = "hunter2"\nsecretEnv = "hunter2!"',
        '[agents.a]\nurl = "htps://me:hunter2@example.com"',
        '[agents.a]\nurl = "https://me:hunter2"',
    ],
)
def test_an_error_never_repeats_what_may_be_a_secret(load_keys, keys):
    (error,) = load_keys(keys).errors
    assert "hunter2" not in str(error)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ('prompt = "{{ bdy.title }} {{ body.x }}"', "Did you mean 'body'?"),
        ('agent = "flow"\nmax_cost_per_day = 1', "codex preset reports no cost"),
        ('gate = "true"', "no effect on a manual trigger"),
        ('jitter = "1m"', "does not apply to manual triggers"),
        ('interval = 60\nrespond = "result"', "does not apply to interval triggers"),
        ('debounce_key = "x"', "without debounce"),
        ('pending = true\ndebounce = "1m"\ndebounce_max = "1s"', "shorter than debounce"),
        ('secret_env = "S"\npending = true', "as well as that of secret_env"),
        ('channels = ["ops"]\nreply = true', "bot_token_env"),
        ('sha = "abc1234"\nmax_runs = 2', "fires once"),
        (
            'channels = []\nconnection = "open"\n[connections.open]\ntype = "slack"\nsecret_env = "S"',
            "each of the app's channels",
        ),
        ('command = "ls\xa0-l"', "non-breaking space"),
        ('command = ["ssh", "host", "deploy", "{{ body.ref }}"]', "ssh hands its arguments to a shell"),
        ('command = ["python3", "-c", "print({{ body.n }})"]', "would run the text"),
    ],
)
def test_a_doubtful_key_loads_with_a_warning(load_keys, keys, words):
    config = load_keys(keys)
    (warning,) = config.warnings
    assert words in warning.message
    assert list(config.triggers) == ["t"]


@pytest.mark.parametrize("slug", ["Nightly Backup", "health", "-a", "a" * 129, "é"])
def test_a_malformed_or_reserved_slug_is_refused(load_keys, slug):
    with pytest.raises(InvalidValue, match=r"^slug: "):
        parse_trigger({"slug": slug}, load_keys(""), None)


def test_a_trigger_with_nothing_to_run_is_an_error(load):
    (error,) = load('[[triggers]]\nslug = "t"').errors
    assert "[agents.default]" in error.message


def test_one_of_several_connections_must_be_named(load_keys):
    (error,) = load_keys('type = "row"\n[connections.more]\ntype = "rows"\npending = true').errors
    assert "more, logs" in error.message


@pytest.mark.parametrize(
    "keys",
    [
        {"command": "id"},
        {"handler": "a:b"},
        {"Gate": ["id"]},
        {"env": {"A": "b"}},
        {"secretEnv": "S"},
        {"secret_file": "/etc/hostname"},
        {"cwd": "/"},
        {"secrets": ["S"]},
        {"user": "root"},
    ],
)
def test_the_api_may_only_name_an_agent_unless_allowed_more(load_keys, keys):
    with pytest.raises(PermissionDenied, match="allow_api_commands"):
        parse_trigger({"slug": "a", **keys}, load_keys(""), None)


def test_the_api_may_carry_a_command_where_allowed(load, tmp_path):
    config = load("[daemon]\nallow_api_commands = true")
    trigger = parse_trigger({"triggerId": "a", "command": "id", "cwd": "sub", "agent": None}, config, ())
    assert (trigger.defined_in, trigger.created_by, trigger.cwd) == ("api", "api", str(tmp_path / "sub"))


def test_an_api_webhook_with_no_secret_waits_for_a_minted_one(load_keys):
    assert parse_trigger({"slug": "a", "type": "webhook"}, load_keys(""), None).pending


def test_chains_are_checked_only_against_known_slugs_that_are_given(load_keys):
    config, keys = load_keys(""), {"slug": "a", "on_success": "b"}
    assert parse_trigger(keys, config, None) == parse_trigger(keys, config, ["b"])
    with pytest.raises(InvalidValue, match="on_success"):
        parse_trigger(keys, config, ["c"])


def test_null_survives_respelling_so_that_it_can_reset_a_key():
    assert canonical_keys({"intervalMs": None, "displayName": None}) == {"interval": None, "name": None}


WORDS = ["1s", "@daily", "S", "a:b", "2030-01-01", "row", "ops", "all", "a = 1", "{{ body }}", "~x", "/"]
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8) | st.sampled_from(WORDS),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=3,
)


def test_any_keys_give_a_clear_error_or_a_trigger_that_can_be_stored(load_keys):
    config = load_keys("[daemon]\nallow_api_commands = true")

    @settings(max_examples=300, suppress_health_check=list(HealthCheck))
    @given(st.dictionaries(st.sampled_from(list(fields_of(TriggerKeys))), JSON, max_size=2))
    def check(keys):
        try:
            trigger = parse_trigger({"slug": "a"} | keys, config, None)
        except InvalidValue as error:
            assert str(error).partition(":")[0] in fields_of(TriggerKeys)
        else:
            assert parse_trigger(trigger_keys(trigger), config, None) == trigger

    check()
