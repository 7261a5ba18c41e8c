"""A job's own control socket. The runner only listens: whatever arrives is the daemon's to read and to judge."""

import os
import shlex
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import cache

import trio

import triggerd
from triggerd.model.definitions.grant import Grant
from triggerd.runner.attempt import Turn
from triggerd.runner.processes.exchange import Exchange

MAX_CONNECTIONS = 16  # of one job at once; more wait in the backlog


@asynccontextmanager
async def run_socket(turn: Turn, exchange: Exchange) -> AsyncIterator[str]:
    """Gives its path. It and its connections end with the block."""
    path, listener = exchange.listen()
    try:
        with listener:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_accept_forever, listener, turn, nursery)
                yield path
                nursery.cancel_scope.cancel()
    except ExceptionGroup as group:
        raise group.exceptions[0] from None  # the runner words a failure by its type


async def _accept_forever(listener: socket.socket, turn: Turn, nursery: trio.Nursery) -> None:
    room = trio.Semaphore(MAX_CONNECTIONS)
    grant = turn.agent.grant if turn.agent.has_own_socket else Grant(fires_any=True)

    async def pass_on(connection: socket.socket) -> None:
        with connection, suppress(OSError):
            await turn.attempt.channel.connect(connection, grant)
        room.release()

    listener.setblocking(False)
    while True:
        await room.acquire()
        await trio.lowlevel.wait_readable(listener)
        try:
            nursery.start_soon(pass_on, listener.accept()[0])
        except OSError:  # out of descriptors
            room.release()
            await trio.sleep(0.1)


def triggerctl_paths() -> list[str]:
    """What has to be in sight, beside Python, for `triggerctl_script` to work."""
    own = triggerd.__path__[0]
    return [own, os.path.join(os.path.dirname(own), "ctl"), os.path.dirname(trio.__path__[0])]


@cache
def triggerctl_script() -> str:
    """Shell code that runs this very triggerctl, however it is installed, and nothing from the job's folder."""
    folders = list(dict.fromkeys(os.path.dirname(package.__path__[0]) for package in (triggerd, trio)))
    boot = shlex.quote(f"import sys;sys.path[:0]={folders!a};from ctl.__main__ import main;main()")
    python = shlex.quote(sys.executable)  # which can be in a folder that is closed to the job's user
    return f'[ -x {python} ] && exec {python} -IB -c {boot} "$@"; exec python3 -IB -c {boot} "$@"'
