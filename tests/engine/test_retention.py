import pytest

from tests.engine.rig import hook
from triggerd.engine.outbox import to_connection
from triggerd.engine.upkeep.backups import back_up


async def history(rig, keep, exits):
    """An exit code of None is a filtered fire."""
    await rig.reload(
        hook(
            command=["sh", "-c", 'echo out; exit "$0"', "{{ body.exit }}"], filter="body.exit >= 0", keep=keep
        )
    )
    for number, code in enumerate(exits):
        await rig.event(delivery_id=str(number), exit=code)
        await rig.settled()
        await rig.advance(60)
    await rig.engine.retention.prune_once(sweep=True)
    return [run.id for run in await rig.runs()]


@pytest.mark.parametrize(
    ("keep", "kept"),
    [(2, [2, 3, 5, 6]), ("errors", [2, 4, 5, 6]), ("all", [1, 2, 3, 4, 5, 6]), ("150s", [5, 6])],
)
async def test_keep_decides_which_runs_stay_and_their_logs_go_with_them(rig, keep, kept):
    async with rig.up(hook()):
        assert await history(rig, keep, [0, 1, 0, None, None, None]) == kept
    logs = sorted(int(log.stem) for log in (rig.folder / "state" / "logs").iterdir())
    assert logs == [run_id for run_id in kept if run_id <= 3]


async def test_counters_keys_previous_and_ids_outlive_pruned_history(rig):
    async with rig.up(hook()):
        assert await history(rig, "1s", [0, 1, None]) == []
    async with rig.up() as engine:
        state = await rig.state()
        assert (state.run_count, state.last_status) == (2, "failed")
        assert state.recent_outcomes == ["completed", "failed", "skipped"]
        assert (await engine.db.read(lambda tables: tables.triggers.previous("t"))).summary == "out"
        assert (await rig.event(delivery_id="0")).status == "duplicate"
        assert (await rig.event(exit=0)).run_id == 4


async def test_unfinished_runs_are_never_pruned(rig):
    async with rig.up(hook(agent="held", keep="1s", concurrency_limit=1)) as engine:
        await rig.event()
        await rig.event()
        await rig.advance(3600)
        await engine.retention.prune_once(sweep=True)
        assert await rig.statuses() == ["running", "queued"]


async def test_a_purged_trigger_lets_its_running_run_finish_and_then_leaves_nothing(rig):
    async with rig.up(hook()) as engine:
        await engine.manage.create({"slug": "gone", "agent": "held"})
        await rig.by_hand("gone")
        await engine.manage.purge("gone")
        assert (await rig.finish(1)).status == "completed"
        await engine.retention.prune_once(sweep=False)
        assert (await rig.runs(), await rig.state("gone")) == ([], None)
        assert (
            await engine.db.read(lambda tables: tables.triggers.db.execute("SELECT * FROM totals").fetchall())
            == []
        )


async def test_calls_owed_to_a_connection_that_is_gone_are_dropped_after_a_week(rig):
    async with rig.up(hook(), extra='[connections.kept]\ntype = "rows"\npending = true') as engine:
        for name in ("kept", "gone"):
            await engine.outbox.add(to_connection(name, "event"), {})
        for days, left in [(6, [1, 1]), (2, [1, 0])]:
            await rig.advance(days * 86400)
            await engine.retention.expire_once()
            assert (
                await engine.db.read(
                    lambda t: [t.outbox.count(to_connection(name, "event")) for name in ("kept", "gone")]
                )
                == left
            )


@pytest.mark.parametrize("clock_step", [0, -3 * 86400])
async def test_keep_prunes_the_runs_that_ended_first(rig, jobs, clock_step):
    async with rig.up(hook(keep=3)) as engine:
        for _ in range(5):
            await rig.event()
        for run_id in range(2, 6):
            await rig.end(jobs, run_id)
        await rig.advance(clock_step)
        await rig.end(jobs, 1, "failed")
        await rig.advance(5)
        await engine.retention.prune_once(sweep=False)
        assert [run.id for run in await rig.runs()] == [1, 4, 5]


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("keys", [{"command": "true"}, {"command": "head -c 1000000 /dev/zero"}])
async def test_max_history_bounds_payloads_and_logs_and_the_room_is_given_back(rig, keys):
    async with rig.up(hook(keep="all", **keys), max_history="4MiB") as engine:
        for _ in range(12):
            await rig.event(text="x" * (10**6 if keys["command"] == "true" else 1))
            await rig.settled()
            await rig.advance(5)
        await engine.retention.prune_once(sweep=False)
        assert [run.id for run in await rig.runs()] in ([10, 11, 12], [9, 10, 11, 12])
        await engine.db.barrier()
        assert size_of(rig.folder / "state") < (5.1 if keys["command"] == "true" else 7) * 2**20
    assert size_of(rig.folder / "state") < 5.1 * 2**20


async def test_a_backup_holds_only_what_is_kept(rig):
    async with rig.up(hook(command="true")) as engine:
        await rig.event(text="x" * 10**6)
        await rig.settled()
        await engine.db.write(lambda tx: tx.history.delete([1]))
        assert (await back_up(engine.db, rig.folder / "state", rig.now)).stat().st_size < 300_000


async def test_logs_that_a_restored_database_does_not_know_are_removed_and_their_ids_not_used(rig):
    logs = rig.folder / "state" / "logs"
    async with rig.up(hook(prompt="hello")):
        await rig.event()
        await rig.settled()
    (logs / "7.log").write_text("of a later run")
    async with rig.up() as engine:
        await engine.retention.disk.remove_stray_logs()
        assert [path.name for path in logs.iterdir()] == ["1.log"]
    async with rig.up():
        assert (await rig.event()).run_id == 8


async def test_what_ended_by_a_clock_that_was_a_year_ahead_ages_from_the_correction(rig):
    async with rig.up(hook(keep="1h")) as engine:
        await rig.advance(365 * 86400)
        await rig.event()
        await rig.settled()
        for step, kept in [(-365 * 86400, ["completed"]), (3601, [])]:
            await rig.advance(step)
            await rig.advance(0)
            await engine.retention.prune_once(sweep=True)
            assert await rig.statuses() == kept
