import threading

import pytest
import trio
import trio.testing

from tests.engine.rig import hook
from triggerd.engine.triggers.registry import CANCEL_BATCH
from triggerd.model.errors import RunEnded, Unavailable
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import Outcome
from triggerd.runner.runner import Runner
from triggerd.store.queries.triggers import Triggers


@pytest.mark.parametrize(
    ("overlap", "expected"),
    [
        ("skip", ["completed", "previous_run_active", "previous_run_active"]),
        ("queue", ["completed", "completed", "completed"]),
        ("latest", ["completed", "superseded", "completed"]),
    ],
)
async def test_overlap_decides_what_becomes_of_fires_behind_a_running_one(rig, overlap, expected):
    async with rig.up(hook(agent="held", overlap=overlap)):
        receipts = [await rig.event() for _ in range(3)]
        assert (receipts[0].status, receipts[2].reason) == ("fired", "previous_run_active")
        assert (await rig.statuses()).count("running") == 1
        rig.release()
        assert await rig.settled() == expected


async def test_replace_starts_the_new_run_only_when_the_old_one_is_gone(rig):
    async with rig.up(hook(agent="held", overlap="replace", retries=3)) as engine:
        await rig.event()
        assert (await rig.event()).status == "queued"
        old = await engine.ended(1)
        assert (old.status, old.summary) == ("cancelled", "replaced by run 2")
        assert (await rig.finish(2)).status == "completed"


async def test_a_manual_run_is_never_displaced(rig):
    async with rig.up(hook(agent="held", overlap="replace")):
        await rig.by_hand()
        await rig.by_hand()
        await rig.event()
        await rig.event()
        rig.release()
        assert await rig.settled() == ["completed", "completed", "superseded", "completed"]


async def test_a_free_worker_serves_the_triggers_in_turn_and_each_in_order(rig):
    command = 'until [ -e go ]; do sleep 0.01; done; printf "$TRIGGERD_TRIGGER$TRIGGERD_RUN_ID " >> order'
    async with rig.up(*(hook(slug=slug, command=command) for slug in "abc"), workers=1):
        for slug in "aaaabbc":
            receipt = await rig.event(slug)
        assert (receipt.status, receipt.reason) == ("queued", "workers_busy")
        rig.release()
        await rig.settled()
    assert (rig.folder / "order").read_text().split() == ["a1", "b5", "c7", "a2", "b6", "a3", "a4"]


async def test_a_hung_job_and_five_thousand_waiting_runs_hold_up_no_other_trigger(rig):
    flooded = hook(slug="flood", agent="held", concurrency_limit=1)
    async with rig.up(flooded, {"cron": "0 * * * *"}, workers=2) as engine:
        await engine.fire_all([(engine.triggers["flood"], Fire(source="webhook"))] * 5001)
        await rig.advance(3600)
        [run] = await rig.runs("t")
        assert run.started_at == run.scheduled_at
        assert (await rig.state("flood")).waiting == 5000


LIMITED = """
[agents.one]
command = "until [ -e go-$TRIGGERD_RUN_ID ] || [ -e go ]; do sleep 0.01; done"
concurrency_limit = 1
[agents.flow]
steps = ["default", "one"]
"""


@pytest.mark.parametrize("other", ["one", "flow"])
async def test_an_agents_limit_holds_over_all_its_triggers_and_workflows(rig, other):
    async with rig.up(hook(agent="one"), hook(slug="other", agent=other), extra=LIMITED):
        await rig.event("other")
        assert (await rig.event()).reason == "agent_busy"
        await rig.finish(1)
        assert await rig.statuses() == ["completed", "running"]


async def test_an_idle_mode_run_waits_until_its_agent_has_no_other_work(rig):
    busy = hook(slug="busy", agent="held", concurrency_limit=1)
    async with rig.up(hook(agent="held", wake_mode="idle"), busy):
        for slug in ("busy", "t", "busy"):
            await rig.event(slug)
        await rig.finish(1)
        assert await rig.statuses() == ["completed", "queued", "running"]
        await rig.finish(3)
        assert await rig.statuses() == ["completed", "running", "completed"]


