import re

import pytest
import trio
import trio.testing

from tests.host.test_server import exchange, read_all, request, serving
from triggerd.host import server as server_module
from triggerd.host.plain_posts import read_plain_post

TO_HYPERCORN = request("GET /early")


def post(target, body=b"", *headers):
    return request(f"POST {target}", f"Content-Length: {len(body)}", *headers) + body


async def ask(stream, data):
    await stream.send_all(data)
    return re.sub(rb"date: [^\r]+", b"date: now", await stream.receive_some())


@pytest.mark.parametrize(
    "data",
    [
        post("/hot/echo"),
        post("/hot/echo%20%C3%A9/x?a=%20&b", b'{"a":\r\n\r\n1}', "X-Some_Name: a: b  c"),
        post("/hot/echo", b"last", "Connection: Close"),
        post("/hot/echo", b"more", "Connection: keep-alive"),
        post("/hot/refuse", b"unread"),
    ],
)
async def test_a_plain_post_is_answered_just_as_hypercorn_would(data):
    assert read_plain_post(data)
    async with serving() as server, await server.connect() as short, await server.connect() as long:
        await ask(long, TO_HYPERCORN)
        assert await ask(short, data) == await ask(long, data)
        assert server.had_whole_body == [True, False]


@pytest.mark.parametrize(
    "data",
    [
        post("/hot/echo", b"ab")[:-1],
        post("/hot/echo", b"ab") + TO_HYPERCORN,
        post("/hot/echo", b"0\r\n\r\n", "Transfer-Encoding: chunked"),
        post("/hot/echo", b"", "Content-Length: 0"),
        post("/hot/echo", b"", "Expect: 100-continue"),
        post("/hot/echo", b"", "Connection: keep-alive, close"),
        post("/hot/echo", b"", "A: b", " folded"),
        post("/hot/echo", b"", "A : b"),
        post("/hot/echo", b"", "A: b\nC: d"),
        post("/hot/echo", b"", "A: é"),
        post("/hot/echo").replace(b"Host", b"Ghost"),
        post("/hot/echo").replace(b"1.1", b"1.0"),
        post("/hot/echo").replace(b"Length: 0", b"Length: 00"),
        post("http://t/hot/echo"),
    ],
)
def test_anything_unusual_is_left_to_hypercorn(data):
    assert read_plain_post(data) is None


async def test_a_connection_goes_on_from_plain_posts_to_any_request():
    async with serving() as server, await server.connect() as stream:
        for data in post("/hot/echo", b"one"), post("/hot/echo", b"two"), TO_HYPERCORN, post("/hot/echo"):
            assert (await ask(stream, data)).startswith(b"HTTP/1.1 200")
        assert server.had_whole_body == [True, True, False]


async def test_a_waiting_handler_ends_when_its_client_leaves():
    async with serving() as server:
        await exchange(server, post("/hot/wait"))
        assert server.left.is_set() and server.had_whole_body == [True]


async def test_a_request_that_is_sent_while_the_last_one_waits_is_not_lost():
    async with serving() as server, await server.connect() as stream:
        for data in post("/hot/wait"), post("/hot/echo", b"second", "Connection: close"):
            await stream.send_all(data)
            await trio.testing.wait_all_tasks_blocked()
        server.may_answer.set()
        answers = await read_all(stream)
    assert answers.count(b"HTTP/1.1 200") == 2 and b"second" in answers


async def test_a_slow_answer_outlasts_the_time_for_a_first_request_and_a_shutdown(mock_clock):
    async with serving() as server, await server.connect() as stream:
        await stream.send_all(post("/hot/wait"))
        await trio.testing.wait_all_tasks_blocked()
        mock_clock.jump(server_module.FIRST_REQUEST_SECONDS + 1)
        server.close()
        await trio.testing.wait_all_tasks_blocked()
        server.may_answer.set()
        answer = await read_all(stream)
    assert answer.startswith(b"HTTP/1.1 200") and b"Connection: close" in answer


async def test_a_connection_is_idle_again_after_a_plain_post():
    async with serving(max_connections=1) as server, await server.connect() as stream:
        await ask(stream, post("/hot/echo"))
        assert (await exchange(server, TO_HYPERCORN)).startswith(b"HTTP/1.1 200")
        assert await read_all(stream) == b""
