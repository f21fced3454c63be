"""Joining blocks of spikes into epochs."""

from collections.abc import Callable

import numpy as np

from synchroscope.measures._input import SpikeGate
from synchroscope.stream._config import Config
from synchroscope.stream._epoch import NO_SPIKES, Batch
from synchroscope.stream._errors import UserError
from synchroscope.stream._items import End, SpikeBlock
from synchroscope.stream._layout import Layout, numbered_trains
from synchroscope.stream._timeline import Timeline

_MAX_STEP_S = 100_000.0  # One message must not ask for unbounded work on the causal distance's grid.
_MAX_TIME_S = 1e10


class SpikeInput:
    def __init__(self, config: Config, timeline: Timeline, live: bool) -> None:
        self._settings = config.measures
        self._timeline = timeline
        self._live = live
        self._gate: SpikeGate | None = None
        self._stream_start_s = 0.0

    @property
    def is_open(self) -> bool:
        return self._gate is not None

    def update(self, block: SpikeBlock, cause: str, interrupt: Callable[[], None]) -> None:
        """A refused block changes nothing. `interrupt` is called before an accepted one opens an epoch."""
        gate, change = self._gate, self._change(block)
        start_s = block.start_s if block.from_s is None else max(block.start_s, block.from_s)
        try:
            if gate is None or change:
                gate = SpikeGate(block.n_trains, start_s)
                layout = Layout(block.trains or numbered_trains(block.n_trains), self._settings)
            self._check_step(gate.until_s, block.until_s)
            times_s, trains = gate.admit(block.time_s, block.train, block.until_s)
        except ValueError as error:
            raise UserError(f"spikes refused: {error}") from None
        if gate is not self._gate:
            interrupt()
            if self._gate and change:
                end_s = self._gate.until_s
                self.finish(End())
                cause = change[0]
                self._timeline.gap(end_s, max(end_s, start_s), *change)
            self._gate, self._stream_start_s = gate, block.start_s
            self._timeline.open(layout, start_s, cause)
            if cause == "start" and start_s > block.start_s:
                self._timeline.gap(block.start_s, start_s, "late_start", "spikes came before the engine")
        batch = NO_SPIKES
        if n := len(times_s):
            batch = Batch(times_s, trains, np.full(n, -1, np.int32), np.full(n, np.nan, np.float32))
        if epoch := self._timeline.epoch:
            epoch.update(batch, gate.until_s)

    def _change(self, block: SpikeBlock) -> tuple[str, str] | None:
        """The cause and detail of a break before this block."""
        gate = self._gate
        if gate is None:
            return None
        if block.n_trains != gate.n_trains:
            return "format", f"now {block.n_trains} trains"
        if block.start_s != self._stream_start_s:
            return "restart", "the source began a new epoch"
        if block.from_s is not None and block.from_s > gate.until_s:
            return "lost", "some spike messages never came"
        # A small step back is a faulty message, which the gate refuses.
        back_to_s = block.until_s if block.from_s is None else block.from_s
        if back_to_s - block.start_s < gate.until_s - back_to_s:
            return "restart", f"the watermark went back from {gate.until_s:g} s to {back_to_s:g} s"
        return None

    def _check_step(self, from_s: float, until_s: float) -> None:
        if self._live and (until_s - from_s > _MAX_STEP_S or max(abs(from_s), abs(until_s)) > _MAX_TIME_S):
            raise UserError(
                f"one message goes from {from_s:g} s to {until_s:g} s; send start_s, "
                f"steps under {_MAX_STEP_S:.0f} s and times under {_MAX_TIME_S:g} s"
            )

    def finish(self, end: End) -> None:
        if self._gate is None:
            return
        until_s = self._gate.until_s
        if end.from_s is not None and end.from_s > until_s:
            self._timeline.close(until_s)
            self._timeline.gap(until_s, end.from_s, "lost", "the last spike messages never came")
        else:
            end_s = until_s if end.end_s is None else max(until_s, end.end_s)
            self._check_step(until_s, end_s)
            self._timeline.close(end_s)
        self._gate = None
