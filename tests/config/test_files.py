import os
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from triggerd.config.lines import key_lines
from triggerd.config.loader import ConfigError, load_config

TOML = '[[triggers]]\nslug = "a"\ncommand = "true"\nprompt = """\nCafé\n“x”"""\n'


def trigger(slug, more=""):
    return f'[[triggers]]\nslug = "{slug}"\ncommand = "true"\n{more}\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(load, encoding, line_end):
    assert load(TOML.replace("\n", line_end).encode(encoding)).triggers["a"].prompt == "Café\n“x”"


@pytest.mark.parametrize(
    ("data", "line", "words"),
    [
        (TOML.encode("cp1252"), 5, "legacy code page"),
        (TOML.encode("utf-16")[:-1], 6, "damaged UTF-16"),
        (b"\n\n\0\0", 3, "NUL"),
        ("\nslug = “a”", 2, "curly quotes"),
        ('\nslug\xa0= "a"', 2, "non-breaking space"),
        ("```toml\na = 1\n```", 1, "Markdown fence"),
        ("a = 1\n<<<<<<< HEAD", 2, "finish the merge"),
        ("a = 1\ntimeout = 30s", 2, "line 2, column 13"),
        ('a = "open', 1, "column"),
        ("[triggers]\n[triggers]", 2, "[[triggers]]"),
        ("a = " + "[" * 5000, None, "nested too deeply"),
        ("a = " + "1" * 5000, 1, "too many digits"),
        ("[daemon]\nenabled = 0x" + "f" * 5000, 2, "too many digits"),
        (f'a = "{2**64}"\nb = [\n  1,\n  {2**64},\n]', 4, "too many digits"),
        ("[daemon]\nmax_log" + ".a" * 1500 + " = 1", None, "nested too deeply"),
        ("[daemon]\n\nworker = 2", 3, "Did you mean 'workers'?"),
        ("[daemon]\nworkers = 0", 2, "at least 1"),
        ('[daemon]\nlisten = "8420"', 2, "127.0.0.1:8420"),
        ('[daemon]\nlisten = "localhost:70000"', 2, "65535"),
        ('[daemon]\ntrusted_proxies = ["proxy"]', 2, "not an IP address"),
        ('[daemon]\npublic_url = "example.com"', 2, "http or https"),
        ("[[daemon]]", 1, "single brackets"),
        ("include = 1", 1, "list of paths"),
        ('include = ["absent.toml"]', None, "No such file"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_an_unusable_file_is_refused_with_its_line_and_cause(load, data, line, words):
    with pytest.raises(ConfigError) as caught:
        load(data)
    assert caught.value.problem.line == line
    assert words in caught.value.problem.message


def test_a_folder_is_not_a_config(tmp_path):
    with pytest.raises(ConfigError, match="Is a directory"):
        load_config(tmp_path)


def test_includes_are_read_once_in_order_and_the_first_slug_wins(load, tmp_path):
    config = load(
        'include = ["conf.d/*.toml", "none/*.toml"]\n' + trigger("main"),
        others={
            "conf.d/b.toml": trigger("b") + trigger("a"),
            "conf.d/a.toml": 'include = "../triggerd.toml"\n' + trigger("a", 'cwd = "work"'),
            "conf.d/.#a.toml": "an editor's lock",
        },
    )
    assert list(config.triggers) == ["main", "a", "b"]
    assert config.triggers["a"].cwd == str(tmp_path / "conf.d/work")
    (error,) = config.errors
    assert (Path(error.file).name, error.line, error.slug) == ("b.toml", 5, "a")
    assert "conf.d/a.toml:2" in error.message
    assert not config.broken


def test_a_folder_with_brackets_in_its_name_is_no_glob(load, tmp_path):
    load("", others={"[x]/main.toml": 'include = ["d/*.toml"]', "[x]/d/a.toml": trigger("a")})
    assert list(load_config(tmp_path / "[x]/main.toml").triggers) == ["a"]


def test_settings_in_an_included_file_are_an_error(load):
    config = load('include = ["a.toml"]', others={"a.toml": "[daemon]\nworkers = 1"})
    assert config.daemon.workers == 8
    assert "move these keys" in config.errors[0].message


def test_paths_count_from_their_file_or_from_home(load, tmp_path):
    config = load("""
        [daemon]
        listen = "unix:public.sock"
        state_dir = "~/state"
        [agents.a]
        handler = "job.py:run"
        workspace = "git"
        repository = "../repo"
        [connections.c]
        type = "rows"
        secret_file = "token"
    """)
    assert config.daemon.listen == f"unix:{tmp_path}/public.sock"
    assert config.daemon.state_dir == os.path.expanduser("~/state")
    assert config.agents["a"].handler == f"{tmp_path}/job.py:run"
    assert config.agents["a"].repository == str(tmp_path.parent / "repo")
    assert config.connections["c"].secret_file == str(tmp_path / "token")


@pytest.mark.parametrize("table", ["[app]", "[alerts.x]", "[[loggers]]", "[collections.x]", "[exclude]"])
def test_the_table_of_another_tool_is_only_a_warning(load, table):
    config = load(trigger("a") + f'{table}\nname = "x"\nlevel = 1')
    assert (list(config.triggers), config.errors) == (["a"], ())
    assert [warning.line for warning in config.warnings] == [5]


@pytest.mark.parametrize("included", [False, True])
@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ('[[trigers]]\nslug = "a"', "Did you mean 'triggers'?"),
        ('[[Tirggers]]\nslug = "a"', "Did you mean 'triggers'?"),
        ('[[trigs]]\nslug = "a"\nschedule = "@daily"', "Did you mean 'triggers'?"),
        ("[agent.x]\nkey = 1", "Did you mean 'agents'?"),
        ("[connection.x]", "Did you mean 'connections'?"),
        ("[deamon]", "Did you mean 'daemon'?"),
        ("[aip]", "Did you mean 'api'?"),
        ('includes = ["x.toml"]', "Did you mean 'include'?"),
        ('slug = "a"\ncommand = "true"', "write [[triggers]] above"),
    ],
)
def test_a_near_miss_of_a_known_table_refuses_the_whole_config(load, toml, words, included):
    with pytest.raises(ConfigError) as caught:
        load('include = ["b.toml"]' if included else f"\n{toml}", others={"b.toml": f"\n{toml}"})
    problem = caught.value.problem
    assert (Path(problem.file).name, problem.line) == ("b.toml" if included else "triggerd.toml", 2)
    assert words in problem.message


def test_a_legacy_byte_does_no_harm_in_a_comment_but_is_refused_in_a_value(load):
    toml = "# café\n" + trigger("a", 'prompt = """\n# Title\n""" # naïve')
    assert load(toml.encode("cp1252")).triggers["a"].prompt == "# Title\n"
    with pytest.raises(ConfigError, match="line 6 is not UTF-8"):
        load(toml.replace("Title", "Überblick").encode("cp1252"))


def test_a_prompt_that_only_names_a_file_draws_a_warning(load):
    toml = '[agents.default]\ncommand = "cat"\n[[triggers]]\nslug = "a"\nprompt = "@note.md"'
    assert not load(toml).warnings
    assert "name of a file" in load(toml, others={"note.md": "text"}).warnings[0].message


def test_resource_paths_stand_for_the_names_at_their_ends(load_keys, load):
    config = load_keys(
        'agent = "agents/cheap"\nconnection = "projects/p/connections/chat"\non_failure = "triggers/t"\n'
        'slack_handle = "connections/chat/slackHandles/oncall"\nchannels = "channels/dev"'
    )
    found = config.triggers["t"]
    assert (found.agent, found.connection, found.on_failure) == ("cheap", "chat", "t")
    assert (found.slack_handle, found.channels) == ("oncall", ("dev",))
    assert load_keys('agent = "connections/cheap"').errors
    assert list(load('[[triggers]]\nid = "triggers/a"\ncommand = "true"').triggers) == ["a"]


def test_single_brackets_are_an_error_but_the_singular_table_is_one_trigger(load):
    assert list(load('[trigger]\nslug = "a"\ncommand = "true"').triggers) == ["a"]
    config = load('[triggers]\nslug = "a"\ncommand = "true"')
    assert not config.triggers
    assert "[[triggers]]" in config.errors[0].message


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ("[agents.a]", "nothing to run"),
        ('[agents]\na = "true"', "must be a table"),
        ('[[agents]]\ncommand = "true"', "[agents.NAME]"),
        ('[agents."a b"]\ncommand = "true"', "rename it"),
        ('[agents.a]\nurl = "http://localhost"\nhandler = "a:b"', "cannot be combined"),
        ('[agents.a]\ncommand = "x"\nargs = ["y"]', "does not apply to command agents"),
        ('[agents.a]\nurl = "http://localhost"\nworkspace = "temp"', "does not apply to url agents"),
        ('[connections.a]\ntype = "slack"\ntoken_env = "A"', "names its token in bot_token_env"),
        ('[agents.a]\nurl = "http://localhost/{{ input }}"', "not a template"),
        ('[agents.a]\ncommand = "x"\npush = true', 'without workspace = "git"'),
        ('[agents.a]\ncommand = "x"\nworkspace = "git"', "needs repository"),
        ('[agents.a]\nsteps = ["a"]', "contains itself"),
        ('[agents.a]\nsteps = ["b"]', "'b' is not among"),
        ("[connections.c]\npending = true", "every connection needs one"),
        ('[connections.c]\ntype = "rows"', "a secret is required"),
        ('[connections.c]\ntype = "rows"\npending = true\napi_url = "http://localhost"', "does not apply"),
        ('[connections.c]\ntype = "slack"\nsecret_env = "S"\nauth = "token"', "Slack signs"),
    ],
)
def test_a_bad_agent_or_connection_is_listed_and_the_rest_loads(load, toml, words):
    config = load(trigger("good") + toml)
    (error,) = config.errors
    assert words in error.message
    assert (list(config.triggers), config.agents, config.connections) == (["good"], {}, {})


