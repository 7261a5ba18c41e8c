"""What is told, and when. The notifiers' secrets are unset, so each message stays in the outbox to be read."""

import json
import socket

import pytest
import trio

from tests.engine.rig import hook
from triggerd.engine.notifications import delivery
from triggerd.engine.outbox import to_notifier
from triggerd.model.errors import InvalidRequest, InvalidValue, PermissionDenied

NOTIFIERS = '[notifiers.ops]\nurl_env = "UNSET_OPS_URL"\n[notifiers.team]\nurl_env = "UNSET_TEAM_URL"\n'
HOUR, DAY = 3600, 86400
JOB = {
    "command": 'printf %s "$SAY"; exit ${EXIT:-0}',
    "env": {"SAY": "{{ input.say }}", "EXIT": "{{ input.exit }}"},
}


def up(rig, *triggers, **settings):
    return rig.up(*triggers, extra=NOTIFIERS, **{"notify": ["ops"]} | settings)


async def messages(rig, name="ops", kind="message"):
    rows = await rig.engine.db.read(lambda tables: tables.outbox.all(to_notifier(name, kind)))
    return [row.data["message"] for row in rows]


async def told(rig, name="ops", kind="message"):
    return [each["title"].partition(": ")[2] for each in await messages(rig, name, kind)]


async def run(rig, *exits, slug="t", **input):
    for code in exits:
        await rig.engine.ended((await rig.event(slug, exit=code, **input)).run_id)


async def later(rig, seconds):
    await rig.advance(seconds)
    await rig.engine.deadlines.look_once()
    await rig.engine.troubles.look_once()


async def until(condition):
    while not condition():
        await trio.sleep(0.02)


async def test_a_streak_gives_one_message_a_daily_reminder_and_a_recovery_across_restarts(rig):
    async with up(rig, hook(**JOB, notify_after=2)):
        await run(rig, 1, 0, 1)
        assert await told(rig) == []
        await run(rig, 3, 1, say="no route\n\x1b[31mto host\x1b[0m")
        [message] = await messages(rig)
        assert message["title"] == f"t on {socket.gethostname()}: failed"
        assert "Run 4 failed with exit code 3" in message["text"] and "2 runs in a row" in message["text"]
        assert (message["quote"], message["hint"]) == ("no route\nto host", "See more: triggerctl logs 4")
    async with rig.up():
        await later(rig, DAY - 1)
        await run(rig, 1)
        assert await told(rig) == ["failed"]
        await later(rig, 1)
        await run(rig, 1, 0, 0)
        await later(rig, DAY)
        assert await told(rig) == ["failed", "still failing", "recovered"]
        assert "5 failed runs" in (await messages(rig))[-1]["text"]


async def test_only_the_last_attempt_is_told_and_a_cancel_is_not(rig):
    async with up(rig, hook(**JOB, retries=1), {"slug": "held", "agent": "held"}) as engine:
        first = await rig.event(exit=1)
        await engine.supervisor.idle()
        await engine.cancel((await rig.by_hand("held")).run_id, "no")
        await engine.supervisor.idle()
        assert await told(rig) == []
        await rig.advance(10)
        await engine.ended(first.run_id)
        [message] = await messages(rig)
        assert "on attempt 2" in message["text"]


async def test_a_persons_pause_stops_reminders(rig):
    async with up(rig, hook(**JOB)) as engine:
        await run(rig, 1)
        await engine.manage.pause("t")
        await later(rig, 2 * DAY)
        await engine.manage.resume("t")
        await run(rig, 1, 0)
        assert await told(rig) == ["failed", "failed", "recovered"]


async def test_a_triggers_notify_replaces_the_default_but_the_daemon_still_hears_of_a_pause(rig):
    own = hook(**JOB, notify=["team"], pause_after_failures=2)
    async with up(rig, own, hook(**JOB, slug="mute", notify=[])):
        await run(rig, 1, 1)
        await run(rig, 1, slug="mute")
        assert await told(rig, "team") == ["failed", "paused itself"]
        assert await told(rig, "ops") == ["paused itself"]


