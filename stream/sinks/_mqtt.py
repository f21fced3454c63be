"""Triggers, summaries and status over MQTT."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import msgspec

from synchroscope.stream._errors import UserError
from synchroscope.stream._wire import VERSION, Message
from synchroscope.stream.sinks._fresh import FreshTriggers
from synchroscope.stream.sinks._sink import Health
from synchroscope.stream.sinks._summary import Summary, is_measure

if TYPE_CHECKING:
    from aiomqtt import Client

_USERNAME, _PASSWORD = "SYNCHROSCOPE_MQTT_USERNAME", "SYNCHROSCOPE_MQTT_PASSWORD"
_STATUS_KEYS = (
    *("state", "run", "epoch", "source", "until_s", "lag_s", "lost_samples", "bad_messages", "gaps"),
    *("n_trains", "n_spikes", "values", "rules"),
)
_STATUS_S = 0.5
_MAX_WAITING = 16_384
_TIMEOUT_S = 2.0
_KEEPALIVE_S = 5
_RETRY_S = 0.5
_CLOSE_S = 4.0


def _payload(fields: dict[str, Any]) -> bytes:
    return msgspec.json.encode({"v": VERSION, **fields})


class _TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        """paho leaves the socket open when a certificate is refused."""
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def _close_socket(client: "Client") -> None:
    """aiomqtt leaves the socket open when the broker does not answer, and has no public way to it."""
    if connection := client._client.socket():
        connection.close()


def _tls_context(ca_file: str | None, cert_file: str | None, key_file: str | None) -> ssl.SSLContext:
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


class MqttSink:
    """Publishes JSON on `<prefix>/trigger`, `<prefix>/summary` and, retained, `<prefix>/status`.

    Names of rules and subsets appear only in payloads. A trigger that has waited `max_delay_s`, or that
    finds the broker away, is dropped and counted. The port is 1883, or 8883 with `tls`.
    """

    def __init__(
        self,
        host: str = "127.0.0.1",
        port: int | None = None,
        prefix: str = "synchroscope",
        tls: bool = False,
        ca_file: str | None = None,
        cert_file: str | None = None,
        key_file: str | None = None,
        summary_s: float = 0.25,
        window_s: float = 1.0,
        max_delay_s: float = 0.1,
    ) -> None:
        port = (8883 if tls else 1883) if port is None else port
        if not host or "/" in host or not 0 < port < 2**16:
            raise UserError("mqtt.host must be a bare name or IP address, and mqtt.port from 1 to 65535")
        if not (0 < len(prefix) <= 256 and prefix.isprintable()) or set(prefix) & set("+#$"):
            raise UserError(f"mqtt.prefix {prefix!r:.40} is no topic; use plain text without +, # or $")
        for key, value, most in (("summary_s", summary_s, 10), ("window_s", window_s, 60)):
            if not 0.01 <= value <= most:
                raise UserError(f"mqtt.{key} is {value}; give 0.01 to {most} seconds")
        if not tls and (ca_file or cert_file or key_file):
            raise UserError("mqtt has certificate files but would not use them; set mqtt.tls = true")
        if os.environ.get(_PASSWORD) and not os.environ.get(_USERNAME):
            raise UserError(f"{_PASSWORD} is set without {_USERNAME}; set both")
        self._triggers = FreshTriggers(max_delay_s, "mqtt.max_delay_s")
        self._prefix, self._summary_s, self._window_s = prefix.rstrip("/"), summary_s, window_s
        self._target = f"{'mqtts' if tls else 'mqtt'}://{host}:{port}/{self._prefix}"
        tls_context = _tls_context(ca_file, cert_file, key_file) if tls else None

        import aiomqtt

        self._new_client: Callable[[], Client] = lambda: aiomqtt.Client(
            host,
            port,
            username=os.environ.get(_USERNAME) or None,
            password=os.environ.get(_PASSWORD) or None,
            tls_context=tls_context,
            will=aiomqtt.Will(f"{self._prefix}/status", _payload({"state": "offline"}), qos=1, retain=True),
            timeout=_TIMEOUT_S,
            keepalive=_KEEPALIVE_S,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=logging.Logger("mqtt", logging.CRITICAL),  # Failures are reported once, by `health`.
        )
        self._measures: deque[Message] = deque()
        self._n_measures_refused = 0
        self._status: dict[str, Any] = {"state": "waiting"}
        self._problem = ""
        self._wake: Callable[[], object] | None = None  # Set while connected.
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self._thread.start()

    def send(self, message: Message) -> None:
        if message.topic == "trigger":
            self._triggers.put(message)
            self._nudge()
        elif message.topic == "status":
            self._status = message.header
        elif self._wake is not None and is_measure(message.topic):
            if len(self._measures) < _MAX_WAITING:
                self._measures.append(message)
            else:
                self._n_measures_refused += 1

    def health(self) -> Health:
        return Health(self._target, self._problem, self._triggers.dropped + self._n_measures_refused)

    def close(self) -> None:
        self._closing.set()
        self._nudge()
        self._thread.join(_CLOSE_S)

    def _nudge(self) -> None:
        if wake := self._wake:
            with contextlib.suppress(RuntimeError):  # The connection's event loop has just closed.
                wake()

    def _run(self) -> None:
        while True:
            # Nothing outlives a connection, so nothing is sent again. Windows' default loop cannot serve.
            try:
                with (
                    contextlib.ExitStack() as afterwards,
                    asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner,
                ):
                    runner.run(self._connect(afterwards))
            except Exception as error:  # Whatever a broker does, the output keeps trying.
                cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
                self._problem = (
                    f"no connection to the broker ({cause}); check that it runs, the [mqtt] table, "
                    f"and {_USERNAME} and {_PASSWORD}"
                )
            closing = self._closing.wait(_RETRY_S)
            self._triggers.discard()
            self._measures.clear()
            if closing:
                return

    async def _connect(self, afterwards: contextlib.ExitStack) -> None:
        loop, woken = asyncio.get_running_loop(), asyncio.Event()
        client = self._new_client()
        afterwards.callback(_close_socket, client)
        async with client:
            self._wake = lambda: loop.call_soon_threadsafe(woken.set)
            self._problem = ""
            try:
                async with asyncio.TaskGroup() as group:
                    chores = [self._watch(client), self._report(client), self._summarize(client)]
                    tasks = [group.create_task(chore) for chore in chores]
                    await self._deliver(client, woken)
                    for task in tasks:
                        task.cancel()
            finally:
                self._wake = None
            await client.publish(f"{self._prefix}/status", _payload({"state": "stopped"}), qos=1, retain=True)

    async def _deliver(self, client: "Client", woken: asyncio.Event) -> None:
        while True:
            woken.clear()
            closing = self._closing.is_set()
            while trigger := self._triggers.take():
                try:
                    # At most once: a broker would keep a higher quality of service for absent subscribers.
                    await client.publish(f"{self._prefix}/trigger", _payload(trigger.header), qos=0)
                except BaseException:
                    self._triggers.give_up()
                    raise
            if closing:
                return
            await woken.wait()

    async def _watch(self, client: "Client") -> None:
        """Nothing is subscribed to: waiting for a message only serves to raise when the broker goes."""
        await anext(client.messages)

    async def _report(self, client: "Client") -> None:
        """Acknowledged, so it also finds out a broker that has frozen."""
        while True:
            status = self._status
            fields = {key: status[key] for key in _STATUS_KEYS if key in status}
            payload = _payload({**fields, "sent_unix_s": time.time()})
            await client.publish(f"{self._prefix}/status", payload, qos=1, retain=True)
            await asyncio.sleep(_STATUS_S)

    async def _summarize(self, client: "Client") -> None:
        summary = Summary(self._window_s)
        while True:
            await asyncio.sleep(self._summary_s)
            if messages := [self._measures.popleft() for _ in range(len(self._measures))]:
                await client.publish(f"{self._prefix}/summary", _payload(summary.update(messages)))
