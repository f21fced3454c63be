"""The matrix of a measure's value for each pair of trains, over the window in view."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope.dashboard._background import Background
from synchroscope.dashboard._history import Epoch, History
from synchroscope.dashboard._table import Rows
from synchroscope.measures import SlidingMatrix

MAX_TRAINS = 1024
_LEAD_IN_S = 5.0  # Spikes before the window give its first intervals their true length.


class Question(NamedTuple):
    """`still_at_s` is the window's end, or None to follow the present."""

    measure: str
    subset: str
    window_s: float
    still_at_s: float | None


class Answer(NamedTuple):
    """`span_s` is in the rig's time, and `matrix` has NaN on its diagonal."""

    epoch: Epoch
    trains: list[int]
    matrix: NDArray[np.float32]
    span_s: tuple[float, float]


class _Run:
    """One SlidingMatrix over an unbroken stretch of spikes. Only the background thread calls `feed`."""

    def __init__(self, question: Question, epoch: Epoch, start_s: float) -> None:
        self.epoch, self.start_s = epoch, start_s
        self.until_s = start_s
        self.next_row = 0
        self.is_finished = self.is_abandoned = False
        self._question = question
        self._trains = epoch.trains(question.subset)
        self._sliding: SlidingMatrix | None = None

    def feed(self, blocks: Iterator[Rows], until_s: float, finish: bool) -> Answer:
        if self._sliding is None:
            limits = {name: self.epoch.limit_s(name) for name in ("max_silence_s", "max_tau_s")}
            measure, _, window_s, _ = self._question
            self._sliding = SlidingMatrix(measure, len(self._trains), window_s, self.start_s, **limits)
        index_of = np.full(max(self._trains) + 2, -1)
        index_of[self._trains] = np.arange(len(self._trains))
        for rows in takewhile(lambda _: not self.is_abandoned, blocks):
            trains = index_of.take(rows["train"], mode="clip")
            self._sliding.update(rows["time_s"][trains >= 0], trains[trains >= 0], float(rows["time_s"][-1]))
        if finish:
            self._sliding.finish(until_s)
        else:
            self._sliding.update([], [], until_s)
        matrix = self._sliding.matrix().astype(np.float32)
        np.fill_diagonal(matrix, np.nan)
        start_s, end_s = self._sliding.span_s
        return Answer(
            self.epoch, self._trains, matrix, (start_s - self.epoch.offset_s, end_s - self.epoch.offset_s)
        )


class Pairs:
    """Answers one question again and again. Tabs that ask the same share one of these."""

    def __init__(self, history: History, question: Question) -> None:
        self._history, self._question = history, question
        self._background = Background[Answer]()
        self._run: _Run | None = None

    def __del__(self) -> None:
        if self._run is not None:
            self._run.is_abandoned = True  # No tab waits for it, and it may have an hour of spikes to go.

    def poll(self) -> Answer | str:
        """The latest answer, or why there is none. Starts on the next."""
        history, question = self._history, self._question
        is_still = question.still_at_s is not None
        end_s = history.end_s if question.still_at_s is None else question.still_at_s
        epoch = history.epoch_at(end_s)
        if not 2 <= (n_trains := len(epoch.trains(question.subset))) <= MAX_TRAINS:
            return (
                "A pair needs two trains" if n_trains < 2 else f"Choose a subset of up to {MAX_TRAINS} trains"
            )
        if self._background.is_idle:
            end_s = min(end_s, epoch.frontier_s("spikes"))
            whole_since_s = history.whole_since_s if history.whole_since_s <= end_s else -math.inf
            earliest_s = max(epoch.start_s, history.start_s, whole_since_s)
            # A whole number of the matrix's steps, so that a still window is covered exactly.
            lead_in_s = math.ceil(8 * _LEAD_IN_S / question.window_s) * question.window_s / 8
            start_s = max(earliest_s, end_s - question.window_s - lead_in_s)
            run = self._run
            if run is None or run.epoch is not epoch or run.start_s < whole_since_s or run.until_s < start_s:
                run = self._run = _Run(question, epoch, start_s)
            finish = is_still or not epoch.is_open
            if not run.is_finished and end_s > run.start_s and (finish or end_s > run.until_s):
                spikes = history.table("spikes")
                blocks = spikes.select(run.start_s, end_s, run.next_row)
                run.next_row, run.until_s, run.is_finished = spikes.n_rows, end_s, finish
                self._background.start(partial(run.feed, blocks, end_s, finish))
        answer = self._background.latest()
        return answer if answer is not None and answer.epoch is epoch else "Computing…"


def reduced(matrix: NDArray[np.float32], side_px: int, keep_highest: bool) -> tuple[NDArray[Any], int]:
    """A matrix that fits `side_px`, where a cell keeps its most synchronous pair, and the trains per cell."""
    per_cell = math.ceil(len(matrix) / side_px)
    n_cells = math.ceil(len(matrix) / per_cell)
    padded = np.pad(matrix, (0, n_cells * per_cell - len(matrix)), constant_values=np.nan)
    extreme = np.fmax if keep_highest else np.fmin
    rows = extreme.reduce([padded[i::per_cell] for i in range(per_cell)])
    return extreme.reduce([rows[:, i::per_cell] for i in range(per_cell)]), per_cell
