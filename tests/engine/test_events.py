import pytest

from triggerd.engine.events import MAX_BACKLOG, MAX_READERS, Events
from triggerd.model.errors import Unavailable


async def test_a_reader_that_stalls_is_dropped_and_told_while_the_others_get_everything():
    events, received = Events(lambda: 0), 0
    with events.subscribe() as stalled, events.subscribe() as keen:
        for _ in range(100):
            events.publish("trigger.fired", input="x" * (MAX_BACKLOG // 20))
            received += (await keen.take()).count(b"event: trigger.fired\n")
        backlog = await stalled.take()
    assert received == 100
    assert stalled.finished and len(backlog) < 1.1 * MAX_BACKLOG
    assert backlog.split(b"\n\n")[-2].startswith(b"event: stream.dropped\n")


async def test_text_in_an_event_cannot_forge_another():
    events = Events(lambda: 0)
    with events.subscribe() as reader:
        events.publish("run.finished", summary="a\r\n\r\nevent: forged\ndata: {}\n\n")
        assert len((await reader.take()).splitlines()) == 3


def test_the_number_of_readers_is_bounded():
    events = Events(lambda: 0)
    readers = [events.subscribe() for _ in range(MAX_READERS)]
    for reader in readers:
        events.check_room()
        reader.__enter__()
    with pytest.raises(Unavailable):
        events.check_room()
