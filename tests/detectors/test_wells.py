"""Each well of a plate gives exactly what a detector on its channels alone gives."""

import numpy as np
import pytest

from synchroscope.detectors import DETECTORS, AdaptiveThreshold, ChannelState, SharedSpikes
from tests.detectors.hostile import hostile
from tests.detectors.signals import RATE, assert_same, join

N_CHANNELS = 116
WELLS = {
    "A1": [*range(1, 17, 2)],
    "A2": [*range(2, 22, 2)],  # Between the channels of A1.
    "A3": [22, 23],  # Both are excluded.
    "B1": [*range(24, 32)],
    "B2": [*range(35, 102)],  # In five tiles, and in two words of marks.
    "B3": [*range(102, 114)],
}
EXCLUDE = [4, 22, 23, 40]
GROUPS = [[104, 102, 103], [3, 1]]
POSITIONS = {
    "positions_um": [[0.1 * (c % 2), 20.0 * (c % 12)] for c in range(N_CHANNELS)],  # The wells overlap.
    "radius_um": 40.0,
    "shanks": [c // 25 for c in range(N_CHANNELS)],
}


def disturbed_plate(seed):
    """Each well has faults of its own, and so have the channels that are in none."""
    rng = np.random.default_rng(seed)
    x = hostile(rng, N_CHANNELS)
    for channels in WELLS.values():
        x[:, channels] = hostile(rng, len(channels))
    return x


@pytest.fixture(scope="module")
def voltage():
    return disturbed_plate(0)


def as_alone(options, channels):
    own = {key: [options[key][c] for c in channels] for key in ("positions_um", "shanks") if key in options}
    if "groups" in options:
        own["groups"] = [list(map(channels.index, group)) for group in GROUPS if group[0] in channels]
    return options | own | {"exclude": [channels.index(c) for c in EXCLUDE if c in channels]}


def compare_with_wells_alone(x, kind, options, seed=0):
    """Returns the numbers of spikes, artifacts and stretches of shared noise that were compared."""
    plate = DETECTORS[kind](N_CHANNELS, RATE, **options, exclude=EXCLUDE, wells=WELLS)
    plate.watch_shared_noise(list(WELLS.values()))
    plate.update(x[-3000:])
    plate.restart()
    cuts = np.sort(np.random.default_rng(seed).integers(0, len(x), 400))
    parts = [plate.update(chunk) for chunk in np.split(x, cuts)] + [plate.finish()]
    found, artifact_wells = join(parts), np.concatenate([part.artifact_wells for part in parts])
    assert (np.lexsort((found.train, found.sample)) == np.arange(len(found))).all()
    for place, channels in enumerate(WELLS.values()):
        is_own = np.isin(found.channel, channels)
        if set(channels) <= set(EXCLUDE):
            assert not is_own.any()
            assert place not in artifact_wells
            continue
        alone = DETECTORS[kind](len(channels), RATE, **as_alone(options, channels))
        alone.watch_shared_noise([range(len(channels))])
        expected = join([alone.update(x[:, channels]), alone.finish()])
        trains = [plate.train_channels.index([channels[c] for c in own]) for own in alone.train_channels]
        own = join([found])
        own.sample, own.amplitude = found.sample[is_own], found.amplitude[is_own]
        own.artifacts = found.artifacts[artifact_wells == place]
        own.shared_noise = found.shared_noise[found.shared_noise[:, 0] == place] * [0, 1, 1]
        assert_same(own, expected, ("sample", "amplitude", "artifacts", "shared_noise"))
        np.testing.assert_array_equal(found.channel[is_own], np.take(channels, expected.channel))
        np.testing.assert_array_equal(found.train[is_own], np.take(trains, expected.train))
        for name in "noise", "flags", "faults":
            np.testing.assert_array_equal(getattr(plate, name)[channels], getattr(alone, name))
        for part, now in zip(parts, cuts, strict=False):
            if since := (part.open_artifacts or {}).get(place):
                assert any(start == since < now <= end for start, end in expected.artifacts.tolist())
    assert (plate.flags[[0, 17, 33, 115]] == ChannelState.EXCLUDED).all()
    return len(found), len(found.artifacts), len(found.shared_noise)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("adaptive", {"groups": GROUPS}),
        ("adaptive", {"reference": "average", "sign": "both"}),
        ("static", {"reference": "median", "threshold": 30.0}),
        ("energy", {"reference": "regression", **POSITIONS}),
    ],
)
def test_a_well_gives_what_it_would_alone(voltage, kind, options):
    n_spikes, n_artifacts, n_noisy = compare_with_wells_alone(voltage, kind, options)
    assert n_spikes > 300
    assert min(n_artifacts, n_noisy) > 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": [[3, 4]]}, r"\[3, 4\], which lies in the wells A1, A2"),
        ({"reference": "median", "exclude": [6, 7]}, "at least 3 channels, and well A2 has 2"),
        ({"exclude": range(8)}, "every channel of the wells"),
        ({"wells": {"A1": [0, 1], "A2": [1, 2]}}, "channel 1 is in the wells A1 and A2"),
        ({"wells": {"A1": [0, 9]}}, "a channel in well A1 must be"),
    ],
)
def test_what_does_not_fit_the_wells_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        AdaptiveThreshold(9, RATE, **{"wells": {"A1": range(4), "A2": range(4, 8)}} | options)


def test_trains_of_different_wells_share_no_spikes():
    """Trains 0 and 2 see one cell. All 200 trains have each spike at the same sample, as if by crosstalk."""
    samples = np.arange(100) * 3000
    trains = np.arange(200)
    wells = [0, 1, 0, *range(2, 199)]
    shared = SharedSpikes(200, RATE, wells)
    shared.update(samples.repeat(200), np.tile(trains, 100))
    alone = SharedSpikes(2, RATE)
    alone.update(samples.repeat(2), np.tile([0, 1], 100))
    assert shared.suggested_groups() == [[0, 2]]
    assert shared.zero_lag_share() == alone.zero_lag_share() > 0.9
