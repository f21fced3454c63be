"""Voltage from any format, as the items a source yields."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import ArrayLike, NDArray

from synchroscope.stream._errors import UserError
from synchroscope.stream._items import Break, Events, Item, Voltage
from synchroscope.stream._wire import MAX_CHANNELS, MAX_RATE_HZ, MAX_SAMPLE
from synchroscope.stream.files._guard import reading

Read = Callable[[int, int], NDArray[Any]]

_BLOCK_VALUES = 2**20
_ABUTTING_S = 0.1  # Sweeps closer than this could pass for one stretch with a few samples lost.
_UV_PER = {
    "v": 1e6,
    "volt": 1e6,
    "volts": 1e6,
    "mv": 1e3,
    "uv": 1.0,
    "μv": 1.0,
    "microvolts": 1.0,
    "nv": 1e-3,
}


def uv_per(unit: str) -> float | None:
    """Microvolts in one `unit`, or None if it is no voltage."""
    return _UV_PER.get(unit.strip().casefold())


class Scale:
    """microvolts = stored * gain + offset, by channel. Integers stay integers where one gain says it all."""

    def __init__(self, dtype: np.dtype[Any], gain_uv: ArrayLike = 1.0, offset_uv: ArrayLike = 0.0) -> None:
        if dtype.kind not in "iuf":
            raise UserError(f"its samples have the type {dtype}; give integers or floats")
        gain, offset = np.atleast_1d(np.asarray(gain_uv, float)), np.atleast_1d(np.asarray(offset_uv, float))
        if not (np.isfinite(gain).all() and np.isfinite(offset).all() and gain.any()):
            raise UserError("its gain is zero or not a number; the header is damaged")
        self.uv_per_unit = 1.0
        self._dtype: type[np.number] = np.float32
        self._gain = None if (gain == 1).all() else gain
        self._offset = offset if offset.any() else None
        if dtype.kind != "f" and dtype.itemsize <= 2 and gain[0] > 0 and (gain == gain[0]).all():
            middle = 2 ** (8 * dtype.itemsize - 1) if dtype.kind == "u" else 0
            for zero in {0, middle}:
                # An offset within one step is below what the file resolves.
                if (abs(offset / gain[0] + zero) < 1).all():
                    self.uv_per_unit, self._gain = float(gain[0]), None
                    self._dtype = np.uint16 if middle > 2**8 and not zero else np.int16
                    self._offset = np.array([-zero], np.int32) if zero else None

    def __call__(self, stored: NDArray[Any]) -> NDArray[Any]:
        with np.errstate(over="ignore", invalid="ignore"):
            if self._gain is not None:
                stored = stored * self._gain
            if self._offset is not None:
                stored = stored + self._offset
            return np.ascontiguousarray(stored, self._dtype)


class Stretch(Struct, frozen=True):
    """Samples without a gap. `read(start, stop)` counts from `offset` at the stretch's first sample."""

    first_sample: int
    n_samples: int
    offset: int = 0


class Sweep(Struct, frozen=True):
    """Stretches on one clock, and the TTL edges on that clock."""

    read: Read
    stretches: Sequence[Stretch]
    sample_rate_hz: float
    n_channels: int
    scale: Scale
    events: Events | None = None


