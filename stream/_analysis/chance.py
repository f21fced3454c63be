"""The chance levels of an analysis, for each set of trains and for each pair."""

from collections.abc import Callable, Iterator

import numpy as np

from synchroscope._intervals import length_s
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.effort import BUDGET_S, USUAL_SURROGATES, budgets_s, cost_s, usual_effort
from synchroscope.measures._chance.enough import pairs_have_enough_spikes
from synchroscope.measures._chance.epochs import EpochSpikes, MeasureOptions
from synchroscope.measures._chance.levels import Spread, Study, SurrogateValues, first_levels, levels
from synchroscope.measures._chance.stored import StoredSpikes
from synchroscope.measures._checks import Ints
from synchroscope.stream._analysis.averages import SetSegment, with_same_trains
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.result import ChanceResult, PairMatrices, PairsResult, SetSurrogates

FALSE_DISCOVERY_RATE = 0.05
_MOST_SURROGATES = 9999


def reporting(spread: Spread, report: Callable[[float], None]) -> Spread:
    """`report` hears what share of the surrogates is done. It can stop the work by raising."""

    def run(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
        for n_done, batch in enumerate(spread(study, batches), 1):
            report(1.0 if study.cuts_s else n_done / len(batches))
            yield batch

    return run


def with_budgets(
    sets: list[list[SetSegment]], request: Request, options: MeasureOptions
) -> list[tuple[list[StoredSpikes], float]]:
    """What is to be tested of each set, and the seconds that it may take."""
    tested = [[own.stored(options) for own in segments if request.n_surrogates != 0] for segments in sets]
    return list(zip(tested, budgets_s(tested), strict=True))


def set_chance(
    epochs: list[StoredSpikes],
    budget_s: float,
    too_few_spikes: bool,
    request: Request,
    options: MeasureOptions,
    spread: Spread,
) -> tuple[dict[str, ChanceResult] | None, SetSurrogates | None]:
    """Each measure's level, and what they were made from."""
    if not epochs:
        return None, None
    effort = usual_effort(epochs, request.n_surrogates, budget_s, request.seed)
    found = levels(
        Study(effort.parts, options, request.timescale_s, request.seed), effort.n_surrogates, spread
    )
    return {name: ChanceResult.judged(own, too_few_spikes) for name, own in found.items()}, SetSurrogates(
        n=effort.n_surrogates,
        timescale_s=request.timescale_s,
        seed=request.seed,
        n_trains=effort.n_trains,
        of_trains=max(own.frame.n_trains for own in epochs),
        time_share=effort.time_share,
    )


def pair_chance(
    segments: list[SetSegment], request: Request, options: MeasureOptions, spread: Spread
) -> PairsResult:
    """Every pair's value and chance level, from all of the data."""
    segments = with_same_trains(segments)
    stored = [own.stored(options) for own in segments]
    n_trains, n_surrogates = segments[0].frame.n_trains, request.n_surrogates
    if n_surrogates is None:  # As many as a lone dependent pair needs to be discovered, if the budget allows.
        needed = round(n_trains * (n_trains - 1) / 2 / FALSE_DISCOVERY_RATE)
        affordable = int(BUDGET_S / cost_s(stored))
        n_surrogates = max(USUAL_SURROGATES, min(needed, affordable, _MOST_SURROGATES))
    study = Study([own.part() for own in stored], options, request.timescale_s, request.seed, pairs=True)
    if n_surrogates:
        found = {
            name: PairMatrices(**vars(own.pairs))
            for name, own in first_levels(study, n_surrogates, spread).items()
        }
    else:
        found = dict(zip(STANDARD, map(PairMatrices, study.own_matrices), strict=True))
    is_few = ~pairs_have_enough_spikes(*spikes_and_time(study.parts))
    epochs = [own.epoch.number for own in segments]
    return PairsResult(segments[0].labels, epochs, n_surrogates, found, is_few)


def spikes_and_time(parts: list[EpochSpikes]) -> tuple[Ints, float]:
    """Each train's count in the time that is averaged, and its length. The parts have the same trains."""
    return np.sum([own.counts for own in parts], axis=0), sum(length_s(own.frame.averaged_s) for own in parts)
