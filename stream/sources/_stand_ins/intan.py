"""A stand-in for Intan's RHX 3.4."""

import importlib
import re
import select
import socket
import time

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Events, Item, Voltage
from synchroscope.stream._wire.intan import INTAN_ADDRESS, PORTS
from synchroscope.stream.sources._channels import N_LINES
from synchroscope.stream.sources._intan_data import (
    BLOCK_MAGIC,
    BLOCK_SAMPLES,
    INDEX_RANGE,
    SPIKE_MAGIC,
    SPIKE_RECORD,
    UV_PER_UNIT,
    ZERO,
    block_type,
)
from synchroscope.stream.sources._stand_ins.tcp import PATIENCE_S, TcpStandIn, counts

_SWITCH = re.compile(r"([a-h]-\d{3}|digital-in-01)\.tcpdataoutputenabled(spike)?")
_UNKNOWN = "Unrecognized parameter"
_PORT_CHANNELS = 128
_THRESHOLD_UV, _HIGHPASS_HZ = -70.0, 250.0  # The defaults of RHX.


class _Controller:
    """Cuts voltage into whole blocks. Samples short of one wait for the next chunk, or are lost at a gap."""

    def __init__(self, first: Voltage) -> None:
        from scipy import signal

        self.n_channels, self.rate_hz = first.samples.shape[1], first.sample_rate_hz
        if self.n_channels > _PORT_CHANNELS * len(PORTS):
            raise UserError(f"RHX has at most {_PORT_CHANNELS * len(PORTS)} channels; play fewer")
        self.names = [
            f"{PORTS[i // _PORT_CHANNELS]}-{i % _PORT_CHANNELS:03d}" for i in range(self.n_channels)
        ]
        self._highpass = signal.butter(2, min(0.9, 2 * _HIGHPASS_HZ / self.rate_hz), "highpass")
        self._edges: list[tuple[int, int, int]] = []
        self._word = 0
        self._begin(first)

    def _begin(self, voltage: Voltage) -> None:
        from scipy import signal

        self._first = voltage.first_sample
        self._held = np.empty((0, self.n_channels), np.int16)
        start = counts(voltage.samples[:1], voltage.uv_per_unit, UV_PER_UNIT)
        self._filter_state = signal.lfilter_zi(*self._highpass)[:, None] * start
        self._was_below = np.zeros((1, self.n_channels), bool)

    def add_events(self, events: Events) -> None:
        samples = np.round(events.time_s * self.rate_hz).astype(np.int64).tolist()
        edges = zip(samples, events.line.tolist(), events.state.tolist(), strict=True)
        self._edges = sorted(self._edges + [edge for edge in edges if 0 <= edge[1] < N_LINES])

    def write(
        self, voltage: Voltage, wide: list[int], digital: bool, spiking: list[int]
    ) -> tuple[bytes, bytes]:
        """The bytes for the waveform and the spike socket, of these channels."""
        if voltage.first_sample != self._first + len(self._held):
            self._begin(voltage)
        held = np.concatenate([self._held, counts(voltage.samples, voltage.uv_per_unit, UV_PER_UNIT)])
        n_samples = len(held) // BLOCK_SAMPLES * BLOCK_SAMPLES
        samples, self._held, first = held[:n_samples], held[n_samples:], self._first
        self._first += n_samples
        if not n_samples:
            return b"", b""
        columns = [samples[:, wide].view(np.uint16) ^ ZERO, self._words(first, n_samples)[:, : int(digital)]]
        blocks = np.empty(n_samples // BLOCK_SAMPLES, block_type(len(wide) + digital))
        blocks["magic"] = BLOCK_MAGIC
        blocks["frames"]["index"] = (first + np.arange(n_samples).reshape(-1, BLOCK_SAMPLES)) % INDEX_RANGE
        blocks["frames"]["words"] = np.hstack(columns).reshape(
            len(blocks), BLOCK_SAMPLES, len(wide) + digital
        )
        return blocks.tobytes(), self._spikes(samples, first, spiking) if spiking else b""

    def _words(self, first: int, n_samples: int) -> NDArray[np.uint16]:
        words = np.full((n_samples, 1), self._word, np.uint16)
        while self._edges and self._edges[0][0] < first + n_samples:
            sample, line, state = self._edges.pop(0)
            self._word = self._word & ~(1 << line) | (state > 0) << line
            words[max(0, sample - first) :] = self._word
        return words

    def _spikes(self, samples: NDArray[np.int16], first: int, channels: list[int]) -> bytes:
        from scipy import signal

        filtered, self._filter_state = signal.lfilter(*self._highpass, samples, 0, self._filter_state)
        is_below = np.concatenate([self._was_below, filtered * UV_PER_UNIT < _THRESHOLD_UV])
        self._was_below = is_below[-1:]
        at, which = np.nonzero((is_below[1:] & ~is_below[:-1])[:, channels])
        records = np.empty(len(at), SPIKE_RECORD)
        records["magic"], records["index"], records["id"] = SPIKE_MAGIC, (first + at) % INDEX_RANGE, 1
        records["name"] = [self.names[channels[i]] for i in which]
        return records.tobytes()


class _DataSocket:
    """Takes one client, on a free port, and stops listening when that leaves."""

    def __init__(self, host: str) -> None:
        self._host, self.port = host, 0
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None

    def listen(self) -> None:
        self.close()
        family = socket.AF_INET6 if ":" in self._host else socket.AF_INET
        self._listener = socket.create_server((self._host, 0), family=family)
        self.port = self._listener.getsockname()[1]

    def status(self) -> str:
        if self._listener and select.select([self._listener], [], [], 0)[0]:
            client = self._listener.accept()[0]
            self.close()
            self._client = client
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.settimeout(PATIENCE_S)
        elif self._client and select.select([self._client], [], [], 0)[0]:  # A client only ever hangs up.
            self.close()
        return "Connected" if self._client else "Pending" if self._listener else "Disconnected"

    def write(self, data: bytes) -> None:
        if self.status() == "Connected" and self._client and data:
            try:
                self._client.sendall(data)
            except OSError:
                self.close()

    def close(self) -> None:
        for own in (self._listener, self._client):
            if own:
                own.close()
        self._listener = self._client = None


class IntanStandIn(TcpStandIn):
    """A running Stim/Recording controller, with 128 channels a port. Unlike RHX, it always takes a client."""

    DEFAULT_ADDRESS = INTAN_ADDRESS
    BLOCK_S = BLOCK_SAMPLES / 30_000

    def __init__(self, address: str = DEFAULT_ADDRESS) -> None:
        importlib.import_module("scipy.signal")  # Later, it would keep a client waiting for an answer.
        self._controller: _Controller | None = None
        self._early_events: list[Events] = []
        self._switched_on: set[str] = set()
        self._outputs: tuple[list[int], bool, list[int]] | None = None
        super().__init__(address)
        self._sockets = {kind: _DataSocket(self._host) for kind in ("waveform", "spike")}

    def send(self, item: Item) -> None:
        """A restart shows only as an index that goes back."""
        if isinstance(item, Events):
            self._early_events.append(item)
        elif isinstance(item, Voltage) and len(item.samples):
            with self._changed:
                self._send_voltage(self._controller or self._start(item), item)

    def close(self) -> None:
        super().close()
        for own in self._sockets.values():
            own.close()

    def _start(self, first: Voltage) -> _Controller:
        self._controller = _Controller(first)
        self._changed.notify_all()
        give_up_at_s = time.perf_counter() + PATIENCE_S
        while self._sockets["waveform"].status() != "Connected" and time.perf_counter() < give_up_at_s:
            self._changed.wait(0.005)
        return self._controller

    def _send_voltage(self, controller: _Controller, voltage: Voltage) -> None:
        if (voltage.samples.shape[1], voltage.sample_rate_hz) != (controller.n_channels, controller.rate_hz):
            raise UserError("RHX cannot change its channels or its rate in a session; use --protocol zmq")
        while self._early_events:
            controller.add_events(self._early_events.pop(0))
        if self._outputs is None:
            switches = [f"{name.lower()}.tcpdataoutputenabled" for name in controller.names]
            wide, spiking = (
                [i for i, switch in enumerate(switches) if switch + suffix in self._switched_on]
                for suffix in ("", "spike")
            )
            self._outputs = wide, "digital-in-01.tcpdataoutputenabled" in self._switched_on, spiking
        for own, data in zip(self._sockets.values(), controller.write(voltage, *self._outputs), strict=True):
            own.write(data)

    def _serve(self, client: socket.socket) -> None:
        while text := client.recv(65_536):
            with self._changed:
                self._changed.wait_for(lambda: self._controller or self._is_closed)
                if not (controller := self._controller):
                    return
                commands = [command.split() for command in text.decode(errors="replace").lower().split(";")]
                reply = "".join(self._answer(controller, *words) for words in commands if words)
            client.sendall(reply.encode())

    def _answer(self, controller: _Controller, verb: str, name: str = "", value: str = "", *_: str) -> str:
        if (verb, name) == ("get", "type"):
            return "Return: Type ControllerStimRecord"
        if verb == "get":
            found = self._value(controller, name)
            return _UNKNOWN if found is None else f"Return: {name.rpartition('.')[2]} {found}"
        self._outputs = None
        if verb == "set" and _SWITCH.fullmatch(name):
            (self._switched_on.add if value == "true" else self._switched_on.discard)(name)
        elif verb == "execute" and name == "clearalldataoutputs":
            self._switched_on.clear()
        elif verb == "execute" and (kind := re.fullmatch("connecttcp(waveform|spike)dataoutput", name)):
            self._sockets[kind[1]].listen()
        elif (verb, name) != ("execute", "manualstimtriggerpulse"):
            return _UNKNOWN
        return ""

    def _value(self, controller: _Controller, name: str) -> object:
        if _SWITCH.fullmatch(name):
            return name in self._switched_on
        if kind := re.fullmatch("tcp(waveform|spike)dataoutput(port|connectionstatus)", name):
            return self._sockets[kind[1]].port if kind[2] == "port" else self._sockets[kind[1]].status()
        if port := re.fullmatch(r"([a-h])\.numberamplifierchannels", name):
            before = _PORT_CHANNELS * PORTS.index(port[1].upper())
            return min(_PORT_CHANNELS, max(0, controller.n_channels - before))
        if name.endswith(".stimenabled"):
            return name.startswith("a-000")
        return {
            "version": "3.4.0",
            "runmode": "Run",
            "sampleratehertz": round(controller.rate_hz),
            "tcpnumberdatablocksperwrite": 1,
            "a-000.source": "KeyPressF1",
        }.get(name)