async def test_a_pause_holds_waiting_runs_across_a_restart_but_not_manual_ones(rig):
    async with rig.up(hook(agent="held", concurrency_limit=1)) as engine:
        await rig.event()
        await rig.event()
        await engine.manage.pause("t")
        await rig.by_hand()
        rig.release()
        assert await rig.settled() == ["completed", "queued", "completed"]
    async with rig.up() as engine:
        assert await rig.settled() == ["completed", "queued", "completed"]
        await engine.manage.resume("t")
        assert await rig.settled() == ["completed"] * 3


async def test_a_run_uses_the_definition_in_force_when_it_starts(rig):
    async with rig.up(hook(agent="held", concurrency_limit=1)):
        await rig.event()
        await rig.event(n=2)
        await rig.reload(hook(prompt="new {{ body.n }}", concurrency_limit=1))
        await rig.finish(1)
        second = await rig.engine.ended(2)
        assert (second.agent, second.summary) == ("default", "new 2")


async def test_removing_a_trigger_cancels_its_waiting_runs_and_lets_the_running_one_finish(rig):
    async with rig.up(hook(agent="held", concurrency_limit=1)):
        await rig.event()
        await rig.event()
        assert (await rig.reload(hook(slug="other")))["removed"] == ["t"]
        assert await rig.statuses() == ["running", "cancelled"]
        assert (await rig.finish(1)).status == "completed"


@pytest.mark.parametrize("broken", [{"colour": "red"}, {"slug": ["t"]}])
async def test_runs_of_a_trigger_that_is_broken_at_start_up_wait_for_the_mended_one(rig, broken):
    async with rig.up(hook(debounce="5s")):
        await rig.event()
    async with rig.up(hook(debounce="5s") | broken):
        await rig.advance(10)
        assert await rig.settled() == ["queued"]
        await rig.reload(hook(debounce="5s"))
        assert await rig.settled() == ["completed"]


async def test_a_full_queue_refuses_aloud_and_does_not_use_up_the_delivery_id(rig):
    async with rig.up(hook(agent="held", concurrency_limit=1), max_queued=1):
        await rig.event()
        await rig.event()
        refused = await rig.event(delivery_id="d")
        assert (refused.reason, refused.run_id) == ("queue_full", None)
        with pytest.raises(Unavailable, match="max_queued is 1"):
            await rig.by_hand()
        await rig.finish(1)
        assert (await rig.event(delivery_id="d")).run_id == 3


async def test_cancel_ends_a_waiting_or_running_run_and_refuses_an_ended_one(rig):
    async with rig.up(hook(agent="held", concurrency_limit=1, retries=2)) as engine:
        for _ in range(3):
            await rig.event()
        await engine.cancel(2, "not wanted")
        await engine.cancel(1, "not wanted")
        await rig.finish(3)
        assert await rig.statuses() == ["cancelled", "cancelled", "completed"]
        with pytest.raises(RunEnded):
            await engine.cancel(3, "too late")


async def test_one_delivery_id_gives_each_trigger_one_run_also_after_a_restart(rig):
    async with rig.up(hook(), hook(slug="other")):
        assert [(await rig.event(slug, "d")).status for slug in ("t", "other")] == ["fired", "fired"]
    async with rig.up():
        repeats = [await rig.event(slug, "d") for slug in ("t", "other")]
        assert [(each.status, each.run_id) for each in repeats] == [("duplicate", 1), ("duplicate", 2)]
        await rig.advance(3 * 86400)
        assert (await rig.event("t", "d")).run_id == 3


async def test_a_filtered_event_does_not_use_up_a_key_of_the_users_own(rig):
    async with rig.up(hook(dedupe_key="{{ body.n }}", filter="body.ready")):
        receipts = [await rig.event(n=1, ready=ready) for ready in (False, True, True)]
        assert [each.status for each in receipts] == ["skipped", "fired", "duplicate"]


