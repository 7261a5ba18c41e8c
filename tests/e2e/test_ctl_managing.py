"""Making and changing triggers, and looking after the daemon."""

import json
import re
import sqlite3
import time
from contextlib import closing
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from tests.ctl.driving import ctl, ctl_json
from tests.harness import embedded_only, wait_for
from triggerd.config.loader import load_config
from triggerd.config.writing import shown_keys

AGENT = """
[agents.default]
command = "cat"
"""
CONFIG = f"""{AGENT}
[api]
listen = "127.0.0.1:0"

[[triggers]]
slug = "from-file"
cron = "0 0 1 1 *"
"""


@pytest.fixture(scope="module")
def shared(shared_daemon):
    return shared_daemon.start(CONFIG, timezone="Asia/Tokyo", allow_api_commands=True)


def next_run(daemon, slug):
    return datetime.fromisoformat(daemon.trigger(slug)["next_run_at"])


def test_a_reminder_says_when_it_will_fire_with_the_zone(shared):
    before = time.time()
    text = ctl(shared, "create", "remind", "--at", "in 2h", "--agent", "default", "--prompt", "Look").stdout
    at = next_run(shared, "remind")
    assert before + 7200 <= at.timestamp() <= time.time() + 7201
    assert f"It fires on {at.astimezone(ZoneInfo('Asia/Tokyo')):%a %Y-%m-%d %H:%M:%S} JST (in 2 h)." in text
    assert f"{at:%H:%M:%S} UTC here" in text


def test_a_time_of_day_is_read_in_the_triggers_zone(shared):
    ctl(shared, "create", "morning", "--at", "tomorrow 09:00")
    assert f"{next_run(shared, 'morning'):%H:%M}" == "00:00"
    ctl(shared, "update", "morning", "--at", "17:30", "--timezone", "Asia/Kolkata")
    assert f"{next_run(shared, 'morning'):%H:%M}" == "12:00"
    ctl(shared, "update", "morning", "--at", "18:30")
    at = next_run(shared, "morning")
    assert f"{at:%H:%M}" == "13:00" and at - datetime.now(at.tzinfo) <= timedelta(days=1)


def test_update_changes_only_what_is_given(shared):
    ctl(
        shared,
        "create",
        "edited",
        "--cron",
        "0,30 4 1 1 *",
        "--timeout",
        "90",
        "--labels",
        "a,b",
        "--retries",
        2,
    )
    trigger = ctl_json(shared, "update", "edited", "--no-enabled", "--unset", "retries")["trigger"]
    assert trigger == shared.trigger("edited")
    assert [trigger[key] for key in ("cron", "timeout", "labels", "retries", "status")] == [
        *["0,30 4 1 1 *", "1m30s", ["a", "b"], 0, "disabled"]
    ]


def test_the_daemons_refusals_exit_1(shared):
    assert "retries" in ctl(shared, "create", "bad", "--retries", "many", code=1).stderr
    assert str(shared.config) in ctl(shared, "update", "from-file", "--name", "x", code=1).stderr


def test_a_new_webhook_shows_a_secret_that_works(shared):
    text = ctl(shared, "create", "--type", "webhook").stdout
    slug, secret = re.search(r"/hooks/([0-9a-f]{24})", text)[1], re.search(r"whsec_\S+", text)[0]
    assert shared.deliver(slug, secret=secret).status_code == 202


def test_a_file_makes_and_changes_many_and_one_refusal_stops_no_other(shared):
    (shared.folder / "many.toml").write_text(
        '[[triggers]]\nslug = "one"\non_failure = "two"\n'
        '[[triggers]]\nslug = "from-file"\n'
        '[[triggers]]\nslug = "two"\ntype = "webhook"\n'
    )
    answer = ctl_json(shared, "create", "--file", "many.toml", "--labels", "batch", code=1)
    assert [(t["slug"], t["labels"]) for t in answer["triggers"]] == [("two", ["batch"]), ("one", ["batch"])]
    assert [error["slug"] for error in answer["errors"]] == ["from-file"]
    assert list(answer["secrets"]) == ["two"]
    ctl(
        shared,
        "update",
        "--file",
        "-",
        stdin=json.dumps([{"slug": s, "name": s * 2} for s in ("one", "two")]),
    )
    assert [shared.trigger(slug)["name"] for slug in ("one", "two")] == ["oneone", "twotwo"]


def test_delete_can_be_undone_until_it_is_purged(shared):
    shared.post("/api/triggers", {"slug": "doomed"})
    assert "triggerctl restore doomed" in ctl(shared, "delete", "doomed").stdout
    assert re.search("doomed .*deleted", ctl(shared, "list", "--deleted").stdout)
    assert ctl_json(shared, "restore", "doomed")["trigger"]["status"] == "active"
    assert ctl_json(shared, "delete", "doomed", "--purge") == {"ok": True}
    assert shared.api.get("/api/triggers/doomed").status_code == 404


