"""The `spikeglx` source: one probe of a SpikeGLX run, through its command server."""

import itertools
import re
import time
from contextlib import closing
from typing import Annotated

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import Break, End, Item, Notice, Probe, Voltage
from synchroscope.stream._core.limits import MAX_CHANNELS, MAX_RATE_HZ
from synchroscope.stream._wire.spikeglx import (
    MISSED_BIT,
    SPIKEGLX_ADDRESS,
    SYNC_BIT,
    RefusedError,
    SpikeGlxLink,
)
from synchroscope.stream._wire.tcp import RigError, split_address
from synchroscope.stream.files._probe import spikeglx_probe
from synchroscope.stream.sources._channels import DigitalInput, chosen_channels
from synchroscope.stream.sources._threaded import ThreadedSource

_ERROR_BITS = 0b1011_1100
_SYNC_MASK = np.uint16(1 << SYNC_BIT)
_REPLY_S = 3.0
_IDLE_S = 0.1
_FETCH_S = 0.05  # The server reserves memory for as much as is asked.
_YOUNG_RUN_S = 1.0
_NOT_RUNNING = "SpikeGLX is not running; start the run there"


class _ProbeStream:
    """The AP `channels` of probe `index`, in the order given, and its sync words."""

    def __init__(self, link: SpikeGlxLink, index: int, channels: list[int] | None) -> None:
        if index >= (n_probes := int(link.numbers("GETSTREAMNP 2")[0])):
            raise RigError(f"SpikeGLX runs {n_probes} probes, and no imec{index}; check source.stream")
        (self.rate_hz,) = link.numbers(f"GETSTREAMSAMPLERATE 2 {index}")
        n_ap, n_lf, n_sync = map(int, link.numbers(f"GETSTREAMACQCHANS 2 {index}", 3))
        if not (1 <= self.rate_hz <= MAX_RATE_HZ and 1 <= n_ap <= MAX_CHANNELS and 1 <= n_sync <= 64):
            raise RigError(f"imec{index} is said to have {n_ap} channels at {self.rate_hz:g} Hz")
        self.channels = channels or list(range(n_ap))
        if max(self.channels) >= n_ap:
            raise RigError(
                f"source.channels lists channel {max(self.channels)}, and imec{index} has 0 to {n_ap - 1}"
            )
        ascending = sorted(self.channels)  # SpikeGLX sends them so, whatever is asked.
        fetched = [*ascending, *range(n_ap + n_lf, n_ap + n_lf + n_sync)]
        self.columns, self.width = "".join(f"{column}#" for column in fetched), len(fetched)
        self._order = None if ascending == self.channels else np.searchsorted(ascending, self.channels)
        volts = [link.numbers(f"GETSTREAMI16TOVOLTS 2 {index} {channel}")[0] for channel in self.channels]
        self.uv_per_unit = 1e6 * np.array(volts)
        if not self.uv_per_unit.all():
            raise RigError(f"a channel of imec{index} is said to have no gain")
        self._has_one_gain = len(set(volts)) == 1
        self.probe, self.geometry_note = _geometry(link, index, self.channels)
        self._names = tuple(f"AP{channel}" for channel in self.channels)
        self._sync = DigitalInput(self.rate_hz)
        self.n_sync_edges = self.n_missed = 0
        self._has_flagged_errors = False

    def has_electrodes_of(self, other: "_ProbeStream") -> bool:
        if self.probe is None or other.probe is None:
            return self.channels == other.channels
        return np.array_equal(self.probe.positions_um, other.probe.positions_um)

    def has_format_of(self, other: "_ProbeStream") -> bool:
        is_scaled_alike = np.array_equal(self.uv_per_unit, other.uv_per_unit)
        return self.has_electrodes_of(other) and self.rate_hz == other.rate_hz and is_scaled_alike

    def items(self, samples: NDArray[np.int16], first_sample: int) -> list[Item]:
        """Missed samples come as zeros under a flag. They are left out, which makes them a gap."""
        words = samples[:, len(self.channels) :].view(np.uint16)
        flags = int(np.bitwise_or.reduce(words, axis=None))
        items: list[Item] = []
        if flags & _ERROR_BITS and not self._has_flagged_errors:
            self._has_flagged_errors = True
            where = f"{first_sample / self.rate_hz:.1f} s"
            items.append(Notice(f"the probe flags transmission errors at {where}; check its cable"))
        stretches = [(0, len(samples))]
        if flags >> MISSED_BIT & 1:
            is_missed = np.bitwise_or.reduce(words, axis=1) >> MISSED_BIT & 1
            bounds = [0, *(np.flatnonzero(np.diff(is_missed)) + 1).tolist(), len(samples)]
            stretches = [(start, stop) for start, stop in itertools.pairwise(bounds) if not is_missed[start]]
            self.n_missed += int(is_missed.sum())
        for start, stop in stretches:
            for events in self._sync.update(words[start:stop, 0] & _SYNC_MASK, first_sample + start):
                items.append(events)
                self.n_sync_edges += 1
            items.append(self._voltage(samples[start:stop], first_sample + start))
        return items

    def _voltage(self, samples: NDArray[np.int16], first_sample: int) -> Voltage:
        counts = samples[:, : len(self.channels)] if self._order is None else samples[:, self._order]
        if self._has_one_gain:
            values, scale = np.ascontiguousarray(counts), float(self.uv_per_unit[0])
            return Voltage(values, first_sample, self.rate_hz, scale, channel_names=self._names)
        microvolts = np.multiply(counts, self.uv_per_unit, dtype=np.float32, order="C")
        return Voltage(microvolts, first_sample, self.rate_hz, channel_names=self._names)


