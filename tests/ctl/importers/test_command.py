import json
import tomllib
from pathlib import Path

import pytest

from tests.harness import SECRET

HERE = Path(__file__).parent


@pytest.mark.parametrize(("kind", "name"), [("crontab", "crontab"), ("webhook", "hooks.yaml")])
def test_a_file_saved_on_windows_imports_like_a_clean_one_and_passes_check(daemon, kind, name):
    clean = daemon.ctl("import", kind, HERE / name)
    saved = daemon.folder / name
    saved.write_text((HERE / name).read_text(encoding="utf-8"), encoding="utf-16", newline="\r\n")
    again = daemon.ctl("import", kind, saved)
    assert (again.returncode, again.stdout, again.stderr) == (0, clean.stdout, clean.stderr)
    assert SECRET not in clean.stdout + clean.stderr

    daemon.config.write_text(clean.stdout, encoding="utf-8")
    checked = json.loads(daemon.ctl("check", "--json").stdout)
    assert (len(checked["triggers"]), checked["errors"]) == (clean.stdout.count("[[triggers]]"), [])
    assert "left out" not in clean.stderr


def test_a_crontab_on_standard_input_takes_the_zone_of_the_host(daemon):
    done = daemon.ctl("import", "crontab", "-", stdin="@daily job\n", env={"TZ": ":Asia/Tokyo"})
    assert (done.returncode, done.stderr) == (0, "")
    assert tomllib.loads(done.stdout)["triggers"][0]["timezone"] == "Asia/Tokyo"


def test_importing_nothing_fails_and_prints_no_toml(daemon):
    done = daemon.ctl("import", "crontab", "-", stdin="@never job\n")
    assert (done.returncode, done.stdout) == (1, "")
    assert "line 1: left out" in done.stderr


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        (b"#\n@daily \0", "line 2 holds a NUL"),
        (b"#" * 2**21, "larger than 1 MiB"),
    ],
    ids=["missing", "binary", "huge"],
)
def test_a_file_that_cannot_be_read_is_named_with_the_cause(daemon, content, message):
    if content:
        (daemon.folder / "jobs").write_bytes(content)
    done = daemon.ctl("import", "crontab", "jobs")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: jobs: ")
    assert message in done.stderr


def test_a_legacy_code_page_needs_naming_only_where_it_reaches_a_job(daemon):
    (daemon.folder / "jobs").write_text("# café\n@daily plain\n@daily echo café\n", encoding="cp1252")
    for options, commands in [([], ["plain"]), (["--encoding", "cp1252"], ["plain", "echo café"])]:
        done = daemon.ctl("import", "crontab", "jobs", *options)
        assert [keys["command"] for keys in tomllib.loads(done.stdout)["triggers"]] == commands