class VoltageFile:
    """A recording of voltage. `notes` says what was left out or assumed; `duration_s` is the total."""

    def __init__(
        self,
        name: str,
        sweeps: Sequence[Sweep],
        channel_names: Sequence[str] | None,
        notes: list[str],
        close: Callable[[], object] | None = None,
    ) -> None:
        sweeps = [replace(sweep, stretches=[s for s in sweep.stretches if s.n_samples]) for sweep in sweeps]
        sweeps = [sweep for sweep in sweeps if sweep.stretches]
        if not sweeps:
            raise UserError("it holds no samples; it is empty or truncated")
        for sweep in sweeps:
            _check(sweep)
        self.notes = notes
        self.sample_rate_hz = sweeps[0].sample_rate_hz
        self.n_channels = sweeps[0].n_channels
        self.channel_names = [str(name) for name in channel_names or range(self.n_channels)]
        self.duration_s = math.fsum(s.n_samples / w.sample_rate_hz for w in sweeps for s in w.stretches)
        self._name = name
        self._sweeps = _kept_apart(sweeps, notes)
        self._close = close

    def items(self, chunk_s: float) -> Iterator[Item]:
        """Yield the file from its start, in chunks of `chunk_s` or less, with a Break between sweeps."""
        if not chunk_s > 0:
            raise UserError(f"the chunk length is {chunk_s} s; give a positive one")
        for index, sweep in enumerate(self._sweeps):
            if index:
                yield Break(f"sweep {index + 1} of {len(self._sweeps)}")
            chunks = self._chunks(sweep, chunk_s)
            yield from chunks if sweep.events is None else _with_events(chunks, sweep.events, sweep)

    def close(self) -> None:
        close, self._close = self._close, None
        if close is not None:
            close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _chunks(self, sweep: Sweep, chunk_s: float) -> Iterator[Voltage]:
        rate_hz, uv_per_unit = sweep.sample_rate_hz, sweep.scale.uv_per_unit
        step = max(1, round(min(chunk_s * rate_hz, MAX_SAMPLE)))
        block_rows = step * max(1, _BLOCK_VALUES // (step * sweep.n_channels))
        for stretch in sweep.stretches:
            for start in range(0, stretch.n_samples, block_rows):
                n_rows = min(block_rows, stretch.n_samples - start)
                with reading(self._name):
                    block = sweep.scale(sweep.read(stretch.offset + start, stretch.offset + start + n_rows))
                    if len(block) != n_rows:
                        raise UserError("it ends before the length it had when opened; it is truncated")
                first = stretch.first_sample + start
                for row in range(0, n_rows, step):
                    yield Voltage(block[row : row + step], first + row, rate_hz, uv_per_unit)


def _check(sweep: Sweep) -> None:
    if not 0 < sweep.sample_rate_hz <= MAX_RATE_HZ:
        raise UserError(f"its sample rate is {sweep.sample_rate_hz} Hz; the limit is {MAX_RATE_HZ:.0f} Hz")
    if not 0 < sweep.n_channels <= MAX_CHANNELS:
        raise UserError(f"it has {sweep.n_channels} voltage channels; give 1 to {MAX_CHANNELS}")
    if any(abs(stretch.first_sample) + stretch.n_samples > MAX_SAMPLE for stretch in sweep.stretches):
        raise UserError("its sample numbers are out of range; the header is damaged")


def _kept_apart(sweeps: list[Sweep], notes: list[str]) -> list[Sweep]:
    """A Break does not travel on the wire, so the counter itself must show where a sweep begins."""
    starts = [sweep.stretches[0].first_sample for sweep in sweeps]
    ends = [sweep.stretches[-1].first_sample + sweep.stretches[-1].n_samples for sweep in sweeps]
    following = zip(ends, starts[1:], sweeps[1:], strict=False)
    if min(starts) < 0:
        notes.append("the file's clock starts below zero, so time is counted from the first sample")
    elif any(start and abs(start - end) < _ABUTTING_S * w.sample_rate_hz for end, start, w in following):
        notes.append(f"its {len(sweeps)} sweeps follow without a pause, so time starts at 0 in each")
    else:
        return sweeps
    return [_shifted(sweep, -start) for sweep, start in zip(sweeps, starts, strict=True)]


def _shifted(sweep: Sweep, by: int) -> Sweep:
    stretches = [replace(stretch, first_sample=stretch.first_sample + by) for stretch in sweep.stretches]
    events = sweep.events and replace(sweep.events, time_s=sweep.events.time_s + by / sweep.sample_rate_hz)
    return replace(sweep, stretches=stretches, events=events)


def _with_events(chunks: Iterator[Voltage], events: Events, sweep: Sweep) -> Iterator[Item]:
    """Put each edge before the chunk that holds it. Those outside the sweep are left out."""
    order = np.argsort(events.time_s, kind="stable")
    time_s, line, state = events.time_s[order], events.line[order], events.state[order]
    # A thousandth of a sample absorbs the rounding of sample / rate.
    samples = time_s * sweep.sample_rate_hz + 1e-3
    done = int(np.searchsorted(samples, sweep.stretches[0].first_sample))
    for chunk in chunks:
        end = chunk.first_sample + len(chunk.samples)
        if done < len(samples) and samples[done] < end:
            stop = int(np.searchsorted(samples, end))
            yield Events(time_s[done:stop], line[done:stop].astype("i4"), state[done:stop].astype("i4"))
            done = stop
        yield chunk
