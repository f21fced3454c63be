"""A stand-in for SpikeGLX."""

import socket
from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from synchroscope.stream._core.items import Break, Item, Probe, Voltage
from synchroscope.stream._wire.spikeglx import MISSED_BIT, SPIKEGLX_ADDRESS, SYNC_BIT
from synchroscope.stream.sources._stand_ins.tcp import TcpStandIn, counts

_HISTORY_S = 8.0
_MAX_MISSED_S = 1.0
_FLOAT_UV_PER_COUNT = 0.195
_EMPTY_WAIT_S = 0.002
_START_WAIT_S = 1.0  # Playing begins only once a client has come.
_MAX_REQUEST_BYTES = 2**17


class _Run:
    """Its history, with the sync word as the last column."""

    def __init__(self, first: Voltage) -> None:
        self.form = first.samples.shape[1], first.sample_rate_hz, first.uv_per_unit
        self.n_channels, self.rate_hz = self.form[:2]
        self.uv_per_count = first.uv_per_unit if first.samples.dtype.kind in "iu" else _FLOAT_UV_PER_COUNT
        self.count = max(0, first.first_sample)
        self.shift = self.count - first.first_sample
        self.fetched_from: int | None = None
        self.chunks: deque[tuple[int, NDArray[np.int16]]] = deque()

    def takes(self, voltage: Voltage) -> bool:
        form = voltage.samples.shape[1], voltage.sample_rate_hz, voltage.uv_per_unit
        n_missed = voltage.first_sample + self.shift - self.count
        return form == self.form and 0 <= n_missed <= _MAX_MISSED_S * self.rate_hz

    def add(self, voltage: Voltage) -> None:
        n_missed = voltage.first_sample + self.shift - self.count
        rows = np.zeros((n_missed + len(voltage.samples), self.n_channels + 1), "<i2")
        rows[n_missed:, :-1] = counts(voltage.samples, voltage.uv_per_unit, self.uv_per_count)
        rows[:, -1] = ((self.count + np.arange(len(rows))) / self.rate_hz % 1 >= 0.5) << SYNC_BIT
        rows[:n_missed, -1] = 1 << MISSED_BIT
        self.chunks.append((self.count, rows))
        self.count += len(rows)
        while len(self.chunks) > 1 and self.chunks[1][0] < self.count - _HISTORY_S * self.rate_hz:
            self.chunks.popleft()

    def fetch(self, start: int, most: int, columns: list[int]) -> bytes:
        if start < (self.chunks[0][0] if self.chunks else self.count):
            return b"ERROR FETCH: Too late.\n"
        self.fetched_from = start
        parts: list[NDArray[Any]] = []
        for first, rows in reversed(self.chunks):
            if first + len(rows) <= start:
                break
            if first < start + most:
                parts.append(rows[max(0, start - first) : start + most - first])
        samples = np.concatenate(parts[::-1]) if parts else np.empty((0, self.n_channels + 1), "<i2")
        if len(samples) and len(columns) <= self.n_channels:
            samples = samples[:, columns]
        header = f"BINARY_DATA {samples.shape[1]} {len(samples)} uint64({start})\n"
        return b"".join([header.encode(), samples.tobytes(), b"OK\n"])


