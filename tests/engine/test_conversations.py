"""Which runs belong together, whose turn it is, and when that is forgotten."""

import pytest

from tests.engine.rig import hook
from triggerd.api.doctor.conversations import check_conversations
from triggerd.engine.conversations import turns
from triggerd.model.fire import Fire, Payload
from triggerd.model.run import ProviderLimit

DAY = 86400


def talk(**keys):
    return hook(conversation="{{ input.thread }}", **keys)


async def say(rig, *threads):
    for thread in threads:
        await rig.event(thread=thread)
        await rig.calm()


async def test_a_key_has_one_run_at_a_time_and_others_run_beside_it(rig, jobs):
    async with rig.up(talk(), workers=8):
        await say(rig, *"aaba")
        assert await rig.waits() == [None, "conversation", None, "conversation"]
        await rig.end(jobs, 1, "failed")
        assert await rig.calm() == ["failed", "running", "running", "queued"]
        names = [order.conversation.name for order in jobs.started]
        assert names[0] == names[2] != names[1]


@pytest.mark.parametrize("cause", [None, ProviderLimit()])
async def test_a_run_that_waits_to_try_again_keeps_its_turn(rig, jobs, cause):
    async with rig.up(talk(retries=1)):
        await say(rig, *"aa")
        await rig.end(jobs, 1, "failed", cause=cause)
        assert await rig.calm() == ["queued", "queued"]
        await rig.advance(60)
        assert await rig.calm() == ["running", "queued"]


async def test_doctor_names_the_run_that_has_held_a_conversation_up_for_an_hour(rig, jobs):
    async with rig.up(talk(approval="input.thread = 'a'")) as engine:

        async def found():
            return await engine.db.read(lambda tables: list(check_conversations(engine, tables)))

        await say(rig, *"aaab")
        assert await found() == []
        await rig.advance(3600)
        [finding] = await found()
        assert "'a' has had 2 runs waiting" in finding["message"]
        assert finding["message"].endswith("behind run 1, which is queued (approval).")


async def test_the_order_outlasts_a_crash_a_pause_and_cancels(rig, jobs):
    async with rig.up_until_a_crash(talk()) as engine:
        await say(rig, *"aaaa")
        await engine.manage.pause("t")
        await rig.by_hand(thread="a")
    async with rig.up() as engine:
        assert await rig.waits() == [None, "paused", "paused", "paused", "conversation"]
        await engine.cancel(3, "no")
        await engine.cancel(2, "no")
        await engine.manage.resume("t")
        assert await rig.calm() == ["interrupted", "cancelled", "cancelled", "running", "queued"]


@pytest.mark.parametrize(
    ("overlap", "statuses"),
    [
        ("skip", ["running", "running", "previous_run_active", "previous_run_active", "previous_run_active"]),
        ("latest", ["running", "running", "superseded", "queued", "queued"]),
        ("replace", ["cancelled", "cancelled", "cancelled", "running", "running"]),
    ],
)
async def test_overlap_counts_within_a_conversation(rig, jobs, overlap, statuses):
    async with rig.up(talk(overlap=overlap), workers=8):
        await say(rig, *"ababa")
        assert await rig.calm() == statuses


async def test_at_the_triggers_limit_no_other_conversation_gives_way(rig, jobs):
    async with rig.up(talk(overlap="replace", concurrency_limit=1)):
        await say(rig, *"abc")
        assert await rig.waits() == [None, "limit", "limit"]


async def test_a_burst_and_a_retry_are_superseded_only_within_a_conversation(rig, jobs):
    async with rig.up(talk(debounce="1s", retries=1), workers=8):
        await say(rig, *"aba")
        await rig.advance(1)
        await rig.end(jobs, 2, "failed")
        await say(rig, "a")
        await rig.advance(1)
        assert await rig.waits() == [None, "retry", None, "conversation"]


async def test_a_fire_that_lacks_a_part_of_the_key_stands_alone(rig, jobs):
    async with rig.up(hook(conversation="{{ input.repo }}#{{ input.number }}")):
        await rig.event(repo="a")
        await rig.event(repo="a")
        assert await rig.calm() == ["running", "running"]
        run = (await rig.runs())[0]
        assert run.conversation is None and "no input.number" in run.warnings[0]


