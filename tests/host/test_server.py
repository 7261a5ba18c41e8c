import socket
from contextlib import asynccontextmanager

import pytest
import trio
import trio.testing

from triggerd.host import server as server_module
from triggerd.host import web
from triggerd.host.server import Server
from triggerd.model.errors import RateLimited


@asynccontextmanager
async def serving(max_connections=100, seconds=30):
    app, left = web.create_app("test"), trio.Event()

    @app.post("/size")
    async def size():
        return web.json_answer(sum([len(chunk) async for chunk in web.body_chunks()]))

    @app.route("/early", methods=["GET", "POST"])
    async def early():
        return web.json_answer("early")

    @app.get("/forever")
    async def forever():
        try:
            async with web.until_disconnect():
                await trio.sleep_forever()
        finally:
            left.set()

    async def hot(rest):
        server.had_whole_body.append(web.whole_body() is not None)
        if rest == "refuse":
            raise RateLimited("not now", 3)
        body = b"".join([chunk async for chunk in web.body_chunks()])
        if rest == "wait":
            try:
                async with web.until_disconnect():
                    await server.may_answer.wait()
            finally:
                left.set()
        scope = web.request_scope()
        seen = [scope[key] for key in ("method", "path", "raw_path", "query_string", "headers")]
        return web.text_answer(repr([rest, body, scope["client"][0], *seen]))

    app.route_under("/hot/", hot)

    with socket.create_server(("127.0.0.1", 0)) as listener, trio.fail_after(seconds):
        server = Server(app, listener, max_connections)
        server.left, server.may_answer, server.had_whole_body = left, trio.Event(), []
        server.connect = lambda: trio.open_tcp_stream(*listener.getsockname())
        async with trio.open_nursery() as nursery:
            nursery.start_soon(server.serve)
            yield server
            server.close()


async def read_all(stream):
    return b"".join([chunk async for chunk in stream])


def request(line, *headers):
    return "\r\n".join([f"{line} HTTP/1.1", "Host: t", *headers, "", ""]).encode()


async def exchange(server, data):
    async with await server.connect() as stream:
        await stream.send_all(data)
        await stream.send_eof()
        return await read_all(stream)


async def test_an_early_answer_to_a_large_body_arrives_and_the_connection_can_be_used_again():
    async with serving() as server:
        first = request("POST /early", f"Content-Length: {2**23}") + bytes(2**23)
        answers = await exchange(server, first + request("POST /size", "Content-Length: 3") + b"abc")
    assert b'"early"' in answers and answers.endswith(b"\r\n\r\n3\n")


async def test_a_body_that_never_ends_is_not_drained_for_ever(monkeypatch):
    monkeypatch.setattr(web, "DRAIN_SECONDS", 0.05)
    async with serving() as server, await server.connect() as stream:
        await stream.send_all(request("POST /early", "Content-Length: 100") + b"some")
        assert (await read_all(stream)).endswith(b'"early"\n')


async def test_a_body_that_is_cut_short_is_never_taken_for_a_whole_one():
    async with serving() as server:
        assert (await exchange(server, request("POST /size", "Content-Length: 9") + b"abc")).startswith(
            b"HTTP/1.1 400"
        )


@pytest.mark.parametrize(
    "data",
    [
        b"\x16\x03\x01\x02\x00\r\n\r\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        request("GET //[bad"),
        request("GET http://[bad/"),
        request("GET ?"),
        request("GET /early", "Upgrade: websocket", "Connection: Upgrade"),
        request(
            "GET /early",
            "Upgrade: websocket",
            "Connection: Upgrade",
            "Sec-WebSocket-Key: a2V5",
            "Sec-WebSocket-Version: 13",
        ),
        request("POST /size", "Transfer-Encoding: chunked") + b"zz\r\n",
    ],
)
async def test_a_malformed_request_troubles_only_its_own_connection(data, caplog):
    async with serving() as server:
        assert not (await exchange(server, data)).startswith((b"HTTP/1.1 5", b"HTTP/1.1 1"))
        assert (await exchange(server, request("GET /early"))).startswith(b"HTTP/1.1 200")
    assert not caplog.records


async def test_an_offer_to_upgrade_to_http2_is_declined():
    async with serving() as server:
        answer = await exchange(server, request("GET /early", "Upgrade: h2c", "Connection: Upgrade"))
    assert answer.startswith(b"HTTP/1.1 200")


async def test_a_waiting_handler_ends_when_its_client_leaves():
    async with serving() as server:
        await exchange(server, request("GET /forever"))
        assert server.left.is_set()


async def test_idle_connections_make_way_for_a_sender():
    async with serving(max_connections=3) as server:
        idle = [await server.connect() for _ in range(3)]
        assert (await exchange(server, request("GET /early"))).startswith(b"HTTP/1.1 200")
        assert await read_all(idle[0]) == b""
        for stream in idle:
            await stream.aclose()


async def test_headers_that_never_end_are_cut_off(monkeypatch):
    monkeypatch.setattr(server_module, "FIRST_REQUEST_SECONDS", 0.05)
    async with serving() as server, await server.connect() as stream:
        await stream.send_all(b"GET /early HTTP/1.1\r\nHo")
        assert await read_all(stream) == b""


async def test_a_request_under_way_at_shutdown_is_answered_and_told_to_close():
    async with serving() as server, await server.connect() as stream:
        await stream.send_all(request("POST /size", "Content-Length: 2", "Expect: 100-continue"))
        assert (await stream.receive_some()).startswith(b"HTTP/1.1 100")
        server.close()
        await server.context.terminated.wait()
        await stream.send_all(b"ab")
        answer = await read_all(stream)
    assert b"connection: close" in answer.lower() and answer.endswith(b"2\n")


async def test_an_idle_connection_outlasts_caddys_two_minutes(mock_clock):
    async with serving(seconds=3600) as server, await server.connect() as stream:
        await stream.send_all(request("GET /early"))
        assert b"200" in await stream.receive_some()
        await trio.testing.wait_all_tasks_blocked()
        mock_clock.jump(130)
        await trio.testing.wait_all_tasks_blocked()
        await stream.send_all(request("POST /size", "Content-Length: 0", "Connection: close"))
        assert (await read_all(stream)).endswith(b"\r\n\r\n0\n")
