"""The ISI profiles of one train with all others: I = |v1 - v2| / max(v1, v2) for intervals v."""

from ._input import Floats
from ._sweep_state import Interval, Lanes, Sweep, greater, inlined, lesser, plus


@inlined
def _profile(own: Interval, lanes: Lanes, m: int) -> float:
    """0 if either train is silent, since its inverse is."""
    their_s: float = lanes.interval_s[m]
    return abs(own.interval_s - their_s) * lesser(own.inverse_hz, lanes.inverse_hz[m])


@inlined
def isi_jump(sweep: Sweep, i: int, old: Interval, new: Interval) -> float:
    """How the sum over the pairs changes as entry `i` moves its train from `old` to `new`."""
    status, lanes = sweep.status[0], sweep.lanes
    jump = 0.0
    if status.keeps_pairs:
        time_s, since_s = sweep.queue.time_s[i], greater(old.previous_s, status.start_s)
        integral_s = sweep.pairs.integral_s[sweep.queue.train[i]]
        for m in range(len(integral_s)):
            before = _profile(old, lanes, m)
            jump = plus(jump, _profile(new, lanes, m) - before)
            integral_s[m] += before * (time_s - greater(since_s, lanes.previous_s[m]))
    else:
        for m in range(len(lanes.interval_s)):
            jump = plus(jump, _profile(new, lanes, m) - _profile(old, lanes, m))
    return jump


@inlined
def isi_share(sweep: Sweep, own: Interval, time_s: float, open_s: Floats) -> float:
    """Half of a train's pairs at `time_s`. `open_s` gets half of each unfinished piece's integral."""
    lanes = sweep.lanes
    since_s = greater(own.previous_s, sweep.status[0].start_s)
    total = 0.0
    for m in range(len(open_s)):
        y = _profile(own, lanes, m) / 2
        total = plus(total, y)
        open_s[m] = y * (time_s - greater(since_s, lanes.previous_s[m]))
    return total
