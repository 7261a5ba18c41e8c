"""The short cut for plain POSTs: whatever it takes, h11 reads as the same one request."""

import h11

from triggerd.host.plain_posts import read_plain_post

SEEDS = [
    b"POST /hooks/a?b=c HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\nX-Some_Name: b  c\r\n\r\n{}",
    b"POST / HTTP/1.1\r\nhost: a\r\nConnection: Close\r\ncontent-length: 0\r\n\r\n",
]
WORDS = [
    *["\r\n", "\n", "\t", " ", ": ", ",", "\0", b"\xff", "HTTP/1.0", "keep-alive"],
    *["Host: b\r\n", "Content-Length: 0\r\n", "Transfer-Encoding: chunked\r\n", "Expect: 100-continue\r\n"],
]


def check(data):
    if not (post := read_plain_post(data)):
        return False
    connection = h11.Connection(h11.SERVER)
    connection.receive_data(data)
    request = connection.next_event()
    assert not connection.they_are_waiting_for_100_continue
    body = b"".join(event.data for event in iter(connection.next_event, h11.EndOfMessage()))
    assert (request.method, request.http_version) == (b"POST", b"1.1")
    is_last = connection.their_state is h11.MUST_CLOSE
    assert (request.target, list(request.headers), body, is_last) == post
    assert connection.trailing_data == (b"", False)
    return True
