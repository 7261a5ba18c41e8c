import pytest
import tomli_w

from triggerd.config.checks.commands import check_command
from triggerd.model.errors import InvalidValue
from triggerd.model.values import to_json

V = "{{ body.x }}"


@pytest.mark.parametrize(
    "command",
    [
        f"echo {V}",
        (V,),
        (f"/opt/{V}/run", "x"),
        (f"/opt/{V}/env", "x"),
        ("sh", "-c", f"echo {V}"),
        ("/bin/bash", "-lc", V),
        ("bash", "-euo", "pipefail", "-c", V),
        ("bash", "-c", "-e", "--", V),
        ("bash", "--rcfile", "rc", "-ic", V),
        ("bash", V),
        ("env", "A=b", "sh", "-c", V),
        ("env", "-i", V),
        ("env", "-S", f"echo {V}"),
        ("env", "-u", "A", "-S", f"echo {V}"),
        ("sudo", "-u", "app", "sh", "-c", V),
        ("sudo", "-u", "app", "timeout", "5", V),
        ("docker", "exec", "app", "sh", "-c", V),
        ("su", "app", "-c", V),
        ("runuser", f"--command={V}", "app"),
        ("flock", "/tmp/lock", "-c", V),
        ("fish", "--command", V),
    ],
)
def test_event_text_may_not_become_code(command):
    with pytest.raises(InvalidValue, match=r"command: .*\{\{ body.x \}\}"):
        check_command("command", command)


@pytest.mark.parametrize(
    "command",
    [
        "docker ps --format '{{.Names}} {{end}}'",
        ("echo", V),
        ("sh", "-c", 'echo "$1"', "sh", V),
        ("sh", "-c", "docker ps --format '{{.Names}}'"),
        ("bash", "-e", "deploy.sh", "-c", V),
        ("grep", "-c", V),
        ("echo", "sh", V),
        ("env", f"REF={V}", "deploy", "-S", V),
        ("sudo", "-u", V, "id"),
        ("timeout", V, "sleep", "9"),
        ("flock", "/tmp/lock", "grep", "-c", V),
    ],
)
def test_event_text_may_be_an_argument(load, command):
    config = load(tomli_w.dumps({"agents": {"a": {"command": command}}}))
    assert (config.errors, config.agents["a"].command) == ((), command)


@pytest.mark.parametrize(
    ("toml", "key"),
    [
        (f'[[triggers]]\nslug = "t"\ncommand = "true"\ngate = "test {V}"', "gate"),
        (f'[agents.a]\ncommand = "echo {V}"', "command"),
        (f'[agents.a]\npreset = "claude"\ncommand = "sh"\nargs = ["-c", "{V}"]', "args"),
    ],
)
def test_every_key_that_holds_a_command_is_checked_and_shows_the_safe_way(load, toml, key):
    (error,) = load(toml).errors
    assert error.message.startswith(key)
    assert f'["program", "{V}"]' in error.message


@pytest.mark.parametrize(
    "keys",
    [
        r"prompt = '{{ body.pull\_request.title }}'",
        "prompt = '{{ body.ref\u200b }}'",
        "prompt = '{{ body.commits[0] }}'",
        "env.A = '{{ body.ref | upper }}'",
        """gate = ['test', '{{ headers["x"] }}']""",
    ],
)
def test_braces_that_will_not_be_filled_in_draw_a_warning(load, keys):
    command = "['docker', 'ps', '{{json .Names}}', '{{ body.`a b` }}']"
    config = load(f"[[triggers]]\nslug = 'a'\ninterval = '1h'\ncommand = {command}\n{keys}")
    assert ["will not be filled in" in warning.message for warning in config.warnings] == [True]


def test_a_bare_number_in_an_argument_or_a_variable_keeps_its_text(load):
    keys = "command = ['use', 3.10]\nenv.PYTHON = 3.10\ninput.rate = 0.50\ntimeout = 1.50"
    trigger = load(f"[[triggers]]\nslug = 'a'\n{keys}").triggers["a"]
    assert (trigger.command, trigger.env) == (("use", "3.10"), {"PYTHON": "3.10"})
    assert to_json([trigger.input, trigger.timeout]) == '[{"rate":0.5},1.5]'


@pytest.mark.parametrize(
    ("keys", "name", "errors", "warnings"),
    [
        ("interval = '1h'\ncommand = 'echo X'", "github.sha", 0, 0),
        ("interval = '1h'\ncommand = ['sh', '-c', 'echo X']\ngate = ['sh', '-c', 'echo X']", "method", 0, 0),
        ("pending = true\ncommand = ['sh', '-c', 'echo X']", "github.sha", 0, 0),
        ("pending = true\ncommand = 'echo X'", "raw_body", 0, 1),
        ("pending = true\ncommand = ['sh', '-c', 'echo X']", "raw_body", 1, 0),
        ("pending = true\ncommand = 'true'\ngate = ['sh', '-c', 'echo X']", "form.a", 1, 0),
        ("command = 'true'\n[agents.a]\ncommand = 'echo X'", "github.sha", 0, 1),
        ("command = 'true'\n[agents.a]\ncommand = ['sh', '-c', 'echo X']", "github.sha", 1, 0),
    ],
)
def test_braces_that_the_first_release_left_alone_are_refused_only_where_they_could_be_filled_in(
    load, keys, name, errors, warnings
):
    config = load("[[triggers]]\nslug = 'a'\n" + keys.replace("X", "${{ " + name + " }}"))
    about_it = [warning for warning in config.warnings if name in warning.message]
    assert (len(config.errors), len(about_it)) == (errors, warnings)
