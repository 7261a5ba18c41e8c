"""What two runners, or a runner and a daemon of different builds, do to each other."""

import struct

import msgspec
import pytest
import trio
import trio.testing

from triggerd.model.definitions.agent import Agent
from triggerd.model.run import Outcome
from triggerd.runner.links.journal import ReportJournal
from triggerd.runner.links.keeper import Keeper
from triggerd.runner.links.link import Ended
from triggerd.runner.links.mailbox import Mailbox
from triggerd.runner.links.messages import (
    Carry,
    Forget,
    Halt,
    Invoke,
    OtherVersion,
    Tell,
    decode,
    encode,
    numbered,
    order_decoder,
    raw,
)
from triggerd.runner.links.nats.frames import Beat, unpack
from triggerd.runner.links.pipe import Pipe
from triggerd.runner.order import Order
from triggerd.runner.reports import Prompted, Warned
from triggerd.runner.stop import Stop
from triggerd.runner.workspaces.locks import SharedLocks

HALT = Halt("1", "cancelled", "why")


def frame(message, version=1):
    body = msgspec.json.encode(message)
    return struct.pack("<HQ", version, len(body)) + body


def test_messages_are_read_however_they_are_split():
    buffer, found = bytearray(), []
    for byte in encode(HALT) * 2:
        buffer.append(byte)
        found += decode(buffer)
    assert (found, buffer) == ([HALT, HALT], b"")


def test_what_a_newer_build_adds_is_passed_over_and_another_version_is_refused():
    extended = msgspec.to_builtins(HALT) | {"later": 1}
    assert decode(bytearray(frame({"type": "Later"}) + frame(extended))) == [HALT]
    with pytest.raises(OtherVersion, match="version 2"):
        decode(bytearray(frame(extended, version=2)))


def test_what_is_nested_too_deeply_is_unreadable_like_any_other_bad_message():
    deep = {"type": "Invoke", "input": msgspec.Raw(b"[" * 100_000 + b"]" * 100_000)}
    assert decode(bytearray(frame(deep) + encode(HALT))) == [HALT]
    with pytest.raises(msgspec.DecodeError):
        unpack(b"\x81\xa1x" + b"\x91" * 100_000, Beat)


def test_a_report_that_cannot_be_read_is_a_warning_and_a_last_one_still_ends_the_run():
    assert isinstance(numbered(Tell("1", 1, 0, raw({"type": "Later"}))).report, Warned)
    assert numbered(Tell("1", 2, 0, raw({"type": "Later"}), last=True)).report.outcome.status == "failed"


def test_a_number_keeps_its_text_in_both_directions():
    value = {"version": msgspec.Raw(b"1.10"), "large": 2**70}
    order = Order(
        run_id=1, trigger="t", source="manual", agent=Agent(), variables=value, max_log=1, max_body=1
    )
    ended = Ended(Outcome(status="completed", output=value, cost_usd=1e-7))
    assert order_decoder().decode(raw(order)) == order
    assert numbered(Tell("1", 1, 0, raw(ended))).report == ended
    assert decode(bytearray(encode(asked := Invoke("1", 1, "t", value)))) == [asked]


def test_a_journal_gives_what_is_whole_and_vouches_for_an_order_only_until_a_reboot(tmp_path):
    journal, tell = ReportJournal(tmp_path), Tell("05", 1, 0, raw(Prompted("hello")))
    assert not journal.never_took("06")
    journal.accept("05")
    journal.append(tell)
    with (tmp_path / "05.reports").open("ab") as file:
        file.write(encode(tell)[:-1])
    assert [numbered(each).report for each in journal.reports("05")] == [Prompted("hello")]
    assert [journal.never_took(each) for each in ("04", "05", "06")] == [False, False, True]
    (tmp_path / "accepted").write_text("another-boot 05 .")
    assert not journal.never_took("06")


async def test_nothing_that_comes_twice_is_done_twice_even_with_no_room_for_the_journal(rig, nursery):
    class Recipient:
        reports = []

        async def store(self, reports):
            self.reports += [each.report for each in reports]

    keeper = Keeper(rig.runner, ReportJournal(rig.folder / "unwritable"), nursery)
    carry = Carry("1", raw(msgspec.structs.replace(rig.order("echo ran >> ran", prompt="hello"), members={})))
    keeper.take(carry)
    keeper.take(carry)
    await keeper.until(lambda: not keeper.running)
    assert not keeper.is_dispensable()

    mailbox = Mailbox("1", keeper.receive)
    keeper.attach(mailbox.receive)
    keeper.attach(mailbox.receive)
    mailbox.conclude(Outcome(status="interrupted"))
    await mailbox.follow(Stop(), Recipient())
    assert [type(each) for each in Recipient.reports] == [Prompted, Ended]
    assert Recipient.reports[-1].outcome.status == "completed"
    keeper.take(carry)
    assert (keeper.held, (rig.folder / "ran").read_text()) == ({}, "ran\n")


async def test_two_runners_take_turns_at_a_repository(tmp_path, autojump_clock):
    old, new = (SharedLocks(tmp_path, "worktrees") for _ in range(2))
    async with old["shop"], new["other"]:
        with trio.move_on_after(1) as waiting:
            await new["shop"].acquire()
        assert waiting.cancelled_caught
    with trio.fail_after(1):
        await new["shop"].acquire()
    new["shop"].release()


async def test_messages_around_a_large_one_arrive_whole_and_in_order():
    sent = [Forget(["a"]), Carry("1", raw("x" * 3 * 2**20)), Forget(["b"]), Carry("2", raw("y" * 2**20))]
    ours, theirs = (Pipe(trio.SocketStream(end)) for end in trio.socket.socketpair())
    arrived = []

    def receive(message):
        arrived.append(message)
        if len(arrived) == len(sent):
            nursery.cancel_scope.cancel()

    for message in sent:
        ours.post(message)
        with pytest.raises(UnicodeEncodeError):
            ours.post(Forget(["\udc80"]))
    with trio.fail_after(30):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ours.serve, receive)
            nursery.start_soon(theirs.serve, receive)
    assert arrived == sent
