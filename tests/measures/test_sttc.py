"""The spike time tiling coefficient, against Elephant and the paper's definition written out slowly."""

import importlib.util
import itertools
import math

import numpy as np
import pytest

from synchroscope.measures import sttc
from synchroscope.measures._sttc import ObservedTrains, observed_sttc
from tests.support import missing


def tiled_s(spikes, stretches, dt):
    """Cuts the time at every edge of a tile, and looks at the middle of each piece."""
    total = 0.0
    for start, end in stretches:
        edges = np.unique(np.clip([start, end, *(spikes - dt), *(spikes + dt)], start, end))
        total += sum(b - a for a, b in itertools.pairwise(edges) if (abs(spikes - (a + b) / 2) <= dt).any())
    return total


def slow_pair(epochs, dt):
    """Each epoch is its observed stretches, and the two trains."""
    length = sum(end - start for stretches, *_ in epochs for start, end in stretches)
    total = 0.0
    for a, b in ((1, 2), (2, 1)):
        p = np.mean([(abs(own[b] - time) <= dt).any() for own in epochs for time in own[a]])
        t = sum(tiled_s(own[b], own[0], dt) for own in epochs) / length
        total += (p - t) / (1 - p * t) / 2
    return total


def slow_sttc(trains, start_s, end_s, dt=0.05):
    return np.mean(
        [slow_pair([([(start_s, end_s)], *pair)], dt) for pair in itertools.combinations(trains, 2)]
    )


def related(seed, n_trains, end_s=5.0):
    random = np.random.default_rng(seed)
    shared = random.uniform(0, end_s, 8)
    trains = (
        np.r_[shared + random.normal(0, 0.04, 8), random.uniform(0, end_s, 3 * n)] for n in range(n_trains)
    )
    return [np.unique(own.clip(0, end_s)) for own in trains]


@pytest.mark.parametrize("dt_s", [0.005, 0.05, 0.2])
def test_it_is_the_papers_coefficient_wherever_the_clock_starts(dt_s):
    trains = related(1, 4)
    expected = slow_sttc(trains, 0, 5, dt_s)
    assert sttc(trains, 0, 5, dt_s) == pytest.approx(expected, abs=1e-12)
    assert sttc([own + 86_400 for own in trains], 86_400, 86_405, dt_s) == pytest.approx(expected, abs=1e-9)


def test_it_is_elephants_where_that_keeps_to_the_window():
    """Elephant widens the window by 1e-5 of a spike's time, which no two of these spikes fall into."""
    if not importlib.util.find_spec("elephant"):
        missing("Elephant is not installed")
    import neo
    import quantities
    from elephant.spike_train_correlation import spike_time_tiling_coefficient

    trains = [neo.SpikeTrain(own, t_stop=5, units="s") for own in related(4, 4)]
    each = [
        spike_time_tiling_coefficient(*pair, 0.05 * quantities.s)
        for pair in itertools.combinations(trains, 2)
    ]
    assert sttc(trains) == pytest.approx(np.mean(each), abs=1e-12)


def test_the_limits_of_the_definition():
    assert sttc([[1.0], [1.25]], 0, 4, dt_s=0.25) == 1  # A spike exactly dt away is within it.
    assert sttc([[1.0], [3.0], [], [9.0]], 0, 4, dt_s=0.25) == -0.125
    assert sttc([[1.0], [3.0]], 0, 4, dt_s=10) == 1
    assert math.isnan(sttc([[1.0], []], 0, 4))
    for dt_s in (0, -1, math.nan, math.inf):
        with pytest.raises(ValueError, match="dt_s"):
            sttc([[1.0], [3.0]], 0, 4, dt_s)


def test_only_the_time_in_which_both_trains_were_observed_counts():
    stretches = [(0.0, 1.0), (1.03, 2.0), (3.0, 5.0)]
    first = [own[np.any([(a <= own) & (own < b) for a, b in stretches], axis=0)] for own in related(2, 3)]
    a, b = related(3, 2)
    pairs = [
        [(stretches, first[0], first[1]), ([(0, 5)], a, b)],
        [(stretches, first[0], first[2])],
        [(stretches, first[1], first[2])],
    ]
    epochs = [ObservedTrains(np.array(stretches), first), ObservedTrains(np.array([[0.0, 5]]), [a, b, None])]
    assert observed_sttc(epochs, 0.1) == pytest.approx(np.mean([slow_pair(own, 0.1) for own in pairs]))
