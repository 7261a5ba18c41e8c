import random
import sys

import msgspec
import pytest

from triggerd.model.bodies.raw import RawBody


@pytest.mark.parametrize("size", [0, 1, 2, 3, 4, 3 * 2**16 - 1, 3 * 2**16, 3 * 2**16 + 1, 10**6])
def test_bytes_that_are_no_json_are_stored_as_plain_base64_and_come_back_whole(size):
    data, interval = random.Random(size).randbytes(size), sys.getswitchinterval()
    stored = msgspec.json.encode(RawBody.of(data, ""))
    assert stored == msgspec.json.encode({"head": data} if data else {})
    body = msgspec.json.decode(stored, type=RawBody)
    assert (bytes(body), body.size, set(body.value)) == (data, size, {"raw"} if data else set())
    assert sys.getswitchinterval() == pytest.approx(interval, rel=0.01)
