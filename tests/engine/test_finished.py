"""One-shots pile up. Those that are over must cost nothing, and still be there for whoever asks."""

import pytest

from tests.engine.rig import hook
from triggerd.engine import metrics
from triggerd.engine.triggers.catalog import Catalog
from triggerd.model.errors import TriggerLimitReached
from triggerd.model.times import iso


async def one_shot(rig, slug, **keys):
    await rig.engine.manage.create({"slug": slug, "at": iso(rig.now + 1), **keys})
    await rig.advance(1)
    await rig.settled()
    await rig.engine.retention.prune_once(sweep=False)


async def not_over(engine):
    return sorted(await engine.db.read(lambda tables: tables.triggers.slugs_not_over()))


async def test_a_trigger_is_over_between_its_last_run_and_the_next_run_or_edit(rig):
    async with rig.up(hook()) as engine:
        await engine.manage.create({"slug": "once", "at": iso(rig.now + 1), "agent": "held"})
        await rig.advance(1)
        await rig.reload(hook())
        assert await not_over(engine) == ["once", "t"]
        await rig.finish(1)
        await engine.retention.prune_once(sweep=False)
        assert await not_over(engine) == ["t"]

        await rig.by_hand("once")
        assert await not_over(engine) == ["once", "t"]
        await rig.finish(2)
    async with rig.up() as engine:
        assert await not_over(engine) == ["t"]
        await engine.manage.update("once", {"at": iso(rig.now + 5)}, ())
        assert await not_over(engine) == ["once", "t"]
    async with rig.up():
        rig.release()
        await rig.advance(5)
        assert await rig.settled() == ["completed"] * 3


async def test_a_missed_one_shot_fires_after_all_if_the_clock_was_wrong(rig):
    async with rig.up(hook()) as engine:
        await engine.manage.create({"slug": "once", "at": iso(rig.now + 10 * 86400)})
        await rig.advance(30 * 86400)
        await engine.retention.prune_once(sweep=False)
        assert await not_over(engine) == ["t"]
        rig.now -= 30 * 86400
    async with rig.up() as engine:
        assert await not_over(engine) == ["once", "t"]
        await rig.advance(10 * 86400)
        assert (await rig.settled())[-1] == "completed"


async def test_those_that_are_over_leave_room_under_the_creators_limit(rig):
    async with rig.up(hook(), max_triggers_per_creator=1) as engine:
        await one_shot(rig, "first")
        await engine.manage.create({"slug": "second", "interval": "1h"})
        with pytest.raises(TriggerLimitReached):
            await engine.manage.update("first", {"at": iso(rig.now + 5)}, ())


async def test_only_the_last_to_be_over_keep_their_series(rig, monkeypatch):
    async def with_series():
        text = await engine.db.read(lambda tables: metrics.render_metrics(engine, tables).decode())
        return [slug for slug in "abct" if f'trigger="{slug}"' in text], text

    monkeypatch.setattr(metrics, "MAX_OVER", 2)
    async with rig.up(hook()) as engine:
        for slug in "abc":
            await one_shot(rig, slug, agent="failing")
        slugs, text = await with_series()
        assert slugs == ["b", "c", "t"]
        assert 'triggerd_runs_total{status="failed",trigger="c"} 1.0' in text
        assert 'triggerd_run_duration_seconds_count{trigger="c"} 1.0' in text
        await rig.by_hand("a")
        assert "a" in (await with_series())[0]


async def test_a_catalog_that_was_changed_step_by_step_equals_one_built_anew(rig):
    def derived(catalog):
        return catalog.by_name, catalog.has_replacers, catalog.expected, catalog.ping_secrets

    keys = {"interval": "1h", "overlap": "replace", "expect_every": "1d", "ping_url_env": "PING"}
    async with rig.up(hook(name="M"), allow_api_commands=True) as engine:
        manage = engine.manage
        for change in [
            lambda: manage.create({"slug": "z", "name": "a", **keys}),
            lambda: manage.create({"slug": "y", "name": "A", "interval": "1h"}),
            lambda: manage.update("z", {"name": "x", "overlap": None}, ()),
            lambda: manage.delete("z"),
            lambda: manage.restore("z"),
            lambda: manage.purge("y"),
            lambda: manage.purge("z"),
        ]:
            await change()
            now = engine.catalog
            assert derived(now) == derived(Catalog.build(now.config, now.secrets, now.definitions))


async def test_the_timeline_counts_each_run_that_ended_in_its_span_once(rig):
    async with rig.up(hook(), hook(slug="u", agent="held")) as engine:
        began = rig.now
        await rig.event("u")
        for pause in (0, 100, 0, 9.999, 0.001, 25):
            await rig.advance(pause)
            await engine.ended((await rig.event()).run_id)

        def marks(slug):
            return engine.db.read(lambda tables: tables.history.marks(slug, began + 100, rig.now, 10))

        assert [(mark.run_id, mark.runs) for mark in await marks("t")] == [(5, 3), (6, 1), (7, 1)]
        assert await marks("u") == [(1, "running", 1, began, None)]
        await rig.finish(1)
        assert await marks("u") == [(1, "completed", 1, began, rig.now)]
