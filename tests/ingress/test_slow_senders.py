"""The public listener in this process, so that its limits can be made small."""

import socket
from contextlib import AsyncExitStack, asynccontextmanager

import pytest
import trio

from tests.bench import load
from tests.harness import SECRET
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
