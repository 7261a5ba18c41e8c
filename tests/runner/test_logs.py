import resource
import tempfile
from contextlib import contextmanager
from pathlib import Path

import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from tests.runner.rig import until
from triggerd.logs.logs import Logs


async def read(logs, offset=0):
    return b"".join([chunk async for chunk in logs.read(1, offset, None)])


def peak_memory():
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@given(st.lists(st.binary(max_size=60), max_size=12), st.integers(1, 80), st.integers(0, 130))
def test_a_log_is_its_head_and_tail_with_the_cut_marked(chunks, allowance, offset):
    whole, head = b"".join(chunks), allowance // 2
    if (cut := len(whole) - allowance) > 0:
        marker = f"\n--- {cut} byte{'s' * (cut > 1)} cut (max_log) ---\n".encode()
        whole = whole[:head] + marker + whole[head + cut :]
    with tempfile.TemporaryDirectory() as folder:
        logs = Logs(Path(folder))
        for chunk in chunks:
            writer = logs.writer(1, 1, allowance)
            writer.write(chunk)
            writer.close()
        assert trio.run(read, logs, offset) == whole[offset:]
        logs.remove([1, 2])
        assert not list(Path(folder).iterdir())


async def test_a_gigabyte_without_a_newline_takes_flat_memory_and_disk(rig):
    rig.max_log = 2**20
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before = peak_memory()
    outcome = await rig.run(r"head -c 1000000000 /dev/zero; printf '\377end'")
    assert (outcome.status, outcome.summary) == ("completed", "\ufffdend")
    assert peak_memory() - before < 2**24
    assert sum(path.stat().st_size for path in (rig.folder / "state/logs").iterdir()) < 2**20 + 100
    assert b"--- 998,951,428 bytes cut (max_log) ---" in await rig.log()


def test_the_highest_run_id_is_that_of_any_log(folder):
    logs = Logs(folder)
    assert logs.highest_run_id() == 0
    for name in ["9.log", "10.log", "notes.txt"]:
        (folder / name).touch()
    assert logs.highest_run_id() == 10


async def test_a_log_goes_on_across_attempts(rig):
    for attempt in (1, 2):
        await rig.run("printf try$TRIGGERD_ATTEMPT", run={"run_id": 1, "attempt": attempt})
    assert await rig.log() == b"try1\n--- attempt 2 ---\ntry2"


async def test_a_follower_gets_live_output_past_the_cap_and_a_stalled_one_gets_the_cut(folder):
    logs, ended, seen = Logs(folder), trio.Event(), bytearray()
    writer, lines = logs.writer(1, 1, 40), [b"line %04d\n" % number for number in range(20)]
    stalled = logs.read(1, 0, ended)

    async def follow():
        async for chunk in logs.read(1, 0, ended):
            seen.extend(chunk)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(follow)
        await trio.testing.wait_all_tasks_blocked()
        for line in lines:
            writer.write(line)
            await until(lambda line=line: seen.endswith(line))
            if line == lines[0]:
                assert await anext(stalled) == line
        writer.close()
        ended.set()
    assert seen == b"".join(lines)
    rest = b"".join([chunk async for chunk in stalled])
    assert rest == b"line 0001\n\n--- 160 bytes cut (max_log) ---\nline 0018\nline 0019\n"


async def test_a_log_that_cannot_grow_says_what_it_lost_once_it_can(folder):
    logs = Logs(folder)
    writer = logs.writer(1, 1, 1000)
    with files_limited_to(4):
        writer.write(b"123456")
        writer.write(b"789")
    writer.write(b"again\n")
    writer.close()
    assert await read(logs) == b"1234\n--- 5 bytes lost: the log could not be written ---\nagain\n"


async def test_a_job_keeps_its_outcome_when_its_log_cannot_be_written(rig):
    (rig.folder / "state/logs/1.log").symlink_to("/dev/full")
    outcome = await rig.run("seq 100000")
    assert (outcome.status, outcome.summary) == ("completed", "100000")
