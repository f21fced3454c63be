"""Blanked time was not observed. It is taken out of profiles, rates and matrices."""

import numpy as np

from synchroscope._intervals import complement, contain, length_s
from synchroscope.dashboard._data.pixel_columns import Floats, height_of
from synchroscope.dashboard._data.row_store import Rows


def cut_from(rows: Rows, blanked_s: Floats) -> Rows:
    """The points of a profile that lie outside a set of intervals, or those parts of its segments."""
    if "end_s" not in (rows.dtype.names or ()):
        return rows[~contain(blanked_s, rows["time_s"])]
    from_s, to_s = complement(blanked_s).T
    first = np.searchsorted(to_s, rows["time_s"], "right")
    n_parts = (np.searchsorted(from_s, rows["end_s"]) - first).clip(min=0)
    whole = np.repeat(rows, n_parts)
    observed = np.arange(len(whole)) + np.repeat(first - np.cumsum(n_parts) + n_parts, n_parts)
    parts = whole.copy()
    parts["time_s"] = np.maximum(whole["time_s"], from_s[observed])
    parts["end_s"] = np.minimum(whole["end_s"], to_s[observed])
    parts["y_start"] = height_of(whole, parts["time_s"] - whole["time_s"])
    parts["y_end"] = height_of(whole, parts["end_s"] - whole["time_s"])
    return parts


class ObservedClock:
    """A clock that stands still during blanking, so that the spikes on both sides follow each other."""

    def __init__(self) -> None:
        self._blanked_s = np.empty((0, 2))
        self._forgotten_s = 0.0

    def skip(self, blanked_s: Floats) -> None:
        """Add intervals that are later than all before."""
        self._blanked_s = np.concatenate([self._blanked_s, blanked_s])

    def observed(self, rows: Rows) -> Rows:
        """The rows outside blanking, with their times on this clock."""
        rows = cut_from(rows, self._blanked_s)
        rows["time_s"] = np.maximum.accumulate(self.read(rows["time_s"]))  # Rounding must not reorder them.
        return rows

    def read(self, times_s: Floats) -> Floats:
        """For times that are not blanked."""
        starts_s, ends_s = self._blanked_s.T
        skipped_s: Floats = np.append(0, np.cumsum(ends_s - starts_s))[ends_s.searchsorted(times_s, "right")]
        return times_s - (self._forgotten_s + skipped_s)

    def axis_time_s(self, observed_s: float) -> float:
        n = np.searchsorted(self.read(self._blanked_s[:, 1]), observed_s)
        return observed_s + self._forgotten_s + length_s(self._blanked_s[:n])

    def forget(self, before_s: float) -> None:
        """No axis time before this one will be asked about."""
        n = np.searchsorted(self._blanked_s[:, 1], before_s)
        self._forgotten_s += length_s(self._blanked_s[:n])
        self._blanked_s = self._blanked_s[n:]
