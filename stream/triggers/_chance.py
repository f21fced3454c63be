"""How often a rule would fire on independent trains."""

import math

import numpy as np

from synchroscope.stream._settings import MeasureSettings, RuleSettings
from synchroscope.stream._spike_queue import Floats
from synchroscope.stream.triggers._rule import Rule
from synchroscope.stream.triggers._trust import Trust
from synchroscope.stream.triggers._watchers import make_watcher

_LONGEST_S = 600
_SHORTEST_S = 20
_WORK = 1e9  # Spikes times trains: about a second or two.


def chance_count(settings: RuleSettings, limits: MeasureSettings, rates_hz: Floats) -> tuple[int, int]:
    """Run the rule on seeded Poisson trains at these rates. Returns (decisions, seconds simulated)."""
    n_trains = len(rates_hz)
    duration_s = math.ceil(np.clip(_WORK / max(1.0, rates_hz.sum() * n_trains), _SHORTEST_S, _LONGEST_S))
    watcher, rule = make_watcher(settings, limits, n_trains, Trust(0.0)), Rule(settings)
    rng = np.random.default_rng(0)
    count = 0
    for second in range(duration_s):
        trains = rng.permutation(np.repeat(np.arange(n_trains), rng.poisson(rates_hz)))
        times_s = np.unique(second + rng.random(len(trains)))
        cues = watcher.update(times_s, trains[: len(times_s)], second + 1.0)
        count += sum(rule.judge(cue, cue.decided_s) is not None for cue in cues)
    return count, duration_s


def reach_warning(settings: RuleSettings, rates_hz: Floats) -> str | None:
    """Why the trains that fire cannot satisfy the rule, if so."""
    n_trains, firing = len(rates_hz), int(np.count_nonzero(rates_hz))
    if settings.measure == "spike_sync" and settings.above is not None:
        highest = max(0, firing - 1) / (n_trains - 1)
        if highest < settings.above:
            return (
                f"{n_trains - firing} of {n_trains} trains did not fire, so {settings.above:g} is out of "
                f"reach (at most {highest:.2f}); exclude dead channels or lower the level"
            )
    active = int(np.count_nonzero(rates_hz >= settings.min_rate_hz))
    if not settings.is_instant and active < max(2, settings.min_active_share * n_trains):
        return (
            f"only {active} of {n_trains} trains reach min_rate_hz, so the rule is out of reach; "
            "exclude dead channels, or lower min_rate_hz or min_active_share"
        )
    return None