class SpikeGlxStandIn(TcpStandIn):
    """One probe, whose sync word has a wave of 1 Hz. A gap becomes missed samples, and a break a new run.

    A slow engine is waited for. With `drop`, it finds its samples gone instead, as it would with SpikeGLX.
    """

    DEFAULT_ADDRESS = SPIKEGLX_ADDRESS
    BLOCK_S = 0.001

    def __init__(self, address: str = DEFAULT_ADDRESS, drop: bool = False) -> None:
        self._drops = drop
        self._run: _Run | None = None
        self._probe: Probe | None = None
        self._has_said_stopped = False
        super().__init__(address)

    def send(self, item: Item) -> None:
        if isinstance(item, Probe):
            self._probe = item
        elif isinstance(item, Break):
            self._stop()
        elif isinstance(item, Voltage) and len(item.samples):
            self._send_voltage(item)

    def close(self) -> None:
        self._stop()
        super().close()

    def _send_voltage(self, voltage: Voltage) -> None:
        if not ((run := self._run) and run.takes(voltage)):
            self._stop()
            run = self._run = _Run(voltage)
            self._wait_for(lambda: run.fetched_from is not None or not self._clients)
        with self._changed:
            if not self._drops:
                self._wait_until_fetched(run, run.count - _HISTORY_S / 2 * run.rate_hz)
            run.add(voltage)
            self._changed.notify_all()

    def _wait_until_fetched(self, run: _Run, sample: float) -> None:
        self._wait_for(lambda: run.fetched_from is None or run.fetched_from >= sample or not self._clients)

    def _stop(self) -> None:
        if run := self._run:
            self._wait_until_fetched(run, run.count)
            self._has_said_stopped, self._run = False, None
            self._wait_for(lambda: self._has_said_stopped or not self._clients, 1.0)

    def _serve(self, client: socket.socket) -> None:
        with client.makefile("rb") as requests:
            while line := requests.readline(_MAX_REQUEST_BYTES):
                command, *arguments = line.decode(errors="replace").upper().split() or [""]
                with self._changed:
                    try:
                        reply = self._answer(command, arguments)
                    except (ValueError, IndexError):
                        reply = f"ERROR {command}: Invalid arguments.\n".encode()
                    self._changed.notify_all()
                client.sendall(reply)

    def _answer(self, command: str, arguments: list[str]) -> bytes:
        if command in ("NOOP", "NIDOSET"):
            return b"OK\n"
        if command == "GETVERSION":
            return b"SpikeGLX v20260709 api v4.1.3\nOK\n"
        if command == "ISRUNNING":
            self._changed.wait_for(lambda: self._run or self._is_closed, _START_WAIT_S)
            return b"%d\nOK\n" % (self._run is not None)
        if (run := self._run) is None:
            self._has_said_stopped = True
            return f"ERROR {command}: Not running or stream not enabled.\n".encode()
        if command == "FETCH":
            start, most, listed = int(arguments[2]), int(arguments[3]), arguments[4].strip("#")
            columns = range(run.n_channels + 1) if listed[0] == "-" else set(map(int, listed.split("#")))
            run.fetched_from = None if run.fetched_from is None else start
            self._changed.wait_for(lambda: run.count > start, _EMPTY_WAIT_S)
            return run.fetch(start, most, sorted(columns))
        results = {
            "GETSTREAMNP": int(arguments[:1] == ["2"]),
            "GETSTREAMSAMPLERATE": f"{run.rate_hz:.6f}",
            "GETSTREAMACQCHANS": f"{run.n_channels} 0 1",
            "GETSTREAMI16TOVOLTS": f"{run.uv_per_count / 1e6:g}",
            "GETSTREAMSAMPLECOUNT": run.count,
        }
        if command == "GETGEOMMAP":
            return f"{_geometry(self._probe)}\nOK\n".encode() if self._probe else b"OK\n"
        if command not in results:
            return f"ERROR CmdWorker: Unknown command [{command}].\n".encode()
        return f"{results[command]}\nOK\n".encode()


def _geometry(probe: Probe) -> str:
    shanks = probe.shanks or [0] * len(probe.positions_um)
    head = {"partNumber": "simulated", "numShanks": max(shanks) + 1, "shankPitch": 0, "shankWidth": 70}
    lines = [f"head_{key}={value}" for key, value in head.items()]
    for i, (shank, (x_um, z_um)) in enumerate(zip(shanks, probe.positions_um, strict=True)):
        lines += [f"ch{i}_s={shank}", f"ch{i}_x={x_um:g}", f"ch{i}_z={z_um:g}", f"ch{i}_u=1"]
    return "\n".join(lines)
