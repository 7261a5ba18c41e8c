from contextlib import closing

import pytest
import trio

from tests.engine.rig import NOON, hook
from tests.fake_slack import FakeSlack
from triggerd.engine.runs.transitions import retry_delay
from triggerd.model.definitions.trigger import Trigger


async def test_a_retry_is_the_same_run_with_a_doubling_delay_that_survives_a_restart(rig):
    async with rig.up(hook(agent="failing", retries=2, on_failure="alert"), {"slug": "alert"}):
        await rig.event()
        await rig.settled()
        await rig.advance(9.9)
        assert [(run.status, run.attempt, run.not_before) for run in await rig.runs()] == [
            ("queued", 2, NOON + 10)
        ]
        await rig.advance(0.1)
        await rig.settled()
    async with rig.up():
        assert [(run.attempt, run.not_before) for run in await rig.runs()] == [(3, NOON + 30)]
        await rig.advance(20)
        assert await rig.settled() == ["failed", "completed"]
        assert (await rig.state()).run_count == 1


async def test_a_retry_waits_for_as_long_as_the_receiver_asked(rig):
    with closing(FakeSlack()) as receiver:
        receiver.answer, receiver.retry_after = lambda *_: 429, 120
        async with rig.up(hook(agent="far", retries=1), extra=f'[agents.far]\nurl = "{receiver.url}"'):
            await rig.event()
            await rig.settled()
            assert [(run.attempt, run.not_before) for run in await rig.runs()] == [(2, NOON + 120)]


def test_the_retry_delay_stops_growing_at_an_hour():
    assert [retry_delay(Trigger(slug="t"), attempt) for attempt in (1, 2, 9, 10, 5000)] == [
        10,
        20,
        2560,
        3600,
        3600,
    ]


async def test_a_run_that_waits_to_retry_holds_no_slot(rig):
    async with rig.up(hook(agent="costly", retries=1, overlap="skip")):
        await rig.event(exit=1)
        await rig.settled()
        await rig.event()
        assert await rig.settled() == ["queued", "completed"]


async def test_a_retry_keeps_the_gates_answer_and_does_not_ask_again(rig):
    (rig.folder / "news").write_text("once")
    command = ["sh", "-c", 'cat; [ "$TRIGGERD_ATTEMPT" = 2 ]']
    async with rig.up(
        hook(gate="cat news && rm news", command=command, prompt="{{ gate.output }}", retries=1)
    ):
        await rig.event()
        await rig.settled()
        await rig.advance(10)
        run = await rig.engine.ended(1)
        assert (run.status, run.attempt, run.summary) == ("completed", 2, "once")


async def test_a_run_interrupted_by_a_stop_repeats_only_with_retries(rig):
    async with rig.up(hook(agent="held"), hook(slug="again", agent="held", retries=1)):
        await rig.event()
        await rig.event("again")
    rig.release()
    async with rig.up():
        await rig.advance(10)
        assert await rig.settled() == ["interrupted", "completed"]


async def test_a_debounce_keeps_the_last_fire_of_each_key_across_a_restart(rig):
    async with rig.up(
        hook(debounce="30s", debounce_key="{{ body.pr }}", prompt="{{ body.pr }}/{{ body.n }}")
    ):
        for pr, n in [(1, 1), (2, 1), (1, 2)]:
            assert (await rig.event(pr=pr, n=n)).reason == "debounce"
            await rig.advance(10)
    async with rig.up():
        assert await rig.settled() == ["superseded", "queued", "queued"]
        await rig.advance(10)
        assert await rig.settled() == ["superseded", "completed", "queued"]
        await rig.advance(10)
        await rig.settled()
        summaries = [run.summary for run in await rig.runs()]
        assert summaries == ["run 3 came within the debounce time", "2/1", "1/2"]


async def test_a_steady_stream_cannot_put_a_debounced_run_off_for_ever(rig):
    async with rig.up(hook(debounce="30s", debounce_max="50s")):
        for _ in range(3):
            await rig.event()
            await rig.advance(20)
        assert await rig.settled() == ["superseded", "superseded", "completed"]


async def test_a_debounced_fire_is_held_by_a_pause_that_begins_while_it_waits(rig):
    async with rig.up(hook(debounce="30s")) as engine:
        await rig.event()
        await engine.manage.pause("t")
        await rig.advance(60)
        assert await rig.settled() == ["queued"]
        await engine.manage.resume("t")
        assert await rig.settled() == ["completed"]


async def test_a_cooldown_survives_a_restart_and_is_not_started_by_a_manual_or_gated_run(rig):
    async with rig.up(hook(cooldown="1m", gate=["test", "{{ body.go }}", "=", "true"])):
        await rig.by_hand()
        for go in (False, True):
            await rig.event(go=go)
            await rig.settled()
    async with rig.up():
        for wait in (59, 1):
            await rig.advance(wait)
            await rig.event(go=True)
        assert await rig.settled() == ["completed", "gate", "completed", "cooldown", "completed"]


