import pytest
import trio

from triggerd.model.fire import Fire

HANDLERS = """
import os, time

def call(input, ctx):
    path = input.get("path", [])
    while input.get("hold") and not os.path.exists("go"):
        time.sleep(0.01)
    return {"output": [ctx.run_id, *(ctx.invoke(path[0], {"path": path[1:]}) if path else [])]}
"""
AGENTS = """
[agents.a]
handler = "handlers.py:call"
concurrency_limit = 1
[agents.b]
handler = "handlers.py:call"
concurrency_limit = 1
"""


@pytest.fixture(autouse=True)
def handlers(folder):
    (folder / "handlers.py").write_text(HANDLERS)


async def until_runs(rig, count):
    while len(runs := await rig.runs()) < count:
        await trio.sleep(0.01)
    return runs


@pytest.mark.parametrize("workers", [1, 8])
async def test_a_parent_lends_its_worker_its_trigger_and_its_agent_to_its_children(rig, workers):
    triggers = {"agent": "a", "concurrency_limit": 1}, {"slug": "u", "agent": "a"}
    async with rig.up(*triggers, extra=AGENTS, workers=workers) as engine:
        await rig.by_hand(path=["u", "t"])
        assert (await engine.ended(1)).output == [1, 2, 3]
        assert [(run.source, run.parent_id) for run in await rig.runs()][1:] == [("invoke", 1), ("invoke", 2)]


async def test_a_child_is_not_stuck_behind_a_run_that_waits_for_its_parent(rig):
    async with rig.up({"agent": "a"}, {"slug": "u", "agent": "a"}, extra=AGENTS, workers=1) as engine:
        await rig.by_hand(path=["u"], hold=True)
        await rig.by_hand("u")
        rig.release()
        assert (await engine.ended(1)).output == [1, 3]
        assert await rig.settled() == ["completed"] * 3


async def test_two_parents_cannot_block_each_others_children(rig):
    async with rig.up({"agent": "a"}, {"slug": "u", "agent": "b"}, extra=AGENTS, workers=2):
        await rig.by_hand("t", path=["u"], hold=True)
        await rig.by_hand("u", path=["t"], hold=True)
        rig.release()
        assert await rig.settled() == ["completed"] * 4


async def test_a_lent_slot_counts_once_and_is_not_open_to_other_runs(rig):
    held = {"slug": "u", "agent": "held", "concurrency_limit": 9}
    async with rig.up({"agent": "a"}, held, extra=AGENTS, workers=2):
        await rig.by_hand(path=["u"])
        await until_runs(rig, 2)
        await rig.by_hand("t")  # its agent's only slot is the parent's
        await rig.by_hand("u")
        await rig.by_hand("u")
        assert await rig.statuses() == ["running", "running", "queued", "running", "queued"]


async def test_cancelling_a_parent_cancels_the_child_that_it_waits_for(rig):
    async with rig.up({"agent": "a"}, {"slug": "u", "agent": "held"}, extra=AGENTS) as engine:
        await rig.by_hand(path=["u"])
        await until_runs(rig, 2)
        await engine.cancel(1, "enough")
        assert await rig.settled() == ["cancelled", "cancelled"]


async def test_a_child_of_a_paused_trigger_is_skipped_and_its_parent_is_told(rig):
    async with rig.up({"agent": "a"}, {"slug": "u"}, extra=AGENTS) as engine:
        await engine.manage.pause("u")
        await rig.by_hand(path=["u"])
        assert await rig.settled() == ["failed", "paused"]


async def test_a_parent_also_lends_to_a_run_that_its_key_leads_to(rig):
    async with rig.up({"agent": "held"}, {"slug": "u"}, workers=1) as engine:
        await rig.by_hand()
        await rig.by_hand("u", key="k")
        child = Fire(source="manual", delivery_id="k", parent_id=1, awaited=True)
        assert (await engine.fire_by_request("u", child)).run_id == 2
        assert (await engine.ended(2)).status == "completed"
