"""Where only the newest fire matters."""

import pytest

from tests.engine.rig import hook

NEWEST_WINS = [{"overlap": "latest"}, {"overlap": "replace"}, {"debounce": "1s"}]


async def deliver(rig, **body):
    await rig.event(**body)
    await rig.advance(1)
    await rig.calm()


@pytest.mark.parametrize("keys", NEWEST_WINS)
async def test_a_newer_fire_supersedes_a_retry_that_waits(rig, jobs, keys):
    async with rig.up(hook(retries=1, **keys)):
        await deliver(rig)
        await rig.end(jobs, 1, "failed", summary="no route to host")
        await deliver(rig)
        await rig.end(jobs, 2)
        await rig.advance(60)
        assert await rig.calm() == ["superseded", "completed"]
        first = (await rig.runs())[0]
        assert (first.attempt, first.summary) == (
            1,
            "run 2 is newer, so it was not tried again after: no route to host",
        )


@pytest.mark.parametrize(
    "keys", [{"overlap": "latest"}, {"overlap": "latest", "concurrency_limit": 2}, {"debounce": "1s"}]
)
async def test_a_run_that_fails_after_a_newer_fire_is_not_retried_even_after_a_crash(rig, jobs, keys):
    async with rig.up_until_a_crash(hook(retries=1, **keys)):
        await deliver(rig)
        await deliver(rig)
    async with rig.up():
        await rig.advance(60)
        assert await rig.calm() == ["superseded", "running"]


async def test_a_debounce_supersedes_only_the_retry_with_its_own_key(rig, jobs):
    async with rig.up(hook(retries=1, debounce="1s", debounce_key="{{ body.ref }}")):
        for run_id, ref in enumerate("ab", 1):
            await deliver(rig, ref=ref)
            await rig.end(jobs, run_id, "failed")
        await deliver(rig, ref="b")
        assert await rig.calm() == ["queued", "superseded", "running"]


async def test_a_retry_outlives_a_newer_fire_that_does_not_run_and_a_fire_by_hand(rig, jobs):
    async with rig.up(hook(retries=1, overlap="latest", gate="true", filter="body.ignore IS NULL")):
        await deliver(rig)
        await rig.end(jobs, 1, "failed")
        await deliver(rig, refuse=True)
        await deliver(rig, ignore=True)
        await rig.by_hand()
        assert await rig.calm() == ["queued", "gate", "filtered", "running"]


@pytest.mark.parametrize("workers", [1, 8])
async def test_replace_asks_the_gate_before_it_cancels(rig, workers):
    gate = ["sh", "-c", 'echo asked >> gates; [ "$0" = true ]', "{{ body.go }}"]
    async with rig.up(hook(agent="held", overlap="replace", gate=gate), workers=workers) as engine:
        await rig.event(go=True)
        await rig.event(go=False)
        await engine.ended(2)
        assert await rig.statuses() == ["running", "gate"]
        await rig.event(go=True)
        assert (await engine.ended(1)).summary == "replaced by run 3"
        last = await rig.finish(3)
        assert (last.status, last.attempt, (await rig.state()).run_count) == ("completed", 1, 2)
        assert (rig.folder / "gates").read_text().count("asked") == 3


async def test_replace_cancels_nothing_for_a_run_that_a_pause_holds(rig, jobs):
    async with rig.up(hook(overlap="replace", debounce="1s")) as engine:
        await deliver(rig)
        await rig.event()
        await engine.manage.pause("t")
        await rig.advance(1)
        assert await rig.waits() == [None, "paused"]
        await engine.manage.resume("t")
        assert await rig.calm() == ["cancelled", "running"]


async def test_a_resend_of_a_superseded_delivery_does_not_displace_the_newer_one(rig, jobs):
    async with rig.up(hook(debounce="30s", dedupe_key="{{ body.after }}")):
        await rig.event(delivery_id="d1", after="old")
        await rig.event(delivery_id="d2", after="new")
        assert (await rig.event(delivery_id="d1", after="old")).status == "duplicate"
        await rig.advance(30)
        assert await rig.calm() == ["superseded", "running"]


async def test_a_delivery_id_counts_beside_an_empty_key_and_is_never_taken_for_a_key(rig, jobs, caplog):
    async with rig.up(hook(dedupe_key="{{ body.n }}")):
        sent = [await rig.event(delivery_id="7"), await rig.event(delivery_id="7"), await rig.event(n=7)]
        assert [receipt.status for receipt in sent] == ["fired", "duplicate", "fired"]
        assert "had no body.n" in (await rig.runs())[0].warnings[0]
        state = await rig.state()
        assert (state.duplicates, state.key_warning) == (1, None)
        assert caplog.text.count("had no body.n") == 1


async def test_a_new_sha_fires_although_the_old_ones_run_still_waited(rig, jobs):
    deploys = '[connections.ci]\ntype = "deploys"\npending = true'
    async with rig.up({"sha": "abc1234", "delay": "1m"}, extra=deploys):
        for _ in range(2):
            await rig.event(source="post_deploy")
        await rig.reload({"sha": "def5678", "delay": "1m"}, extra=deploys)
        for _ in range(2):
            await rig.advance(60)
            await rig.event(source="post_deploy")
        await rig.advance(60)
        assert await rig.calm() == ["running", "max_runs", "running", "max_runs"]


async def test_a_resend_of_a_delivery_that_was_a_duplicate_by_its_key_stays_one(rig, jobs):
    async with rig.up(hook(debounce="30s", dedupe_key="{{ body.after }}")):
        for delivery_id, after in [("d1", "old"), ("d2", "old"), ("d3", "new")]:
            await rig.event(delivery_id=delivery_id, after=after)
        assert (await rig.event(delivery_id="d2", after="old")).status == "duplicate"


@pytest.mark.parametrize("cancelled", [False, True])
async def test_a_retry_waits_to_see_what_becomes_of_a_newer_fire_in_its_debounce(rig, jobs, cancelled):
    async with rig.up(hook(retries=1, retry_delay="1s", debounce="30s")) as engine:
        await rig.event()
        await rig.advance(30)
        await rig.end(jobs, 1, "failed")
        await deliver(rig)
        assert await rig.waits() == ["retry", "debounce"]
        if cancelled:
            await engine.cancel(2, "by hand")
        await rig.advance(30)
        assert await rig.calm() == (["running", "cancelled"] if cancelled else ["superseded", "running"])


async def test_what_a_mistyped_dedupe_key_dropped_can_be_sent_again(rig, jobs):
    async with rig.up(hook(dedupe_key="push-{{ body.aftr }}")):
        for status in ("fired", "duplicate"):
            assert (await rig.event(delivery_id=status, after=status)).status == status
        await rig.reload(hook(dedupe_key="push-{{ body.after }}"))
        assert (await rig.event(delivery_id="duplicate", after="duplicate")).status == "fired"
