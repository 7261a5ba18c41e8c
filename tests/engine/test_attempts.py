"""What follows from the ways in which an attempt can end."""

import pytest

from tests.engine.rig import NOON, hook
from tests.engine.scripted import quiet
from triggerd.model.run import CapReached, NoResources, Outcome, ProviderLimit, PushFailed
from triggerd.runner.reports import SessionNamed, Spent, Warned

PRESET = '[agents.default2]\npreset = "claude"\naccess = "read"\nlimit_wait = "1h"\n[agents.flow]\nsteps = ["default2"]'


def limited(until=None, agent=None):
    return {"summary": "rate limited", "cause": ProviderLimit(until, agent)}


@pytest.mark.parametrize(
    ("status", "exit_code", "after"),
    [("failed", 75, "queued"), ("failed", 1, "failed"), ("timed_out", None, "timed_out")],
)
async def test_retry_on_names_the_exit_codes_that_are_retried(rig, jobs, status, exit_code, after):
    async with rig.up(hook(retries=1, retry_on=[75])):
        await rig.event()
        await rig.end(jobs, 1, status, exit_code=exit_code)
        assert await rig.statuses() == [after]


async def test_a_waiting_retry_follows_an_edit_that_takes_its_retries_away(rig, jobs):
    async with rig.up(hook(retries=1)):
        await rig.event()
        await rig.end(jobs, 1, "failed", exit_code=3)
        await rig.reload(hook())
        await rig.advance(10)
        assert [(run.status, run.attempt, run.exit_code) for run in await rig.runs()] == [("failed", 1, 3)]


async def test_what_was_reported_before_a_crash_is_kept_and_spends_the_budget(rig, jobs):
    async with rig.up_until_a_crash(hook(max_cost_per_day=1)) as engine:
        await rig.event()
        await quiet(engine)
        for report in [
            Spent(2, 10),
            Spent(5, 30),
            Spent(5, 30),
            Warned("A tool was denied."),
            SessionNamed("s1"),
        ]:
            jobs.running[1].channel.report(report)
    async with rig.up():
        await rig.event()
        first, second = await rig.runs()
        assert (first.cost_usd, first.tokens, first.warnings, first.session_id) == (
            5,
            30,
            ("A tool was denied.",),
            "s1",
        )
        assert (first.status, second.reason) == ("interrupted", "budget")


async def test_an_outcomes_cost_includes_what_was_reported_on_the_way(rig, jobs):
    async with rig.up(hook(retries=1)) as engine:
        await rig.event()
        for status in ("failed", "completed"):
            await rig.advance(10)
            await quiet(engine)
            jobs.running[1].channel.report(Spent(1, None))
            await rig.end(jobs, 1, status, cost_usd=1.5)
        assert ((await rig.runs())[0].cost_usd, (await rig.state()).cost_usd) == (3, 3)


async def test_a_budget_does_not_renew_when_the_clock_goes_back_over_midnight(rig, jobs):
    async with rig.up(hook(max_runs_per_day=1)):
        await rig.event()
        await rig.advance(-13 * 3600)
        assert (await rig.event()).reason == "budget"


async def test_a_retry_that_is_in_line_is_no_second_run_of_the_day(rig, jobs):
    async with rig.up(hook(retries=1, max_runs_per_day=2), hook(slug="hog"), workers=1):
        await rig.event()
        await rig.event("hog")
        await rig.end(jobs, 1, "failed")
        await rig.advance(10)
        assert [(await rig.event()).status for _ in range(2)] == ["queued", "skipped"]


@pytest.mark.parametrize("stop", ["up", "up_until_a_crash"])
async def test_interrupted_runs_do_not_pause_their_trigger(rig, jobs, stop):
    async with getattr(rig, stop)(hook(pause_after_failures=3)):
        for _ in range(3):
            await rig.event()
    async with rig.up():
        assert (await rig.statuses(), (await rig.state()).paused) == (["interrupted"] * 3, None)


async def test_a_run_that_a_cap_stopped_is_not_retried(rig, jobs):
    async with rig.up(hook(retries=3)):
        await rig.event()
        await rig.end(jobs, 1, "failed", cause=CapReached())
        assert await rig.statuses() == ["failed"]


