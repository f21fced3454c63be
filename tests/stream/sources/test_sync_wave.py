import numpy as np
import pytest

from synchroscope.stream._core.items import Artifact, Break, Notice, SpikeBlock
from tests.stream.sources.drifting_probes import RATE_HZ, Bench, probe, volleys
from tests.stream.sources.plugins import only


@pytest.mark.slow
def test_probes_that_drift_by_20_ppm_stay_within_a_tenth_of_a_millisecond_for_an_hour():
    def wandering(true_s):
        return true_s * (1 + 20e-6) + 0.0123 + 3e-4 * np.sin(true_s / 100)

    spikes_s = volleys(3600)
    bench = Bench().play(probe(spikes_s, 3600), probe(spikes_s, 3600, wandering))
    assert len(bench.errors_s()) == len(spikes_s)
    assert bench.errors_s().max() < 1e-4
    np.testing.assert_array_equal(bench.trains()[0], np.ceil(spikes_s * RATE_HZ) / RATE_HZ)
    assert bench.notices() == []
    assert len({block.start_s for block in only(SpikeBlock, bench.items) if block.from_s < 3599.999}) == 1


def test_the_result_depends_neither_on_the_blocks_nor_on_who_is_first():
    results = [
        Bench(offset_s=-7)
        .play(
            probe(volleys(12), 12, block_s=a),
            probe(volleys(12), 12, lambda t: 7.2 + t * 0.99995, b),
            delays_s,
        )
        .trains()[1]
        for a, b, delays_s in [(0.5, 0.5, (0, 0)), (0.03, 0.7, (3, 0)), (1.3, 0.04, (0, 3))]
    ]
    np.testing.assert_allclose(results[0], volleys(12), atol=1.5e-4, rtol=0)
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@pytest.mark.parametrize("delays_s", [(0, 1), (1, 0)])
def test_each_run_has_its_own_offset(delays_s):
    bench = Bench()
    for offset_s in (0.04, -0.11):
        second = probe(volleys(6), 6, lambda t, offset_s=offset_s: t + offset_s)
        bench.play(probe(volleys(6), 6), second, delays_s, Break("a new run"))
    assert len(bench.errors_s()) == 2 * len(volleys(6))
    assert bench.errors_s().max() < 1e-4


def test_a_clock_that_jumps_is_reported_corrected_and_not_trusted_meanwhile():
    spikes_s = volleys(12)
    bench = Bench().play(probe(spikes_s, 12), probe(spikes_s, 12, lambda t: t + 0.02 * (t > 5)))
    assert bench.errors_s()[(spikes_s < 5) | (spikes_s > 6.1)].max() < 1e-4
    assert ["-20.0 ms off" in text for text in bench.notices()] == [True]
    assert [round(artifact.start_s, 1) for artifact in only(Artifact, bench.items)] == [5.9]


def test_a_wave_that_stops_is_reported_and_the_drift_carries_on():
    second = probe(volleys(30), 30, lambda t: t * 1.00005, edges_s=lambda t: t < 15)
    bench = Bench().play(probe(volleys(30), 30), second)
    assert bench.errors_s().max() < 1e-4
    assert ["extrapolated" in text for text in bench.notices()] == [True]


def test_a_wrong_line_is_reported_and_loses_no_spike():
    bench = Bench(sync_line=5).play(probe(volleys(6), 6), probe(volleys(6), 6, lambda t: t + 0.01))
    np.testing.assert_allclose(bench.errors_s(), np.full(len(volleys(6)), 0.01), atol=1e-4)
    assert sum("source.sync_line" in text for text in bench.notices()) == 1


def test_the_second_engine_goes_on_when_the_first_dies():
    first = [block for block in probe(volleys(20), 20) if block[0] < 6]
    bench = Bench().play(first, probe(volleys(20), 20, lambda t: t + 0.01), last=Notice("silence"))
    assert only(SpikeBlock, bench.items)[-1].until_s == pytest.approx(20, abs=1e-4)
    assert not any(text.startswith("B has stalled and is left") for text in bench.notices())