async def test_a_key_of_the_users_own_is_free_again_if_its_run_is_superseded(rig):
    async with rig.up(hook(dedupe_key="{{ body.commit }}", debounce="5s")):
        assert [(await rig.event(commit=commit)).status for commit in "abba"] == [
            "queued", "queued", "duplicate", "queued",
        ]  # fmt: skip


async def test_replace_cancels_nothing_if_taking_a_waiting_runs_place_makes_room(rig):
    async with rig.up(hook(agent="held", overlap="replace", concurrency_limit=2), workers=1):
        for _ in range(3):
            await rig.event()
        rig.release()
        assert await rig.settled() == ["completed", "superseded", "completed"]


async def test_a_failure_that_commits_with_its_triggers_deletion_is_not_retried(rig):
    async with rig.up(hook()) as engine:
        await engine.manage.create({"slug": "gone", "agent": "held", "retries": 3})
        await rig.by_hand("gone")
        gate, writes, write = threading.Event(), [], engine.db.write
        engine.db.write = lambda work: writes.append(work) or write(work)
        engine.db.write_soon(lambda tx: gate.wait())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(engine.manage.delete, "gone")
            await trio.testing.wait_all_tasks_blocked()
            before = len(writes)
            engine.activity.running[1].request("failed", "by the test")
            while len(writes) == before:
                await trio.sleep(0.01)
            gate.set()
        assert await rig.settled() == ["failed"]


async def test_a_long_queue_is_cancelled_whole_when_its_trigger_goes(rig):
    async with rig.up(hook(debounce="1h", debounce_key="{{ input }}")) as engine:
        fires = [Fire(source="webhook", payload=Payload(input=n)) for n in range(2 * CANCEL_BATCH + 1)]
        await engine.fire_all([(engine.triggers["t"], fire) for fire in fires])
        await rig.reload(hook(slug="other"))
        assert await rig.statuses() == ["cancelled"] * len(fires)


@pytest.mark.parametrize("wake_mode", ["now", "idle"])
async def test_triggers_that_wait_for_a_busy_agent_are_not_each_looked_at_for_every_fire(
    rig, monkeypatch, wake_mode
):
    blocked = [hook(slug=f"b{n}", agent="one", wake_mode=wake_mode) for n in range(200)]
    async with rig.up(hook(), *blocked, extra=LIMITED) as engine:
        await engine.fire_all([(engine.triggers[each["slug"]], Fire(source="webhook")) for each in blocked])
        pages, in_turn = [], Triggers.in_turn
        monkeypatch.setattr(Triggers, "in_turn", lambda *given: pages.append(1) or in_turn(*given))
        assert (await rig.event()).status == "fired"
        assert len(pages) < 10


@pytest.mark.parametrize(
    "broken", [{"secret_env": "X", "comand": "true"}, {"secretEnv": ["X"], "cron": "?"}, {"secert_env": "X"}]
)
async def test_the_secret_of_a_trigger_that_does_not_load_stays_out_of_jobs(rig, monkeypatch, broken):
    monkeypatch.setenv("X", "leaked")
    async with rig.up({"command": 'echo "[$X]"'}, {"slug": "broken"} | broken) as engine:
        await rig.by_hand()
        assert (await engine.ended(1)).summary == "[]"


async def test_a_secret_stays_out_of_jobs_after_its_trigger_is_removed(rig, monkeypatch):
    monkeypatch.setenv("OLD_SECRET", "leaked")
    nosy = {"command": 'echo "[$OLD_SECRET]"'}
    async with rig.up(nosy, {"slug": "old", "secret_env": "OLD_SECRET"}) as engine:
        await rig.reload(nosy)
        await rig.by_hand()
        assert (await engine.ended(1)).summary == "[]"


async def test_an_outcome_that_cannot_be_stored_still_ends_its_run_and_frees_its_slot(rig, monkeypatch):
    async def unstorable(runner, order, channel):
        return Outcome(status="completed", output=object() if order.run_id == 1 else None)

    monkeypatch.setattr(Runner, "run", unstorable)
    async with rig.up(hook(), workers=1):
        await rig.event()
        await rig.event()
        assert await rig.settled() == ["failed", "completed"]