@pytest.mark.parametrize(
    ("toml", "words"),
    [
        ('[api]\n\ntoken_env = "T"', "without listen"),
        (
            '[agents.a]\nworkspace = "temp"\ncwd = "/srv"\ncommand = "x"\npush = false',
            "runs in its workspace",
        ),
        ('[agents.a]\nurl = "http://localhost"\nenv = { A = "b" }', "only to a trigger's gate"),
        ('[connections.c]\ntype = "rows"\npending = true\nsecret_env = "S"', "as well as that of secret_env"),
    ],
)
def test_a_table_with_a_needless_key_loads_with_a_warning(load, toml, words):
    config = load(toml)
    (warning,) = config.warnings
    assert (config.errors, warning.line) == ((), 3)
    assert words in warning.message


def test_what_needs_a_circular_workflow_is_bad_too(load):
    config = load("""
        agents = { a.steps = ["b"], b.steps = ["a"], c.steps = ["a"] }
        triggers = [{ slug = "t", agent = "c" }]
    """)
    assert sorted(error.slug for error in config.errors) == ["a", "b", "c", "t"]


def test_text_that_looks_like_toml_does_not_shift_a_line_number(load):
    config = load(
        '''[[triggers]]  # [[triggers]] "
        slug = "a"
        prompt = """
        [[triggers]]
        retries = \\""" ''\'
        """"
        command = [
          "x",  # ]
          ']',
        ]
        [triggers.env]
        retries = "1"
        [[ "triggers" ]]
        slug = "b"
        input = { retries = 1.5, at = 2030-01-01 09:00:00.5 }
        'retries' = -1
        '''
    )
    assert [(error.slug, error.line) for error in config.errors] == [("b", 16)]


