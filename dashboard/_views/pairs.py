"""The matrix of a measure's value for each pair of trains, over the window in view."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._data.blanking import ObservedClock
from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.pixel_columns import Floats
from synchroscope.dashboard._data.row_store import Rows
from synchroscope.dashboard._views.background import Background
from synchroscope.measures import SlidingMatrix
from synchroscope.measures._catalog import MEASURES

_MAX_PANEL_TRAINS = 1024
_LEAST_ORDERED_S = 30.0  # A short view holds too few waves to tell who leads.
_LEAD_IN_S = 5.0  # Spikes before the window give its first intervals their true length.


class Quantity(NamedTuple):
    """What can be read from a measure's sliding matrix. `direction` is as in the catalogue."""

    title: str
    measure: str
    direction: int
    read: Callable[[SlidingMatrix], NDArray[Any]] = SlidingMatrix.matrix


MATRICES = {
    **{m.name: Quantity(m.title, m.name, m.direction) for m in MEASURES.values() if "pairs" in m.options},
    "latency": Quantity("Latency in ms", "spike_order", 0, lambda sliding: 1000 * sliding.latency_matrix()),
}


class MatrixQuery(NamedTuple):
    """`still_at_s` is the window's end, or None to follow the present."""

    quantity: Quantity
    subset: str
    window_s: float
    still_at_s: float | None

    @classmethod
    def of_view(
        cls, quantity: Quantity, subset: str, window_s: float, still_at_s: float | None, epoch: AxisEpoch
    ) -> "MatrixQuery":
        """Order and latency get a longer window than a short view's, which may reach on past its end."""
        if quantity.direction or window_s >= _LEAST_ORDERED_S:
            return cls(quantity, subset, window_s, still_at_s)
        if still_at_s is not None:
            still_at_s = max(still_at_s, epoch.start_s + _LEAST_ORDERED_S)
            if still_at_s > epoch.end_s:
                still_at_s = None if epoch.is_open else math.nextafter(epoch.end_s, -math.inf)
        return cls(quantity, subset, _LEAST_ORDERED_S, still_at_s)


class MatrixResult(NamedTuple):
    """`values` is the quantity for these trains, over `span_s` in the rig's time."""

    epoch: AxisEpoch
    trains: list[int]
    values: NDArray[np.float32]
    span_s: tuple[float, float]


class MatrixRun:
    """One SlidingMatrix over an unbroken stretch of spikes. Only one thread at a time may run its jobs."""

    def __init__(self, query: MatrixQuery, epoch: AxisEpoch, start_s: float) -> None:
        self.epoch, self.start_s = epoch, start_s
        self.until_s = self._observed_s = start_s
        self.is_finished = self.is_abandoned = False
        self._query = query
        self._trains = epoch.trains(query.subset)
        self._next_row = 0
        self._clock = ObservedClock()
        self._sliding: SlidingMatrix | None = None
        self._answer: MatrixResult | None = None

    def job(self, history: PageHistory, until_s: float, finish: bool) -> Callable[[], MatrixResult]:
        """The work of going on to `until_s`, which any thread may do."""
        spikes = history.table("spikes")
        blanked = history.marks.spans(self.until_s, until_s, Mark.BLANKED, Mark.MISSED)
        blocks = spikes.select(self.start_s, until_s, self._next_row)
        self._next_row, self.until_s, self.is_finished = spikes.n_rows, until_s, finish
        return partial(self._feed, blocks, blanked, until_s, finish)

    def _feed(self, blocks: Iterator[Rows], blanked: Floats, until_s: float, finish: bool) -> MatrixResult:
        quantity, _, window_s, _ = self._query
        sliding = self._sliding = self._sliding or SlidingMatrix(
            quantity.measure, len(self._trains), window_s, self.start_s, **self.epoch.options
        )
        index_of = np.full(max(self._trains) + 2, -1)
        index_of[self._trains] = np.arange(len(self._trains))
        span_before_s = sliding.span_s
        self._clock.skip(blanked)
        for rows in takewhile(lambda _: not self.is_abandoned, blocks):
            rows = self._clock.observed(rows[index_of.take(rows["train"], mode="clip") >= 0])
            times_s = rows["time_s"].clip(min=self._observed_s)
            self._observed_s = float(times_s.max(initial=self._observed_s))
            sliding.update(times_s, index_of[rows["train"]], self._observed_s)
        self._observed_s = float(self._clock.read(np.array([until_s])).max(initial=self._observed_s))
        if finish:
            sliding.finish(self._observed_s)
        else:
            sliding.update([], [], self._observed_s)
        if self._answer is None or sliding.span_s != span_before_s:
            start_s, end_s = map(self._clock.axis_time_s, sliding.span_s)
            self._clock.forget(start_s)
            span_s = start_s - self.epoch.offset_s, end_s - self.epoch.offset_s
            values = quantity.read(sliding).astype(np.float32)
            self._answer = MatrixResult(self.epoch, self._trains, values, span_s)
        return self._answer


class MatrixPoller:
    """Answers one query again and again. Tabs that ask the same share one of these."""

    def __init__(self, history: PageHistory, query: MatrixQuery) -> None:
        self._history, self._query = history, query
        self._background = Background[MatrixResult]()
        self._run: MatrixRun | None = None

    def __del__(self) -> None:
        if self._run is not None:
            self._run.is_abandoned = True  # No tab waits for it, and it may have an hour of spikes to go.

    def poll(self) -> MatrixResult | str:
        """The latest answer, or why there is none. Starts on the next."""
        history, query = self._history, self._query
        is_still = query.still_at_s is not None
        end_s = history.end_s if query.still_at_s is None else query.still_at_s
        epoch = history.epoch_at(end_s)
        if not 2 <= (n_trains := len(epoch.trains(query.subset))) <= _MAX_PANEL_TRAINS:
            return (
                "A pair needs two trains"
                if n_trains < 2
                else f"Choose a subset of up to {_MAX_PANEL_TRAINS} trains"
            )
        if self._background.is_idle:
            end_s = min(end_s, epoch.frontier_s("spikes"))
            whole_since_s = history.whole_since_s if history.whole_since_s <= end_s else -math.inf
            earliest_s = max(epoch.start_s, history.start_s, whole_since_s)
            # A whole number of the matrix's steps, so that a still window is covered exactly.
            lead_in_s = math.ceil(8 * _LEAD_IN_S / query.window_s) * query.window_s / 8
            start_s = max(earliest_s, end_s - query.window_s - lead_in_s)
            run = self._run
            if run is None or run.epoch is not epoch or run.start_s < whole_since_s or run.until_s < start_s:
                run = self._run = MatrixRun(query, epoch, start_s)
            finish = is_still or not epoch.is_open
            if not run.is_finished and end_s > run.start_s and (finish or end_s > run.until_s):
                self._background.start(run.job(history, end_s, finish))
            elif finish and not run.is_finished:
                return "No spikes are known here"
        answer = self._background.latest()
        return answer if answer is not None and answer.epoch is epoch else "Computing…"


SharedPollers = WeakValueDictionary[MatrixQuery, MatrixPoller]
