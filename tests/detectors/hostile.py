"""Seeded hostile voltage through the detector and the matcher, which `test_bounds.py` runs with checks on.

Its argument is the number of signals.
"""

import sys

import numpy as np

from synchroscope._jit import kernel
from synchroscope.detectors import AdaptiveThreshold
from synchroscope.detectors._kernel.simd import put
from synchroscope.detectors.sorting import Sorter, SorterModel
from synchroscope.detectors.sorting._baseline.setup import Setup
from synchroscope.detectors.sorting._matching.units import N_BASIS, LearnedUnits, Templates, Whitening
from tests.detectors.disturbances import band_noise
from tests.detectors.signals import RATE, add_spike, noise


def crowded_model(n_units=8):
    """Units much alike on one tetrode, which is the hardest case. Learning them would compile more."""
    rng, detector = (
        np.random.default_rng(0),
        AdaptiveThreshold(4, RATE, groups=[[0, 1, 2, 3]], waveforms=True),
    )
    setup, x = Setup.of(detector), np.zeros((6000, 4))
    detector.keep_filtered()
    add_spike(x, 3000, range(4), 1.0)
    x += noise(0.2, 4, sigma=0.02)
    shape = detector.update(x).filtered[3000 - setup.timing.before :, 0][: setup.timing.length]
    shapes = np.array(
        [
            np.interp(np.arange(len(shape)) * k, np.arange(len(shape)), shape)
            for k in np.geomspace(0.8, 1.25, N_BASIS)
        ]
    )
    basis = np.linalg.svd(shapes, full_matrices=False)[2].astype(np.float32)
    weights = rng.uniform(3, 30, (n_units, 4, 1)) * (shapes[rng.integers(4, 8, n_units)] @ basis.T)[:, None]
    templates = Templates(
        basis, weights.astype(np.float32), np.tile(np.arange(4), (n_units, 1)), np.full(n_units, 4)
    )
    whitening = Whitening.none(4)._replace(mixing=np.full((4, 1), 0.15, np.float32))
    labels, trains = tuple(f"g0.u{unit}" for unit in range(n_units)), np.arange(n_units)
    units = LearnedUnits(
        whitening, templates, trains, np.full(4, -1), labels, ((0, 1, 2, 3),) * n_units, tuple(setup.filter)
    )
    return SorterModel(setup.layout, units, 6.0, 12, [])


def hostile(rng, n_channels):
    """Half a second with twelve faults, each on some channels or on all."""
    x = noise(0.5, n_channels, sigma=6, seed=rng.integers(2**32))
    for sample in rng.integers(100, len(x) - 100, 100):
        add_spike(x, sample, range(n_channels), rng.uniform(0, 250, n_channels))
    for _ in range(12):
        start, n, size = (
            rng.integers(1500, len(x)),
            rng.integers(40, 3000),
            10 ** rng.uniform(1, rng.choice([3, 14])),
        )
        hit = (rng.random(n_channels) < rng.choice([0.3, 1])).nonzero()[0]
        part = x[start : start + n]
        ramp = np.linspace(0, 1, n)[:, None]
        faults = (
            size * band_noise(rng, n, 1, RATE, (150, 1500)),
            size * band_noise(rng, n, 1, RATE, (150, 1500)) * ramp**4,
            size * rng.standard_normal((n, len(hit))),
            size * np.sin(ramp * n * rng.uniform(0.05, 1)),
            size * np.exp(-5 * ramp),
            np.full((n, 1), size),
        )
        if rng.random() < 0.75:
            part[:, hit] += faults[rng.integers(len(faults))][: len(part)]
        else:
            part[: rng.choice([1, n]), hit] = rng.choice([np.nan, np.inf, 32767, -32768, 0, 1e300])
    return x


def feed(rng, detector, sort=lambda spikes: spikes):
    detector.watch_shared_noise([*detector.wells.values()] or [range(detector.n_channels)])
    x = hostile(rng, detector.n_channels)
    chunks = np.split(x, np.sort(rng.integers(0, len(x), 10)))
    return sum(len(sort(detector.update(chunk))) for chunk in chunks) + len(sort(detector.finish()))


@kernel(_nrt=False)
def write_lanes(row):
    put(row, 1.0)


def main(n_signals):
    try:
        write_lanes(np.zeros(32, np.float32)[:15])
    except IndexError:
        print("checks are on")
    model, rng, n_spikes = crowded_model(), np.random.default_rng(0), 0
    for index in range(n_signals):
        # Without `artifacts`, every fault reaches the matcher.
        detector = AdaptiveThreshold(4, RATE, groups=[[0, 1, 2, 3]], waveforms=True, artifacts=index % 2 == 0)
        sorter = Sorter(model, detector)
        n_spikes += feed(rng, detector, sorter.update)
        state = sorter._labeller._matcher._state
        for rows in state.traces.residual, state.traces.scores, state.templates.weights:
            assert np.isfinite(rows).all()
        wells = {"A1": range(1, 19, 2), "A2": range(2, 12, 2), "A3": []} if index % 3 == 0 else None
        reference = ("none", "median")[index % 2]
        n_spikes += feed(rng, AdaptiveThreshold(19, RATE, sign="both", reference=reference, wells=wells))
    print(n_spikes)


if __name__ == "__main__":
    main(int(sys.argv[1]))
