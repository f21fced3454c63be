"""The way of an item, from top to bottom: join, detect and sort, and on to the wells that decide."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from msgspec import UNSET
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from synchroscope.detectors import Spikes
from synchroscope.detectors.sorting._matching.units import PROBATION_S
from synchroscope.stream._config import Config, with_drawn_seeds
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._core.items import (
    Artifact,
    Break,
    End,
    Events,
    Item,
    Notice,
    Probe,
    Signal,
    SpikeBlock,
    Voltage,
)
from synchroscope.stream._loop.detection import Detection
from synchroscope.stream._loop.epoch import NO_SPIKES, Batch, Opening
from synchroscope.stream._loop.inputs import Discontinuity, SideInput, SpikeInput, VoltageInput
from synchroscope.stream._loop.outbox import Observe, Outbox, Position
from synchroscope.stream._loop.pieces import Pieces
from synchroscope.stream._loop.plate import Plate
from synchroscope.stream._loop.status import status_of
from synchroscope.stream._outputs.gate import Gate
from synchroscope.stream._wire.format import Message, make_table
from synchroscope.stream._wire.messages import (
    EndHeader,
    EventsHeader,
    GapHeader,
    LoopStatus,
    LoopTimes,
    UnsortedHeader,
)

FLAGGED_UPSTREAM = "flagged upstream"


class Loop:
    """Items in, messages out. A live rig, a played file, `analyze` and `calibrate` all go through it.

    With no `observe`, nothing is measured. A loop that does not `follow_source`, as for a recorded run whose
    epochs say nothing of restarts, does not disarm at a break. Only live data has a `gate`.
    `between_pieces` is called within a long item, where a command may be obeyed. If it raises, the rest of
    that item is left out, and the loop can only be finished.
    """

    def __init__(
        self,
        config: Config,
        emit: Callable[[Message], None],
        observe: Observe | None,
        gate: Gate | None = None,
        follow_source: bool = True,
        between_pieces: Callable[[], None] | None = None,
    ) -> None:
        self.config = config
        self._is_live, self._follows_source = gate is not None, follow_source
        self.voltage = VoltageInput(config, self._is_live)
        self.spikes = SpikeInput(config, self._is_live, checks_names=follow_source)
        self.outbox = Outbox(emit, observe, self._position)
        self.plate = Plate(config, self.outbox, gate)
        self._pieces = Pieces(config, between_pieces)
        self._side = SideInput()
        self.next_cause = "start"
        """Of the next epoch, if its own data gives none."""
        self._unclocked: dict[str, tuple[float, float]] = {}  # Values given between epochs, and when.
        self._has_ended = False
        self._n_unsorted = 0
        self._decided_in_s: deque[float] = deque(maxlen=500)

    @classmethod
    def for_baseline(cls, config: Config, emit: Callable[[Message], None]) -> "Loop":
        """Gives the spikes and gaps that a config's rules would see. It measures and fires nothing."""
        config = replace(config, trigger=tuple(rule.observing() for rule in config.trigger), features=None)
        return cls(with_drawn_seeds(config), emit, None)

    def update(self, item: Item) -> None:
        """A refused item raises UserError and changes nothing."""
        started_s = time.perf_counter()
        match item:
            case Voltage():
                self._take_voltage(item)
            case SpikeBlock():
                self._take_spikes(item)
            case Events() | Signal():
                if admitted := self._side.admit(item, self.plate.epoch, is_first=self.plate.latest is None):
                    self._take_side(admitted)
            case Artifact():
                subset = item.subset if item.subset in (self.config.measures.subsets or ()) else None
                well = item.well if self.config.plate else None
                self.plate.flag(
                    GapHeader(item.start_s, item.end_s, item.cause, FLAGGED_UPSTREAM, 0, subset, well)
                )
            case Probe():
                self.voltage.take_probe(item)
            case Break():
                self._take_break(item)
            case End():
                self._end(item)
            case Notice():
                self.outbox.warn(str(item.text), item.kind)
            case _:
                raise UserError(
                    getattr(item, "cause", "give the pipeline a Voltage, a SpikeBlock, Events or a Signal")
                )
        self._decided_in_s.append(time.perf_counter() - started_s)
        if (epoch := self.plate.epoch) and epoch.is_due:
            self.plate.flush()

    def set_signal(self, name: str, value: float, age_s: float = 0.0) -> None:
        """From the watermark on, or else from the start of the next epoch. Live, it ages until then."""
        epoch = self.plate.epoch
        time_s = epoch.until_s - age_s if epoch else 0.0
        signal = self._side.checked(Signal(name, np.array(time_s), np.array(value)))
        if epoch:
            self.plate.take_signal(signal)
        else:
            self._unclocked[name] = value, time.monotonic()

    def flush(self) -> None:
        """No item is coming for now. Data that does not come must not keep edges out of the record."""
        self.plate.flush()
        if self._side.are_overdue:
            self._release_side()

    def finish(self, end_s: float | None = None) -> None:
        if self._has_ended:
            self._release_side()
        else:
            self._end(End(end_s))

    def close(self) -> None:
        if self.voltage.detection:
            self.voltage.detection.close()

    # Join

    def _take_voltage(self, voltage: Voltage) -> None:
        detection = self.voltage.check(voltage)
        if not len(voltage.samples):
            return
        if self.spikes.stream:
            self._break("format", "voltage took the place of spikes")
        if found := self.voltage.discontinuity(voltage, detection, self.next_cause):
            if found.gap and found.bridge is not None:
                self.plate.flag(found.gap)
                self._detect(detection, found.bridge)
            else:
                self._finish(End(), found.gap)
                self.voltage.begin(detection, int(voltage.first_sample))
                self._begin(found, detection.opening(detection.first_sample, found.cause))
        self._release_side()
        for samples, rest_s in self._pieces.of_voltage(voltage.samples, voltage.sample_rate_hz):
            self._detect(detection, samples, rest_s)

    def _take_spikes(self, block: SpikeBlock) -> None:
        spikes, stream, found = self.spikes.admit(block, self.next_cause)
        if found and spikes.opening:
            self._finish(End(), found.gap)
            self._begin(found, spikes.opening)
            self.spikes.stream = stream
        self._release_side()
        for batch, until_s in self._cut(spikes.batch, spikes.until_s):
            self.plate.decide(batch, until_s, spikes.until_s - until_s)

    def _cut(self, batch: Batch, until_s: float) -> Iterator[tuple[Batch, float]]:
        epoch = self.plate.epoch
        assert epoch
        return self._pieces.of_spikes(batch, epoch.train_map.n_trains, epoch.until_s, until_s)

    def _take_break(self, item: Break) -> None:
        if self.plate.epoch:
            self._release_side()
        self._break("break", str(item.cause))
        if item.changes_channels and self.plate.is_armed:
            self.plate.disarm("channels")

    def _release_side(self) -> None:
        while self._side.held:
            self._take_side(self._side.held.popleft())

    def _take_side(self, item: Events | Signal) -> None:
        if isinstance(item, Signal):
            self.plate.take_signal(item)
            return
        for events in self._pieces.of_edges(item):
            self.plate.flush()
            self.outbox.send(EventsHeader(), make_table("events", asdict(events), len(events.time_s)))
            self.plate.take_edges(events)

    def _begin(self, found: Discontinuity, opening: Opening) -> None:
        is_first, self._has_ended = self.plate.latest is None, False
        self._open(opening)
        self.plate.publish_gap(found.missed)
        if is_first and self._is_live:
            for text in self.plate.arming_warnings() + self.plate.wells.load_warnings():
                self.outbox.warn(text)

    def _open(self, opening: Opening) -> None:
        if self._follows_source:
            self.plate.check_source(opening)
            self.plate.check_names(opening)
        self.plate.open(opening)
        while self._unclocked:
            name, (value, given_s) = self._unclocked.popitem()
            self.set_signal(name, value, (time.monotonic() - given_s) * self._is_live)

    def _break(self, cause: str, detail: str) -> None:
        if epoch := self.plate.epoch:
            self._finish(End())
            self.plate.forget_evidence()
            self.plate.publish_gap(GapHeader(epoch.until_s, epoch.until_s, cause, detail))
            self.next_cause = cause

    def _end(self, end: End) -> None:
        self._release_side()
        self._finish(end)
        self.plate.forget_evidence()
        self.next_cause, self._has_ended = "start", True
        end_s = self.plate.latest.until_s if self.plate.latest else UNSET
        self.outbox.send(EndHeader(end_s, end_s))

    def _finish(self, end: End, gap: GapHeader | None = None) -> None:
        """End the open input, if there is one, and then say what `gap` follows it."""
        lost = None
        if self.spikes.stream and self.plate.epoch:
            end_s, lost = self.spikes.finish(end, self.plate.epoch.until_s)
            for _, until_s in self._cut(NO_SPIKES, end_s):
                if until_s < end_s:
                    self.plate.pass_unwatched(until_s)
            self.spikes.stream = None
            self.plate.close(end_s)
        elif self.voltage.is_open and (detection := self.voltage.detection):
            self._detect(detection, None)
            end_s, lost = self.voltage.finish(end.end_s)
            self.plate.close(end_s)
        self.plate.publish_gap(lost)
        self.plate.publish_gap(gap)

    # Detect and sort

    def _detect(self, detection: Detection, columns: NDArray[Any] | None, rest_s: float = 0.0) -> None:
        """None ends the stretch. What only that brings to light is too late to act on."""
        samples = None if columns is None else detection.form.by_channel(columns)
        if (spikes := detection.detect(samples)) is not None:
            self._decide(detection, samples, spikes, rest_s)
            detection.review(spikes, is_last=samples is None)
        elif self.plate.is_armed:
            self.plate.disarm("detector")
        if columns is not None:
            detection.last_row = columns[-1].copy()
        while detection.warnings:
            notice = detection.warnings.pop(0)
            self.outbox.warn(notice.text, notice.kind)

    def _decide(
        self, detection: Detection, samples: NDArray[Any] | None, spikes: Spikes, rest_s: float
    ) -> None:
        plate, (flagged, suspect_since_s) = self.plate, detection.flagged(spikes)
        for gap in flagged:
            plate.flag(gap)
        if detection.sorting and plate.epoch:
            since_s, now_s = (
                plate.epoch.until_s - 2 * PROBATION_S,
                detection.next_sample / detection.form.sample_rate_hz,
            )
            detection.blank(spikes, plate.wells[None].evidence.blanked_between(since_s, now_s))
        for found in detection.sort(samples, spikes):
            if found.opening:
                self._open(found.opening)
            plate.wells.suspect_from(suspect_since_s)
            if samples is None:
                plate.stop_watching()
            # Observers need them before the watermark, which bins of features send on within `decide`.
            if found.unsorted and self.config.features:
                self._send_unsorted(found.unsorted)
            plate.decide(found.batch, found.until_s, rest_s)
            if found.unsorted and not self.config.features:
                self._send_unsorted(found.unsorted)

    def _send_unsorted(self, batch: Batch) -> None:
        columns = batch._asdict()
        n_spikes = len(columns.pop("train"))
        self._n_unsorted += n_spikes
        self.outbox.send(UnsortedHeader(), make_table("unsorted", columns, n_spikes))

    # Status

    def _position(self) -> Position:
        detection = self.voltage.detection if self.voltage.is_open else None
        latest = self.plate.latest
        return Position(latest.until_s if latest else None, detection.next_sample if detection else None)

    def status(self) -> LoopStatus:
        loop_s = sorted(self._decided_in_s) or [math.nan]
        detection = self.voltage.detection
        detector = detection.built_in if detection else None
        return replace(
            status_of(self.plate, self.config),
            unsorted_spikes=self._n_unsorted,
            loop_s=LoopTimes(loop_s[len(loop_s) // 2], loop_s[-1]),
            detector=self.config.detector["kind"] if detection else None,
            threshold=float(detector.threshold) if detector else None,
            threshold_unit=detector.threshold_unit if detector else None,
            noise_uv=detector.noise.tolist() if detector else [],
            channel_faults=int(detector.faults.sum()) if detector else 0,
            channel_states=detector.flags.tolist() if detector else [],
        )
