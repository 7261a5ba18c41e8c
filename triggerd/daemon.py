"""The daemon's parts, the order that they start in, and the order that they stop in."""

import gc
import logging
import signal
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import trio

from triggerd import __version__
from triggerd.api.access.run_sockets import RunSockets
from triggerd.api.access.tokens import Tokens
from triggerd.api.app import socket_app, tcp_app
from triggerd.api.context import Context
from triggerd.config.secrets import Secrets
from triggerd.engine.engine import Engine, create_engine
from triggerd.host import systemd
from triggerd.host.server import Server
from triggerd.host.sockets import Listeners, address_of, listen, raise_descriptor_limit
from triggerd.host.state_dir import claim_state_dir
from triggerd.ingress.app import Ingress
from triggerd.model.definitions.config import Config
from triggerd.model.definitions.trigger import Trigger
from triggerd.model.errors import TriggerdError
from triggerd.model.text import plural
from triggerd.runner.optional_parts import load_optional_parts
from triggerd.store.database import open_database

log = logging.getLogger(__name__)


async def run(config: Config, secrets: Secrets) -> None:
    state_dir = Path(config.daemon.state_dir)
    with (
        trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals,
        claim_state_dir(state_dir),  # first, so that a second daemon disturbs nothing
        listen(config) as listeners,  # early, so that senders wait in the backlog and are not refused
        open_database(state_dir, say=_say_while_starting) as db,
    ):
        engine = await create_engine(db, config, secrets)
        ingress = Ingress(engine)
        context, servers = _servers(engine, ingress, listeners)
        async with trio.open_nursery() as background:
            await background.start(engine.serve)
            background.start_soon(ingress.serve)
            background.start_soon(_load_parts_once_needed, engine)
            background.start_soon(db.watch_file)
            background.start_soon(_feed_watchdog, engine)
            async with trio.open_nursery() as serving:
                for server in servers:
                    serving.start_soon(server.serve)
                _announce(context)
                await _reload_until_stopped(engine, signals)
                await _drain(engine, signals)  # the listeners go on storing deliveries meanwhile
                for server in servers:
                    server.close()
            background.cancel_scope.cancel()
    log.info("stopped")


def _say_while_starting(progress: str) -> None:
    log.info("%s", progress)
    systemd.notify(f"STATUS={progress}", "EXTEND_TIMEOUT_USEC=300000000")


def _servers(engine: Engine, ingress: Ingress, listeners: Listeners) -> tuple[Context, list[Server]]:
    api_listen, tokens = (address_of(listeners.api), Tokens(engine)) if listeners.api else (None, None)
    context = Context(engine, ingress, address_of(listeners.public), api_listen, tokens)
    engine.supervisor.attend = RunSockets(context).attend
    descriptors = raise_descriptor_limit()  # shared out so that no listener can starve the jobs of them
    servers = [
        Server(ingress.app, listeners.public, descriptors // 4),
        Server(socket_app(context), listeners.control, descriptors // 8),
    ]
    if listeners.api and tokens:
        servers.append(Server(tcp_app(context, tokens), listeners.api, descriptors // 16))
    return context, servers


def _announce(context: Context) -> None:
    gc.freeze()  # what start-up made lives on, and need not be walked by every collection
    gc.set_threshold(10_000)  # a request leaves hundreds of objects, nearly all freed without its help
    gc.enable()
    triggers, socket = plural(len(context.engine.triggers), "trigger"), context.engine.config.daemon.socket
    api = f", API on {context.api_listen}" if context.api_listen else ""
    log.info(
        "triggerd %s is ready: %s, hooks on %s%s, control on %s",
        __version__,
        triggers,
        context.listen,
        api,
        socket,
    )
    systemd.notify("READY=1", f"STATUS=Listening on {context.listen}")


def _needs_optional_parts(trigger: Trigger) -> bool:
    return bool(trigger.sandbox or trigger.conversation)


async def _load_parts_once_needed(engine: Engine) -> None:
    while not engine.catalog.where(_needs_optional_parts) and not any(
        agent.preset or agent.workspace or agent.sandbox for agent in engine.config.agents.values()
    ):
        await engine.changed.wait()
    load_optional_parts()


async def _reload_until_stopped(engine: Engine, signals: AsyncIterator[int]) -> None:
    async for number in signals:
        if number != signal.SIGHUP:
            return
        try:
            with systemd.reloading(), suppress(TriggerdError):  # a refusal is already logged
                await engine.registry.reload()
        except Exception:
            log.exception("not reloaded, through a fault in triggerd")


async def _drain(engine: Engine, signals: AsyncIterator[int]) -> None:
    running = plural(len(engine.supervisor.mortal), "run")
    if left := len(engine.activity.running) - len(engine.supervisor.mortal):
        log.info("leaving %s with the runner, for the next daemon", plural(left, "run"))
    systemd.notify("STOPPING=1", f"STATUS=Stopping; {running} under way")
    log.info("stopping, with %s under way; a second signal ends the wait for them", running)
    grace = trio.move_on_after(engine.config.daemon.shutdown_grace)

    async def end_grace_on_signal() -> None:
        async for number in signals:
            if number != signal.SIGHUP:
                grace.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(end_grace_on_signal)
        await engine.drain(grace)
        nursery.cancel_scope.cancel()


async def _feed_watchdog(engine: Engine) -> None:
    while period := systemd.watchdog_period():
        await engine.prove_alive()
        systemd.notify("WATCHDOG=1")
        await trio.sleep(period)
