"""How voltage, spikes, edges and signals join into epochs. A missing stretch is never read as silence."""

import math
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from synchroscope.stream._config import Config, check_wells, notes_on_spike_input
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import End, Events, Probe, Signal, SpikeBlock, Trains, Voltage
from synchroscope.stream._core.limits import MAX_CHANNELS, MAX_RATE_HZ, MAX_SAMPLE, MAX_TIME_S
from synchroscope.stream._core.plate import pooling_notes
from synchroscope.stream._core.settings import BlankingSettings, check_name
from synchroscope.stream._core.spike_stream import SpikeStream
from synchroscope.stream._core.train_map import TrainMap, Units, numbered_trains, plain, unmatched_exclusions
from synchroscope.stream._loop.detection import Detected, Detection
from synchroscope.stream._loop.detector_setup import format_of
from synchroscope.stream._loop.epoch import NO_SPIKES, Batch, Epoch, Opening
from synchroscope.stream._loop.exclusion import awaits_units, check_exclusions
from synchroscope.stream._wire.messages import GapHeader

_MAX_BRIDGE_S = 0.002  # About one spike's width, and less than any cell's refractory period.
_DTYPES = {np.dtype(name) for name in ("int16", "uint16", "float32", "float64")}
_DETECTOR_RESTS_S = 1.0  # One that fails on every chunk must not begin an epoch with each.
_MAX_STEP_S = 100_000.0  # One message must not ask for unbounded work on the causal distance's grid.
_MAX_TIME_S = 1e10
_LATE_EDGE_S = 1.0
_EDGES_WAIT_S = 0.5
_MOST_SIGNALS = 64


class Discontinuity(Struct, frozen=True):
    """Data that does not follow on.

    With `bridge`, these made-up samples fill the `gap` and the epoch goes on. Otherwise an epoch with
    this `cause` begins: `gap` lies between it and the last, and `missed` is what came before the engine.
    """

    cause: str
    gap: GapHeader | None = None
    missed: GapHeader | None = None
    bridge: NDArray[Any] | None = None


class VoltageInput:
    """`detection` belongs to the latest format, and outlives its epochs."""

    def __init__(self, config: Config, live: bool) -> None:
        self.detection: Detection | None = None
        self.is_open = False
        self.threshold: float | None = None
        """Set while running; it outlives the detector that it was set on."""
        self.probe: Probe | None = None
        self._config = config
        self._live = live

    def take_probe(self, probe: Probe) -> None:
        """It holds from the next chunk on. A source may repeat it, which changes nothing."""
        old = self.probe
        if not (
            old
            and np.array_equal(old.positions_um, probe.positions_um)
            and (old.shanks, old.adc_groups) == (probe.shanks, probe.adc_groups)
        ):
            self.probe = probe

    def check(self, voltage: Voltage) -> Detection:
        """Refuse a chunk before it changes anything, or return the stage that it will go through."""
        samples = voltage.samples
        if not isinstance(samples, np.ndarray) or samples.ndim != 2 or samples.dtype not in _DTYPES:
            raise UserError(
                "a chunk must be an int16, uint16, float32 or float64 array of (samples, channels)"
            )
        if not abs(voltage.first_sample) < MAX_SAMPLE:
            raise UserError(f"first_sample is {voltage.first_sample}; the limit is 2**53")
        if voltage.first_sample != int(voltage.first_sample):
            raise UserError(f"first_sample is {voltage.first_sample}; give a whole number of samples")
        form = format_of(voltage, self.probe)
        if self.detection and self.detection.form == form:
            return self.detection
        n_channels, rate_hz, uv_per_unit = form[:3]
        if not (
            0 < n_channels <= MAX_CHANNELS and 1 <= rate_hz <= MAX_RATE_HZ and 0 < uv_per_unit < math.inf
        ):
            raise UserError(
                f"a chunk has {n_channels} channels at {rate_hz} Hz and {uv_per_unit} uV a unit; send 1 to "
                f"{MAX_CHANNELS} channels at 1 to {MAX_RATE_HZ:.0f} Hz with a positive scale"
            )
        try:
            detection = Detection(self._config, form, self._live)
        except ValueError as error:
            raise UserError(
                f"the config does not fit {n_channels} channels at {rate_hz:g} Hz: {error}"
            ) from None
        if not (self.detection or awaits_units(self._config, opening := detection.opening(0, "start"))):
            check_exclusions(self._config.measures, opening.train_map.trains.labels)
        return detection

    def discontinuity(self, voltage: Voltage, detection: Detection, cause: str) -> Discontinuity | None:
        """None if the chunk follows on. `cause` names the epoch, should none be open."""
        old, first_sample = self.detection, int(voltage.first_sample)
        if self.is_open and old is detection and first_sample == detection.next_sample:
            rested = detection.until_sample + _DETECTOR_RESTS_S * voltage.sample_rate_hz
            return Discontinuity("lost") if detection.failure and first_sample >= rested else None
        start_s = first_sample / voltage.sample_rate_hz
        if not (old and self.is_open):
            is_late = cause == "start" and first_sample > 0 and self._live
            detail = f"the stream was at sample {first_sample} when it began here"
            return Discontinuity(
                cause, missed=GapHeader(0.0, start_s, "late_start", detail) if is_late else None
            )
        end_s, missing = old.next_sample / old.form.sample_rate_hz, first_sample - old.next_sample
        if old is not detection:
            gap = GapHeader(end_s, max(end_s, start_s), "format", f"now {detection.form}")
        elif missing < 0:
            detail = f"the sample counter went back from {old.next_sample} to {first_sample}"
            gap = GapHeader(end_s, end_s, "restart", detail)
        elif missing > _MAX_BRIDGE_S * old.form.sample_rate_hz:
            gap = GapHeader(end_s, start_s, "lost", f"{missing} samples never came", missing)
        else:
            gap = GapHeader(
                end_s, start_s, "bridged", f"{missing} missing samples were interpolated", missing
            )
            return Discontinuity(gap.cause, gap, bridge=_line(old.last_row, voltage.samples[0], missing))
        return Discontinuity(gap.cause, gap)

    def begin(self, detection: Detection, first_sample: int) -> None:
        if self.detection and self.detection is not detection:
            self.detection.close()
        self.detection, self.is_open = detection, True
        detection.begin(first_sample, self.threshold)

    def finish(self, end_s: float | None) -> tuple[float, GapHeader | None]:
        """Where the open epoch ends. An `end_s` past that means that the tail was lost."""
        assert self.detection
        self.is_open = False
        rate_hz, stop = self.detection.form.sample_rate_hz, self.detection.next_sample
        if failure := self.detection.failure:
            seen = self.detection.until_sample
            gap = GapHeader(seen / rate_hz, stop / rate_hz, "lost", failure, stop - seen)
            return gap.start_s, gap
        if end_s is None or (missing := round(min(max(stop, end_s * rate_hz), MAX_SAMPLE)) - stop) <= 0:
            return stop / rate_hz, None
        return stop / rate_hz, GapHeader(
            stop / rate_hz, end_s, "lost", f"the last {missing} samples never came", missing
        )


