"""What the sweep behind the ISI- and SPIKE-distances remembers between calls."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from synchroscope._jit import kernel
from synchroscope.measures._checks import Floats, Ints
from synchroscope.measures._distance.arithmetic import count_below, inlined, lesser

_LEAST_ROOM = 32

# Places in `time_s`: the train's first spike, its previous spike at the cursor, its end, its room's end.
_SPAN = np.dtype([(name, "i8") for name in ("first", "previous", "stop", "limit")])

Records = NDArray[Any]
Status = Any  # The one record of type `STATUS`.

_LINE = 8  # Floats in a cache line, and in the widest vector register.
_SMALLEST_QUEUE = 1024
MOST_REMEMBERED = 200  # Trains. Beyond that, seeking a distance is quicker than fetching it from memory.

Remembered = Floats
"""Row n has the distances from n's previous and following spike to m at 2m and 2m + 1, if trains are few."""

STATUS = np.dtype(
    [
        ("is_spike", "?"),  # Otherwise the ISI-distance.
        ("keeps_pairs", "?"),
        ("rate_independent", "?"),
        ("finished", "?"),
        ("n_trains", "i8"),
        ("split", "i8"),  # Trains below it are group 1, and the others group 0. With no groups it is 0.
        ("mrts_s", "f8"),
        ("inverse_mrts_hz", "f8"),
        ("start_s", "f8"),
        ("max_silence_s", "f8"),
        ("until_s", "f8"),
        ("frontier_s", "f8"),
        ("n_dropped", "i8"),  # Entries cut from the queue's front: serial number = index + n_dropped.
        ("cursor", "i8"),  # The first entry not swept yet.
        ("size", "i8"),
        ("n_active", "i8"),
        ("n_pairs", "f8"),  # Of active trains.
        ("y", "f8"),  # The sum over the active pairs at the cursor, and its slope.
        ("slope", "f8"),
        ("n_corners", "i8"),
        ("integral_s", "f8"),
        ("covered_s", "f8"),
    ],
    align=True,
)

GROUP = np.dtype(
    [
        ("n_active", "i8"),
        ("last_due_s", "f8"),  # No active train's following spike is later than this,
        ("first_quiet_s", "f8"),  # and no active train's latest spike is earlier than this.
    ]
)

TRAIN = np.dtype(
    [
        ("n_spikes", "i8"),
        ("latest_serial", "i8"),
        ("latest_s", "f8"),  # At the watermark, not at the cursor.
        ("latest_interval_s", "f8"),
        ("due_s", "f8"),  # The following spike once the entries at the cursor are swept; -inf if silent.
        ("active_since_s", "f8"),
    ]
)


class Queue(NamedTuple):
    """The spikes of all trains in time order, after one entry a train that stands for the start."""

    time_s: Floats
    train: NDArray[np.uint16]
    next_s: Floats  # The train's next spike, or its closing auxiliary spike; inf while unknown.
    hop: NDArray[np.uint32]  # Entries from here to that spike; 0 if it is not in the queue.


class CurrentIntervals(NamedTuple):
    """Each train's interval at the cursor. Padded with silent trains to fill whole vector registers."""

    previous_s: Floats
    following_s: Floats
    # These two have a row for each group. They are 0 for a silent train, and for one of the other group.
    interval_s: Floats
    inverse_hz: Floats  # 1 / max(interval_s, mrts_s).
    # The following spike weighs `base_weight + (t - previous_s) * ramp_hz` at t. An auxiliary spike borrows
    # its neighbour's distance, so that weight stays at 1 in the first interval and at 0 in the last.
    base_weight: Floats
    ramp_hz: Floats


class Ending(NamedTuple):
    """For each train, the sum of the pairs' present pieces that its following spike will end."""

    y: Floats  # At that spike.
    slope: Floats


class PaddedTrains(NamedTuple):
    """Each train's spikes and auxiliary spikes side by side, so that the nearest to a time is soon found.

    One train follows another, each with room to grow.
    """

    time_s: Floats
    spans: NDArray[Any]


class Corners(NamedTuple):
    """The previous and following spikes of the active trains in time order, among some that once were."""

    time_s: Floats
    train: NDArray[np.uint16]


