import os
import pwd
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctl.importers.crontab import import_crontab
from ctl.importers.shell import program_name, split_input
from triggerd.config.loader import load_config
from triggerd.model.errors import InvalidValue

SAMPLE = (Path(__file__).parent / "crontab").read_text(encoding="utf-8")


def only_job(text, **options):
    [keys] = import_crontab(text, zone="UTC", **options).triggers
    return keys


def test_a_crontab_becomes_triggers_with_the_variables_set_above_each_job():
    imported = import_crontab(SAMPLE, zone="Asia/Tokyo")
    like_cron = {
        "catch_up": "none",
        "concurrency_limit": 100,
        "leftovers": "keep",
        "cwd": os.path.expanduser("~"),
    }
    path = {"PATH": "/usr/local/bin:/usr/bin:/bin"}
    mailed = {"notify": ["mail-ops-example-com"], "notify_on": ["output", "failure", "recovery"]}
    triggers = tomllib.loads(imported.toml())["triggers"]
    assert all({key: keys.pop(key) for key in mailed} == mailed for keys in triggers)
    assert triggers == [
        {
            "slug": "backup",
            "description": "Nightly backup to Z\u00fcrich",
            "cron": "30 2 * * *",
            "timezone": "Asia/Tokyo",
            "command": 'cd /srv && nice -n 10 ./Backup.sh --tag "$(date +%F)"',
            "env": path,
            **like_cron,
        },
        {
            "slug": "warm-cache",
            "cron": "@reboot",
            "timezone": "Asia/Tokyo",
            "leftovers": "keep",
            "cwd": like_cron["cwd"],
            "command": "/usr/bin/warm-cache",
            "env": path,
        },
        {
            "slug": "mail",
            "cron": "0 9 * * mon-fri",
            "timezone": "Europe/Berlin",
            "command": ["/bin/bash", "-c", "mail -s report team"],
            "prompt": "Dear all,\n\n100% done\n",
            "env": path | {"GREETING": " hello ", "SHELL": "/bin/bash"},
            **like_cron,
        },
    ]
    mail, reboot, percent = imported.notes
    assert mail.startswith("line 2: MAILTO becomes the notifier mail-")
    assert reboot.startswith("line 7: @reboot will also run in this boot")
    assert percent.startswith("line 11: the command ends at its first %")


@pytest.mark.parametrize(
    ("written", "command", "stdin"),
    [
        (r"date +\%F", "date +%F", ""),
        ("cat%", "cat", ""),
        ("cat%a%b%", "cat", "a\nb\n"),
        ("echo '50%' x", "echo '50", "' x\n"),
        (r"echo \\%a\\%b\n", "echo \\", "a\\\\\nb\\n\n"),
        (r"find -exec rm {} \;", r"find -exec rm {} \;", ""),
    ],
)
def test_percent_signs_are_read_as_cron_reads_them(written, command, stdin):
    assert split_input(written) == (command, stdin)


@pytest.mark.parametrize(
    ("command", "slug"),
    [
        ("test -x /usr/sbin/anacron || { cd / && run-parts --report /etc/cron.daily; }", "run-parts"),
        ("LANG=C flock -n /tmp/a.lock /usr/bin/python3 /opt/sync_db.py", "sync_db"),
        ("python3 -m app.jobs.digest", "app-jobs"),
        ("/opt/\u65e5\u672c", "job"),
    ],
)
def test_a_job_is_named_after_the_program_that_does_the_work(command, slug):
    assert program_name(command) == slug


def test_slugs_are_unique_and_never_the_reserved_one():
    imported = import_crontab("@daily a\n@hourly a\n@daily health\n@daily a mail:send -v", zone="UTC")
    assert [keys["slug"] for keys in imported.triggers] == ["a", "a-2", "health-2", "a-3"]
    assert [keys.get("name") for keys in imported.triggers] == [None, None, None, "a mail:send"]


def test_home_and_a_random_delay_are_carried_over():
    keys = only_job("HOME=/srv\nRANDOM_DELAY=5\nMAILTO=''\n-0 1 * * * job")
    assert (keys["cwd"], keys["jitter"], keys["env"]) == ("/srv", "5m", {"HOME": "/srv"})


@pytest.mark.parametrize(
    ("line", "options"), [("@daily root job", {"system": True}), ("@daily job", {"user": "root"})]
)
def test_a_job_with_a_user_runs_as_that_user_in_their_home(line, options):
    keys = only_job(line, **options)
    assert (keys["user"], keys["cwd"], keys["command"]) == ("root", pwd.getpwnam("root").pw_dir, "job")


def test_a_user_that_this_host_lacks_is_named():
    [note] = import_crontab("@daily no-such-user job", zone="UTC", system=True).notes
    assert "no user 'no-such-user'" in note