async def test_a_spent_budget_is_told_once_a_day(rig):
    costly = hook(slug="costly", agent="costly", max_cost_per_day=1)
    async with up(rig, hook(**JOB, max_runs_per_day=1), costly):
        await run(rig, 0)
        await run(rig, 0, slug="costly")
        assert await told(rig) == []
        await run(rig, 0, 0)
        await run(rig, 0, slug="costly")
        assert await told(rig) == ["budget spent"] * 2
        await run(rig, 0, slug="costly")
        await later(rig, DAY)
        await run(rig, 0, 0)
        assert await told(rig) == ["budget spent"] * 3


async def test_success_has_the_summary_and_output_all_that_was_printed(rig):
    lines = "\n".join(f"line {number}" for number in range(50))
    mailed = hook(**JOB, slug="mailed", notify=["team"], notify_on=["output", "failure"])
    async with up(rig, hook(**JOB, notify_on=["success"]), mailed):
        await run(rig, 1, 0, say=lines)
        assert [each["quote"] for each in await messages(rig)] == ["line 49"]
        await run(rig, 0, slug="mailed", say=" \n")
        await run(rig, 0, 1, 1, slug="mailed", say=lines)
        await run(rig, 1, slug="mailed")
        assert await told(rig, "team") == ["output", "failed", "output, failed"]
        assert {each["quote"] for each in await messages(rig, "team")} == {lines}


async def test_the_end_of_a_log_that_was_cut_is_quoted(rig):
    async with up(rig, hook(command="seq 100000; exit 1"), max_log="1KiB"):
        await run(rig, 1)
        [message] = await messages(rig)
        assert message["quote"].split() == ["…", *map(str, range(99981, 100001))]


async def test_overdue_whatever_the_cause_with_reminders_and_a_recovery(rig):
    async with up(rig, hook(**JOB, expect_every="2h")) as engine:
        await later(rig, HOUR)
        await run(rig, 0)
        await engine.manage.pause("t")
        await later(rig, 2 * HOUR - 1)
        assert await told(rig) == []
        await later(rig, 1)
        assert "It is paused." in (await messages(rig))[0]["text"]
    async with rig.up() as engine:
        await later(rig, HOUR)
        await later(rig, DAY)
        await engine.manage.resume("t")
        await run(rig, 0)
        await later(rig, 2 * HOUR)
        assert await told(rig) == ["overdue", "still overdue", "recovered", "overdue"]


async def test_on_failure_gets_the_streak(rig):
    async with rig.up(
        hook(**JOB, on_failure="alert"), {"slug": "alert", "command": "cat > in-$TRIGGERD_RUN_ID"}
    ):
        await run(rig, 1, 1)
        await rig.settled()
        inputs = [(rig.folder / f"in-{each.id}").read_text() for each in await rig.runs("alert")]
        assert [json.loads(text)["failures_in_row"] for text in inputs] == [1, 2]


async def test_one_stop_is_one_message_and_a_loop_of_them_no_more(rig, web, monkeypatch):
    monkeypatch.setattr(delivery, "GATHER_SECONDS", 0.05)
    triggers = [{"slug": f"t{number}", "agent": "held", "notify_after": 3} for number in range(3)]
    for _ in range(2):
        async with up(rig, *triggers):
            for trigger in triggers:
                await rig.by_hand(trigger["slug"])
    monkeypatch.setenv("UNSET_OPS_URL", f"json://{web.place}")
    async with rig.up():
        while await told(rig, kind="interruption"):
            await trio.sleep(0.02)
    [post] = web.posts
    assert post["title"].endswith("runs of 3 triggers were interrupted") and "t2, run 3" in post["message"]


async def test_a_refused_reload_and_config_errors_are_told_once_and_when_mended(rig):
    async with up(rig, JOB) as engine:
        rig.path.write_text("[daemon")
        for _ in range(2):
            with pytest.raises(InvalidRequest):
                await engine.registry.reload()
            await later(rig, 5)
        await rig.reload(JOB, {"slug": "bad", "cron": "61 * * * *"}, extra=NOTIFIERS)
        await later(rig, 5)
    async with rig.up():
        await later(rig, 5)
        await rig.reload(JOB, extra=NOTIFIERS)
        await later(rig, 5)
        assert await told(rig) == ["reload refused", "config errors", "reloaded", "config errors mended"]


