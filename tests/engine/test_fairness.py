"""No trigger keeps the others from running, and a run that waits says for what."""

from functools import partial

import pytest
import trio

from tests.engine.rig import hook
from tests.engine.scripted import quiet
from triggerd.engine.runs.waits import Waits
from triggerd.model.fire import Fire

LIMITED = """
[agents.a]
command = "true"
concurrency_limit = 1
[agents.b]
command = "true"
concurrency_limit = 1
[agents.both]
steps = ["a", "b"]
"""


async def starving(engine):
    return await engine.db.read(lambda tables: Waits(tables, engine.catalog).starving())


async def test_a_trigger_without_a_limit_leaves_the_last_worker_to_the_others(rig, jobs):
    async with rig.up(hook(), {"slug": "tick", "interval": "1m"}, workers=3) as engine:
        for _ in range(3):
            await rig.event()
        await rig.advance(60)
        assert await rig.calm() == ["running", "running", "queued", "running"]
        await rig.end(jobs, 4)
        assert (await rig.waits(), await starving(engine)) == ([None, None, "worker", None], [])


@pytest.mark.parametrize("triggers", [[hook()], [hook(concurrency_limit=3), {"slug": "u"}]])
async def test_a_trigger_that_is_alone_or_sets_its_own_limit_takes_every_worker(rig, jobs, triggers):
    async with rig.up(*triggers, workers=3):
        for _ in range(3):
            await rig.event()
        assert await rig.calm() == ["running"] * 3


@pytest.mark.parametrize(
    ("keys", "holds", "agent"), [({"concurrency_limit": 2}, 2, None), ({"agent": "a"}, 1, "a")]
)
async def test_whatever_starves_another_trigger_is_named(rig, jobs, keys, holds, agent):
    async with rig.up(hook(**keys), hook(slug="u", **keys), extra=LIMITED, workers=2) as engine:
        for slug in "ttu":
            await rig.event(slug)
        assert await starving(engine) == [{"trigger": "t", "holds": holds, "agent": agent, "starved": ["u"]}]


async def test_a_workflow_gets_its_turn_between_floods_on_its_agents(rig, jobs):
    async with rig.up(
        hook(agent="both"), hook(slug="a", agent="a"), hook(slug="b", agent="b"), extra=LIMITED
    ):
        for slug in "abababt":
            await rig.event(slug)
        await rig.end(jobs, 1)
        assert (await rig.waits())[2] == "limit"
        await rig.end(jobs, 2)
        assert list(jobs.running) == [7]


async def test_each_queued_run_says_what_it_waits_for(rig, jobs):
    triggers = [
        hook(concurrency_limit=1, retries=1),
        hook(slug="d", debounce="1m"),
        hook(slug="p"),
        hook(slug="w"),
    ]
    async with rig.up(*triggers, workers=1) as engine:
        for slug in "tttd":
            await rig.event(slug)
        await rig.end(jobs, 1, "failed")
        for slug in "pw":
            await rig.event(slug)
        await engine.manage.pause("p")
        assert await rig.waits() == ["retry", None, "limit", "debounce", "paused", "worker"]


async def fire_child(engine, slug="u"):
    return (await engine.fire_by_request(slug, Fire(source="manual", parent_id=1, awaited=True))).run_id


async def test_a_parent_lends_its_slot_only_while_it_waits(rig, jobs):
    async with rig.up(
        {"agent": "a"}, {"slug": "u", "agent": "a", "concurrency_limit": 1}, extra=LIMITED
    ) as engine:
        await rig.by_hand()
        await fire_child(engine)
        waiting = await fire_child(engine)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(partial(engine.ended, waiting, by_parent=True))
            await quiet(engine)
            nursery.cancel_scope.cancel()
        await rig.end(jobs, 2)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(engine.ended, waiting)  # someone who only looks on
            for _ in range(2):
                assert await rig.calm() == ["running", "completed", "queued"]
            nursery.start_soon(partial(engine.ended, waiting, by_parent=True))
            while waiting not in jobs.running:
                await quiet(engine)
            await rig.end(jobs, waiting)


@pytest.mark.parametrize("stop", ["up", "up_until_a_crash"])
async def test_an_interrupted_parents_children_do_not_run_beside_its_retry(rig, jobs, stop):
    async with getattr(rig, stop)(
        {"retries": 1}, {"slug": "u", "concurrency_limit": 1, "retries": 1}
    ) as engine:
        await rig.by_hand()
        await engine.fire_by_request("u", Fire(source="manual", parent_id=1))  # not waited for
        await fire_child(engine)
    async with rig.up():
        await rig.advance(10)
        assert await rig.calm() == ["running", "running", "cancelled"]


async def test_a_parents_retry_is_not_given_the_cancelled_child_that_had_its_key(rig, jobs):
    child = Fire(source="manual", delivery_id="k", parent_id=1, awaited=True)
    async with rig.up({"retries": 1}, {"slug": "u"}) as engine:
        await rig.by_hand()
        await engine.fire_by_request("u", child)
        await rig.end(jobs, 1, "failed")
        await rig.advance(60)
        await engine.fire_by_request("u", child)
        assert await rig.calm() == ["running", "cancelled", "running"]
