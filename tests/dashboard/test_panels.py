import numpy as np
import pyspike
import pytest

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.trace import ChannelTrace
from synchroscope.dashboard._views.channels import SpikeCounter
from synchroscope.dashboard._views.matrix_picture import reduced
from synchroscope.dashboard._views.pairs import MATRICES, MatrixPoller, MatrixQuery, MatrixResult
from synchroscope.dashboard._views.panels import N_BINS, Alignment, Average
from synchroscope.stream._wire.messages import EpochFacts, SpikesHeader, TraceHeader
from tests.dashboard.rig import COMPILE_S
from tests.dashboard.streams import NO_LIMITS, history_of, poisson_epoch, published
from tests.support import wait_for


def as_pyspike(epoch):
    times_s, trains, n_trains, *edges_s = epoch
    return [pyspike.SpikeTrain(times_s[trains == train], edges_s) for train in range(n_trains)]


def answer_of(pairs, ending_after_s=0):
    def answer():
        return isinstance(found := pairs.poll(), MatrixResult) and found.span_s[1] > ending_after_s and found

    return wait_for(answer, COMPILE_S)


def test_the_live_matrix_is_pyspikes_over_its_span():
    epoch, history = poisson_epoch(5, 10, 0, 20), PageHistory()
    pairs = MatrixPoller(history, MatrixQuery(MATRICES["spike_distance"], "some", 4, None))
    for message in published(epoch, measures={**NO_LIMITS, "subsets": {"some": [0, 2, 3]}}):
        history.add(message)
        pairs.poll()
        if history.end_s > 15:
            break
    answer = answer_of(pairs, 13)
    expected = pyspike.spike_distance_matrix(as_pyspike(epoch), [0, 2, 3], answer.span_s)
    np.testing.assert_allclose(answer.values, expected, atol=1e-6)
    assert answer.span_s[1] - answer.span_s[0] == pytest.approx(4)


def test_a_still_matrix_covers_the_window_in_view_in_its_own_epoch():
    epoch = poisson_epoch(4, 20, 50, 70)
    history = history_of(published(epoch, poisson_epoch(2, 5, 0, 2), measures=NO_LIMITS))
    answer = answer_of(MatrixPoller(history, MatrixQuery(MATRICES["isi_distance"], "", 6, 66)))
    assert answer.span_s == pytest.approx((60, 66))
    times_s, trains = epoch[0][epoch[0] <= 66], epoch[1][epoch[0] <= 66]
    expected = pyspike.isi_distance_matrix(as_pyspike((times_s, trains, 4, 50, 66)), interval=(60, 66))
    np.testing.assert_allclose(answer.values, expected, atol=1e-6)


def test_a_still_matrix_of_no_time_says_so_and_is_not_awaited():
    history = history_of(published(poisson_epoch(4, 20, 50, 52), measures=NO_LIMITS))
    poller = MatrixPoller(history, MatrixQuery(MATRICES["isi_distance"], "", 6, 50))
    assert poller.poll() == "No spikes are known here"


def test_a_reduced_matrix_keeps_its_most_synchronous_pair():
    matrix = np.full((7, 7), 0.5, np.float32)
    matrix[6, 1], matrix[0, 0] = 0.1, np.nan
    cells, per_cell = reduced(matrix, 3, direction=-1)
    assert per_cell == 3
    np.testing.assert_allclose(cells, [[0.5] * 3, [0.5] * 3, [0.1, 0.5, 0.5]])


def test_the_average_builds_up_to_pyspikes_profile_around_the_events():
    epoch, history, counts = poisson_epoch(4, 10, 0, 10), PageHistory(), set()
    average = Average(history, Alignment(0, "spike_distance", "", 0.5, -1))
    for message in published(epoch, ttl_s=[0.2, 2.03, 5.55, 7.21, 9.8], measures=NO_LIMITS):
        history.add(message)
        average.catch_up(10)
        counts.add(average.n_trials)
    assert counts == {0, 1, 2, 3}  # The first and the last trial overhang the epoch.
    profile, lags_s = pyspike.spike_profile(as_pyspike(epoch)), np.linspace(-0.5, 0.5, N_BINS + 1)
    trials = [[profile.avrg(tuple(t + lags_s[i : i + 2])) for i in range(N_BINS)] for t in (2.03, 5.55, 7.21)]
    columns = average.columns()
    np.testing.assert_allclose(columns["y"], np.mean(trials, axis=0), atol=1e-6)
    np.testing.assert_allclose(columns["high"] - columns["y"], np.std(trials, 0, ddof=1) / 3**0.5, atol=1e-5)


def test_rates_leave_out_missed_time_and_give_the_poisson_reference():
    times_s, trains, *_ = poisson_epoch(3, 100, 0, 10)
    messages = published((times_s, trains, 4, 0, 10), measures=NO_LIMITS)
    heard = [m for m in messages if not (m.topic == "spikes" and 2 < m.header["until_s"] < 7)]
    rates = SpikeCounter(history_of(heard), "", 10, 10)()
    np.testing.assert_allclose(rates.channel_hz, [100, 100, 100, 0], rtol=0.15)
    assert (rates.n_active, rates.n_trains) == (3, 4)
    assert rates.poisson["isi_distance"] == pytest.approx(0.5, abs=0.01)


def test_waveforms_are_cut_across_messages_and_sorted_by_unit():
    epoch, trace = (
        AxisEpoch(0, EpochFacts(n_trains=9, train_labels=list("abcdefghi")), 0, 0, 0),
        ChannelTrace(3),
    )
    uv = np.random.default_rng(0).normal(size=3000).astype([("uv", "<f4")])
    spikes = np.array(
        [(599 / 30e3, 4, 3), (1000 / 30e3, 8, 2), (1500 / 30e3, 7, 3), (2401 / 30e3, 4, 3)],
        [("time_s", "f8"), ("train", "i4"), ("channel", "i4")],
    )
    trace.add("spikes", SpikesHeader(9, 0, 0, 0.1), spikes, epoch)
    for first in range(0, 3000, 600):
        header = TraceHeader(first, 30e3, low_uv=-4.0, high_uv=None)
        trace.add("trace/3/", header, uv[first : first + 600], epoch)
        sources, facts = trace.draw(100)
    assert facts["units"] == ["e", "h"]
    cuts = sources["unit0"]["y"].reshape(2, -1)[:, :-1]
    np.testing.assert_array_equal(cuts, [uv["uv"][at - 24 : at + 48] for at in (599, 2401)])
    np.testing.assert_array_equal(sources["detections"]["y"], uv["uv"][[599, 1500, 2401]])
    assert (sources["trace"]["y"].min(), sources["trace"]["y"].max()) == (uv["uv"].min(), uv["uv"].max())
    epoch.end_s = 5
    assert "too busy" in trace.draw(100)[1]["absent"]