async def test_a_connection_that_comes_and_goes_is_told_once(rig, monkeypatch):
    monkeypatch.setenv("CI_SECRET", "x")
    extra = f'{NOTIFIERS}[connections.ci]\ntype = "deploys"\nsecret_env = "CI_SECRET"'
    async with rig.up(JOB, extra=extra, notify=["ops"]) as engine:
        for _ in range(3):
            engine.connections["ci"].failed("token revoked", degraded=True)
            await later(rig, 10)
            engine.connections["ci"].recovered()
            await later(rig, 10)
        await later(rig, 60)
        assert await told(rig) == ["connection ci degraded", "connection ci works again"]


async def test_a_database_that_takes_no_writes_is_told_from_memory(rig, web, monkeypatch):
    monkeypatch.setenv("UNSET_OPS_URL", f"json://{web.place}")
    async with up(rig, JOB) as engine:
        await engine.db.write(lambda tx: tx.alerts.db.execute("PRAGMA query_only = 1"))
        for _ in range(3):
            await engine.db.barrier()
            rig.now += 100
            await engine.troubles.look_once()
        await until(lambda: web.posts)
        engine.db._db.execute("PRAGMA query_only = 0")
        for _ in range(3):
            await later(rig, 60)
        await until(lambda: len(web.posts) > 1)
    titles = [post["title"].partition(": ")[2] for post in web.posts]
    assert titles == ["cannot write to its database", "writes to its database again"]


async def test_pings_pair_a_start_with_its_end_and_outdated_ones_are_dropped(rig, web, monkeypatch):
    monkeypatch.setenv("PING_URL", f"http://{web.place}?create=1")
    trigger = hook(**JOB, ping_url_env="PING_URL")
    async with rig.up(trigger):
        await run(rig, 0, 1)
        await until(lambda: len(web.paths) == 4)
        web.status = 503
        await run(rig, 1, 1, 0)
        await rig.advance(120)
        web.status = 200
        await rig.reload(trigger)
        await until(lambda: len(web.paths) == 5)
    paths, rids = zip(*(path.split("?create=1&rid=") for path in web.paths), strict=True)
    assert ["".join(path.split("/")[2:]) for path in paths] == ["start", "", "start", "fail", ""]
    assert rids[0] == rids[1] != rids[2] == rids[3] != rids[4]


async def test_an_approval_is_told_with_what_would_run_unless_notify_on_leaves_it_out(rig):
    held = hook(command=["echo", "{{ input.say }}"], prompt="Clear {{ input.say }}", approval=True)
    async with up(rig, held, held | {"slug": "other", "notify_on": ["failure"]}):
        await rig.event(say="a b")
        await rig.event("other")
        [message] = await messages(rig)
        assert message["quote"] == "Clear a b\n\n$ echo 'a b'"
        assert "It expires at" in message["text"] and "triggerctl approve 1" in message["hint"]


async def test_a_run_that_asks_again_is_told_again(rig):
    held = hook(**JOB, approval=True, retries=1)
    async with up(rig, held) as engine:
        await engine.decisions.approve((await rig.event(exit=1)).run_id, "ann")
        await engine.supervisor.idle()
        await rig.reload(held | {"command": "rm -r x"}, extra=NOTIFIERS, notify=["ops"])
        await rig.advance(10)
        await engine.supervisor.idle()
        _, again = await messages(rig)
        assert "its definition changed" in again["quote"] and "rm -r x" in again["quote"]


async def test_the_api_may_name_a_notifier_but_no_secret_and_outlives_the_notifier(rig):
    async with up(rig, JOB, notify=[]) as engine:
        with pytest.raises(PermissionDenied, match="ping_url_env"):
            await engine.manage.create({"slug": "a", "pingUrlEnv": "DATABASE_URL"})
        with pytest.raises(InvalidValue, match="Did you mean 'team'"):
            await engine.manage.create({"slug": "a", "notify": ["teem"]})
        await engine.manage.create({"slug": "a", "notify": ["team"]})
        await rig.reload(JOB)
        assert engine.triggers["a"].notify == ("team",)
