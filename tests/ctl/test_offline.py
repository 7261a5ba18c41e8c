"""What triggerctl does with no daemon. The `daemon` fixture is never started here."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys

import jsonschema
import pytest

from ctl.keys import FIELDS, flag_of
from ctl.root import COMMANDS, run
from tests.ctl.driving import ctl, ctl_json, environment, spawned
from tests.harness import ROOT
from triggerd import __version__

CONFIG = """
[[triggers]]
slug = "backup"
cron = "30 2 * * *"
timezone = "Europe/Berlin"
command = "true"
"""


def test_help_names_every_command_within_80_columns(daemon):
    text = ctl(daemon, "-h").stdout
    assert all(f"\n  {name} " in text for name in COMMANDS)
    assert max(map(len, text.splitlines())) <= 80
    assert "..." not in text.partition("Options")[2]


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_help_and_is_in_the_manual(name, capsys):
    assert run([name, "--help"]) == 0
    assert capsys.readouterr().out.startswith(f"Usage: triggerctl {name}")
    manual = (ROOT / "docs/cli.md").read_text()
    assert f"`{name}" in manual or f"triggerctl {name} " in manual


def test_each_key_is_under_one_heading_of_the_help(capsys):
    assert run(["create", "--help"]) == 0
    general, _, keys = capsys.readouterr().out.partition("\nWhat runs:")
    assert [name for name in FIELDS if f"\n  {flag_of(name)} " in general] == []
    assert all(len(re.findall(rf"\n  {flag_of(name)}\s", keys)) == 1 for name in FIELDS)


def test_cluster_init_gives_a_pool_the_certificate_but_never_the_key_beside_it(daemon):
    certificate = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
    (daemon.folder / "both.pem").write_text(certificate.replace("CERTIFICATE", "PRIVATE KEY") + certificate)
    files = [word for option in ("--cert", "--key", "--ca") for word in (option, "both.pem")]
    ctl(daemon, "cluster", "init", "--pool", "big", "--url", "tls://localhost:1", *files)
    assert (daemon.folder / "cluster/pool-big/ca.pem").read_text() == certificate


def test_the_version_is_printed(daemon):
    assert ctl(daemon, "--version").stdout == f"triggerctl {__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "Usage: triggerctl"),
        (["lsit"], "Did you mean 'list'?"),
        (["fire"], "Missing argument"),
        (["show", ""], "it is empty"),
        (["list", "--socket", ""], "it is empty"),
        (["list", "--config", "absent.toml"], "cannot find absent.toml"),
        (["list", "--socket", "unix:///a.sock"], "not a URL"),
        (["cancel", "seven"], "is not a run's number"),
        (["runs", "--status", "failed,broken"], "'broken' is not one of"),
        (["pause"], "or --all"),
        (["pause", "a", "--all"], "or --all"),
        (["fire", "a", "--input", "{nope"], "not valid JSON"),
        (["fire", "a", "--input", "{\u201ca\u201d: 1}"], "curly quotes"),
        (["fire", "a", "--input", "[" * 5000 + "]" * 5000], "nested more than"),
        (["fire", "a", "--input", "@absent.json"], "absent.json cannot be read"),
        (["fire", "a", "--input", "@."], "Is a directory"),
        (["fire", "a", "-m", "caf\udce9"], "is not UTF-8"),
        (["send", "a", "--body", "a=b"], "add -H 'Content-Type"),
        (["send", "a", "-H", "no colon"], "NAME:VALUE"),
        (["send", "a", "--dry-run", "--wait"], "starts no run"),
        (["ingest", "t", "--retry-for", "ever"], "not a duration"),
        (["create"], "Give a slug"),
        (["create", "a", "--at", "in a bit"], "not a duration"),
        (["update", "a"], "Say what to change"),
        (["update", "--prompt", "x"], "Give the slug"),
        (["update", "a", "--unset", "timeot"], "Did you mean 'timeout'?"),
        (["update", "a", "--unset", "prompt", "--prompt", "x"], "contradict"),
    ],
)
def test_wrong_usage_exits_2_and_says_why(daemon, monkeypatch, capsys, arguments, complaint):
    monkeypatch.setenv("TRIGGERD_SOCKET", str(daemon.socket))
    monkeypatch.chdir(daemon.folder)
    assert run(arguments) == 2
    printed = capsys.readouterr()
    assert complaint in printed.err and not printed.out


def test_with_no_daemon_it_exits_3_with_the_path_and_how_to_start_one(daemon):
    result = ctl(daemon, "list", "--json", code=3)
    assert f"{daemon.socket} (does not exist)" in result.stderr
    assert "Start one: triggerd" in result.stderr
    assert result.stdout == ""


@pytest.mark.skipif(
    os.getuid() == 0 and not shutil.which("setpriv"), reason="root needs setpriv to be refused"
)
@pytest.mark.parametrize(("mode", "way_in"), [(0o000, "socket_group"), (0o060, "usermod -aG")])
def test_a_socket_that_may_not_be_opened_is_explained(daemon, mode, way_in):
    unprivileged = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] * (os.getuid() == 0)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(daemon.socket))
        os.chown(daemon.socket, -1, os.getgid() or 1)
        daemon.socket.chmod(mode)
        command = [*unprivileged, sys.executable, "-m", "ctl", "list"]
        result = subprocess.run(command, env=environment(daemon), capture_output=True, text=True)
    if result.stderr.startswith("setpriv"):
        pytest.skip("root cannot drop its capabilities here")
    assert result.returncode == 1
    assert f"no permission to open the control socket {daemon.socket}" in result.stderr
    assert way_in in result.stderr


def test_a_full_disk_under_standard_output_is_one_line(daemon):
    with open("/dev/full", "w") as full, spawned(daemon, "next", "@daily", stdout=full) as process:
        assert process.stderr.read() == b"Error: No space left on device\n"
        assert process.wait() == 1


def test_init_writes_a_config_that_checks_and_never_overwrites(daemon):
    ctl(daemon, "init")
    checked = ctl_json(daemon, "check")
    assert checked["triggers"] and checked["errors"] == checked["warnings"] == []
    daemon.config.write_text("# mine")
    assert "exists" in ctl(daemon, "init", code=1).stderr
    assert daemon.config.read_text() == "# mine"


def test_check_lists_errors_beside_what_loads(daemon):
    daemon.configure(CONFIG + '\n[[triggers]]\nslug = "bad"\ncorn = "@daily"\n')
    answer = ctl_json(daemon, "check", code=1)
    assert [(trigger["slug"], trigger["when"]) for trigger in answer["triggers"]] == [
        ("backup", "daily at 02:30")
    ]
    assert [(error["slug"], error["line"]) for error in answer["errors"]] == [("bad", 10)]
    text = ctl(daemon, "check", daemon.config, code=1).stdout
    assert f"{daemon.config}:10: bad" in text and "Did you mean 'cron'?" in text


def test_check_reports_a_file_that_does_not_parse_in_the_same_shape(daemon):
    daemon.config.write_text("\nslug = oops")
    answer = ctl_json(daemon, "check", code=1)
    assert (answer["triggers"], answer["errors"][0]["line"]) == ([], 2)


def test_next_reads_an_expression_in_a_zone(daemon):
    arguments = ["next", "30 2 * * *", "--timezone", "europe/berlin", "--after", "2027-03-27T00:00", "-n", 2]
    assert ctl_json(daemon, *arguments) == {"next": ["2027-03-27T01:30:00Z", "2027-03-28T01:00:00Z"]}
    assert "Sun 2027-03-28 03:00:00 CEST  Sun 01:00 UTC here" in ctl(daemon, *arguments).stdout


@pytest.mark.parametrize("arguments", [[""], ["-5 * * * *"], ["@daily", "--timezone", "Mars"], ["backpu"]])
def test_next_exits_1_on_what_it_cannot_read(daemon, arguments):
    daemon.configure(CONFIG)
    assert ctl(daemon, "next", *arguments, code=1).stderr.startswith("Error: ")


def test_next_refuses_in_json_a_schedule_that_clock_changes_always_skip(daemon):
    error = ctl_json(daemon, "next", "* 2 * 3 0L", "--timezone", "Europe/Berlin", code=1)["error"]
    assert (error["code"], "never fires" in error["message"]) == ("INVALID_REQUEST", True)


def test_next_says_to_quote_an_expression(daemon):
    assert "in quotes" in ctl(daemon, "next", 30, 2, 1, 1, 1, code=2).stderr


def test_next_falls_back_to_the_config_for_a_slug(daemon):
    daemon.configure(CONFIG)
    answer = ctl_json(daemon, "next", "backup", "--after", "2027-01-01T00:00:00Z", "-n", 1)
    assert answer == {"next": ["2027-01-01T01:30:00Z"]}


def test_the_schema_tells_a_good_trigger_from_a_bad_one(daemon):
    validator = jsonschema.Draft202012Validator(json.loads(ctl(daemon, "schema").stdout))
    assert validator.is_valid({"triggers": [{"slug": "a", "command": "true"}]})
    assert not validator.is_valid({"triggers": [{"slug": "a", "retries": []}]})


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_each_shell_gets_a_script_that_calls_back(shell, capsys):
    assert run(["completion", shell]) == 0
    assert f"_TRIGGERCTL_COMPLETE={shell}_complete" in capsys.readouterr().out


def test_completion_is_quiet_with_no_daemon(daemon):
    asking = {"_TRIGGERCTL_COMPLETE": "bash_complete", "COMP_WORDS": "triggerctl show ", "COMP_CWORD": "2"}
    result = ctl(daemon, env=asking)
    assert (result.stdout.strip(), result.stderr) == ("", "")
