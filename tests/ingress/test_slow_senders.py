"""The public listener in this process, so that its limits can be made small."""

import socket
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
import trio

from tests.bench import load
from tests.harness import SECRET, signature
from triggerd.host.server import Server
from triggerd.ingress import bodies
from triggerd.ingress.app import Ingress

SIZE = 2 * bodies.SMALL


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv("HOOK_SECRET", SECRET)


@asynccontextmanager
async def listening(rig):
    """Gives a function that opens a connection and sends on it."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with (
            rig.up({"secret_env": "HOOK_SECRET"}, max_body=SIZE) as engine,
            trio.open_nursery() as nursery,
            AsyncExitStack() as streams,
        ):
            nursery.start_soon(Server(Ingress(engine).app, listener, 100).serve)

            async def send(data):
                stream = await streams.enter_async_context(
                    await trio.open_tcp_stream(*listener.getsockname())
                )
                await stream.send_all(data)
                return stream

            yield send
            nursery.cancel_scope.cancel()


async def status_of(stream):
    return int((await stream.receive_some()).split()[1])


async def test_a_body_that_stops_arriving_gets_408_and_stores_nothing(rig, monkeypatch):
    monkeypatch.setattr(bodies, "PATIENCE", 0.1)
    async with listening(rig) as send:
        assert await status_of(await send(load.delivery("t", 1)[:-1])) == 408
        assert await rig.runs() == []


async def test_a_slow_delivery_is_stored_although_fifty_forged_ones_overtake_it(rig, monkeypatch):
    monkeypatch.setattr(bodies, "MEMORY_BUDGET", SIZE)
    monkeypatch.setattr(bodies, "PATIENCE", 60)
    honest = load.delivery("t", 1, SIZE)
    forged = load.request("POST", "/hooks/t", bytes(SIZE), {"X-Hub-Signature-256": "0" * 64})
    async with listening(rig) as send:
        slow = await send(honest[:-1])
        for stream in [await send(forged[:-1]) for _ in range(50)]:
            await stream.send_all(forged[-1:])
            assert await status_of(stream) == 401
        await slow.send_all(honest[-1:])
        assert await status_of(slow) == 202


def signed(secret):
    return load.request("POST", "/hooks/made", b"{}", {"X-Hub-Signature-256": signature(b"{}", secret)})


@pytest.mark.parametrize(
    ("change", "status"), [("purge", 404), ("make again", 401), ("mint", 401), ("edit", 202)]
)
async def test_a_delivery_must_fit_the_secret_that_holds_once_its_body_is_in(rig, change, status):
    keys = {"slug": "made", "pending": True}
    async with listening(rig) as send:
        manage = rig.engine.manage
        _, secret = await manage.create(keys)
        slow = await send(signed(secret)[:-1])
        assert await status_of(await send(signed(secret))) == 202  # by now the first has been looked at
        if change == "mint":
            await manage.mint_secret("made")
        elif change == "edit":
            await manage.update("made", {"retries": 1}, ())
        else:
            await manage.purge("made")
        if change == "make again":
            await manage.create(keys)
        await slow.send_all(b"}")
        assert await status_of(slow) == status


async def test_a_purged_triggers_successor_has_its_whole_rate_limit(rig):
    async with listening(rig) as send:
        for _ in range(2):
            _, secret = await rig.engine.manage.create({"slug": "made", "pending": True, "rate_limit": "1/h"})
            assert [await status_of(await send(signed(secret))) for _ in range(2)] == [202, 429]
            await rig.engine.manage.purge("made")
