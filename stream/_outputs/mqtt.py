"""The `[mqtt]` output: triggers, the status, and recent means of the measures for slow consumers."""

import asyncio
import os
import time
import uuid
from collections import deque
from typing import TYPE_CHECKING, Any

from synchroscope.measures._catalog import MEASURES
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import Attempt, BaseOutput, LinkError, Permit, check_seconds
from synchroscope.stream._outputs.mqtt_session import (
    PASSWORD,
    USERNAME,
    Broker,
    BrokerSession,
    payload,
    tls_context,
)
from synchroscope.stream._outputs.mqtt_summary import RecentMeans
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import GapHeader

if TYPE_CHECKING:
    from aiomqtt import Client

_STATUS_KEYS = (
    *("state", "run", "epoch", "source", "until_s", "lag_s", "lost_samples", "bad_messages", "gaps"),
    *("n_trains", "n_spikes", "values", "rules", "tripped"),
)
_MAX_WAITING = 16_384
_WATCH_S = 0.1
_UNOBSERVED = ("blanked", "shared_noise")


class MqttOutput(BaseOutput):
    """Publishes JSON on `<prefix>/trigger`, `<prefix>/summary` and, retained, `<prefix>/status`.

    Names of rules, subsets and wells appear only in payloads. The port is 1883, or 8883 with `tls`.
    """

    takes_many = True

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
        client_id: str | None = None,
    ) -> None:
        port = (8883 if tls else 1883) if port is None else port
        if not host or "/" in host or not 0 < port < 2**16:
            raise UserError("mqtt.host must be a bare name or IP address, and mqtt.port from 1 to 65535")
        if not (0 < len(prefix) <= 256 and prefix.isprintable()) or set(prefix) & set("+#$"):
            raise UserError(f"mqtt.prefix {prefix!r:.40} is no topic; use plain text without +, # or $")
        if client_id is not None and not (0 < len(client_id) <= 256 and client_id.isprintable()):
            raise UserError("mqtt.client_id must be 1 to 256 printable characters; or leave it out")
        for key, value, most in (("summary_s", summary_s, 10), ("window_s", window_s, 60)):
            if not 0.01 <= value <= most:
                raise UserError(f"mqtt.{key} is {value}; give 0.01 to {most} seconds")
        if not tls and (ca_file or cert_file or key_file):
            raise UserError("mqtt has certificate files but would not use them; set mqtt.tls = true")
        if os.environ.get(PASSWORD) and not os.environ.get(USERNAME):
            raise UserError(f"{PASSWORD} is set without {USERNAME}; set both")
        self.max_delay_s = check_seconds(max_delay_s, "mqtt.max_delay_s")
        self._broker = Broker(
            host,
            port,
            prefix.rstrip("/"),
            client_id or f"synchroscope{uuid.uuid4().hex[:11]}",  # Every broker takes 23 letters and digits.
            tls_context(ca_file, cert_file, key_file) if tls else None,
        )
        self.target = f"{'mqtts' if tls else 'mqtt'}://{host}:{port}/{self._broker.prefix}"
        self._summary_s, self._window_s = summary_s, window_s
        self._session: BrokerSession | None = None
        self._measures: deque[Message] = deque()
        self._status: dict[str, Any] = {"state": "waiting"}
        self._epochs: list[Message] = []  # The latest, from which a new connection learns the wells.

    def observe(self, message: Message) -> None:
        if message.topic == "status":
            self._status = message.header
        elif message.topic == "epoch":
            self._epochs = [message]
            if self._session:
                self._measures.append(message)
        elif self._session and _is_summarized(message):
            if len(self._measures) < _MAX_WAITING:
                self._measures.append(message)
            else:
                self.n_skipped += 1

    def connect(self) -> None:
        for is_v5 in (True, False):
            self._session = BrokerSession(self._broker, is_v5, self._status_payload, [self._summarize])
            if self._session.wait_until_ready():
                return
            cause = self._session.ended.result()
            if cause and isinstance(cause.__context__, ConnectionRefusedError):
                break  # Another version would not help.
        raise _no_connection(cause)

    def deliver_all(self, permits: list[Permit]) -> list[Attempt]:
        assert self._session
        return self._session.send_triggers(permits)

    def tend(self) -> float:
        if self._session and self._session.ended.done():
            raise _no_connection(self._session.ended.result())
        return _WATCH_S

    def disconnect(self) -> None:
        session, self._session = self._session, None
        if session:
            session.stop()
        self._measures.clear()

    def _status_payload(self) -> bytes:
        status = self._status
        fields = {key: status[key] for key in _STATUS_KEYS if key in status}
        if states := status.get("well_states"):
            fields["well_states"] = states
        return payload({**fields, "sent_unix_s": time.time()})

    async def _summarize(self, client: "Client") -> None:
        means = RecentMeans(self._window_s)
        means.update(self._epochs)
        while True:
            await asyncio.sleep(self._summary_s)
            messages = [self._measures.popleft() for _ in range(len(self._measures))]
            summary = means.update(messages) if messages else None
            if any(message.topic != "epoch" for message in messages) and summary:
                await client.publish(f"{self._broker.prefix}/summary", payload(summary))


def _no_connection(cause: BaseException | None) -> LinkError:
    if "key usage" in str(cause):
        fix = "issue the CA's certificate again with keyUsage=keyCertSign, which Python 3.13 demands"
    else:
        fix = f"check that it runs, the [mqtt] table with its client_id, and {USERNAME} and {PASSWORD}"
    return LinkError(f"no connection to the broker ({cause}); {fix}")


def _is_summarized(message: Message) -> bool:
    if message.topic == "gap":
        return GapHeader.of(message).cause in _UNOBSERVED
    return message.topic == "selection" or message.topic.rpartition("/")[2] in MEASURES
