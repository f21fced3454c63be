"""The causal SPIKE-distance of Kreuz et al. 2013, on a grid of the sample clock.

For two trains whose latest spikes are `p_n >= p_m`, the distance `d_n` is `p_n - p_m`, and `d_m` is the
distance from `p_m` to the nearer end of the interval of train `n` that holds it. So no pair needs state: one
walk back through a log of intervals meets each `p_m` with the right interval of every more recent train.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import inline, kernel
from synchroscope.measures._checks import Floats, Ints, SpikeGate, finite, positive

_INTERVAL = np.dtype([("start_s", np.float64), ("end_s", np.float64), ("train", np.uint64)])
MAX_ROWS = 10**8
STEP_S = 0.01


@dataclass(frozen=True, eq=False)
class CausalRows:
    """One row for each grid point. `value` is NaN where `n_active` is under 2."""

    time_s: Floats
    value: Floats
    n_active: Ints

    def __len__(self) -> int:
        return len(self.time_s)


_NO_ROWS = CausalRows(np.empty(0), np.empty(0), np.empty(0, np.int64))


class History(NamedTuple):
    """The log of intervals."""

    intervals: NDArray[np.void]  # In order of their end, which is a spike.
    latest_s: Floats  # For each train.
    max_silence_s: float
    # Scratch, with a column for each train.
    rank_of: Ints
    by_rank: Floats


def new_history(n_trains: int, start_s: float, max_silence_s: float) -> tuple[History, int]:
    """With its size. Each train starts with an auxiliary spike, which under a limit is not logged."""
    max_silence_s = positive("max_silence_s", max_silence_s)
    intervals = np.empty(4 * n_trains, _INTERVAL)
    intervals["start_s"] = intervals["end_s"] = start_s
    intervals["train"][:n_trains] = np.arange(n_trains)
    scratch = np.empty(n_trains, np.int64), np.empty((3, n_trains))
    history = History(intervals, np.full(n_trains, start_s), max_silence_s, *scratch)
    return history, n_trains if math.isinf(max_silence_s) else 0


def with_room(history: History, size: int, n_more: int) -> History:
    """With room for so many more spikes, and not much to spare."""
    needed = size + n_more
    if needed <= len(history.intervals) <= 8 * (needed + len(history.latest_s)):
        return history
    intervals = np.empty(2 * needed, _INTERVAL)
    intervals[:size] = history.intervals[:size]
    return history._replace(intervals=intervals)


class CausalSpikeDistance:
    """The causal SPIKE-distance at each multiple of `step_s` after `start_s`.

    It looks only back, so a row is out once the watermark is past its time (at the watermark itself a spike
    can still come). The value is the mean over the pairs of active trains: those that fired within
    `max_silence_s`, or all if that is infinite. It is a different measure from the SPIKE-distance, and it
    decays towards 0 when firing stops.
    """

    def __init__(
        self, n_trains: int, start_s: float = 0.0, max_silence_s: float = math.inf, step_s: float = STEP_S
    ) -> None:
        self._gate = gate = SpikeGate(n_trains, start_s)
        self._history, self._size = new_history(gate.n_trains, gate.start_s, max_silence_s)
        self._grid = Grid(finite("step_s", positive("step_s", step_s)), gate.start_s)
        self._tidy_size = 0
        self._advance(np.empty(0), np.empty(0, np.int64), gate.start_s)  # Loads the kernel.

    def update(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> CausalRows:
        """Take the spikes up to the watermark `until_s`, in time order; return the rows before `until_s`."""
        self._grid.check_reach("until_s", until_s)
        times, indices = self._gate.admit(times_s, trains, until_s)
        return self._advance(times, indices, self._gate.until_s)

    def finish(self, end_s: float) -> CausalRows:
        """End the recording at `end_s` and return the remaining rows, up to and including that time."""
        self._grid.check_reach("end_s", end_s)
        beyond_s = math.nextafter(self._gate.close(end_s), math.inf)
        return self._advance(np.empty(0), np.empty(0, np.int64), beyond_s)

    def _advance(self, times: Floats, trains: Ints, until_s: float) -> CausalRows:
        self._history = with_room(self._history, self._size, len(times))
        rows = _NO_ROWS
        if self._grid.next_s < until_s:
            grid_s = self._grid.take_before(until_s)
            rows = CausalRows(grid_s, np.empty(len(grid_s)), np.empty(len(grid_s), np.int64))
        self._size, self._tidy_size = fill_rows(
            self._history, self._size, self._tidy_size, times, trains, rows.time_s, rows.value, rows.n_active
        )
        return rows


class Grid:
    """Multiples of a step, rounded as a sample's time is: 35 / 100, which is not 35 * 0.01."""

    def __init__(self, step_s: float, start_s: float) -> None:
        if step_s < 16 * math.ulp(start_s):
            raise ValueError(f"step_s is {step_s}, too fine for a clock at {start_s} s; give a longer step")
        ratio = Fraction(step_s).limit_denominator(10**6)
        self._step_s = step_s
        self.numerator, self.denominator = (
            (float(ratio.numerator), float(ratio.denominator)) if float(ratio) == step_s else (step_s, 1.0)
        )
        self._move_to(math.nextafter(start_s, math.inf))

    def check_reach(self, name: str, time_s: float) -> None:
        if finite(name, time_s) - self.next_s > MAX_ROWS * self._step_s:
            raise ValueError(
                f"{name} is {time_s}, over {MAX_ROWS:,} steps after {self.next_s} s; "
                "check start_s, or give a longer step_s"
            )

    def take_before(self, until_s: float) -> Floats:
        first = self.next
        self._move_to(until_s)
        return np.arange(first, self.next, dtype=np.float64) * self.numerator / self.denominator

    def _move_to(self, time_s: float) -> None:
        """Make the first point at or after `time_s` the next."""
        self.next = math.floor(time_s / self._step_s) - 1
        while (next_s := self.next * self.numerator / self.denominator) < time_s:
            self.next += 1
        self.next_s = next_s