def test_what_export_prints_loads_and_gives_the_same_triggers(shared):
    options = ["--command", '["echo", "{{ input.n }}"]', "--input", '{"n": "日本"}', "--keep", "30d"]
    ctl(shared, "create", "rich", "--interval", "90d", "--description", 'a "b"\nc\\', *options)
    (shared.folder / "exported.toml").write_text(ctl(shared, "export").stdout)
    config = load_config(shared.folder / "exported.toml")
    live = {trigger["slug"]: trigger for trigger in shared.get("/api/triggers")["triggers"]}
    assert config.errors == () and config.triggers.keys() == live.keys() >= {"rich", "from-file"}
    for slug, trigger in config.triggers.items():
        assert shown_keys(trigger).items() <= live[slug].items()
    assert config.triggers["rich"].command == ("echo", "{{ input.n }}")


def test_pause_and_resume_take_one_several_or_all(shared):
    def paused():
        return {
            trigger["slug"] for trigger in shared.get("/api/triggers", filter="status = 'paused'")["triggers"]
        }

    shared.post("/api/triggers", {"slug": "other"})
    result = ctl(shared, "pause", "from-file", "absent", "other", code=1)
    assert "absent" in result.stderr and paused() == {"from-file", "other"}
    assert ctl_json(shared, "resume", "other")["trigger"]["status"] == "active"
    ctl(shared, "pause", "--all")
    assert shared.get("/api/triggers/health")["active_triggers"] == 0
    assert "It fires next on" in ctl(shared, "resume", "--all").stdout
    assert paused() == set()


def test_backup_copies_a_private_database_that_opens(shared, folder):
    shared.fire("from-file", wait=True)
    (folder / "copy.db").write_text("yesterday's")
    assert ctl_json(shared, "backup", folder / "copy.db")["path"] == str(folder / "copy.db")
    assert (folder / "copy.db").stat().st_mode & 0o777 == 0o600
    with closing(sqlite3.connect(folder / "copy.db")) as database:
        assert database.execute("SELECT count(*) FROM runs").fetchone()[0] >= 1
    assert "cannot be copied" in ctl(shared, "backup", folder / "no/such.db", code=1).stderr
    assert "state_dir" in ctl(shared, "backup", shared.state_dir, code=2).stderr


def test_dashboard_prints_only_a_link_whose_token_works(shared):
    url, _, token = ctl(shared, "dashboard").stdout.strip().partition("/#token=")
    answer = shared.public.get(f"{url}/api/status", headers={"Authorization": f"Bearer {token}"})
    assert answer.json()["pid"] == shared.process.pid


def test_reload_and_doctor_report_what_is_wrong(daemon):
    daemon.start(AGENT)
    assert "No triggers yet" in ctl(daemon, "list").stdout
    assert "Checked: " in ctl(daemon, "doctor").stdout
    hook = '[[triggers]]\nslug = "hook"\nsecret_env = "NOT_SET"\n'
    daemon.configure(AGENT + hook, listen="127.0.0.2:0")
    text = ctl(daemon, "reload").stdout
    assert re.search("Added +hook", text) and re.search("Needs a restart.*listen", text)
    findings = ctl(daemon, "doctor", code=1).stdout
    assert "NOT_SET" in findings and "Remedy: " in findings
    daemon.configure(AGENT + hook + "retrys = 1")
    assert "Did you mean 'retries'?" in ctl(daemon, "reload", code=1).stdout


@embedded_only
def test_a_follow_up_made_by_a_running_agent_fires_once_after_a_crash(daemon):
    daemon.start(
        """
        [agents.default]
        command = "cat >> followed-up"

        [[triggers]]
        slug = "work"
        command = '''
        triggerctl create follow-up --at "in 2s" --prompt "Check again" && kill -KILL $PPID
        '''
        """
    )
    daemon.fire("work")
    daemon.process.wait(60)
    daemon.start()
    wait_for(lambda: daemon.trigger("follow-up")["status"] == "finished")
    (run,) = daemon.wait_runs("follow-up")
    assert (run["source"], run["status"]) == ("once", "completed")
    daemon.kill()
    daemon.start()
    assert daemon.trigger("follow-up")["status"] == "finished"
    assert [run["id"] for run in daemon.runs("follow-up")] == [run["id"]]
    assert (daemon.folder / "followed-up").read_text().strip() == "Check again"


def test_list_leaves_out_old_finished_triggers_unless_it_is_asked_for_them(daemon):
    entry = '[[triggers]]\nslug = "once-{}"\nat = "2020-01-01T00:00:00Z"\ncommand = "true"\n'
    daemon.start("".join(map(entry.format, range(103))) + '[[triggers]]\nslug = "live"\ncommand = "true"\n')
    shown = daemon.ctl("list").stdout
    assert (shown.count("once-"), "live" in shown, "once-2 " in shown) == (100, True, False)
    assert "With the 3 that finished earlier: triggerctl list --all" in shown
    for options in (["--all"], ["--filter", "type = 'once'"], ["--json"]):
        assert "once-2" in re.findall(r"once-\d+", daemon.ctl("list", *options).stdout)
    assert len(daemon.get("/api/triggers", page_size=1000)["triggers"]) == 104
