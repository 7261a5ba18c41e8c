import pytest

from tests.engine.rig import NOON
from triggerd.model import boot
from triggerd.schedule.words import describe

AT_BOOT = {"cron": "@reboot"}


@pytest.fixture
def reboot(tmp_path, monkeypatch):
    path = tmp_path / "boot_id"
    path.write_text("1")
    monkeypatch.setattr(boot, "BOOT_ID_FILE", path)
    return lambda: path.write_text(path.read_text() + "1")


async def test_it_runs_once_for_each_boot_whatever_the_daemon_and_the_clock_do(rig, reboot):
    async with rig.up(AT_BOOT) as engine:
        assert await rig.settled() == ["completed"]
        assert (describe(engine.triggers["t"]), engine.scheduler.due_at("t")) == ("at boot", None)
        await rig.reload(AT_BOOT | {"prompt": "edited", "timezone": "Asia/Tokyo"})
    rig.now += 10**6
    async with rig.up():
        assert await rig.settled() == ["completed"]
    reboot()
    rig.now = NOON - 60
    async with rig.up():
        assert await rig.settled() == ["completed"] * 2


async def test_one_that_a_reload_adds_waits_for_the_daemon_to_start(rig, reboot):
    async with rig.up({"slug": "other"}):
        await rig.reload(AT_BOOT)
        assert await rig.settled() == []
    async with rig.up():
        assert await rig.settled() == ["completed"]


async def test_it_may_stand_beside_times_of_day(rig, reboot):
    async with rig.up({"cron": ["@Reboot", "0 * * * *"]}):
        await rig.settled()
        await rig.advance(3600)
        assert await rig.settled() == ["completed"] * 2


async def test_a_pause_skips_the_boot_and_a_disabled_daemon_puts_it_off(rig, reboot):
    async with rig.up(AT_BOOT, enabled=False) as engine:
        assert await rig.settled() == []
        await rig.reload(AT_BOOT, enabled=True)
        assert await rig.settled() == ["completed"]
        await engine.manage.pause("t")
    reboot()
    async with rig.up():
        assert await rig.settled() == ["completed", "paused"]