class Distances(NamedTuple):
    """Scratch: between the train at hand, n, and each train m."""

    own_previous_s: Floats  # From n's previous spike to the nearest of m.
    own_following_s: Floats  # From n's following spike to the nearest of m.
    their_previous_s: Floats  # From m's previous spike to the nearest of n.
    their_following_s: Floats  # From m's following spike to the nearest of n.
    # The last two for the far corners alone. Keeping those in place would take masked stores, which are slow.
    far_previous_s: Floats
    far_following_s: Floats


class PairIntegrals(NamedTuple):
    """A pair's total is split between (n, m) and (m, n), so that train n writes only to row n."""

    integral_s: Floats  # Of the pair's pieces that a spike of n began, each taken to its end.
    active_s: Floats  # Of the pair's shared stretches that ended when n fell silent.


class SweepState(NamedTuple):
    """All of the above. The last four are for the SPIKE-distance alone."""

    status: Records
    groups: Records
    trains: Records
    queue: Queue
    intervals: CurrentIntervals
    ending: Ending
    pairs: PairIntegrals
    padded: PaddedTrains
    corners: Corners
    distances: Distances
    remembered: Remembered


class Interval(NamedTuple):
    """One train's entry in `CurrentIntervals`."""

    previous_s: float
    following_s: float
    interval_s: float
    inverse_hz: float
    base_weight: float
    ramp_hz: float


class SegmentBuffer(NamedTuple):
    """Room for one segment for each entry of the queue."""

    start_s: Floats
    end_s: Floats
    y_start: Floats
    y_end: Floats
    n_active: Ints