def test_each_item_of_an_inline_list_has_its_line(load):
    config = load('triggers = [\n{ slug = "a", command = "x" },\n{ slug = "b", x = 1 },\n3,\n]')
    assert [error.line for error in config.errors] == [3, 4]


TRICKY = st.text("a.\"'\\\n#[]{}=, ", max_size=5)
VALUES = st.recursive(
    TRICKY | st.floats(), lambda inner: st.lists(inner) | st.dictionaries(TRICKY, inner), max_leaves=8
)


@given(st.dictionaries(TRICKY, VALUES, max_size=3))
def test_the_line_finder_sees_the_keys_that_the_parser_sees(document):
    def places(value, place):
        items = (
            enumerate(value) if isinstance(value, list) else value.items() if isinstance(value, dict) else ()
        )
        return {found for key, item in items for found in {(*place, key), *places(item, (*place, key))}}

    text = tomli_w.dumps(document, multiline_strings=True) + "[last]"
    lines = key_lines(text)
    assert set(lines) == places(tomllib.loads(text), ())
    assert lines["last",] == text.count("\n") + 1


def test_a_glob_passes_over_a_pipe_and_reports_a_name_that_cannot_be_shown(load, tmp_path):
    os.mkfifo(tmp_path / "pipe.inc")
    assert load('include = ["*.inc"]').errors == ()
    (tmp_path / os.fsdecode(b"caf\xe9.inc")).touch()
    with pytest.raises(ConfigError, match="rename it"):
        load('include = ["*.inc"]')


@pytest.mark.parametrize("theirs", ['cluster = "prod"', "[cluster]\nnodes = 3", '[[cluster]]\nname = "a"'])
def test_another_tools_cluster_only_draws_a_warning(load, theirs):
    config = load(f'{theirs}\n[[triggers]]\nslug = "a"\ncommand = "true"')
    assert (list(config.triggers), config.errors) == (["a"], ())
    assert "'cluster' is ignored" in config.warnings[0].message
