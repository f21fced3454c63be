"""Long names are shortened to what tells them apart."""

import numpy as np
import pytest

from synchroscope.dashboard._views.train_names import short_names


@pytest.mark.parametrize(
    "expected",
    [
        {"ch_14a": "ch_14a", "g10.u12": "g10.u12"},
        {"hippocampus_unit1": "unit1", "hippocampus_unit11": "unit11", "7": "7"},
        {
            "left_tetrode1_unit12_good": "t1·u12",
            "left_tetrode12_unit2_good": "t12·u2",
            "left_tetrode12_unit12_good": "t12·u12",
        },
        {"hippocampus cell 1": "hippo·1", "hypothalamus cell 22": "hypot·22"},
        {"hippocampusleft": "…left", "hippocampusright": "…right"},
    ],
)
def test_what_differs_stays(expected):
    assert short_names(tuple(expected)) == list(expected.values())


def test_names_of_any_build_stay_distinct_and_short():
    rng, words = np.random.default_rng(0), ["hippocampus", "hippocampal", "CA1", "1", "11", "_", " ", "é"]
    for _ in range(50):
        names = tuple({"".join(rng.choice(words, rng.integers(1, 8))): 0 for _ in range(12)})
        short = short_names(names)
        assert len({*short}) == len(names), names
        assert max(map(len, short)) <= 13