@pytest.mark.parametrize(
    ("text", "system", "reason"),
    [
        ("* * * * *", False, "five time fields and a command"),
        ("0 22-2 * * * job", False, "runs backwards"),
        ("0~30 * * * * job", False, "the minute cannot be"),
        ("@daily root job", False, "--system"),
        ("*/20 * * * * * job", False, "six time fields"),
        ("0 0 9 * * MON-FRI job", False, "six time fields"),
        ("0 9 * * * 2031 job", False, "no field for the year"),
        ("0 0 9 * * * 2031-2033 job", False, "no field for the year"),
        ("* * * * * * * * job", False, "more than seven"),
        ("@daily -n job", False, "BSD"),
        ("@daily caf\udce9", False, "--encoding"),
        ("A=caf\udce9\n@daily job", False, "--encoding"),
        ("@daily /bin/job -v", True, "no user column"),
        ("@daily echo {{ body }}", False, "would fill in"),
        ("@daily cat%{{ name }}", False, "would fill in"),
        ("A={{ input }}\n@daily job", False, "would fill in"),
        ("CRON_TZ=Mars/Base\n@daily job", False, "not a time zone"),
    ],
)
def test_a_job_that_would_not_run_as_it_did_is_left_out_with_the_reason(text, system, reason):
    imported = import_crontab(text, zone="UTC", system=system)
    assert (imported.triggers, imported.left_out) == ([], 1)
    assert reason in imported.notes[-1]


def test_seven_fields_make_it_a_file_for_supercronic():
    imported = import_crontab("0 9 * * 1 * date +%F\n*/20 * * * * * * echo tick\n0 1 * * * 7z a", zone="UTC")
    assert [(keys["cron"], keys["command"]) for keys in imported.triggers] == [
        ("0 9 * * 1", "date +%F"),
        ("*/20 * * * * *", "echo tick"),
        ("0 1 * * *", "7z a"),
    ]
    [note] = imported.notes
    assert note.startswith("line 2") and "supercronic" in note


def test_a_percent_sign_can_be_plain_text():
    command = 'tar czf "/b/$(date +%F).tgz" /srv'
    assert only_job(f"@daily {command}", keep_percent=True)["command"] == command


@pytest.mark.parametrize(
    ("command", "doubt"),
    [
        ('tar czf "/b/$(date +%F).tgz" /srv', "--keep-percent"),
        ("www-data php x", "--system"),
        ("nobody backup-all", "--system"),
        ("no-such-user /opt/job", "--system"),
        ("no-such-user cd /srv && make", "--system"),
        ("job \\", "one line"),
        ("job > /proc/1/fd/1", "container"),
        ("echo \u201chi\u201d", "curly quotes"),
        ("php /var/www/artisan schedule:run", None),
        ("mail -s report root", None),
        ("ls /srv", None),
        ("cd /srv && date +\\%F", None),
    ],
)
def test_a_job_that_another_cron_would_read_differently_draws_a_note(command, doubt):
    imported = import_crontab(f"*/5 * * * * {command}", zone="UTC")
    assert len(imported.triggers) == 1
    assert [doubt in note for note in imported.notes] == ([True] if doubt else [])


def test_a_legacy_byte_in_a_comment_does_no_harm():
    keys = only_job("# caf\udce9\n@daily echo '#' # caf\udce9")
    assert (keys["command"], keys.get("description")) == ("echo '#'", None)


def test_too_many_jobs_are_refused():
    with pytest.raises(InvalidValue, match="more than 5,000"):
        import_crontab("@daily job\n" * 5001, zone="UTC")


words = st.sampled_from(["root", "job", "%", "\\", "&", "'", '"', " ", "{{", "}}", "body", "#", "~x", "\x1b"])
tails = st.text(max_size=20) | st.lists(words).map("".join)
heads = ["* * * * * ", "@daily ", "0 0 L * ? root ", "1 2 3 ", "A=", "SHELL=", "HOME=", "CRON_TZ=", "# ", ""]
lines = st.builds(str.__add__, st.sampled_from(heads), tails)


@settings(max_examples=250)
@given(st.lists(lines, max_size=5).map("\n".join), st.booleans())
def test_whatever_is_imported_from_any_text_loads(tmp_path_factory, text, system):
    imported = import_crontab(text.replace("\0", ""), zone="UTC", system=system)
    path = tmp_path_factory.getbasetemp() / "fuzzed-crontab.toml"
    path.write_text(imported.toml(), encoding="utf-8")
    config = load_config(path)
    assert config.errors == ()
    assert [trigger.prompt for trigger in config.triggers.values()] == [
        keys.get("prompt") for keys in imported.triggers
    ]
