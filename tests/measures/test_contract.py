"""What every measure does with bad, odd and empty input."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import astuple

import numpy as np
import pytest
import quantities
from numpy.testing import assert_equal

from synchroscope.measures import CausalSpikeDistance, IsiDistance, SpikeDistance, SpikeOrder, SpikeSync

measures = pytest.mark.parametrize(
    "make", [IsiDistance, SpikeDistance, SpikeSync, SpikeOrder, CausalSpikeDistance]
)

FIRST = ([0.5, 0.6, 1.0], [0, 1, 0], 1.0)
SECOND = ([1.0, 1.5, 2.0, 2.5], [1, 0, 1, 0], 3.0)
REFUSED = [
    (([1.5, 2.5, 2.0], [0, 0, 1], 3.0), r"spike 2 \(time 2.0 s, train 1\) is unsorted"),
    (([1.5, 1.5, 1.5], [0, 1, 0], 3.0), r"spike 2 \(time 1.5 s, train 0\) is repeated"),
    (([1.0, 1.0], [1, 0], 3.0), r"spike 1 \(time 1.0 s, train 0\) is repeated"),
    (([0.9], [1], 3.0), "spike 0 .* is late"),
    (([1.5, 3.5], [0, 1], 3.0), "spike 1 .* is after until_s"),
    (([1.5, math.nan], [0, 1], 3.0), "spike 1 .* is not finite"),
    (([math.inf], [0], 3.0), "spike 0 .* is not finite"),
    (([1.5], [2], 3.0), "train 2.* is out of range"),
    (([1.5], [-1], 3.0), "train -1.* is out of range"),
    (([1.5], [0.5], 3.0), "spike 0 has train 0.5"),
    (([1.5], [math.nan], 3.0), "spike 0 has train nan"),
    (([1.5], ["a"], 3.0), "integer indices"),
    ((["1.5"], [0], 3.0), "numbers of seconds"),
    ((np.array([1.5, 2.0]) * quantities.ms, [0, 1], 3.0), "times_s carries units"),
    (([1.5 * quantities.ms], [0], 3.0), "times_s carries units"),
    ((np.ma.masked_equal([1.5, 2.0], 2.0), [0, 1], 3.0), "times_s has masked entries"),
    (([1.5, 2.0], np.ma.masked_equal([0, 1], 1), 3.0), "trains has masked entries"),
    (([1.5, 2.0], [0], 3.0), "one entry for each spike"),
    (([[1.5]], [[0]], 3.0), "flat arrays"),
    ((1.5, 0, 3.0), "flat arrays"),
    (([], [], 0.5), "must not go back"),
    (([], [], math.inf), "until_s is inf"),
    (([], [], None), "until_s is None"),
]


def rest(measure, call=SECOND):
    return astuple(measure.update(*call)), astuple(measure.finish(4.0))


def started(make):
    measure = make(2)
    measure.update(*FIRST)
    return measure


@measures
def test_a_refused_call_names_the_offender_and_changes_nothing(make):
    expected = rest(started(make))
    for call, message in REFUSED:
        measure = started(make)
        with pytest.raises(ValueError, match=message):
            measure.update(*call)
        with pytest.raises(ValueError, match="must not go back"):
            measure.finish(0.5)
        assert_equal(rest(measure), expected)


@measures
def test_nothing_is_taken_after_finish(make):
    measure = started(make)
    measure.finish(2.0)
    with pytest.raises(ValueError, match="finished"):
        measure.update([], [], 3.0)
    with pytest.raises(ValueError, match="finished"):
        measure.finish(3.0)


@measures
def test_bad_settings_are_refused(make):
    for n_trains in (0, 8193, 2.0, True, None):
        with pytest.raises(ValueError, match="n_trains"):
            make(n_trains)
    with pytest.raises(ValueError, match="start_s"):
        make(2, math.nan)
    for limit in (0, -1.0, math.nan):
        with pytest.raises(ValueError, match="above 0"):
            make(2, 0.0, limit)


@measures
def test_any_layout_of_the_input_gives_the_same_result(make):
    packed = np.array(list(zip(*SECOND[:2], strict=True)), [("time_s", ">f4"), ("train", "u1")])
    packed.flags.writeable = False
    assert_equal(rest(started(make), (packed["time_s"], packed["train"], 3)), rest(started(make)))


@measures
def test_instances_in_two_threads_do_not_meet(make):
    rng = np.random.default_rng(0)
    call = (np.sort(rng.uniform(0, 4, 10_000)), rng.integers(0, 100, 10_000), 4.0)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: rest(make(100), call), range(4)))
    assert_equal(results, [rest(make(100), call)] * 4)


@pytest.mark.slow
def test_nothing_compiles_or_loads_after_construction():
    script = """
import numpy as np
from numba.core import event
from synchroscope.measures import IsiDistance, SlidingMatrix, SlidingMean, SpikeDistance

distances = [IsiDistance(3), SpikeDistance(3, 0, 1)]
means = [SlidingMean(1), SlidingMean(1)]
matrices = [SlidingMatrix(name, 3, 1) for name in ("spike_distance", "spike_order")]
with event.install_recorder("numba:compiler_lock") as recorder:
    for second in range(3):
        call = second + np.arange(2000) / 2000, np.arange(2000, dtype="i4") % 3, second + 1
        for measure, mean, matrix in zip(distances, means, matrices):
            mean.update(measure.update(*call), measure.frontier_s)
            matrix.update(*call)
    for measure in distances + matrices:
        measure.finish(4)
        measure.matrix()
assert not recorder.buffer
"""
    subprocess.run([sys.executable, "-c", script], check=True)
