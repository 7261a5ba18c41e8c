"""A slug is only a name: nothing passes from one trigger to the next that has it."""

import pytest

from tests.engine.rig import hook
from triggerd.model.errors import InvalidRequest, NotFound, SecretUnset
from triggerd.model.fire import Fire

OTHER = {"slug": "other"}


def has_secret(engine, secret, slug="t"):
    try:
        return secret in engine.keyring.of(engine.triggers[slug]).secrets
    except SecretUnset:
        return False


@pytest.mark.parametrize("status", ["completed", "failed"])
async def test_nothing_of_a_purged_trigger_reaches_its_successor(rig, jobs, status):
    keys = hook(slug="t", retries=1, concurrency_limit=1, on_failure="other", on_success="other")
    async with rig.up(OTHER) as engine:
        await engine.manage.create(keys)
        await rig.event(delivery_id="d")
        await engine.manage.purge("t")
        await engine.manage.create(keys)
        assert (await rig.event(delivery_id="d")).status == "fired"
        await rig.end(jobs, 1, status, cost_usd=5)
        await rig.advance(60)
        assert (await rig.calm(), await rig.statuses("t")) == ([status, "running"], ["running"])
        state, previous = await rig.state(), await engine.db.read(lambda t: t.triggers.previous("t"))
        assert (state.cost_usd, state.run_count, state.recent, previous.summary) == (0, 1, "", None)
        await engine.retention.prune_once(sweep=False)
        assert await rig.statuses() == ["running"]


@pytest.mark.parametrize("deleted", [True, False])
async def test_a_file_trigger_gets_no_secret_input_or_pause_of_an_api_trigger(rig, jobs, deleted):
    async with rig.up(OTHER) as engine:
        _, secret = await engine.manage.create(hook(slug="t", retries=1, concurrency_limit=1))
        await rig.event()
        await rig.event()
        await engine.manage.pause("t")
        if deleted:
            await engine.manage.delete("t")
        await rig.reload(hook(retries=1), OTHER)
        await rig.end(jobs, 1, "failed")
        assert await rig.statuses("t") == ["failed", "cancelled"]
        assert (has_secret(engine, secret), (await rig.state()).paused) == (False, None)
        own = await engine.manage.mint_secret("t")
    async with rig.up(OTHER) as engine:
        await engine.manage.restore("t")
        assert (has_secret(engine, secret), has_secret(engine, own)) == (True, False)


async def test_a_minted_secret_outlasts_a_removal_but_not_another_source_of_secrets(rig):
    async with rig.up(hook()) as engine:
        secret = await engine.manage.mint_secret("t")
        await rig.reload(OTHER)
        await rig.reload(hook())
        assert has_secret(engine, secret)
        await rig.reload({"secret_env": "S"})
        await rig.reload(hook())
        assert not has_secret(engine, secret)


async def test_a_run_that_its_triggers_removal_cancels_gives_its_keys_back(rig, jobs):
    keys = hook(concurrency_limit=1, dedupe_key="{{ body.n }}")
    async with rig.up(keys) as engine:
        for n in range(3):
            await rig.event(delivery_id=f"d{n}", n=n)
        await engine.cancel(3, "by hand")
        await rig.reload(OTHER)
        await rig.reload(keys)
        resent = [await rig.event(delivery_id=f"d{n}", n=n) for n in range(3)]
        assert [receipt.status for receipt in resent] == ["duplicate", "queued", "duplicate"]


async def test_a_fire_for_a_trigger_that_has_just_gone_is_not_found(rig):
    async with rig.up(hook()) as engine:
        trigger = engine.triggers["t"]
        await rig.reload(OTHER)
        with pytest.raises(NotFound):
            await engine.fire(trigger, Fire(source="webhook"))


@pytest.mark.parametrize(("retries", "ending"), [(1, ["running"]), (0, ["interrupted", "running"])])
@pytest.mark.parametrize("typo", [{"colour": "red"}, {"slug": "T"}])
async def test_a_run_that_a_crash_interrupted_is_held_until_its_entry_is_mended(
    rig, jobs, retries, ending, typo
):
    keys = hook(retries=retries, on_failure="other")
    async with rig.up_until_a_crash(keys, OTHER):
        await rig.event()
    async with rig.up(keys | typo, OTHER):
        await rig.advance(3600)
        assert await rig.waits() == ["paused"]
        await rig.reload(keys, OTHER)
        assert await rig.calm() == ending
        assert (await rig.runs())[0].attempt == retries + 1


async def test_a_refused_reload_is_an_error_until_a_reload_succeeds(rig):
    async with rig.up(hook()) as engine:
        rig.path.write_text(rig.path.read_text() + "\n<<<<<<< HEAD\n")
        with pytest.raises(InvalidRequest):
            await engine.registry.reload()
        await engine.manage.create({"slug": "made-meanwhile"})
        [problem] = engine.catalog.errors
        assert "the next start will fail" in problem.message
        await rig.reload(hook())
        assert engine.catalog.errors == []
