import pytest
import trio

from ctl.importers.crontab import import_crontab
from tests.engine.rig import NOON, hook
from triggerd.model.state import status_of

HOURLY = {"cron": "0 * * * *"}
HOUR, DAY = 3600, 86400


async def slots(rig):
    return [(run.scheduled_at - NOON, run.reason or "run") for run in await rig.runs()]


async def test_a_slot_fires_once_however_often_the_config_is_reloaded_across_it(rig):
    async with rig.up(HOURLY):
        rig.now += HOUR - 0.001
        await rig.reload(HOURLY | {"prompt": "edited"})
        assert await slots(rig) == []
        rig.now += 0.002  # due, and the scheduler has not yet looked
        await rig.reload(HOURLY | {"prompt": "edited again"})
        await rig.reload(HOURLY)
        assert await slots(rig) == [(HOUR, "run")]


async def test_a_slot_that_passes_during_a_restart_runs_once_with_its_own_time(rig):
    async with rig.up(HOURLY):
        await rig.advance(HOUR - 1)
    rig.now += 21
    for _ in range(2):
        async with rig.up():
            assert await rig.settled() == ["completed"]
            assert await slots(rig) == [(HOUR, "run")]


async def test_an_every_second_job_after_thirty_days_down_has_one_run_and_one_record(rig):
    async with rig.up({"cron": "* * * * * *"}):
        pass
    rig.now += 30 * DAY
    async with rig.up():
        assert await slots(rig) == [(30 * DAY - 1, "missed"), (30 * DAY, "run")]
        missed, _ = await rig.runs()
    assert missed.output["missed"] == 30 * DAY - 1
    assert "2591999 slots" in missed.summary


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("latest", [(2 * HOUR, "missed"), (3 * HOUR, "run")]),
        ("all", [(HOUR, "run"), (2 * HOUR, "run"), (3 * HOUR, "run")]),
        ("none", [(3 * HOUR, "missed")]),
    ],
)
async def test_catch_up_follows_its_policy_and_never_trips_over_overlap(rig, policy, expected):
    async with rig.up(HOURLY | {"catch_up": policy}):
        await rig.advance(3 * HOUR + 120)
        await rig.settled()
        assert await slots(rig) == expected


async def test_a_jittered_slot_is_due_at_the_same_time_after_a_reload_and_a_restart(rig):
    keys = HOURLY | {"jitter": "30m"}
    async with rig.up(keys) as engine:
        due = engine.scheduler.due_at("t")
        assert NOON + HOUR + 1 < due < NOON + 1.5 * HOUR
        await rig.advance(HOUR + 0.5)
        await rig.reload(keys | {"name": "edited"})
        assert engine.scheduler.due_at("t") == due
    async with rig.up() as engine:
        assert (engine.scheduler.due_at("t"), await slots(rig)) == (due, [])
        await rig.advance(due - rig.now)
        assert await slots(rig) == [(HOUR, "run")]


@pytest.mark.parametrize("while_down", [False, True])
async def test_a_schedule_edited_to_earlier_today_does_not_run_today(rig, while_down):
    async with rig.up({"cron": "0 20 * * *"}):
        await rig.advance(3 * HOUR)
        if not while_down:
            await rig.advance(0)
            await rig.reload({"cron": "0 13 * * *"})
    async with rig.up({"cron": "0 13 * * *"}) as engine:
        assert (await slots(rig), engine.scheduler.due_at("t")) == ([], NOON + HOUR + DAY)


async def test_an_interval_does_not_drift_and_keeps_its_phase_across_a_restart(rig):
    async with rig.up({"interval": "10m"}):
        await rig.advance(603.7)
        await rig.settled()
    rig.now += 300
    async with rig.up():
        await rig.advance(299.9)
        assert await slots(rig) == [(600, "run"), (1200, "run")]


async def test_a_clock_that_is_set_back_repeats_no_slot_even_if_the_schedule_is_edited(rig):
    async with rig.up(HOURLY):
        for step in (HOUR, -1.5 * HOUR, 0.5 * HOUR, HOUR, -0.5 * HOUR):
            await rig.advance(step)
        await rig.reload({"cron": "0 */1 * * *"})
        await rig.advance(0.5 * HOUR)
        assert await slots(rig) == [(HOUR, "run")]


async def test_a_one_shot_that_fails_is_finished_and_stays_so(rig):
    async with rig.up({"at": "2027-03-01T13:00:00", "agent": "failing"}):
        await rig.advance(HOUR)
        await rig.settled()
    rig.now += HOUR
    async with rig.up() as engine:
        assert await rig.settled() == ["failed"]
        assert status_of(engine.triggers["t"], await rig.state()) == "finished"


async def test_a_one_shot_set_in_the_past_says_so_once_and_does_not_run(rig):
    for _ in range(2):
        async with rig.up({"at": "2027-03-01T11:00:00"}):
            [run] = await rig.runs()
            assert (run.reason, "had passed" in run.summary) == ("missed", True)


async def test_slots_during_a_pause_say_why_and_are_not_caught_up(rig):
    async with rig.up(HOURLY) as engine:
        await engine.manage.pause("t")
        await rig.advance(HOUR)
    async with rig.up() as engine:
        rig.now += HOUR  # due, and the scheduler has not yet looked
        await engine.manage.resume("t")
        await rig.advance(HOUR)
        assert await slots(rig) == [(HOUR, "paused"), (2 * HOUR, "paused"), (3 * HOUR, "run")]


async def test_a_disabled_schedule_leaves_nothing_and_counts_from_when_it_is_enabled(rig):
    async with rig.up(HOURLY | {"enabled": False}):
        await rig.advance(2.5 * HOUR)
        await rig.reload(HOURLY)
        await rig.advance(0.5 * HOUR)
        assert await slots(rig) == [(3 * HOUR, "run")]


