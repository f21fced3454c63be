"""What the sweep behind the ISI- and SPIKE-distances remembers between calls."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ._input import Floats, Ints
from ._jit import kernel

Records = NDArray[Any]

# The sweep allocates nothing, and counting references to its arrays would cost more than a spike does.
entry = kernel(_nrt=False)
inlined = kernel(
    _nrt=False, fastmath={"contract"}, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)

LINE = 8  # Floats in a cache line, and in the widest vector register.
_SMALLEST_QUEUE = 1024

STATUS = np.dtype(
    [
        ("is_spike", "?"),  # Otherwise the ISI-distance.
        ("keeps_pairs", "?"),
        ("finished", "?"),
        ("n_trains", "i8"),
        ("start_s", "f8"),
        ("max_silence_s", "f8"),
        ("until_s", "f8"),
        ("frontier_s", "f8"),
        ("n_dropped", "i8"),  # Entries cut from the queue's front: serial number = index + n_dropped.
        ("cursor", "i8"),  # The first entry not swept yet.
        ("size", "i8"),
        ("n_active", "i8"),
        ("y", "f8"),  # The sum over the active pairs, and its slope.
        ("slope", "f8"),
        ("y_error", "f8"),  # Bounds on the rounding that those two have gathered.
        ("slope_error", "f8"),
        ("last_due_s", "f8"),  # No active train's following spike is later than this,
        ("first_quiet_s", "f8"),  # and no active train's latest spike is earlier than this.
        ("integral_s", "f8"),
        ("covered_s", "f8"),
    ],
    align=True,
)

TRAIN = np.dtype(
    [
        ("n_spikes", "i8"),
        ("latest_serial", "i8"),
        ("latest_s", "f8"),  # At the watermark, not at the cursor.
        ("latest_interval_s", "f8"),
        ("due_s", "f8"),  # The following spike once the entries at the cursor are swept; -inf if silent.
        ("following_serial", "i8"),
        ("active_since_s", "f8"),
    ]
)


class Queue(NamedTuple):
    """The spikes of all trains in time order, after one entry a train that stands for the start."""

    time_s: Floats
    train: NDArray[np.uint16]
    next_s: Floats  # The train's next spike, or its closing auxiliary spike; inf while unknown.
    hop: NDArray[np.uint32]  # Entries from here to that spike; 0 if it is not in the queue.


class Lanes(NamedTuple):
    """Each train's interval at the cursor. Padded with silent trains to fill whole vector registers."""

    previous_s: Floats
    following_s: Floats
    interval_s: Floats  # 0 for a silent train.
    inverse_hz: Floats  # 1 / interval_s; 0 for a silent train.
    # The following spike weighs `lead + (t - previous_s) * ramp_hz` at t. An auxiliary spike borrows
    # its neighbour's distance, so that weight stays at 1 in the first interval and at 0 in the last.
    lead: Floats
    ramp_hz: Floats


class Pairs(NamedTuple):
    """Row n is brought up to date when train n fires, so that no column is read with a stride."""

    integral_s: Floats  # Of the pair's pieces that a spike of n ended.
    active_s: Floats  # Of the pair's shared stretches that ended when n fell silent.
    own_previous_s: Floats  # From n's previous spike to the nearest of m.
    their_previous_s: Floats  # From m's previous spike to the nearest of n.
    their_following_s: Floats  # From m's following spike to the nearest of n.
    own_following_s: Floats  # From n's following spike to the nearest of m: one row, for the n at hand.
    unused_s: Floats  # One row, for integrals that nobody asked for.
    beyond: NDArray[np.bool_]  # One row: m's following spike is too far ahead for the quick search.
    beyond_by_line: NDArray[np.uint64]  # The same bytes, to skip eight at a time.


class Sweep(NamedTuple):
    """All of the above."""

    status: Records
    trains: Records
    queue: Queue
    lanes: Lanes
    pairs: Pairs


class Interval(NamedTuple):
    """One train's entry in `Lanes`."""

    previous_s: float
    following_s: float
    interval_s: float
    inverse_hz: float
    lead: float
    ramp_hz: float


class Output(NamedTuple):
    """Room for one segment for each entry of the queue."""

    start_s: Floats
    end_s: Floats
    y_start: Floats
    y_end: Floats
    n_active: Ints


def new_sweep(
    n_trains: int, start_s: float, max_silence_s: float, is_spike: bool, keeps_pairs: bool
) -> Sweep:
    """The state before the first spike."""
    status = np.zeros(1, STATUS)
    status["is_spike"], status["keeps_pairs"] = is_spike, keeps_pairs
    status["n_trains"] = status["size"] = n_trains
    status["start_s"] = status["until_s"] = status["frontier_s"] = start_s
    status["max_silence_s"] = max_silence_s
    status["last_due_s"], status["first_quiet_s"] = -math.inf, math.inf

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

    width = -(-n_trains // LINE) * LINE
    lanes = Lanes(*_aligned_zeros(len(Lanes._fields), width))
    lanes.previous_s[:] = lanes.following_s[:] = start_s

    total_rows, distance_rows = n_trains * keeps_pairs, n_trains * is_spike
    beyond_by_line = np.zeros(width // LINE, np.uint64)
    pairs = Pairs(
        integral_s=_aligned_zeros(max(total_rows, 1), width),
        active_s=_aligned_zeros(total_rows, width),
        own_previous_s=_aligned_zeros(distance_rows, width),
        their_previous_s=_aligned_zeros(distance_rows, width),
        their_following_s=_aligned_zeros(distance_rows, width),
        own_following_s=_aligned_zeros(1, width)[0],
        unused_s=_aligned_zeros(1, width)[0],
        beyond=beyond_by_line.view(np.bool_),
        beyond_by_line=beyond_by_line,
    )
    return Sweep(status, trains, queue, lanes, pairs)


def new_output(capacity: int) -> Output:
    """Room for `capacity` segments."""
    start_s, end_s, y_start, y_end = np.empty((4, capacity))
    return Output(start_s, end_s, y_start, y_end, np.empty(capacity, np.int64))


def with_room(sweep: Sweep, n_more: int) -> Sweep:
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
    return Sweep(sweep.status, sweep.trains, Queue(*columns), sweep.lanes, sweep.pairs)


def _aligned_zeros(n_rows: int, width: int) -> Floats:
    """Rows that start on a cache line, so that no vector load straddles two."""
    memory = np.zeros(n_rows * width + LINE)
    skip = -memory.ctypes.data // memory.itemsize % LINE
    return memory[skip : skip + n_rows * width].reshape(n_rows, width)


@kernel(fastmath={"reassoc"}, forceinline=True)
def plus(total: float, term: float) -> float:
    """An addition that may be reordered, so that a sum vectorises while differences of times stay exact."""
    return total + term


@inlined
def lesser(a: float, b: float) -> float:
    """`min` in one instruction, without its care for NaN."""
    return a if a < b else b


@inlined
def greater(a: float, b: float) -> float:
    """`max` in one instruction, without its care for NaN."""
    return a if a > b else b
