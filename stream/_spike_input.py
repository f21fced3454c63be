"""Joining blocks of spikes into epochs."""

from collections.abc import Callable

import numpy as np

from synchroscope.stream._config import Config
from synchroscope.stream._config_notes import notes_on_spike_input
from synchroscope.stream._epoch import NO_SPIKES, Batch
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import End, SpikeBlock, Trains
from synchroscope.stream._layout import Layout, Units, numbered_trains, unmatched_exclusions
from synchroscope.stream._settings import channel_set
from synchroscope.stream._spike_stream import SpikeStream
from synchroscope.stream._timeline import Timeline

_MAX_STEP_S = 100_000.0  # One message must not ask for unbounded work on the causal distance's grid.
_MAX_TIME_S = 1e10


class SpikeInput:
    def __init__(self, config: Config, timeline: Timeline, live: bool) -> None:
        self._settings = config.measures
        self._timeline = timeline
        self._live = live
        self._notes = notes_on_spike_input(config)
        self._stream: SpikeStream | None = None

    @property
    def is_open(self) -> bool:
        return self._stream is not None

    def update(self, block: SpikeBlock, cause: str, interrupt: Callable[[], None]) -> None:
        """A refused block changes nothing. `interrupt` is called before an accepted one opens an epoch."""
        old = stream = self._stream
        change = old.break_before(block) if old else None
        try:
            if stream is None or change:
                stream = SpikeStream(block)
                layout = self._lay_out(block.trains or numbered_trains(block.n_trains))
            gate = stream.gate
            self._check_step(gate.until_s, block.until_s)
            times_s, trains = gate.admit(block.time_s, block.train, block.until_s)
        except ValueError as error:
            raise UserError(f"spikes refused: {error}") from None
        if stream is not old:
            interrupt()
            if old and change:
                self.finish(End())
                self._timeline.gap(old.gate.until_s, max(old.gate.until_s, gate.start_s), *change)
            self._stream = stream
            self._timeline.open(layout, gate.start_s, change[0] if change else cause)
            if cause == "start" and not change and gate.start_s > block.start_s:
                self._timeline.gap(block.start_s, gate.start_s, "late_start", "spikes came before the engine")
        batch = NO_SPIKES
        if n := len(times_s):
            batch = Batch(times_s, trains, np.full(n, -1, np.int32), np.full(n, np.nan, np.float32))
        if epoch := self._timeline.epoch:
            epoch.update(batch, gate.until_s)

    def _lay_out(self, trains: Trains) -> Layout:
        layout = Layout(trains, self._settings)
        if self._live:  # A replayed run's config did apply, when its spikes were detected.
            layout.warnings += self._notes
            if not isinstance(trains, Units):
                excluded = channel_set(self._settings.exclude, "measures.exclude")
                layout.warnings += unmatched_exclusions(excluded, set().union(*trains.channels))
        return layout

    def _check_step(self, from_s: float, until_s: float) -> None:
        if self._live and (until_s - from_s > _MAX_STEP_S or max(abs(from_s), abs(until_s)) > _MAX_TIME_S):
            raise UserError(
                f"one message goes from {from_s:g} s to {until_s:g} s; send start_s, "
                f"steps under {_MAX_STEP_S:.0f} s and times under {_MAX_TIME_S:g} s"
            )

    def finish(self, end: End) -> None:
        if self._stream is None:
            return
        until_s = self._stream.gate.until_s
        if end.from_s is not None and end.from_s > until_s:
            self._timeline.close(until_s)
            self._timeline.gap(until_s, end.from_s, "lost", "the last spike messages never came")
        else:
            end_s = until_s if end.end_s is None else max(until_s, end.end_s)
            self._check_step(until_s, end_s)
            self._timeline.close(end_s)
        self._stream = None
