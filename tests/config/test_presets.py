import pytest

from triggerd.config.writing import export_toml


def agent(preset, keys=""):
    return f'[agents.a]\npreset = "{preset}"\n{keys}\n[[triggers]]\nslug = "t"\nagent = "a"\n'


@pytest.mark.parametrize(
    ("preset", "keys", "words"),
    [
        ("claude", "", "claude is denied every edit"),
        ("opencode", "", "opencode edits files and runs any command"),
        ("codex", 'args = ["--sandbox=workspace-write"]', "--sandbox in args"),
    ],
)
def test_unset_access_draws_a_warning_that_says_what_happens(load, preset, keys, words):
    config = load(agent(preset, keys))
    [warning] = config.warnings
    assert config.errors == () and "access is not set" in warning.message and words in warning.message


@pytest.mark.parametrize(
    ("preset", "keys", "words"),
    [
        ("gemini", 'access = "read"\nargs = ["--yolo"]', "cannot be combined with --yolo"),
        ("claude", 'access = "write"', "read, edit, full"),
        ("claude", 'model = "{{ input }}"', "not a template"),
        ("codex", "max_cost = 1", "codex reports only tokens"),
        ("claude", "max_cost = 0", "must be at least"),
        ("codex", "price = 3", "must be a table"),
        ("codex", "price = { input = 1 }", "needs both input and output"),
        ("codex", "price = { input = 1, ouput = 2 }", "Did you mean 'output'?"),
        ("codex", "price = { input = -1, output = 2 }", "input must be at least 0"),
        ("codex", "price = { input = nan, output = 2 }", "input must be at least 0"),
    ],
)
def test_a_bad_key_is_named(load, preset, keys, words):
    assert words in load(agent(preset, keys)).errors[0].message


def test_a_price_lets_a_budget_count_and_survives_an_export(load):
    config = load(
        agent("codex", 'access = "read"\nprice = { input = 1.25, output = 10 }') + "max_cost_per_day = 1"
    )
    assert config.errors + config.warnings == ()
    exported = export_toml(config.triggers.values(), config, triggers_only=False)["toml"]
    assert load(exported).agents["a"].price == {"input": 1.25, "output": 10}


@pytest.mark.parametrize(
    ("args", "key", "words"),
    [
        (["--continue"], "one", "it has --continue in its args"),
        (["--output-format=text"], "one", "names no session"),
        (["--output-format", "json"], "{{ run.id }}", "cannot use run.id"),
    ],
)
def test_a_conversation_that_could_not_go_on_draws_a_warning(load, args, key, words):
    [warning] = load(agent("claude", f'access = "read"\nargs = {args}') + f'conversation = "{key}"').warnings
    assert words in warning.message