async def test_odd_keys_are_fit_to_show_and_stay_apart(rig, jobs):
    async with rig.up(talk(), workers=8):
        await say(rig, "x" * 10**5 + "a", "x" * 10**5 + "b", "a\0\x1b", "a\\x00\\x1b", 7, " 7\n")
        keys = [run.conversation for run in await rig.runs()]
        assert len(set(keys)) == 5 and all(key.isprintable() and len(key) <= 200 for key in keys)


async def test_it_outlasts_its_runs_and_is_forgotten_once_idle(rig, jobs):
    async with rig.up(talk(keep=1, conversation_idle="2d")) as engine:
        for run_id, wait in enumerate([DAY, DAY, 2 * DAY, 0], 1):
            await say(rig, "a")
            await rig.advance(3 * DAY)  # a run that takes long is not idle
            await engine.forgetting.forget_once()
            await rig.end(jobs, run_id, branch="work")
            await rig.advance(wait)
            await engine.retention.prune_once(sweep=True)
        assert [order.branch for order in jobs.started] == [None, "work", "work", None]
        assert len({order.conversation.name for order in jobs.started}) == 2


async def test_a_shorter_idle_time_and_a_purge_remove_the_folder(rig):
    keys = {"conversation": "{{ input.thread }}", "agent": "default"}
    folders = rig.folder / "state/workspaces"
    async with rig.up(keys) as engine:
        await engine.manage.create(keys | {"slug": "made"})
        for slug in ("t", "made"):
            await engine.ended((await rig.by_hand(slug, thread="a")).run_id)
        await rig.advance(DAY)
        await rig.reload(keys | {"conversation_idle": "1h"})
        await engine.forgetting.forget_once()
        assert [path.name[:11] for path in folders.iterdir()] == ["triggerd-2-"]
        await engine.manage.purge("made")
        await engine.manage.create(keys | {"slug": "made"})
        await engine.ended((await rig.by_hand("made", thread="a")).run_id)
        await engine.forgetting.forget_once()
        assert [path.name[:11] for path in folders.iterdir()] == ["triggerd-3-"]


async def child(rig, slug, parent_id, thread):
    fire = Fire(source="invoke", payload=Payload(input={"thread": thread}), parent_id=parent_id, awaited=True)
    await rig.engine.fire_by_request(slug, fire)


async def test_a_child_never_waits_for_the_run_that_waits_for_it(rig, jobs):
    async with rig.up(talk(), {"slug": "between"}):
        await say(rig, "a")
        await child(rig, "between", 1, "a")
        await child(rig, "t", 2, "a")
        assert await rig.calm() == ["running"] * 3
        assert "no conversation" in (await rig.runs())[2].warnings[0]


async def test_a_parents_worker_serves_the_run_that_its_child_is_behind(rig, jobs):
    async with rig.up(talk(), {"slug": "parent"}, workers=1):
        await rig.by_hand("parent")
        await say(rig, "a")
        await child(rig, "t", 1, "a")
        assert await rig.calm() == ["running", "running", "queued"]
        await rig.end(jobs, 2)
        assert await rig.calm() == ["running", "completed", "running"]


async def test_a_run_that_waits_for_approval_holds_the_later_ones_of_its_key(rig, jobs):
    async with rig.up(talk(approval="input.risky", approval_timeout="1h"), workers=8):
        await rig.event(thread="a", risky=True)
        await say(rig, *"ab")
        assert await rig.waits() == ["approval", "conversation", None]
        await rig.advance(3600)
        assert await rig.calm() == ["expired", "running", "running"]


async def test_an_older_run_that_joins_late_does_not_start_beside_the_one_whose_turn_it_is(rig, jobs):
    def join_late(tx):
        turns.join(tx, tx.runs.get(1), "a", turns.ongoing(tx, tx.triggers.get("t"), "a"))

    async with rig.up(talk(debounce="1s"), workers=8) as engine:
        await rig.event()
        await rig.by_hand(thread="a")
        await rig.by_hand(thread="a")
        await engine.db.write(join_late)
        await rig.advance(1)
        await engine.cancel(3, "no")
        assert await rig.calm() == ["queued", "running", "cancelled"]
        await rig.end(jobs, 2)
        assert await rig.calm() == ["running", "completed", "cancelled"]
