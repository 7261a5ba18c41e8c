import gzip
import os
from contextlib import suppress

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

from triggerd.ingress import bodies
from triggerd.ingress.bodies import MEMORY_BUDGET, PATIENCE, SMALL, Body, BodyBudget
from triggerd.model.errors import BodyTooLarge, BodyTooSlow, InvalidRequest, Unavailable

LIMIT = MEMORY_BUDGET


@pytest.fixture
def budget(tmp_path):
    return BodyBudget(str(tmp_path))


async def arriving(*chunks, pause=0, then=None):
    for chunk in chunks:
        await trio.sleep(pause)
        yield chunk
    if then:
        await then()


async def take(budget, chunks, *, gzipped=False, authenticated=False):
    with Body(budget, LIMIT, authenticated=authenticated) as body:
        await body.receive(chunks)
        return await body.load(gzipped=gzipped)


@pytest.mark.parametrize("size", [0, 1, SMALL, SMALL + 1, LIMIT])
@pytest.mark.parametrize("gzipped", [False, True])
async def test_a_body_comes_back_whole_and_leaves_nothing_behind(budget, size, gzipped):
    data = (os.urandom(251) * (size // 251 + 1))[:size]
    sent = gzip.compress(data[:10]) + gzip.compress(data[10:]) if gzipped else data
    assert await take(budget, arriving(sent[:100], sent[100:]), gzipped=gzipped) == data
    assert (budget.in_memory, budget.on_disk, budget.spooled, budget.parsers.borrowed_tokens) == (0, 0, {}, 0)
    assert os.listdir(budget.folder) == []


async def test_one_byte_past_the_limit_is_refused_before_or_after_decompression(budget):
    with pytest.raises(BodyTooLarge):
        await take(budget, arriving(bytes(LIMIT), b"x", then=trio.sleep_forever))
    with pytest.raises(BodyTooLarge, match="decompressed"):
        await take(budget, arriving(gzip.compress(bytes(LIMIT + 1))), gzipped=True)


@pytest.mark.parametrize(
    "data", [b"plain", gzip.compress(b"whole")[:-6], gzip.compress(b"")[:10] + b"\xff" * 20]
)
async def test_broken_gzip_is_named(budget, data):
    with pytest.raises(InvalidRequest, match="gzip"):
        await take(budget, arriving(data), gzipped=True)


async def test_a_silent_or_trickling_sender_runs_out_of_time_but_a_steady_one_does_not(
    budget, autojump_clock
):
    with pytest.raises(BodyTooSlow):
        await take(budget, arriving(b"x", then=trio.sleep_forever))
    with pytest.raises(BodyTooSlow):
        await take(budget, arriving(*[b"x"] * 100, pause=1))
    assert len(await take(budget, arriving(*[bytes(SMALL // 2)] * 2, pause=0.6 * PATIENCE))) == SMALL


async def test_stalled_senders_that_fill_the_memory_do_not_hold_up_another(budget, nursery):
    for _ in range(MEMORY_BUDGET // SMALL):
        nursery.start_soon(take, budget, arriving(bytes(SMALL), then=trio.sleep_forever))
    await wait_all_tasks_blocked()
    assert budget.in_memory == MEMORY_BUDGET
    assert await take(budget, arriving(b"honest")) == b"honest"


async def test_when_the_files_are_full_the_oldest_unauthenticated_body_gives_way(
    budget, nursery, monkeypatch
):
    monkeypatch.setattr(bodies, "SPOOLED_BODIES", 3)
    send, cut_off = trio.open_memory_channel(3)

    async def stall(name, authenticated, task_status):
        async def wait():
            task_status.started()
            await trio.sleep_forever()

        with pytest.raises(Unavailable):
            await take(budget, arriving(bytes(LIMIT), then=wait), authenticated=authenticated)
        send.send_nowait(name)

    for name, authenticated in [("with a token", True), ("older", False), ("newer", False)]:
        await nursery.start(stall, name, authenticated)
    assert len(await take(budget, arriving(bytes(LIMIT)))) == LIMIT
    assert await cut_off.receive() == "older"
    assert len(budget.spooled) == 2


async def test_a_body_that_makes_progress_outlasts_newer_ones_that_only_trickle(budget, monkeypatch):
    monkeypatch.setattr(bodies, "SPOOLED_BODIES", 2)

    async def trickle(body, task_status):
        async def chunks():
            yield bytes(LIMIT - SMALL)
            task_status.started()
            for _ in range(10):  # too little to fill the files, however long the other bodies take
                yield b"x"
            await trio.sleep_forever()

        with body, suppress(Unavailable):
            await body.receive(chunks())

    async def steadily():
        yield bytes(2 * SMALL - 100)
        for _ in range(2):
            await nursery.start(trickle, Body(budget, LIMIT, authenticated=False))
        yield bytes(2 * SMALL)
        yield bytes(2 * SMALL)

    async with trio.open_nursery() as nursery:
        assert len(await take(budget, steadily())) == 6 * SMALL - 100
        nursery.cancel_scope.cancel()


async def test_on_a_tight_disk_the_files_hold_only_one_full_body(budget, nursery, monkeypatch):
    monkeypatch.setattr(bodies, "DISK_SHARE", 0)

    async def stall(task_status):
        async def wait():
            task_status.started()
            await trio.sleep_forever()

        with suppress(Unavailable):
            await take(budget, arriving(bytes(LIMIT), then=wait))

    for _ in range(3):
        await nursery.start(stall)
    assert budget.on_disk == LIMIT


async def test_a_body_that_cannot_be_written_is_refused_as_unavailable(tmp_path):
    with pytest.raises(Unavailable, match="could not be kept"):
        await take(BodyBudget(str(tmp_path / "absent")), arriving(bytes(SMALL + 1)))
