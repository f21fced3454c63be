"""One cell on several trains raises a suggestion; synchrony between cells does not."""

import numpy as np
import pytest

from synchroscope.detectors import SharedSpikes


def suggestions(trains, rate, n_calls=1):
    samples = np.round(np.concatenate(trains) * rate).astype(np.int64)
    order = np.argsort(samples, kind="stable")
    numbers = np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    shared = SharedSpikes(len(trains), rate)
    for part in np.array_split(order, n_calls):
        shared.update(samples[part], numbers[part])
    return shared.suggested_groups()


@pytest.mark.slow
@pytest.mark.parametrize("rate", [10_000, 30_000])
@pytest.mark.parametrize("n_calls", [1, 500])
def test_trains_that_see_one_cell_are_grouped(rate, n_calls):
    rng = np.random.default_rng(0)
    trains = list(rng.uniform(0, 20, (1024, 200)))
    for pair in (3, 900), (900, 17), (40, 41):
        cell = rng.uniform(0, 20, 80)
        for train in pair:
            trains[train] = np.append(trains[train], cell + rng.normal(0, 2e-5, 80))
    assert suggestions(trains, rate, n_calls) == [[3, 17, 900], [40, 41]]


@pytest.mark.parametrize(("n_trains", "n_volleys"), [(1, 10), (4, 20_000), (50, 1000), (1024, 100)])
@pytest.mark.parametrize("jitter_s", [0.001, 0.0002])
@pytest.mark.parametrize("rate", [500, 10_000, 30_000])
def test_volleys_suggest_nothing(n_trains, n_volleys, jitter_s, rate):
    trains = 0.1 * np.arange(1, n_volleys + 1) + np.random.default_rng(0).normal(
        0, jitter_s, (n_trains, n_volleys)
    )
    assert suggestions(list(trains), rate) == []


@pytest.mark.parametrize(
    ("sample", "train", "named"),
    [
        ([20], [2], "from 0 to 1"),
        ([20, 21], [0], "equally long"),
        ([5], [0], "backwards"),
        ([21, 20], [0, 1], "back"),
    ],
)
def test_bad_spikes_are_refused(sample, train, named):
    shared = SharedSpikes(2, 30_000)
    shared.update([10], [0])
    with pytest.raises(ValueError, match=named):
        shared.update(sample, train)