@kernel(_nrt=False)
def fill_rows(
    history: History,
    size: int,
    tidy_size: int,
    times: Floats,
    trains: Ints,
    grid_s: Floats,
    value: Floats,
    n_active: Ints,
) -> tuple[int, int]:
    """Log the spikes and evaluate each grid point; return the log's size now and when last compacted."""
    row = 0
    for i in range(len(times) + 1):
        time = times[i] if i < len(times) else np.inf
        while row < len(grid_s) and grid_s[row] < time:
            value[row], n_active[row] = _evaluate(history, size, grid_s[row])
            row += 1
        if i < len(times):
            if size > tidy_size + tidy_size // 2 + 64:
                size = tidy_size = _compact(history, size, time)
            train, interval = trains[i], history.intervals[size]
            interval["start_s"], interval["end_s"], interval["train"] = history.latest_s[train], time, train
            history.latest_s[train] = time
            size += 1
    return size, tidy_size


@inline()
def _compact(history: History, size: int, now_s: float) -> int:
    """Keep the intervals that hold the latest spike of an active train, or end in one; return how many."""
    kept = 0
    held_s = -np.inf
    for i in range(size):
        interval = history.intervals[i]
        end_s = interval["end_s"]
        is_latest = end_s == history.latest_s[interval["train"]]
        held_s = end_s if is_latest & (now_s - end_s <= history.max_silence_s) else held_s
        keep = interval["start_s"] <= held_s
        history.intervals[kept] = interval
        kept += keep
    return kept


@inline()
def _evaluate(history: History, size: int, now_s: float) -> tuple[float, int]:
    """The mean of `S_r` over the pairs of active trains, and the number of those trains."""
    n_trains = len(history.latest_s)
    # Trains are ranked from the most recent, so those met so far fill the front of each array.
    rank_of, by_rank = history.rank_of, history.by_rank
    age, via_start, via_end = by_rank[0], by_rank[1], by_rank[2]
    for train in range(n_trains):
        rank_of[train] = -1
    n_met = 0
    total = 0.0
    for i in range(size - 1, -1, -1):
        interval = history.intervals[i]
        end_age = now_s - interval["end_s"]
        if end_age > history.max_silence_s or n_met == n_trains:
            break
        rank = rank_of[interval["train"]]
        if rank < 0:
            if end_age > 0:  # Or else each of these pairs is 0 / 0, which counts as 0.
                total += _sum_pairs(age, via_start, via_end, n_met, end_age)
            rank = rank_of[interval["train"]] = n_met
            age[rank] = end_age
            n_met += 1
        via_start[rank] = (now_s - interval["start_s"]) - age[rank]
        via_end[rank] = end_age + age[rank]
    return (total / (n_met * (n_met - 1)) if n_met > 1 else np.nan), n_met


@kernel(_nrt=False, fastmath={"reassoc", "contract", "nnan", "nsz"})
def _sum_pairs(age: Floats, via_start: Floats, via_end: Floats, n_met: int, age_m: float) -> float:
    """Twice the sum of `S_r` between train `m` and the `n_met` more recent ones.

    `d_n + d_m` is `via_start[n]` if the nearest spike to `p_m` is the one before it, and
    `2 * age_m - via_end[n]` if it is the one after.
    """

    def fraction(n: int | np.uint64) -> tuple[float, float]:
        return min(via_start[n], 2 * age_m - via_end[n]), age[n] + age_m

    total = 0.0
    half = np.uint64(n_met // 16 * 8)  # Whole vectors; unsigned, or the loops are not vectorised.
    for n in range(half):  # Division sets the pace, so two pairs share one.
        (a, b), (c, d) = fraction(n), fraction(n + half)
        total += (a * d + c * b) / (b * d)
    for n in range(half + half, np.uint64(n_met)):
        a, b = fraction(n)
        total += a / b
    return total
