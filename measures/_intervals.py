"""Each train's intervals as the spikes reveal them: the rules for edges and silence."""

import math

from ._input import Floats, Ints
from ._sweep_state import Interval, Lanes, Sweep, inlined

_SHORTEST_S = 1e-100  # Keeps the inverse square of an interval finite.


@inlined
def enqueue(sweep: Sweep, times_s: Floats, trains: Ints) -> None:
    """Append spikes, and link each train's latest entry to its next."""
    status, queue = sweep.status[0], sweep.queue
    for k in range(len(times_s)):
        time_s, train, i = times_s[k], sweep.trains[trains[k]], status.size + k
        queue.time_s[i], queue.train[i], queue.next_s[i], queue.hop[i] = time_s, trains[k], math.inf, 0
        latest = train.latest_serial - status.n_dropped
        if latest >= 0:
            queue.next_s[latest], queue.hop[latest] = time_s, i - latest
        train.n_spikes += 1
        train.latest_serial = i + status.n_dropped
        train.latest_interval_s = time_s - train.latest_s
        train.latest_s = time_s
    status.size += len(times_s)


@inlined
def pad_ends(sweep: Sweep) -> None:
    """Give each train its closing auxiliary spike, with the watermark as the end of the recording."""
    status = sweep.status[0]
    for n in range(status.n_trains):
        train = sweep.trains[n]
        latest = train.latest_serial - status.n_dropped
        if latest >= 0:
            repeated_s = train.latest_s + train.latest_interval_s if train.n_spikes > 1 else -math.inf
            sweep.queue.next_s[latest] = max(status.until_s, repeated_s)


@inlined
def is_start(sweep: Sweep, i: int) -> bool:
    """Whether entry `i` stands for the start of the recording, not for a spike."""
    status = sweep.status[0]
    return bool(i + status.n_dropped < status.n_trains)


@inlined
def opening_spike_s(start_s: float, first_s: float, second_s: float) -> float:
    """The auxiliary spike before a train of two spikes or more."""
    return min(start_s, first_s - (second_s - first_s))


@inlined
def interval_from(sweep: Sweep, i: int) -> tuple[bool, Interval]:
    """Whether the interval that entry `i` opens is certain yet, and that interval."""
    status, queue = sweep.status[0], sweep.queue
    time_s, following_s, hop = queue.time_s[i], queue.next_s[i], queue.hop[i]
    previous_s, length_s, lead, ramps = time_s, following_s - time_s, 0.0, True
    complete = True

    if hop == 0 or is_start(sweep, i):
        train = sweep.trains[queue.train[i]]
        if hop > 0:
            lead, ramps = 1.0, False
        elif not is_start(sweep, i):
            ramps = False

        if hop > 0 and train.n_spikes > 1:
            second_s = queue.next_s[i + hop]
            previous_s = opening_spike_s(time_s, following_s, second_s)
            length_s = max(length_s, second_s - following_s)
        elif not status.finished:  # Only a lower bound is known, which can prove silence.
            complete = False
            length_s = max(length_s, status.until_s - following_s) if hop > 0 else status.until_s - time_s
        elif train.n_spikes > 1:
            length_s = max(status.until_s - time_s, train.latest_interval_s)
        elif status.max_silence_s < math.inf:
            length_s = math.inf

    too_long = length_s > status.max_silence_s
    if too_long or length_s == 0:  # A lone spike on an edge has no interval beyond it.
        return complete or too_long, Interval(time_s, time_s, 0.0, 0.0, 1.0 * is_start(sweep, i), 0.0)
    length_s = max(length_s, _SHORTEST_S)
    inverse_hz = 1 / length_s
    return complete, Interval(previous_s, following_s, length_s, inverse_hz, lead, inverse_hz * ramps)


@inlined
def read_lane(lanes: Lanes, n: int) -> Interval:
    """Train `n`'s interval at the cursor."""
    return Interval(
        lanes.previous_s[n],
        lanes.following_s[n],
        lanes.interval_s[n],
        lanes.inverse_hz[n],
        lanes.lead[n],
        lanes.ramp_hz[n],
    )


@inlined
def write_lane(lanes: Lanes, n: int, interval: Interval) -> None:
    """Set train `n`'s interval at the cursor."""
    lanes.previous_s[n] = interval.previous_s
    lanes.following_s[n] = interval.following_s
    lanes.interval_s[n] = interval.interval_s
    lanes.inverse_hz[n] = interval.inverse_hz
    lanes.lead[n] = interval.lead
    lanes.ramp_hz[n] = interval.ramp_hz
