import pytest

from tests.engine.rig import hook
from triggerd.engine.runs.approvals import version_to_approve
from triggerd.model.errors import Conflict, RunEnded
from triggerd.model.fire import Fire

AGENT = '[agents.a]\ncommand = "{}"\n[agents.flow]\nsteps = ["a"]'


async def approve(rig, run_id, by="user:ann"):
    await rig.engine.decisions.approve(run_id, by)
    await rig.calm()


async def test_a_fire_waits_for_a_person_without_a_worker_and_across_a_crash(rig, jobs):
    async with rig.up_until_a_crash(hook(approval=True, gate="true"), workers=1):
        assert (await rig.event()).reason == "approval"
        await rig.by_hand()
        await rig.end(jobs, 2)
    async with rig.up():
        assert (await rig.waits(), len(jobs.started)) == (["approval", None], 1)
        await approve(rig, 1)
        await approve(rig, 1)
        with pytest.raises(Conflict, match="approved by user:ann"):
            await approve(rig, 1, "user:bob")
        run = (await rig.runs())[0]
        assert (run.status, run.decided_by) == ("running", "user:ann")


async def test_a_rejected_or_forgotten_run_is_skipped_and_uses_nothing_up(rig, jobs):
    async with rig.up(hook(approval=True, max_runs=1, cooldown="1h", dedupe_key="same")) as engine:
        await rig.event()
        await engine.decisions.reject(1, "user:ann", "not\x1b now")
        await rig.event()
        await rig.advance(3 * 86400)
        with pytest.raises(RunEnded, match="expired"):
            await approve(rig, 2)
        await rig.event()
        await approve(rig, 3)
        assert await rig.statuses() == ["rejected", "expired", "running"]
        assert (await rig.runs())[0].summary == r"rejected by user:ann: not\x1b now"


async def test_a_predicate_chooses_the_fires_and_a_source_can_insist(rig, jobs):
    async with rig.up(
        hook(approval="body.env = 'prod'", debounce="1s", debounce_key="{{ body.env }}")
    ) as engine:
        for env in ("prod", "test"):
            await rig.event(env=env)
        await engine.fire(engine.triggers["t"], Fire(source="webhook", doubt="it is from a stranger"))
        assert await rig.waits() == ["debounce"] * 3
        await rig.advance(1)
        assert await rig.waits() == ["approval", None, "approval"]


async def test_chains_children_and_a_jobs_own_fires_need_approval(rig, jobs):
    async with rig.up({"on_success": "u"}, {"slug": "u", "approval": True}) as engine:
        await rig.by_hand()
        await engine.fire_by_request("u", Fire(source="manual", parent_id=1, awaited=True))
        await engine.fire_by_request("u", Fire(source="replay", from_a_run=True))
        await rig.end(jobs, 1)
        assert await rig.waits() == [None] + ["approval"] * 3
        for run_id in (2, 3, 4):
            await approve(rig, run_id)
        assert list(jobs.running) == [2, 3, 4]


@pytest.mark.parametrize(("edit", "command"), [({"prompt": "other"}, "true"), ({}, "rm -r /srv")])
async def test_a_changed_definition_asks_again_and_an_untouched_one_does_not(rig, jobs, edit, command):
    keys = hook(approval=True, agent="flow", max_runs=1)
    async with rig.up(keys, extra=AGENT.format("true")) as engine:
        seen = version_to_approve(engine.triggers["t"], engine.config)
        await rig.event()
        await engine.manage.pause("t")
        await approve(rig, 1)
        await rig.reload(keys, {"slug": "other"}, extra=AGENT.format("true"))
        assert await rig.waits() == ["paused"]
        await rig.reload(keys | edit, extra=AGENT.format(command))
        await engine.manage.resume("t")
        assert (await rig.waits(), (await rig.runs())[0].decided_by) == (["approval"], None)
        with pytest.raises(Conflict, match="changed since you saw it"):
            await engine.decisions.approve(1, "user:ann", seen)
        await approve(rig, 1)
        assert await rig.statuses() == ["running"]


async def test_a_retry_keeps_its_approval_unless_the_definition_changed_under_it(rig, jobs):
    async with rig.up(hook(approval=True, retries=2)):
        await rig.event()
        await approve(rig, 1)
        await rig.end(jobs, 1, "failed")
        await rig.advance(10)
        await rig.reload(hook(approval=True, retries=2, prompt="other"))
        await rig.end(jobs, 1, "failed")
        await rig.advance(20)
        assert await rig.waits() == ["approval"]
        await approve(rig, 1)
        assert [order.attempt for order in jobs.started] == [1, 2, 3]


async def test_an_edit_that_adds_approval_holds_the_runs_in_line(rig, jobs):
    async with rig.up(hook(concurrency_limit=1)):
        await rig.event()
        await rig.event()
        await rig.reload(hook(concurrency_limit=1, approval=True))
        await rig.end(jobs, 1)
        assert await rig.waits() == [None, "approval"]


@pytest.mark.parametrize("overlap", ["latest", "replace"])
async def test_a_newer_fire_inherits_no_approval_and_displaces_no_work_until_it_has_its_own(
    rig, jobs, overlap
):
    async with rig.up(hook(approval="body.trusted IS NULL", overlap=overlap)):
        await rig.event(trusted=True)
        for _ in range(2):
            await rig.event()
        assert await rig.calm() == ["running", "superseded", "queued"]
        await approve(rig, 3)
        assert (await rig.statuses())[0] == ("running" if overlap == "latest" else "cancelled")
        await rig.event()
        await rig.event(trusted=True)
        assert (await rig.calm())[3] == "superseded"


async def test_a_schedules_requests_do_not_pile_up_and_an_approved_run_waits_its_turn(rig, jobs):
    async with rig.up({"interval": "1m", "approval": True}):
        for _ in range(2):
            await rig.advance(60)
        await rig.by_hand()
        await approve(rig, 1)
        assert await rig.statuses() == ["queued", "previous_run_active", "running"]


async def test_previous_is_as_it_was_at_the_approval(rig, jobs):
    async with rig.up(hook(approval=True, concurrency_limit=1)):
        await rig.by_hand()
        await rig.end(jobs, 1, summary="shown")
        await rig.by_hand()
        await rig.event()
        await approve(rig, 3)
        await rig.end(jobs, 2, summary="never shown")
        assert jobs.started[-1].variables["previous"] == {"summary": "shown", "output": None}