async def test_a_cost_budget_is_checked_again_as_each_run_starts_and_renews_at_local_midnight(rig):
    keys = hook(agent="costly", max_cost_per_day=1, concurrency_limit=1, timezone="Asia/Tokyo", debounce="1s")
    async with rig.up(keys | {"debounce_key": "{{ body.n }}"}):
        for n in range(4):
            await rig.event(n=n)
        await rig.advance(1)
        await rig.engine.ended(4)
        assert await rig.statuses() == ["completed", "completed", "budget", "budget"]
        assert "$1.20 spent on 2027-03-01 (Asia/Tokyo)" in (await rig.runs())[-1].summary
        await rig.by_hand()
        await rig.settled()
        await rig.advance(3 * 3600)
        await rig.event()
        await rig.advance(1)
        assert (await rig.settled())[4:] == ["completed", "completed"]
        assert (await rig.state()).cost_usd == pytest.approx(2.4)


async def test_a_spent_budget_stops_retries_and_the_run_ends_as_it_last_did(rig):
    async with rig.up(hook(agent="costly", max_cost_per_day=1, max_runs_per_day=1, retries=5)):
        await rig.event(exit=4)
        for wait in (10, 20):
            await rig.settled()
            await rig.advance(wait)
        [run] = await rig.runs()
        assert (run.status, run.exit_code, run.cost_usd, run.tokens) == ("failed", 4, 1.2, 20)
        assert "not tried again" in run.summary


async def test_a_trigger_pauses_itself_after_failures_in_a_row(rig):
    async with rig.up(hook(agent="costly", pause_after_failures=2)) as engine:
        for code in (1, 0, 1, 1, 0):
            await rig.event(exit=code)
            await rig.settled()
        assert await rig.statuses() == ["failed", "completed", "failed", "failed", "paused"]
        assert "after 2 failed runs" in (await rig.runs())[-1].summary
        await engine.manage.resume("t")
        await rig.event(exit=1)
        await rig.settled()
        assert (await rig.state()).paused is None


async def test_a_chain_is_given_the_run_that_ended(rig):
    report = {"slug": "report", "prompt": "{{ source }} {{ input.run.id }} {{ input.run.status }}"}
    async with rig.up(hook(agent="costly", on_success="report", on_failure="report"), report):
        for code in (0, 1):
            await rig.event(exit=code)
            await rig.settled()
        chained = [(run.parent_id, run.summary) for run in await rig.runs("report")]
        assert chained == [(1, "chain 1 completed"), (3, "chain 3 failed")]


async def test_a_chain_that_goes_round_stops_at_the_depth_limit(rig):
    async with rig.up({"on_success": "u"}, {"slug": "u", "on_success": "t"}):
        await rig.by_hand()
        assert await rig.settled() == ["completed"] * 9 + ["depth"]


async def test_previous_is_the_last_run_that_completed_in_prompts_and_filters(rig):
    command = ["sh", "-c", 'cat; exit "$0"', "{{ body.exit }}"]
    keys = hook(
        command=command, prompt="{{ previous.summary }}+", filter="coalesce(previous.summary, '') <> '++'"
    )
    async with rig.up(keys):
        for code in (0, 1, 0, 0):
            await rig.event(exit=code)
            await rig.settled()
        assert await rig.statuses() == ["completed", "failed", "completed", "filtered"]


async def test_static_input_supplies_defaults(rig):
    async with rig.up(hook(input={"a": 1, "b": 2}, prompt="{{ input }} {{ body }}")):
        await rig.event(b=3)
        assert (await rig.engine.ended(1)).summary == '{"a":1,"b":3} {"b":3}'


async def test_a_gate_that_fails_and_then_says_no_ends_the_run_skipped(rig):
    async with rig.up(hook(gate="exit $((3 - TRIGGERD_ATTEMPT))", retries=5, on_failure="t")):
        await rig.event()
        await rig.settled()
        await rig.advance(10)
        assert await rig.settled() == ["gate"]


async def test_a_debounced_fire_is_held_while_its_trigger_is_disabled(rig):
    async with rig.up(hook(debounce="30s")):
        await rig.event()
        await rig.reload(hook(debounce="30s", enabled=False))
        await rig.advance(60)
        assert await rig.settled() == ["queued"]
        await rig.reload(hook(debounce="30s"))
        assert await rig.settled() == ["completed"]


@pytest.mark.parametrize("while_down", [False, True])
async def test_a_clock_that_is_set_back_does_not_stretch_a_wait(rig, while_down):
    async with rig.up(hook(debounce="30s")):
        await rig.event()
        await trio.sleep(0)
        rig.now -= 3 * 3600
        while not while_down and (await rig.runs())[0].not_before > NOON:
            await trio.sleep(0.05)
    async with rig.up():
        assert (await rig.runs())[0].not_before == rig.now + 30


async def test_a_trigger_for_one_commit_fires_again_only_for_another_commit(rig):
    deploys = '[connections.ci]\ntype = "deploys"\npending = true'
    async with rig.up({"sha": "abc1234"}, extra=deploys):
        for change in ({}, {"timezone": "Asia/Tokyo"}, {"enabled": False}, {}, {"sha": "def5678"}):
            await rig.reload({"sha": "abc1234"} | change, extra=deploys)
            await rig.event(source="post_deploy")
        assert await rig.settled() == ["completed", "max_runs", "paused", "max_runs", "completed"]
