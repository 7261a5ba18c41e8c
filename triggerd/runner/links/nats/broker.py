"""One connection to the broker. nats-py needs asyncio, so it runs on a thread of its own.

A connection is never resumed. Whatever goes wrong ends it, and both sides begin anew from what they hold.
"""

import asyncio
import logging
import math
import ssl
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from functools import cache
from typing import Any, TypeVar, cast

import msgspec
import nats.errors
import trio
from nats.aio.client import Client
from nats.aio.msg import Msg

from triggerd.model.definitions.cluster import BROKER_SETTINGS, ClusterSettings
from triggerd.model.text import printable

log = logging.getLogger(__name__)

T = TypeVar("T")

PATIENCE = 30.0  # seconds for an answer, which may follow a full frame on a slow line
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0


class BrokerError(Exception):
    """The message is a clause that a person can act on."""


class NoListener(BrokerError):
    """Nobody subscribes to the subject, so the message certainly did not arrive."""


class NoAnswer(BrokerError):
    """The message may have arrived, or may yet."""


class JetStreamRefusal(BrokerError):
    def __init__(self, code: int, description: str) -> None:
        super().__init__(f"JetStream refuses: {description}")
        self.code = code


class Broker:
    def __init__(self, settings: ClusterSettings) -> None:
        self._settings, self._client, self._token = settings, Client(), trio.lowlevel.current_trio_token()
        self._ended = trio.Event()
        self._error: Exception | None = None

    @property
    def version(self) -> str:
        version = self._client.connected_server_version
        return f"{version.major}.{version.minor}.{version.patch}"

    def new_inbox(self) -> str:
        return self._client.new_inbox()

    async def request(self, subject: str, data: bytes = b"", timeout: float = PATIENCE) -> bytes:
        return (await self._call(self._client.request(subject, data, timeout))).data

    async def jetstream(self, subject: str, data: bytes = b"", timeout: float = PATIENCE) -> dict[str, Any]:
        """Calls JetStream's API; or publishes to a stream, and returns once the message is on disk."""
        try:
            answer = msgspec.json.decode(await self.request(subject, data, timeout), type=dict[str, Any])
        except msgspec.DecodeError:
            raise BrokerError(f"something other than JetStream answers on {subject}") from None
        if error := answer.get("error"):
            raise JetStreamRefusal(error.get("err_code", 0), error.get("description", ""))
        return answer

    def publish(self, subject: str, data: bytes, reply: str = "") -> None:
        async def publish() -> None:
            with suppress(nats.errors.Error):
                await self._client.publish(subject, data, reply)

        asyncio.run_coroutine_threadsafe(publish(), _loop())

    async def subscribe(self, subject: str) -> trio.MemoryReceiveChannel[Msg]:
        send, receive = trio.open_memory_channel[Msg](math.inf)

        async def deliver(message: Msg) -> None:
            self._in_trio(send.send_nowait, message)

        await self._call(self._client.subscribe(subject, cb=deliver))
        return receive

    async def _open(self, password: str | None, name: str, inbox: str) -> None:
        settings, context = self._settings, None
        if str(settings.url).startswith("tls:"):
            try:
                context = ssl.create_default_context(cafile=settings.ca_file)
            except OSError as error:
                raise BrokerError(f"cannot use the ca_file {settings.ca_file}: {error.strerror}") from None
        connecting = self._client.connect(
            str(settings.url),
            user=settings.user,
            password=password,
            tls=context,
            name=name,
            inbox_prefix=inbox,
            no_echo=True,
            allow_reconnect=False,
            max_reconnect_attempts=1,
            reconnect_time_wait=0,
            connect_timeout=5,
            ping_interval=10,
            error_cb=self._on_error,
            closed_cb=self._on_close,
        )
        await self._call(connecting)

    async def _on_error(self, error: Exception) -> None:
        """A denied permission reaches only this, and to its request looks like a timeout."""
        if BROKER_SETTINGS.lower() not in str(error).lower():  # which the daemon can do without
            self._error = error
            if "permissions violation" in str(error):
                self._in_trio(self._ended.set)

    async def _on_close(self) -> None:
        self._in_trio(self._ended.set)

    async def _watch(self) -> None:
        await self._ended.wait()
        raise BrokerError(self._describe(self._error or self._client.last_error))

    def _close(self) -> None:
        async def close() -> None:
            with suppress(Exception):
                await asyncio.wait_for(self._client.close(), 2)

        asyncio.run_coroutine_threadsafe(close(), _loop())

    async def _call(self, coroutine: Coroutine[Any, Any, T]) -> T:
        done, future = trio.Event(), asyncio.run_coroutine_threadsafe(coroutine, _loop())
        future.add_done_callback(lambda _: self._in_trio(done.set))
        try:
            await done.wait()
        finally:
            future.cancel()
        if future.cancelled():
            raise NoAnswer(self._describe(None))
        match future.exception():
            case None:
                return future.result()
            case nats.errors.NoRespondersError():
                raise NoListener("nobody listens there")
            case nats.errors.NoServersError():
                raise BrokerError(self._describe(self._error))
            case TimeoutError() as error:
                raise NoAnswer(self._describe(error))
            case error:
                raise BrokerError(self._describe(error))

    def _in_trio(self, function: Callable[..., object], *arguments: object) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function, *arguments)

    def _describe(self, error: BaseException | None) -> str:
        text, user = printable(str(error).removeprefix("nats: ")), self._settings.user
        if "permissions violation" in text:
            return f"permission is denied to the user '{user}'{text.partition('violation')[2]}"
        if "authorization" in text.lower():
            return (
                f"it refuses the user '{user}' or its password" if user else "it wants a user and a password"
            )
        if isinstance(error, ssl.SSLCertVerificationError):
            return (
                f"its certificate is not trusted ({error.verify_message}); check ca_file and the host in url"
            )
        if isinstance(error, nats.errors.SecureConnWantedError):
            return "it offers no TLS, and the url starts with tls://"
        if isinstance(error, TimeoutError):
            return "it does not answer"
        if isinstance(error, ConnectionRefusedError):
            return "nothing listens there"
        return "the connection was lost" if error is None or "EOF" in text else text


