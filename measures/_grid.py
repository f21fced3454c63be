"""The bins or a camera's frames on which spike times lie, even if the times were rounded afterwards.

Spikes in one bin are simultaneous, which every measure and rule takes for synchrony. So whatever stands for
chance must lie on the same grid.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
FINEST_STEP_S = 5e-4  # No rig samples spikes this slowly.
FULL_GRID = 0.9
"""Trains that fire at more than this share of the steps are a rhythm, and no grid."""
_ROUNDING = 0.2  # Of a step: enough for 30 frames a second at two decimals.
FEWEST_TIMES = 20  # Fewer could fit by luck.
_SAME_S = 1e-9


class Grid(NamedTuple):
    origin_s: float
    step_s: float


def gaps_between(times_s: Floats) -> Floats:
    """From each of some sorted times to the next, or 0 where they are the same but for a float's error."""
    gaps_s = np.diff(times_s)
    return np.where(gaps_s > max(_SAME_S, 16 * np.spacing(np.abs(times_s).max(initial=0.0))), gaps_s, 0.0)


def is_too_fine(gaps_s: Floats) -> bool:
    """Whether no further spikes could make a coarse grid of these."""
    return bool(((gaps_s > 0) & (gaps_s < (1 - 2 * _ROUNDING) * FINEST_STEP_S)).any())


def coarse_grid(times_s: Floats, n_firing: int) -> Grid | None:
    """Of the sorted spikes of `n_firing` trains. If no two share a time, a grid would make no difference."""
    gaps_s = gaps_between(times_s)
    if is_too_fine(gaps_s) or not FEWEST_TIMES <= np.count_nonzero(gaps_s) < len(gaps_s):
        return None
    distinct_s, gaps_s = times_s[np.append(True, gaps_s > 0)], gaps_s[gaps_s > 0]
    step_s = _step_s(gaps_s)
    places = np.append(0.0, np.rint(gaps_s / step_s).cumsum())
    if len(times_s) > FULL_GRID * (places[-1] + 1) * n_firing:
        return None
    step_s, origin_s = np.polyfit(places, distinct_s - distinct_s[0], 1)
    origin_s += distinct_s[0]
    is_near = np.abs(origin_s + places * step_s - distinct_s).max() <= _ROUNDING * step_s
    return Grid(float(origin_s), float(step_s)) if is_near and step_s > 0.99 * FINEST_STEP_S else None


def _step_s(gaps_s: Floats) -> float:
    """Short gaps give the step well enough to count the steps in longer ones, which then give it better."""
    step_s = float(gaps_s[gaps_s < 1.6 * gaps_s.min()].mean())
    reach_s = 1.5 * step_s
    while reach_s < gaps_s.max():
        reach_s *= 2
        known_s = gaps_s[gaps_s <= reach_s]
        step_s = float(known_s.sum() / np.rint(known_s / step_s).sum())
    return step_s
