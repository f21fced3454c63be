"""Whole spike trains, as people hold them, turned into one stream; and the time scale that they suggest."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from synchroscope._limits import MAX_TRAINS
from synchroscope.measures._checks import Floats, Ints, finite, positive

Trains = Iterable[Any]

_SPIKES_PER_CALL = 8192  # Few enough for a measure's queue to stay in the processor's cache.

TimeScale = float | Literal["auto"]


class MergedTrains(NamedTuple):
    """All spikes in time order, and the edges."""

    n_trains: int
    times_s: Floats
    trains: Ints
    start_s: float
    end_s: float

    def calls(self) -> Iterator[tuple[Floats, Ints, float]]:
        """The arguments of successive calls of `update`, the last of which reaches the end."""
        for first in range(0, max(len(self.times_s), 1), _SPIKES_PER_CALL):
            stop = first + _SPIKES_PER_CALL
            until_s = float(self.times_s[stop]) if stop < len(self.times_s) else self.end_s
            yield self.times_s[first:stop], self.trains[first:stop], until_s

    def split(self) -> list[Floats]:
        """The times of each train."""
        order = np.argsort(self.trains.astype(np.uint16), kind="stable")  # A radix sort, at this width.
        return np.split(self.times_s[order], np.bincount(self.trains, minlength=self.n_trains).cumsum()[:-1])


def merge(trains: Trains, start_s: float | None, end_s: float | None, *, crop: bool = False) -> MergedTrains:
    """Edges that are not given enclose the trains' own. A plain array runs from 0 to its last spike.

    Spikes beyond the edges are refused, or with `crop` left out.
    """
    if not np.iterable(trains):
        raise ValueError(f"trains is {trains!r}; give a list with an array of seconds for each train")
    unpacked = [_unpack(train, index) for index, train in enumerate(trains)]
    if not 2 <= len(unpacked) <= MAX_TRAINS:
        raise ValueError(f"there are {len(unpacked)} trains; give a list of 2 to {MAX_TRAINS}")
    spikes, starts_s, ends_s = zip(*unpacked, strict=True)
    start_s = finite("start_s", min(starts_s) if start_s is None else in_seconds(start_s))
    end_s = finite("end_s", max(start_s, *ends_s) if end_s is None else in_seconds(end_s))
    if end_s <= start_s:
        raise ValueError(f"the recording runs from {start_s} to {end_s} s; give an end_s after start_s")
    if crop:
        spikes = tuple(own[(own >= start_s) & (own <= end_s)] for own in spikes)
    for index, times_s in enumerate(spikes):
        if len(outside_s := times_s[(times_s < start_s) | (times_s > end_s)]):
            raise ValueError(
                f"train {index} has a spike at {outside_s[0]} s, outside the edges {start_s} and {end_s} s; "
                "widen them, and use window_s to average over a part"
            )
    times_s = np.concatenate(spikes)
    order = np.argsort(times_s, kind="stable")
    indices = np.repeat(np.arange(len(spikes)), [len(train) for train in spikes])
    return MergedTrains(len(spikes), times_s[order], indices[order], start_s, end_s)


def in_seconds(time: Any) -> Any:
    """A quantity, such as a neo train's `t_stop`, as a float of seconds; anything else as it is."""
    return as_seconds(time).item() if hasattr(time, "rescale") else time


def _unpack(train: Any, index: int) -> tuple[Floats, float, float]:
    """A train's sorted times and its edges, in seconds."""
    is_pyspike = hasattr(train, "t_end")
    try:
        times_s = as_seconds(train.spikes if is_pyspike else train)
    except (TypeError, ValueError) as error:
        raise ValueError(f"train {index} does not hold times ({error}); give an array of seconds") from error
    if times_s.ndim != 1:
        raise ValueError(f"train {index} has shape {times_s.shape}; give one flat array for each train")
    times_s = np.sort(times_s)
    if len(broken := times_s[~np.isfinite(times_s)]):
        raise ValueError(f"train {index} has the time {broken[0]}, which is not finite; drop it")
    if len(repeated := times_s[1:][np.diff(times_s) == 0]):
        raise ValueError(f"train {index} has a repeated spike at {repeated[0]} s; drop the duplicate")
    if hasattr(train, "t_start"):
        end = train.t_end if is_pyspike else train.t_stop
        return times_s, float(as_seconds(train.t_start)), float(as_seconds(end))
    return times_s, float(times_s.min(initial=0.0)), float(times_s.max(initial=-np.inf))


def as_seconds(times: Any) -> Floats:
    """Times, with or without units, as an array of seconds."""
    if hasattr(times, "rescale"):  # A quantity, as in neo. Widened first, since it may be float32.
        return np.asarray(times.magnitude, np.float64) * float(times.units.rescale("s").magnitude)
    if getattr(times, "dtype", np.dtype(float)).kind in "bcmM":  # These would convert, to nonsense.
        raise TypeError(f"its values are {times.dtype}")
    if isinstance(times, np.ma.MaskedArray) and times.ndim == 1:  # As in the rows of a padded table.
        times = times.compressed()
    if isinstance(times, list | tuple) and len(times) and hasattr(times[0], "rescale"):
        times = [in_seconds(time) for time in times]  # numpy would drop their units.
    return np.asarray(times, np.float64)


def auto_mrts(
    trains: Trains,
    start_s: float | None = None,
    end_s: float | None = None,
    *,
    max_silence_s: float = math.inf,
) -> float:
    """The root mean square of all trains' intervals, edges included: what `mrts_s="auto"` stands for.

    Silence inflates it. With `max_silence_s`, only whole intervals up to that length count, which suits a
    baseline for a live run; the result is 0 if there is none.
    """
    return rms_interval(merge(trains, start_s, end_s), positive("max_silence_s", max_silence_s))


def resolved(mrts_s: TimeScale, recording: MergedTrains) -> float:
    """`mrts_s` in seconds. Anything but "auto" is left for the measure to check."""
    if not isinstance(mrts_s, str):
        return mrts_s
    if mrts_s != "auto":
        raise ValueError(f'mrts_s is {mrts_s!r}; give a number of seconds, or "auto"')
    return rms_interval(recording)


def rms_interval(recording: MergedTrains, max_silence_s: float = math.inf) -> float:
    """`auto_mrts` for merged trains."""
    if math.isinf(max_silence_s):
        parts = [_padded_intervals(train, recording.start_s, recording.end_s) for train in recording.split()]
    else:
        parts = [np.diff(train) for train in recording.split()]
    intervals_s = np.concatenate(parts)
    intervals_s = intervals_s[intervals_s <= max_silence_s]
    return math.sqrt(np.mean(intervals_s**2)) if len(intervals_s) else 0.0


def _padded_intervals(times_s: Floats, start_s: float, end_s: float) -> Floats:
    """A train's intervals with its auxiliary spikes, less those that only touch the recording."""
    intervals_s = np.diff(times_s, prepend=start_s, append=end_s)
    overlaps = intervals_s > 0
    if len(times_s) > 1:
        intervals_s[[0, -1]] = np.maximum(intervals_s[[0, -1]], intervals_s[[1, -2]])
    return intervals_s[overlaps]