def _line(before: NDArray[Any], after: NDArray[Any], n_between: int) -> NDArray[Any]:
    """In the samples' own type, since that says where their zero lies."""
    with np.errstate(invalid="ignore", over="ignore"):
        line = np.linspace(before.astype(np.float64), after.astype(np.float64), n_between + 2)[1:-1]
        return (line if after.dtype.kind == "f" else line.round()).astype(after.dtype)


class Admitted(NamedTuple):
    """A block that passed the checks of its `stream`. With a `discontinuity`, it is that stream's first."""

    spikes: Detected
    stream: SpikeStream
    discontinuity: Discontinuity | None = None


class SpikeInput:
    """Without `checks_names`, as for a recorded run, the units that the config excludes may be absent."""

    def __init__(self, config: Config, live: bool, checks_names: bool) -> None:
        self.stream: SpikeStream | None = None
        """That of the open epoch."""
        self._stated: Trains | None = None  # What the source last said of its trains. It need not repeat it.
        self._config, self._settings = config, config.measures
        self._live = live
        self._checks_names = checks_names
        self._notes = notes_on_spike_input(config)

    def admit(self, block: SpikeBlock, cause: str) -> Admitted:
        """A refused block changes nothing. `cause` names the epoch, should none be open."""
        old = stream = self.stream
        change = (old.break_before(block) or self._change_of_trains(block)) if old else None
        try:
            if stream is None or change:
                stream = SpikeStream(block)
                train_map = self._map_trains(
                    plain(block.trains) if block.trains else numbered_trains(block.n_trains)
                )
            gate = stream.gate
            self._check_step(gate.until_s, block.until_s)
            times_s, trains = gate.admit(block.time_s, block.train, block.until_s)
        except ValueError as error:
            raise UserError(f"spikes refused: {error}") from None
        if self._checks_names:  # Only the first block can fail here, and its stream is not kept yet.
            check_exclusions(self._settings, train_map.trains.labels)
        self._stated, self._checks_names = block.trains or self._stated, False
        batch = NO_SPIKES
        if n := len(times_s):
            batch = Batch(times_s, trains, np.full(n, -1, np.int32), np.full(n, np.nan, np.float32))
        if stream is old:
            return Admitted(Detected(batch, gate.until_s), stream)
        if old and change:
            found = Discontinuity(
                change[0], GapHeader(old.gate.until_s, max(old.gate.until_s, gate.start_s), *change)
            )
        elif cause == "start" and gate.start_s > block.start_s:
            missed = GapHeader(block.start_s, gate.start_s, "late_start", "spikes came before the engine")
            found = Discontinuity(cause, missed=missed)
        else:
            found = Discontinuity(cause)
        opening = Opening(train_map, gate.start_s, found.cause, (block.n_trains, str(self._stated)))
        return Admitted(Detected(batch, gate.until_s, opening), stream, found)

    def finish(self, end: End, until_s: float) -> tuple[float, GapHeader | None]:
        """Where the open epoch ends, given its watermark, and what was lost after that."""
        lost = None
        if end.from_s is not None and end.from_s > until_s:
            end_s, lost = (
                until_s,
                GapHeader(until_s, end.from_s, "lost", "the last spike messages never came"),
            )
        else:
            end_s = until_s if end.end_s is None else max(until_s, end.end_s)
            self._check_step(until_s, end_s)
        return end_s, lost

    def _change_of_trains(self, block: SpikeBlock) -> tuple[str, str] | None:
        if block.trains and self._stated and block.trains != self._stated:
            return "format", "the trains now have other names, channels or positions"
        return None

    def _map_trains(self, trains: Trains) -> TrainMap:
        if (plate := self._config.plate) and isinstance(trains, Units):  # A silent one may be missing.
            plate.check_channels(range(max(trains.by_number) + 1))
        train_map = TrainMap(trains, self._settings, plate=plate)
        if plate:
            check_wells(self._config, train_map.wells)
        if self._live:  # A replayed run's config did apply, when its spikes were detected.
            train_map.warnings += self._notes + ([] if plate else pooling_notes(trains.labels))
            if not isinstance(trains, Units):
                excluded = self._settings.excluded.channels
                train_map.warnings += unmatched_exclusions(excluded, set().union(*trains.channels))
        return train_map

    def _check_step(self, from_s: float, until_s: float) -> None:
        if self._live and (until_s - from_s > _MAX_STEP_S or max(abs(from_s), abs(until_s)) > _MAX_TIME_S):
            raise UserError(
                f"one message goes from {from_s:g} s to {until_s:g} s; send start_s, "
                f"steps under {_MAX_STEP_S:.0f} s and times under {_MAX_TIME_S:g} s"
            )