def new_sweep(
    n_trains: int, start_s: float, is_spike: bool, keeps_pairs: bool, **options: float
) -> SweepState:
    """The state before the first spike. `options` are further fields of `STATUS`."""
    status = np.zeros(1, STATUS)
    for name, value in options.items():
        status[name] = value
    status["inverse_mrts_hz"] = 1 / mrts_s if (mrts_s := options.get("mrts_s")) else math.inf
    status["is_spike"], status["keeps_pairs"] = is_spike, keeps_pairs
    status["n_trains"] = status["size"] = n_trains
    status["start_s"] = status["until_s"] = status["frontier_s"] = start_s
    groups = np.array([(0, -math.inf, math.inf)] * 2, GROUP)

    trains = np.zeros(n_trains, TRAIN)
    trains["latest_serial"] = np.arange(n_trains)
    trains["latest_s"] = start_s
    trains["due_s"] = -math.inf

    queue = Queue(
        time_s=np.full(n_trains, start_s),
        train=np.arange(n_trains, dtype=np.uint16),
        next_s=np.full(n_trains, math.inf),
        hop=np.zeros(n_trains, np.uint32),
    )

    width = -(-n_trains // _LINE) * _LINE
    rows = _aligned_zeros(16, width)
    intervals = CurrentIntervals(rows[0], rows[1], rows[2:4], rows[4:6], rows[6], rows[7])
    intervals.previous_s[:] = intervals.following_s[:] = start_s
    pairs = PairIntegrals(*(_aligned_zeros(n_trains * keeps_pairs, width) for _ in PairIntegrals._fields))
    padded = _new_padded_trains(n_trains * is_spike, start_s)
    most_corners = 2 * n_trains + n_trains // 4 + 32  # The rest is room for those that are out of date.
    corners = Corners(np.empty(most_corners), np.empty(most_corners, np.uint16))
    ending, distances = Ending(*rows[8:10]), Distances(*rows[10:])
    # An odd number of cache lines a row, or a column would crowd into a few sets of the cache.
    remembered = _aligned_zeros(n_trains * (is_spike and n_trains <= MOST_REMEMBERED), 2 * width + _LINE)
    for_spike = padded, corners, distances, remembered
    return SweepState(status, groups, trains, queue, intervals, ending, pairs, *for_spike)


def new_output(capacity: int) -> SegmentBuffer:
    """Room for `capacity` segments."""
    start_s, end_s, y_start, y_end = np.empty((4, capacity))
    return SegmentBuffer(start_s, end_s, y_start, y_end, np.empty(capacity, np.int64))


def with_room(sweep: SweepState, n_more: int) -> SweepState:
    """Move the entries that still wait to the front of a queue with room for `n_more` and as many again."""
    status = sweep.status[0]
    cursor, size = int(status["cursor"]), int(status["size"])
    n_waiting = size - cursor
    # A power of two, so that a steady stream keeps its memory and touches no new pages.
    capacity = max(2 << (n_waiting + n_more).bit_length(), _SMALLEST_QUEUE)
    old_columns: tuple[NDArray[Any], ...] = sweep.queue
    columns = [old if len(old) == capacity else np.empty(capacity, old.dtype) for old in old_columns]
    for new, old in zip(columns, old_columns, strict=True):
        new[:n_waiting] = old[cursor:size]
    status["n_dropped"] += cursor
    status["cursor"], status["size"] = 0, n_waiting
    return sweep._replace(queue=Queue(*columns))


def _aligned_zeros(n_rows: int, width: int) -> Floats:
    """Rows that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(n_rows * width + _LINE)
    skip = -memory.ctypes.data // memory.itemsize % _LINE
    return memory[skip : skip + n_rows * width].reshape(n_rows, width)


def _new_padded_trains(n_trains: int, start_s: float) -> PaddedTrains:
    """Trains that hold only an auxiliary spike at the start."""
    spans = np.empty(n_trains, _SPAN)
    spans["first"] = spans["previous"] = first = _LEAST_ROOM * np.arange(n_trains)
    spans["stop"], spans["limit"] = first + 1, first + _LEAST_ROOM
    return PaddedTrains(np.full(_LEAST_ROOM * n_trains, start_s), spans)


def with_room_in_trains(sweep: SweepState, trains: Ints, n_spare: int = 0) -> SweepState:
    """Each train can then take its spikes among these, `n_spare` more, and its closing auxiliary spike."""
    spans = sweep.padded.spans
    n_new = np.bincount(trains, minlength=len(spans)) + n_spare
    if (spans["stop"] + n_new < spans["limit"]).all():
        return sweep
    (previous_s, following_s), frontier_s = sweep.intervals[:2], sweep.status[0]["frontier_s"]
    oldest_s = previous_s.min(where=following_s >= frontier_s, initial=frontier_s)
    return sweep._replace(padded=repacked(sweep.padded, n_new, oldest_s))


def repacked(padded: PaddedTrains, n_new: Ints, oldest_s: float) -> PaddedTrains:
    """A copy with that room and more, less the spikes that cannot be nearest to a time from `oldest_s` on."""
    spans = np.empty_like(padded.spans)
    _lay_out(padded, n_new, oldest_s, spans)
    copy = PaddedTrains(np.empty(spans["limit"][-1]), spans)
    _copy_latest(padded, copy)
    return copy


@kernel(_nrt=False)
def _lay_out(padded: PaddedTrains, n_new: Ints, oldest_s: float, spans: NDArray[Any]) -> None:
    # With room for the mean too, a burst in one train cannot have all of them copied again and again.
    n_spikes = limit = 0
    for n in range(len(spans)):
        n_spikes += padded.spans[n].stop - padded.spans[n].first + n_new[n]
    for n in range(len(spans)):
        old, new = padded.spans[n], spans[n]
        first = old.first + max(count_below(padded.time_s[old.first : old.stop], oldest_s) - 1, 0)
        new.first, new.previous, new.stop = limit, limit + old.previous - first, limit + old.stop - first
        new.limit = limit = limit + 2 * (old.stop - first + n_new[n]) + n_spikes // len(spans) + _LEAST_ROOM


@kernel(_nrt=False)
def _copy_latest(padded: PaddedTrains, copy: PaddedTrains) -> None:
    for n in range(len(copy.spans)):
        old, new = padded.spans[n], copy.spans[n]
        for k in range(1, new.stop - new.first + 1):
            copy.time_s[new.stop - k] = padded.time_s[old.stop - k]


@inlined
def opening_spike_s(start_s: float, first_s: float, second_s: float) -> float:
    """The auxiliary spike before a train of two spikes or more."""
    return lesser(start_s, first_s - (second_s - first_s))


@inlined
def append(padded: PaddedTrains, n: int, time_s: float, is_second: bool) -> None:
    """Add a spike to train `n`. Its second spike places the opening one, if that is still held."""
    span, spikes_s = padded.spans[n], padded.time_s
    if is_second and span.stop - span.first == 2:
        spikes_s[span.first] = opening_spike_s(spikes_s[span.first], spikes_s[span.first + 1], time_s)
    spikes_s[span.stop] = time_s
    span.stop += 1