async def test_max_runs_finishes_a_schedule_and_raising_it_counts_from_now(rig):
    async with rig.up(HOURLY | {"max_runs": 2}) as engine:
        await rig.by_hand()
        for _ in range(4):
            await rig.settled()
            await rig.advance(HOUR)
        assert await rig.settled() == ["completed"] * 3
        assert status_of(engine.triggers["t"], await rig.state()) == "finished"
        await rig.reload(HOURLY | {"max_runs": 3})
        assert len(await rig.runs()) == 3
        await rig.advance(HOUR)
        assert await rig.settled() == ["completed"] * 4


async def test_a_gated_poll_with_max_runs_goes_on_until_the_gate_opens(rig):
    async with rig.up(HOURLY | {"max_runs": 1, "gate": "cat ready", "prompt": "saw {{ gate.output }}"}):
        for hour in range(4):
            if hour == 2:
                (rig.folder / "ready").write_text("it")
            await rig.advance(HOUR)
            await rig.settled()
        assert await rig.statuses() == ["gate", "gate", "completed"]
        assert ((await rig.runs())[-1].summary, (await rig.state()).run_count) == ("saw it", 1)


async def test_a_schedules_prompt_knows_its_slot_and_the_one_before(rig):
    prompt = "{{ cron.schedule }} {{ cron.timezone }} {{ cron.fired_at }} {{ cron.last_fired_at }}"
    async with rig.up(HOURLY | {"prompt": prompt, "timezone": "asia/tokyo"}):
        for _ in range(2):
            await rig.advance(HOUR + 1)
            await rig.settled()
        assert (await rig.runs())[
            1
        ].summary == "0 * * * * Asia/Tokyo 2027-03-01T14:00:00Z 2027-03-01T13:00:00Z"


async def test_nothing_fires_while_the_daemon_is_switched_off_and_the_gap_is_accounted_for(rig):
    async with rig.up(HOURLY):
        await rig.reload(HOURLY, enabled=False)
        await rig.advance(2 * HOUR)
        assert await slots(rig) == []
        await rig.reload(HOURLY, enabled=True)
        assert await slots(rig) == [(HOUR, "missed"), (2 * HOUR, "run")]


async def test_a_finished_schedule_misses_no_slots_while_it_is_run_by_hand(rig):
    keys = HOURLY | {"max_runs": 1, "agent": "held"}
    async with rig.up(keys):
        await rig.advance(HOUR)
        await rig.finish(1)
        for _ in range(2):
            await rig.advance(5 * HOUR)
        await rig.by_hand()
        await rig.reload(keys)
        assert await rig.statuses() == ["completed", "running"]


@pytest.mark.parametrize("workers", [2, 4])
async def test_an_imported_cron_job_that_hangs_overlaps_itself_but_stops_no_other(rig, workers):
    crontab = f"HOME={rig.folder}\n* * * * * until [ -e go ]; do sleep 0.05; done\n* * * * * true"
    hanging, other = import_crontab(crontab, zone="UTC").triggers
    async with rig.up(hanging, other, workers=workers) as engine:
        for _ in range(workers + 1):
            await rig.advance(60)
            assert (await engine.ended((await rig.runs("true"))[-1].id)).status == "completed"
        assert (await rig.state(hanging["slug"])).running == workers - 1
        rig.release()


YEAR = 365 * 86400


async def test_slots_that_come_while_the_daemon_drains_are_stored(rig, jobs):
    async with rig.up(hook(), {"slug": "tick", "interval": "1m", "catch_up": "none"}) as engine:
        await rig.event()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(engine.drain, trio.CancelScope())
            await rig.calm()
            await rig.advance(60)
            await rig.end(jobs, 1)
    rig.now += 59.5
    async with rig.up():
        assert await rig.calm("tick") == ["running"]


@pytest.mark.parametrize("while_down", [False, True])
@pytest.mark.parametrize("timing", [{"cron": "0 * * * *"}, {"interval": "1h"}])
async def test_a_schedule_follows_a_corrected_clock_and_repeats_no_slot_that_ran(
    rig, timing, while_down, caplog
):
    async def hours(count):
        for _ in range(count):
            await rig.advance(3600)
            await rig.settled()
        return [run.scheduled_at for run in await rig.runs() if run.status == "completed"]

    async with rig.up(timing | {"keep": "1s"}) as engine:
        await rig.advance(YEAR)
        await rig.settled()
        assert await hours(1) == [NOON + YEAR, NOON + YEAR + 3600]
        rig.now += 5
        await engine.retention.prune_once(sweep=True)
        rig.now = NOON
        if not while_down:
            await rig.advance(0)
            assert await hours(1) == [NOON + 3600]
    async with rig.up(timing):
        assert (await hours(1))[-1] == rig.now
        assert "follows the new time" in caplog.text
        await rig.advance(NOON + YEAR - 7200 - rig.now)
        await rig.settled()
        assert (await hours(4))[-3:] == [NOON + YEAR + 3600 * hour for hour in (-2, -1, 2)]


async def test_a_one_shot_that_a_wrong_clock_passed_over_comes_back_but_one_that_ran_does_not(rig):
    missed = {"at": "2027-03-02T12:00:00Z"}
    async with rig.up(missed, {"slug": "ran", "at": "2028-02-29T12:00:00Z"}):
        for step in (YEAR, -YEAR, 86400, YEAR - 86400):
            await rig.advance(step)
            await rig.settled()
        assert (await rig.statuses("t"), await rig.statuses("ran")) == (
            ["missed", "completed"],
            ["completed"],
        )