class SideInput:
    """TTL edges and signals come ahead of their data, so they are held until their epoch is clear."""

    def __init__(self) -> None:
        self.held: deque[Events | Signal] = deque()
        self._held_since_s = 0.0
        self._names: set[str] = set()

    def admit(self, item: Events | Signal, epoch: Epoch | None, is_first: bool) -> Events | Signal | None:
        """The item, if it belongs to this epoch or comes before any. Else it is held.

        Times far behind the watermark announce a counter that has gone back. What follows from the same
        signal, or on any line, is then held too.
        """
        item = _checked_edges(item) if isinstance(item, Events) else self.checked(item)
        if is_first:
            return item
        if epoch and not any(_name_of(own) == _name_of(item) for own in self.held):
            earliest_s = epoch.until_s - min(_LATE_EDGE_S, (epoch.until_s - epoch.start_s) / 2)
            if (item.time_s >= earliest_s).all():
                return item
        if not self.held:
            self._held_since_s = time.monotonic()
        self.held.append(item)
        return None

    def checked(self, signal: Signal) -> Signal:
        """A copy, in time order."""
        check_name(name := str(signal.name), "the signal name")
        try:
            time_s, value = (np.array(own, np.float64, ndmin=1) for own in (signal.time_s, signal.value))
        except (TypeError, ValueError):
            raise UserError(f"signal {name!r} refused: its times and values must be numbers") from None
        if not (time_s.ndim == 1 and time_s.shape == value.shape and (np.abs(time_s) <= MAX_TIME_S).all()):
            raise UserError(f"signal {name!r} refused: give a time in seconds for each value")
        if name not in self._names and len(self._names) == _MOST_SIGNALS:
            raise UserError(f"signal {name!r} refused: a run has at most {_MOST_SIGNALS} names; use fewer")
        self._names.add(name)
        order = np.argsort(time_s, kind="stable")
        return Signal(name, time_s[order], value[order])

    @property
    def are_overdue(self) -> bool:
        return time.monotonic() - self._held_since_s > _EDGES_WAIT_S


def _name_of(item: Events | Signal) -> str | None:
    return item.name if isinstance(item, Signal) else None


def _checked_edges(events: Events) -> Events:
    time_s, line, state = np.array(events.time_s), np.array(events.line), np.array(events.state)
    if not (time_s.ndim == 1 and time_s.shape == line.shape == state.shape and np.isfinite(time_s).all()):
        raise UserError("events refused: give a finite time, a line and a state for each")
    return Events(time_s, line, state)


def blanked_by(events: Events, blanking: BlankingSettings) -> list[tuple[int, float, float]]:
    """The line of each rising edge that blanks, and the stretch after it in which spikes are dropped."""
    if not blanking.after_ttl_s:
        return []
    rises = zip(events.line[events.state > 0].tolist(), events.time_s[events.state > 0].tolist(), strict=True)
    return [(line, rise_s, rise_s + blanking.after_ttl_s) for line, rise_s in rises if blanking.heeds(line)]
