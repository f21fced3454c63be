"""The checks that every measure makes on its input."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from synchroscope._jit import kernel
from synchroscope._limits import MAX_TRAINS

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_NUMBERS = (float, int, np.floating, np.integer)


class SpikeGate:
    """Admits a stream of spikes call by call. A refusal is a ValueError and changes nothing."""

    def __init__(self, n_trains: int, start_s: float) -> None:
        if not (np.issubdtype(type(n_trains), np.integer) and 1 <= n_trains <= MAX_TRAINS):
            raise ValueError(f"n_trains is {n_trains!r}; give a whole number from 1 to {MAX_TRAINS}")
        self.n_trains = int(n_trains)
        self.start_s = self.until_s = finite("start_s", start_s)
        self._closed = False
        self._latest_s = np.full(self.n_trains, -np.inf)
        self._trial_s = self._latest_s.copy()
        self.admit([], [], start_s)  # Loads the kernel.

    def admit(self, times_s: ArrayLike, trains: ArrayLike, until_s: float) -> tuple[Floats, Ints]:
        """Check one call's spikes, advance the watermark, and return the spikes as fresh arrays."""
        until_s = self._watermark("until_s", until_s)
        # Copies, so that kernels see one signature whatever the caller's flags and strides.
        times, indices = _as_times(times_s), _as_indices(trains)
        if times.ndim != 1 or times.shape != indices.shape:
            raise ValueError(
                f"times_s has shape {times.shape} and trains {indices.shape}; "
                "give two flat arrays with one entry for each spike"
            )
        offender = _first_offender(times, indices, self.until_s, until_s, self._latest_s, self._trial_s)
        if offender >= 0:
            self._trial_s[:] = self._latest_s
            raise ValueError(self._complaint(times, indices, offender, until_s))
        self.until_s = until_s
        return times, indices

    def close(self, end_s: float) -> float:
        """End the stream at `end_s`, which is returned as a float. Every later call is refused."""
        self.until_s = self._watermark("end_s", end_s)
        self._closed = True
        return self.until_s

    def _watermark(self, name: str, value_s: float) -> float:
        if self._closed:
            raise ValueError(
                f"the stream was finished at {self.until_s} s; make a new measure for more spikes"
            )
        value_s = finite(name, value_s)
        if value_s < self.until_s:
            raise ValueError(f"{name} is {value_s}, before the watermark {self.until_s}; it must not go back")
        return value_s

    def _complaint(self, times: Floats, trains: Ints, i: int, until_s: float) -> str:
        time = float(times[i])
        if not math.isfinite(time):
            fault = "is not finite; drop it"
        elif not 0 <= trains[i] < self.n_trains:
            fault = f"is out of range; number the trains from 0 to {self.n_trains - 1}"
        elif i > 0 and time < times[i - 1]:
            fault = f"is unsorted, after one at {times[i - 1]} s; sort the spikes by time"
        elif time < self.until_s:
            fault = (
                f"is late, before the watermark {self.until_s} s; send each spike before until_s passes it"
            )
        elif time > until_s:
            fault = f"is after until_s, {until_s} s; raise until_s or send the spike later"
        else:
            fault = "is repeated; drop the duplicate"
        return f"spike {i} (time {time} s, train {trains[i]}) {fault}"


def finite(name: str, value: float) -> float:
    """`value` as a float, or a refusal that names it."""
    if not (isinstance(value, _NUMBERS) and math.isfinite(value)):
        raise ValueError(f"{name} is {value!r}; give a finite number of seconds")
    return float(value)


def positive(name: str, value: float) -> float:
    """A limit or a duration, which may be infinite, as a float, or a refusal that names it."""
    if not (isinstance(value, _NUMBERS) and value > 0):
        raise ValueError(f"{name} is {value!r}; give a number of seconds above 0")
    return float(value)


def time_scale(mrts_s: float) -> float:
    """The minimum relevant time scale as a float, or a refusal."""
    if isinstance(mrts_s, str) and mrts_s == "auto":
        raise ValueError('mrts_s="auto" needs the whole recording; give seconds, such as auto_mrts finds')
    if isinstance(mrts_s, bool) or not (isinstance(mrts_s, _NUMBERS) and 0 <= mrts_s < math.inf):
        raise ValueError(f"mrts_s is {mrts_s!r}; give a finite number of seconds, 0 or more")
    return float(mrts_s)


def switch(name: str, value: bool) -> bool:
    """`value` as a bool, or a refusal that names it."""
    if value not in (True, False):
        raise ValueError(f"{name} is {value!r}; give True or False")
    return bool(value)


def _plain(name: str, values: ArrayLike) -> NDArray[Any]:
    """As an array, unless numpy would drop a unit or a mask on the way."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if hasattr(first, "magnitude"):
        raise ValueError(f'{name} carries units; give plain numbers, as from .rescale("s").magnitude')
    if isinstance(values, np.ndarray) and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; drop those spikes from times_s and trains")
    return np.asarray(values)


def _as_times(times_s: ArrayLike) -> Floats:
    given = times_s if type(times_s) is np.ndarray else _plain("times_s", times_s)
    if given.dtype.kind not in "fiu":
        raise ValueError(f"times_s holds {given.dtype.name} values; give numbers of seconds")
    return given.astype(np.float64, order="C")


def _as_indices(trains: ArrayLike) -> Ints:
    given = trains if type(trains) is np.ndarray else _plain("trains", trains)
    if given.dtype.kind == "f":  # As from an empty list or a text file.
        broken = np.flatnonzero(~((given == np.floor(given)) & (np.abs(given) < np.float64(2**62))))
        if broken.size:
            raise ValueError(f"spike {broken[0]} has train {given.flat[broken[0]]}; give integer indices")
    elif given.dtype.kind not in "iu":
        raise ValueError(f"trains holds {given.dtype.name} values; give integer indices")
    return given.astype(np.int64, order="C")


@kernel()
def _first_offender(
    times: Floats, trains: Ints, after_s: float, until_s: float, latest_s: Floats, trial_s: Floats
) -> int:
    """The index of the first bad spike, or -1. Only `trial_s` changes unless all are good."""
    for i in range(len(times)):
        time, train = times[i], trains[i]
        if not (after_s <= time <= until_s and 0 <= train < len(trial_s)) or time == trial_s[train]:
            return i
        trial_s[train] = after_s = time
    for train in trains:
        latest_s[train] = trial_s[train]
    return -1
