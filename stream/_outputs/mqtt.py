"""The `[mqtt]` output: triggers, the status, and recent means of the measures for slow consumers."""

import asyncio
import math
import os
import time
import uuid
from collections import defaultdict, deque
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import UNSET
from numpy.typing import NDArray

from synchroscope._intervals import complement, union
from synchroscope.measures._catalog import MEASURES, Measure
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._outputs.base import BaseOutput, LinkError, Permit, Receipt, check_seconds
from synchroscope.stream._outputs.mqtt_session import (
    PASSWORD,
    USERNAME,
    Broker,
    BrokerSession,
    payload,
    tls_context,
)
from synchroscope.stream._wire.format import Message
from synchroscope.stream._wire.messages import GapHeader, ProfileHeader, TriggerHeader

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

    Names of rules and subsets appear only in payloads. The port is 1883, or 8883 with `tls`.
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

    def observe(self, message: Message) -> None:
        if message.topic == "status":
            self._status = message.header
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

    def deliver(self, trigger: TriggerHeader, permit: Permit) -> Receipt:
        assert self._session
        return self._session.send_trigger(payload(trigger.as_dict()), permit)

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
        return payload({**fields, "sent_unix_s": time.time()})

    async def _summarize(self, client: "Client") -> None:
        summary = RecentMeans(self._window_s)
        while True:
            await asyncio.sleep(self._summary_s)
            if messages := [self._measures.popleft() for _ in range(len(self._measures))]:
                await client.publish(f"{self._broker.prefix}/summary", payload(summary.update(messages)))


def _no_connection(cause: BaseException | None) -> LinkError:
    if "key usage" in str(cause):
        fix = "issue the CA's certificate again with keyUsage=keyCertSign, which Python 3.13 demands"
    else:
        fix = f"check that it runs, the [mqtt] table with its client_id, and {USERNAME} and {PASSWORD}"
    return LinkError(f"no connection to the broker ({cause}); {fix}")


def _is_summarized(message: Message) -> bool:
    if message.topic == "gap":
        return GapHeader.of(message).cause in _UNOBSERVED
    return message.topic.rpartition("/")[2] in MEASURES


class RecentMeans:
    """Each measure's mean over the `window_s` before its own frontier, within the current epoch.

    Stretches that were blanked, or held shared noise, are left out.
    """

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        self._epoch: int | None = None
        self._rows: defaultdict[str, list[NDArray[np.void]]] = defaultdict(list)
        self._until_s: dict[str, float] = {}
        self._gaps: list[tuple[float, float, str | None]] = []  # Start, end and subset.

    def update(self, messages: Iterable[Message]) -> dict[str, Any]:
        for message in messages:
            self._add(message)
        needed_from_s = min(self._until_s.values(), default=-math.inf) - self._window_s
        self._gaps = sorted((gap for gap in self._gaps if gap[1] > needed_from_s), key=lambda gap: gap[0])
        summary: dict[str, Any] = {"epoch": self._epoch, "window_s": self._window_s, "subsets": {}}
        for topic, until_s in self._until_s.items():
            prefix, _, name = topic.rpartition("/")
            subset = prefix.removeprefix("subset/") if prefix else None
            place = summary if subset is None else summary["subsets"].setdefault(subset, {})
            measure, from_s = MEASURES[name], until_s - self._window_s
            rows = np.concatenate(self._rows[topic])
            rows = rows[rows["end_s" if measure.weighting == "time" else "time_s"] > from_s]
            self._rows[topic] = [rows]
            place[name] = {"mean": _mean(measure, rows, self._observed(from_s, subset)), "until_s": until_s}
        return summary

    def _add(self, message: Message) -> None:
        header = GapHeader.of(message) if message.topic == "gap" else ProfileHeader.of(message)
        if header.epoch != self._epoch:
            self._epoch = header.epoch
            self._rows.clear()
            self._until_s.clear()
            self._gaps.clear()
        if isinstance(header, GapHeader):
            self._gaps.append((header.start_s, header.end_s, header.subset))
        elif (table := message.table) is not None and (header.frontier_s is not UNSET or len(table)):
            until_s = table["time_s"][-1] if header.frontier_s is UNSET else header.frontier_s
            self._until_s[message.topic] = float(until_s)
            self._rows[message.topic].append(table)

    def _observed(self, from_s: float, subset: str | None) -> list[tuple[float, float]]:
        """The stretches between the gaps. One subset's gap also touches the value of all trains."""
        gaps_s = [gap[:2] for gap in self._gaps if subset is None or gap[2] in (None, subset)]
        return [(start_s, end_s) for start_s, end_s in complement(union(gaps_s), from_s).tolist()]


def _mean(measure: Measure, rows: NDArray[np.void], stretches: list[tuple[float, float]]) -> float | None:
    from synchroscope.measures import Segments

    total = weight = 0.0
    if measure.weighting == "time":
        rows = rows[np.isfinite(rows["y_start"] + rows["y_end"]) & (rows["end_s"] > rows["start_s"])]
        segments = Segments(*(rows[field] for field in rows.dtype.names or ()))
        for from_s, until_s in stretches:
            covered_s = np.minimum(segments.end_s, until_s) - np.maximum(segments.start_s, from_s)
            if length_s := float(covered_s.clip(0).sum()):
                total, weight = total + length_s * segments.mean(from_s, until_s), weight + length_s
    else:
        values = rows[measure.averaged]
        weights = rows["weight"] if "weight" in (rows.dtype.names or ()) else np.ones(len(rows))
        for from_s, until_s in stretches:
            kept = (rows["time_s"] > from_s) & (rows["time_s"] < until_s) & np.isfinite(values)
            total, weight = total + float(values[kept] @ weights[kept]), weight + float(weights[kept].sum())
    return total / weight if weight else None
