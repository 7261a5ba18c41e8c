"""A worker's start and stop."""

import gc
import logging
import signal
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from triggerd.config.readers.cluster import load_worker_config
from triggerd.config.secrets import broker_password
from triggerd.host import systemd
from triggerd.host.sockets import raise_descriptor_limit
from triggerd.host.state_dir import claim_state_dir
from triggerd.model.definitions.cluster import WorkerConfig
from triggerd.model.errors import StartupError
from triggerd.model.text import plural
from triggerd.runner.links.homes import Home, build, make_home
from triggerd.runner.optional_parts import load_optional_parts
from triggerd.runner.runner import Runner
from triggerd.worker.service import WorkerService
from triggerd.worker.warden import Warden

log = logging.getLogger(__name__)


def run(path: str) -> None:
    config = load_worker_config(path)
    broker_password(config)
    state_dir = Path(config.worker.state_dir)
    if (state_dir / "triggerd.db").exists():
        raise StartupError(
            f"{state_dir} is a daemon's state folder. Give the worker its own [worker] state_dir."
        )
    with claim_state_dir(state_dir, "worker"):
        raise_descriptor_limit()
        home, listener = make_home(state_dir)
        listener.close()  # the lock is what tells a living worker from a dead one
        load_optional_parts()
        runner = Runner(state_dir, "", home.path)
        warden = Warden(runner, home.path)
        try:
            trio.run(_serve, config, home, runner, warden)
        finally:
            warden.dismiss()
    log.info("the worker has stopped")


async def _serve(config: WorkerConfig, home: Home, runner: Runner, warden: Warden) -> None:
    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with trio.open_nursery() as nursery:
            service = WorkerService(config, home, runner, warden, nursery)
            nursery.start_soon(service.serve)
            nursery.start_soon(_feed_watchdog)
            _announce(config)
            await anext(signals)
            running = plural(service.keeper.running, "run")
            systemd.notify("STOPPING=1", f"STATUS=Draining; {running} under way")
            log.info("draining, with %s under way; a second signal ends the wait for them", running)
            grace = trio.CancelScope()
            nursery.start_soon(_end_on_signal, signals, grace)
            await service.drain(grace)
            nursery.cancel_scope.cancel()


def _announce(config: WorkerConfig) -> None:
    worker = config.worker
    offer = f"{plural(worker.slots, 'slot')} for {', '.join(worker.pools)}"
    log.info("worker %s of triggerd %s has %s", worker.name, build(), offer)
    gc.freeze()
    gc.enable()
    systemd.notify("READY=1", f"STATUS=Offering {offer}")


async def _end_on_signal(signals: AsyncIterator[int], grace: trio.CancelScope) -> None:
    await anext(signals)
    grace.cancel()


async def _feed_watchdog() -> None:
    while period := systemd.watchdog_period():
        systemd.notify("WATCHDOG=1")
        await trio.sleep(period)