@cache
def _loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)  # of a connection that has ended, which `_watch` tells of
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # it warns whenever nats-py closes a TLS connection
    threading.Thread(target=loop.run_forever, name="nats", daemon=True).start()
    return loop


@asynccontextmanager
async def connect(
    settings: ClusterSettings, password: str | None, name: str, inbox: str
) -> AsyncIterator[Broker]:
    """The block ends with a BrokerError, in a group, when the connection does."""
    if settings.password_env and not password:
        raise BrokerError(f"the secret {settings.password_env}, which holds the password, is not set")
    broker = Broker(settings)
    try:
        await broker._open(password, name, inbox)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(broker._watch)
            yield broker
            nursery.cancel_scope.cancel()
    finally:
        broker._close()


async def keep_connecting(use: Callable[[], Awaitable[None]], on_fault: Callable[[str], None]) -> None:
    """Calls `use` again whenever it fails."""
    pause = _FIRST_PAUSE
    while True:
        began = trio.current_time()
        try:
            await use()
        except* BrokerError as group:
            cause: BaseException = group
            while isinstance(cause, BaseExceptionGroup):
                cause = cast(BaseException, cause.exceptions[0])
            on_fault(str(cause))
        except* Exception:  # which must end neither the daemon nor a worker's jobs
            log.exception("a fault in triggerd ended the connection to the broker")
            on_fault("a fault in triggerd; its log has the details")
        pause = _FIRST_PAUSE if trio.current_time() - began > 10 else min(1.5 * pause, _LONGEST_PAUSE)
        await trio.sleep(pause)
