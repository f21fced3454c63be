"""One connection to a broker, on an event loop of its own. Nothing outlives it, so nothing is sent again."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
import threading
import time
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgspec

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import Attempt, DeliveryError, NoAnswerError, Permit, Receipt
from synchroscope.stream._wire.format import VERSION

if TYPE_CHECKING:
    from aiomqtt import Client

USERNAME, PASSWORD = "SYNCHROSCOPE_MQTT_USERNAME", "SYNCHROSCOPE_MQTT_PASSWORD"
_TIMEOUT_S = 2.0
_KEEPALIVE_S = 5
_STATUS_S = 0.5
_ECHO_S = 0.5
_CANCEL_AGAIN_S = 0.05

_Chore = Callable[["Client"], Coroutine[Any, Any, None]]


def payload(fields: dict[str, Any]) -> bytes:
    return msgspec.json.encode({"v": VERSION, **fields})


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        """paho leaves the socket open when a certificate is refused."""
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def tls_context(ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
    setting = f"mqtt.ca_file {ca_file!r}"
    try:
        context = ssl.create_default_context(cafile=ca_file)
        if cert_file or key_file:
            setting = f"mqtt.cert_file {cert_file!r} with mqtt.key_file {key_file!r}"
            context.load_cert_chain(cert_file or "", key_file, password="")  # Never prompt for one.
    except (OSError, ValueError) as error:
        raise UserError(f"{setting} cannot be loaded ({error}); give unencrypted PEM files") from None
    context.sslsocket_class = _TlsSocket
    return context


@dataclass
class Broker:
    host: str
    port: int
    prefix: str
    client_id: str
    tls: ssl.SSLContext | None
    allows_subscribing: bool = True
    """Some brokers hang up on a client that subscribes without the right to."""

    def client(self, is_v5: bool) -> "Client":
        import aiomqtt

        return aiomqtt.Client(
            self.host,
            self.port,
            identifier=self.client_id,
            protocol=aiomqtt.ProtocolVersion.V5 if is_v5 else aiomqtt.ProtocolVersion.V311,
            username=os.environ.get(USERNAME) or None,
            password=os.environ.get(PASSWORD) or None,
            tls_context=self.tls,
            will=aiomqtt.Will(f"{self.prefix}/status", payload({"state": "offline"}), qos=1, retain=True),
            timeout=_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=logging.Logger("mqtt", logging.CRITICAL),  # Failures are reported once, by `health`.
        )


class BrokerSession:
    """Reports `status()` and runs the `chores` until it is stopped or the broker goes.

    A broker keeps an acknowledged message for absent subscribers, who would get a trigger late. So triggers
    go unacknowledged, and are confirmed by reading them back, wherever the broker lets the engine read.
    """

    _client: "Client"
    _loop: asyncio.AbstractEventLoop

    def __init__(
        self, broker: Broker, is_v5: bool, status: Callable[[], bytes], chores: Iterable[_Chore]
    ) -> None:
        self.ended: Future[BaseException | None] = Future()
        """Its result is the cause, or None after `stop`."""
        self._broker, self._is_v5, self._status, self._chores = broker, is_v5, status, chores
        self._trigger_topic, self._status_topic = f"{broker.prefix}/trigger", f"{broker.prefix}/status"
        self._ready: Future[None] = Future()
        self._stopping, self._has_read, self._asking = asyncio.Event(), asyncio.Event(), asyncio.Lock()
        self._reads_back = False
        self._echoes: dict[object, asyncio.Event] = {}  # By the payload that is awaited.
        threading.Thread(target=self._run, name="synchroscope-mqtt-session", daemon=True).start()

    def wait_until_ready(self) -> bool:
        return self._outlives(self._ready)

    def send_triggers(self, permits: list[Permit]) -> list[Attempt]:
        publishing = self._publish_triggers(permits)
        try:
            sent = asyncio.run_coroutine_threadsafe(publishing, self._loop)
        except RuntimeError:  # The loop has just closed.
            publishing.close()
            return [DeliveryError("the connection to the broker was lost")] * len(permits)
        unanswered = NoAnswerError("the broker did not answer after a trigger was sent")
        if not self._outlives(sent) or sent.cancelled():
            return [unanswered] * len(permits)
        return [own if isinstance(own, Receipt | DeliveryError) else unanswered for own in sent.result()]

    def stop(self) -> None:
        if self._ready.done():
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._stopping.set)
        self.ended.result()

    def _outlives(self, future: Future[Any]) -> bool:
        wait([future, self.ended], return_when=FIRST_COMPLETED)
        return future.done()

    def _run(self) -> None:
        try:
            # Windows' default loop cannot serve.
            with (
                contextlib.ExitStack() as afterwards,
                asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner,
            ):
                runner.run(self._serve(afterwards))
        except Exception as error:
            self.ended.set_result(error.exceptions[0] if isinstance(error, ExceptionGroup) else error)
        else:
            self.ended.set_result(None)

    async def _serve(self, afterwards: contextlib.ExitStack) -> None:
        self._loop = asyncio.get_running_loop()
        self._client = client = self._broker.client(self._is_v5)
        afterwards.callback(_close_socket, client)
        async with client:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._listen())]
                await self._try_reading_back()
                chores = [self._report(), *(chore(client) for chore in self._chores)]
                tasks += map(group.create_task, chores)
                self._ready.set_result(None)
                await self._stopping.wait()
                # In Python 3.11, a task misses its cancellation if the answer that it awaits comes just then.
                while running := [task for task in tasks if task.cancel()]:
                    await asyncio.wait(running, timeout=_CANCEL_AGAIN_S)
            await client.publish(self._status_topic, payload({"state": "stopped"}), qos=1, retain=True)

    async def _try_reading_back(self) -> None:
        broker = self._broker
        broker.allows_subscribing = not broker.allows_subscribing
        if broker.allows_subscribing:  # The last connection ended on subscribing.
            return
        answers: Any = await self._client.subscribe([(self._trigger_topic, 0), (self._status_topic, 0)])
        await self._publish_status()
        broker.allows_subscribing = True
        if not any(answer.is_failure for answer in answers):
            self._reads_back = await _comes(self._has_read)

    async def _listen(self) -> None:
        """Also raises when the broker goes."""
        async for message in self._client.messages:
            self._has_read.set()
            if echo := self._echoes.get(message.payload):
                echo.set()

    async def _publish_status(self) -> None:
        """Acknowledged, so it also finds out a broker that has frozen."""
        await self._client.publish(self._status_topic, self._status(), qos=1, retain=True)

    async def _report(self) -> None:
        while True:
            await self._publish_status()
            await asyncio.sleep(_STATUS_S)

    async def _publish_triggers(self, permits: list[Permit]) -> list[Receipt | BaseException]:
        """All leave before any is awaited."""
        self._echoes.clear()
        return await asyncio.gather(*map(self._publish_trigger, permits), return_exceptions=True)

    async def _publish_trigger(self, permit: Permit) -> Receipt:
        topic, data = self._trigger_topic, payload(permit.trigger.as_dict())
        fix = "let this user read and write it in the broker's access list"
        if self._is_v5 and not self._reads_back:
            async with self._asking:
                permit.check()
                if refusal := await _refusal_of(self._client, topic, data):
                    raise DeliveryError(f"the broker refused {topic} ({refusal}); {fix}")
            return Receipt(True, time.perf_counter())
        permit.check()
        echo = self._echoes[data] = asyncio.Event()
        reads_back = self._reads_back
        await self._client.publish(topic, data, qos=0)
        if not reads_back:
            return Receipt(False, time.perf_counter(), f"the engine cannot read {topic} back; {fix}")
        if not await _comes(echo):
            await self._publish_status()  # A slow broker has dealt with the trigger once it answers this.
        if not echo.is_set():
            self._reads_back = not self._is_v5  # From now on the broker itself can say.
            raise DeliveryError(f"the broker did not pass on {topic}; {fix}")
        return Receipt(True, time.perf_counter())


async def _comes(event: asyncio.Event) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_ECHO_S):
            await event.wait()
    return event.is_set()


def _close_socket(client: "Client") -> None:
    """aiomqtt leaves the socket open when the broker does not answer."""
    if connection := client._client.socket():
        connection.close()


async def _refusal_of(client: "Client", topic: str, data: bytes) -> str:
    """Publish under MQTT 5, to be kept for a second at most, and return the broker's objection if any."""
    from paho.mqtt.packettypes import PacketTypes
    from paho.mqtt.properties import Properties

    new_properties: Callable[..., Any] = Properties
    properties = new_properties(PacketTypes.PUBLISH)
    properties.MessageExpiryInterval = 1
    answer: asyncio.Future[str] = asyncio.get_running_loop().create_future()
    paho: Any = client._client
    usual = paho.on_publish

    def on_publish(client: Any, data: Any, mid: int, reason: Any, properties: Any) -> None:
        """aiomqtt's own drops the reason."""
        if mid == sent.mid and not answer.done():
            answer.set_result(str(reason) if reason.is_failure else "")
        usual(client, data, mid, reason, properties)

    sent = paho.publish(topic, data, 1, False, properties)
    paho.on_publish = on_publish
    try:
        return await asyncio.wait_for(answer, _TIMEOUT_S)
    finally:
        paho.on_publish = usual


if TYPE_CHECKING:
    from aiomqtt import Client
