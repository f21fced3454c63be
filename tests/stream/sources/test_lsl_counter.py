import numpy as np
import pytest

from synchroscope.stream.sources._timestamps import RateMeter, SampleCounter


def stamp(rate_hz, chunk, duration_s=20, jitter_s=0.0, drift=0.0, seed=0):
    """As LSL does: a chunk's last sample gets the time of the push, the rest follow from the nominal rate."""
    n_chunks = round(duration_s * rate_hz / chunk)
    pushed_s = 5000 + np.arange(1, n_chunks + 1) * chunk / rate_hz * (1 + drift)
    pushed_s += np.random.default_rng(seed).exponential(jitter_s, n_chunks)
    return (pushed_s[:, None] - np.arange(chunk)[::-1] / rate_hz).ravel()


def number(timestamps_s, rate_hz, pull, **keys):
    counter = SampleCounter(rate_hz, **keys)
    runs = [
        run
        for at in range(0, len(timestamps_s), pull)
        for run in counter.update(timestamps_s[at : at + pull])
    ]
    return np.concatenate([run.first_sample + np.arange(run.n_samples) for run in runs + counter.finish()])


@pytest.mark.parametrize(("rate_hz", "chunk"), [(250, 5), (500, 32), (30_000, 600), (128, 128)])
@pytest.mark.parametrize(("jitter_s", "drift"), [(0, 1e-4), (0, 0.01), (0, -0.01), (0.004, 0), (0.004, 1e-3)])
def test_jitter_and_drift_are_no_gap(rate_hz, chunk, jitter_s, drift):
    timestamps_s = stamp(rate_hz, chunk, jitter_s=jitter_s, drift=drift)
    for pull in (chunk, 10 * rate_hz):
        np.testing.assert_array_equal(number(timestamps_s, rate_hz, pull), np.arange(len(timestamps_s)))


def test_steady_samples_are_never_held():
    counter = SampleCounter(1000)
    for index, chunk in enumerate(stamp(1000, 10, duration_s=5).reshape(-1, 10)):
        assert counter.update(chunk) == [(10 * index, 10, False)]


def test_a_sender_that_stalls_and_catches_up_lost_nothing():
    timestamps_s = stamp(1000, 10).reshape(-1, 10)
    timestamps_s[500:700] = timestamps_s[700] - 1e-4 * np.arange(200, 0, -1)[:, None]
    np.testing.assert_array_equal(number(timestamps_s.ravel(), 1000, 10), np.arange(20_000))


@pytest.mark.parametrize("pull", [7, 300, 50_000])
def test_exact_timestamps_give_exact_gaps(pull):
    lost = [*range(500, 700), 5000, *range(5100, 5580), *range(9000, 15_000), 19_990]
    kept = np.delete(np.arange(20_000), lost)
    np.testing.assert_array_equal(number(stamp(1000, 10)[kept], 1000, pull), kept)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_gap_is_found_through_jitter_and_drift(seed):
    kept = np.delete(np.arange(20_000), range(8000, 8100))
    timestamps_s = stamp(1000, 10, jitter_s=0.003, drift=1e-3, seed=seed)[kept]
    steps = np.diff(number(timestamps_s, 1000, 10))
    assert np.flatnonzero(steps != 1).tolist() == [7999]
    assert steps[7999] - 1 == pytest.approx(100, abs=2)
    assert (np.diff(number(timestamps_s, 1000, 10, min_gap_s=0.2)) == 1).all()


@pytest.mark.parametrize("step_s", [-100, 9e10])
def test_a_clock_that_is_set_starts_the_count_again(step_s):
    counter, timestamps_s = SampleCounter(1000), stamp(1000, 10, duration_s=0.1)
    counter.update(timestamps_s)
    assert counter.update(timestamps_s + step_s) == [(0, 100, True)]


def test_fuzzed_timestamps_number_each_sample_once():
    rng = np.random.default_rng(3)
    for _ in range(100):
        steps_s = rng.choice([0, 1e-3, -1e-3, 0.1, -5, 1e7], 200, p=[0.1, 0.8, 0.04, 0.04, 0.01, 0.01])
        assert len(number(np.cumsum(steps_s), 1000, rng.integers(1, 50))) == 200


def rates(timestamps_s, rate_hz, chunk):
    meter, starts = RateMeter(rate_hz), range(0, len(timestamps_s), chunk)
    return [meter.rate_hz for at in starts if meter.update(at, timestamps_s[at : at + chunk])]


@pytest.mark.parametrize(("rate_hz", "chunk"), [(250, 5), (500, 32), (128, 128)])
@pytest.mark.parametrize("drift", [0.01, -0.01, 1e-4])
def test_a_wrong_rate_is_measured_and_a_right_one_kept(rate_hz, chunk, drift):
    found = rates(stamp(rate_hz, chunk, 60, jitter_s=0.002, drift=drift), rate_hz, chunk)
    assert 1 <= len(found) <= 2 if abs(drift) > 0.001 else not found
    assert [rate_hz, *found][-1] == pytest.approx(rate_hz / (1 + drift), rel=0.001)


@pytest.mark.parametrize("at_s", [1, 2, 3, 9])
def test_a_step_in_the_senders_delay_is_no_change_of_rate(at_s):
    timestamps_s = stamp(250, 5, jitter_s=0.002)
    timestamps_s[250 * at_s :] += 0.04
    assert rates(timestamps_s, 250, 5) == []