def _geometry(link: SpikeGlxLink, index: int, channels: list[int]) -> tuple[Probe | None, str]:
    try:
        if probe := spikeglx_probe("\n".join(link.ask(f"GETGEOMMAP {index}")), channels):
            return probe, "positions are known"
        cause = "it states none"
    except (RefusedError, UserError) as error:
        cause = str(error)
    return None, f"no positions ({cause}); releases from 20230815 give them, or set probe.file"


class SpikeGlxSource(ThreadedSource):
    """One probe's AP band, and its sync input as TTL line 6. It only asks, and changes nothing in SpikeGLX.

    `channels` are acquired channels, from 0. SpikeGLX pushes nothing, so it is asked every `poll_s`.
    """

    def __init__(
        self,
        address: str = SPIKEGLX_ADDRESS,
        stream: str = "imec0",
        channels: list[int | str] | None = None,
        poll_s: Annotated[float, Meta(ge=0, le=1)] = 0.001,
    ) -> None:
        if not (name := re.fullmatch(r"imec([0-9]{1,2})(\.ap)?", stream)):
            raise UserError(f'source.stream {stream!r:.40} is no probe; give "imec0", "imec1" and so on')
        super().__init__(f"spikeglx {address} {stream}")
        self._place, self._index = split_address(address, "source.address"), int(name[1])
        self._channels, self._poll_s = chosen_channels(channels), poll_s
        self._probe: _ProbeStream | None = None
        self._cursor: int | None = None  # The next sample of the run that data last came from.
        self._heard_s = 0.0

    def diagnosis(self) -> list[str]:
        if not (probe := self._probe):
            return self._findings
        low, high = probe.uv_per_unit.min(), probe.uv_per_unit.max()
        gains = f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"
        sync = "has edges" if probe.n_sync_edges else "has no edges, which merging several probes needs"
        return [
            *self._findings,
            f"imec{self._index}: {gains} uV a count; {probe.geometry_note}",
            f"the sync input (line {SYNC_BIT}) {sync}; SpikeGLX missed {probe.n_missed} samples",
        ]

    def _stream(self) -> None:
        with closing(SpikeGlxLink(*self._place, _REPLY_S)) as link:
            self._findings = [f"SpikeGLX release {link.version}"]
            while not self._closing.is_set():
                try:
                    if link.value("ISRUNNING") == "1":
                        self._follow(link)
                        continue
                except RefusedError as error:
                    # It says that it runs while a run starts or stops.
                    if not re.search("not running|never validated", str(error), re.IGNORECASE):
                        raise RigError(f"SpikeGLX says {str(error)!r}; check source.stream") from None
                if self._cursor is not None:
                    self._cursor = None
                    self._put([End()])
                self._report(_NOT_RUNNING)
                self._closing.wait(_IDLE_S)

    def _count(self, link: SpikeGlxLink) -> int:
        return int(link.numbers(f"GETSTREAMSAMPLECOUNT 2 {self._index}")[0])

    def _join(self, link: SpikeGlxLink) -> tuple[_ProbeStream, int, int]:
        """Returns the stream, the sample to go on from, and how many to ask for at first."""
        old, probe = self._probe, _ProbeStream(link, self._index, self._channels)
        count = self._count(link)
        if old and self._cursor is not None:
            # Runs have no names. A new one is shorter than the time since the old one was heard.
            is_older = count >= max(self._cursor, (time.perf_counter() - self._heard_s) * probe.rate_hz)
            if is_older and probe.has_format_of(old):
                return old, self._cursor, 0
            self._put([Break("SpikeGLX began a new run")])
        if old and not probe.has_electrodes_of(old):
            self._put([Break("the probe now records from other electrodes", changes_channels=True)])
        self._probe, self._cursor = probe, None
        self._put([probe.probe] if probe.probe else [])
        # What has passed comes as one block, so that the engine knows how old it is.
        return (probe, 0, count) if count <= _YOUNG_RUN_S * probe.rate_hz else (probe, count, 0)

    def _follow(self, link: SpikeGlxLink) -> None:
        """Fetch until the run turns out to be another."""
        probe, cursor, most = self._join(link)
        usual = max(1, round((_FETCH_S + self._poll_s) * probe.rate_hz))
        counted_s = time.perf_counter()
        while not self._closing.is_set():
            asked_s = time.perf_counter()
            try:
                samples = link.fetch(self._index, cursor, max(most, usual), probe.columns, probe.width)
            except RefusedError as error:
                if "too late" not in str(error).lower():
                    raise
                if self._cursor is not None:
                    self._put([Notice("SpikeGLX no longer held the next samples, so they are lost")])
                if (count := self._count(link)) <= cursor:
                    raise RigError(f"SpikeGLX holds no samples at {cursor}, its own count") from None
                cursor, most = count, 0
                continue
            if len(samples):
                self._put(probe.items(samples, cursor))
                self._report("")
                self._cursor = cursor = cursor + len(samples)
                self._heard_s = counted_s = time.perf_counter()
                most = 0
            elif asked_s - counted_s > _IDLE_S:
                counted_s = asked_s
                if self._count(link) < cursor:  # A sample in the future is no error.
                    return
            if len(samples) < usual:
                time.sleep(max(0.0, asked_s + self._poll_s - time.perf_counter()))