async def test_a_retry_after_a_failed_push_only_pushes_whatever_the_budget_or_a_crash(rig, jobs):
    work = Outcome(status="completed", summary="done", output={"n": 1}, cost_usd=2)
    async with rig.up_until_a_crash(hook(retries=2, max_cost_per_day=1, retry_on=[75])):
        await rig.event()
        await rig.end(jobs, 1, "failed", cost_usd=2, branch="b", cause=PushFailed(work))
        await rig.advance(10)
    async with rig.up():
        await rig.advance(20)
        await rig.calm()
        assert [(order.unpushed, order.branch) for order in jobs.started] == [
            (None, None),
            (work, "b"),
            (work, "b"),
        ]


async def test_a_run_that_found_no_resources_waits_and_uses_no_retry(rig, jobs):
    async with rig.up(hook()):
        await rig.event()
        await rig.end(jobs, 1, "failed", cause=NoResources())
        assert await rig.waits() == ["worker"]
        await rig.advance(1)
        await rig.end(jobs, 1)
        assert [(order.attempt, order.start) for order in jobs.started] == [(1, 1), (1, 2)]


async def test_a_providers_limit_holds_the_agent_until_its_reset_and_uses_no_retry(rig, jobs):
    triggers = hook(agent="default2"), hook(slug="u", agent="flow"), hook(slug="free")
    async with rig.up(*triggers, extra=PRESET, workers=1):
        await rig.event()
        await rig.end(jobs, 1, "failed", **limited(NOON + 600))
        for slug in ("u", "t", "free"):
            await rig.event(slug)
        await rig.end(jobs, 4)
        await rig.by_hand()
    async with rig.up():
        assert await rig.waits() == ["rate_limit"] * 3 + [None, None]
        by_hand = (await rig.runs())[4]
        assert (by_hand.status, by_hand.started_at) == ("failed", None)
        assert by_hand.summary.endswith("try again after 2027-03-01T12:10:00Z")
        await rig.advance(600)
        for run_id in (2, 1, 3):
            await rig.end(jobs, run_id)
        assert ((await rig.runs())[0].attempt, (await rig.state()).run_count) == (1, 2)


async def test_a_limit_with_no_reset_is_tried_with_a_growing_delay(rig, jobs):
    async with rig.up(hook(agent="default2"), extra=PRESET):
        await rig.event()
        for delay in (10, 20, 40):
            await rig.end(jobs, 1, "failed", **limited())
            assert (await rig.runs())[0].not_before == rig.now + delay
            await rig.advance(delay)


@pytest.mark.parametrize("agent", ["default2", "flow"])
async def test_each_run_fails_once_it_has_waited_for_limit_wait(rig, jobs, agent):
    next_week = limited(NOON + 7 * 86400, "default2")
    async with rig.up(hook(agent=agent, retries=3), extra=PRESET):
        await rig.event()
        await rig.end(jobs, 1, "failed", **next_week)
        await rig.event()
        await rig.advance(3600)
        await rig.end(jobs, 2, "failed", **next_week)
        assert [run.summary for run in await rig.runs()] == ["rate limited; it outlasted limit_wait (1h)"] * 2


async def test_with_no_limit_wait_or_by_hand_a_limit_fails_the_run_at_once(rig, jobs):
    async with rig.up(hook(agent="default2", limit_wait=0, retries=3), extra=PRESET):
        await rig.event()
        await rig.by_hand()
        for run_id in (1, 2):
            await rig.end(jobs, run_id, "failed", **limited(NOON + 60))
        assert (await rig.statuses(), (await rig.state()).failures_in_row) == (["failed"] * 2, 1)


async def test_cancelling_the_run_that_met_a_limit_lets_the_next_one_try(rig, jobs):
    async with rig.up(hook(agent="default2"), extra=PRESET) as engine:
        await rig.event()
        await rig.end(jobs, 1, "failed", **limited(NOON + 600))
        await rig.event()
        await engine.cancel(1, "by hand")
        assert await rig.calm() == ["cancelled", "running"]


async def test_a_fire_by_hand_is_told_of_a_reset_that_lies_past_limit_wait(rig, jobs):
    async with rig.up(hook(agent="default2"), extra=PRESET):
        await rig.event()
        await rig.end(jobs, 1, "failed", **limited(NOON + 7 * 86400))
        await rig.by_hand()
        assert (await rig.runs())[1].summary.endswith("try again after 2027-03-08T12:00:00Z")
