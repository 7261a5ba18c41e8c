"""Deals with what is still running when a job's first process has exited."""

import os
from collections import Counter

import trio

from triggerd.runner.endings import Stopped
from triggerd.runner.processes.census import Census, ProcessFamily
from triggerd.runner.processes.procfs import Stat
from triggerd.runner.processes.spawning import Child
from triggerd.runner.processes.tree import Tree
from triggerd.runner.stop import Stop

GRACE = 1.0  # for a log filter to write its last line, or a service to leave the process group


async def settle_leftovers(child: Child, census: Census, family: ProcessFamily, stop: Stop) -> Stopped | None:
    """Gives the reason if the job was stopped while it waited for them."""
    program = child.program
    policy = program.leftovers
    if family.cgroup and not family.cgroup.populated:
        return None
    if policy == "wait":
        return await child.attend(Tree(census, family).wait, stop)
    doomed = None
    if policy == "kill":
        doomed = Tree(census, family)
    elif policy is None and _group_exists(child.pid):
        doomed = Tree(census, family, group=child.pid)
    elif not child.has_writers:
        return None
    with trio.move_on_after(GRACE) as grace:
        if doomed:
            async with child.relaying():
                await doomed.wait()
        await child.relay_to_end()
    if doomed and grace.cancelled_caught and (killed := await doomed.kill()):
        program.warn(_describe(killed))
    return None


def _group_exists(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _describe(killed: list[Stat]) -> str:
    """Gives names only, since a command line can hold a secret."""
    counts = Counter(process.name.decode(errors="replace") for process in killed)
    names = [name if count == 1 else f"{name} ({count})" for name, count in counts.most_common(8)]
    total = "1 process" if len(killed) == 1 else f"{len(killed):,} processes"
    return (
        f"Killed {total} that the job left running: {', '.join(names)}{', …' * (len(counts) > 8)}. "
        'Set leftovers = "wait" or "keep" if that is not wanted.'
    )
