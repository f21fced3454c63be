"""A record, computed again, gives the live run's decisions. benchmarks/replay.py tries many more seeds."""

import pytest

from tests.stream.analysis.random_runs import live_and_replayed


@pytest.mark.slow
@pytest.mark.parametrize("seed", [26, 32, 53, 98])
def test_a_delayed_rule_decides_the_same_where_its_cause_follows_a_blanking(tmp_path, seed):
    live, replayed = live_and_replayed(tmp_path, seed)
    assert live
    assert replayed == live


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_gates_treatments_and_proposals_decide_the_same(tmp_path, seed):
    live, replayed = live_and_replayed(tmp_path, seed, with_behaviour=True)
    assert {"gated", "fired"} <= {outcome for *_, outcome in live}
    assert replayed == live
