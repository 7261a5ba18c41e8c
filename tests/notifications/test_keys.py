"""The config's keys, and MAILTO."""

import re
import tomllib

import pytest

from ctl.importers.crontab import import_crontab
from triggerd.config.loader import load_config
from triggerd.outbound.notifier import Notification, send_message

OPS = '[notifiers.ops]\nurl_env = "OPS_URL"\n'
TRIGGER = '[[triggers]]\nslug = "t"\ncommand = "true"\n'


def load(folder, text):
    (folder / "c.toml").write_text(text)
    return load_config(folder / "c.toml")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('[notifiers.ops]\nurl = "slack://hush"', "the URL is a secret"),
        ('[notifiers.ops]\nurl_env = "slack://hush"', "never the secret itself"),
        ("[notifiers.ops]", "every notifier needs one"),
        (f'[daemon]\nnotify = "opz"\n{OPS}', "Did you mean 'ops'"),
        (f'{OPS}{TRIGGER}notify = "opz"', "Did you mean 'ops'"),
        (f'{TRIGGER}notify = "slack://hush"', "not addresses or URLs"),
        (f'{TRIGGER}notify_on = "failures"', "Did you mean 'failure'"),
        (f'{TRIGGER}ping_url_env = "https://hush"', "never the secret itself"),
    ],
)
def test_a_mistake_is_named_and_no_url_is_cited(tmp_path, text, error):
    [problem] = load(tmp_path, text).errors
    assert error in problem.message and "hush" not in problem.message


def test_a_broken_notifier_stops_no_trigger_and_its_secret_stays_hidden(tmp_path):
    config = load(tmp_path, f'{OPS}colour = 1\n{TRIGGER}notify = "ops"')
    assert (list(config.triggers), len(config.errors), config.stray_secrets) == (["t"], 1, {"OPS_URL"})


def test_a_key_with_nobody_to_tell_draws_a_warning(tmp_path):
    assert "has no effect without notify" in load(tmp_path, f"{TRIGGER}notify_after = 2").warnings[0].message


def test_mailto_holds_for_the_jobs_below_it():
    text = "@daily a\nMAILTO=unused\nMAILTO=Ops@example.com, root\n@daily b\nMAILTO=''\n@daily c\nMAILTO=root\n@daily d"
    document = tomllib.loads(import_crontab(text, zone="UTC").toml())
    both = ["mail-ops-example-com", "mail-root"]
    assert [keys.get("notify") for keys in document["triggers"]] == [None, both, [], ["mail-root"]]
    assert list(document["notifiers"]) == both and "output" in document["triggers"][1]["notify_on"]


def test_two_crontabs_with_one_mailto_load_together(tmp_path):
    for job in "ab":
        (tmp_path / f"{job}.cron").write_text(import_crontab(f"MAILTO=root\n@daily {job}", zone="UTC").toml())
    config = load(tmp_path, 'include = "*.cron"')
    assert (config.errors, list(config.notifiers)) == ((), ["mail-root"])


@pytest.mark.parametrize("address", ["root", "ops+cron@example.com"])
async def test_the_url_that_the_importer_suggests_delivers(smtp, address):
    [note] = import_crontab(f"MAILTO={address}\n@daily job", zone="UTC").notes
    url = re.search("_URL='(.*?)'", note)[1].replace("//localhost", f"//localhost:{smtp.port}")
    await send_message(url, Notification(level="info", title="t", text="hello"), ())
    assert smtp.mails[0]["To"].startswith(address)
