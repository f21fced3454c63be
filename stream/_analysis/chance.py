"""The chance levels of an analysis, for each set of trains and for each pair."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any

import numpy as np

from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.levels import Level, Spread, Study, SurrogateValues, levels
from synchroscope.stream._analysis import effort
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.values import Member, with_same_trains

FALSE_DISCOVERY_RATE = 0.05
_MOST_SURROGATES = 9999
NO_CHANCE = {"chance": None, "surrogates": None}


def describe(level: Level) -> dict[str, float]:
    return {field.name: getattr(level, field.name) for field in fields(level) if field.name != "pairs"}


def reporting(spread: Spread, report: Callable[[float], None]) -> Spread:
    """`report` hears what share of each study is done. It can stop the work by raising."""

    def run(study: Study, batches: list[range]) -> Iterator[SurrogateValues]:
        for n_done, batch in enumerate(spread(study, batches), 1):
            report(n_done / len(batches))
            yield batch

    return run


def set_chance(
    members: list[Member], request: Request, options: MeasureOptions, budget_s: float, spread: Spread
) -> dict[str, Any]:
    """`chance` has the levels, and `surrogates` says what they were made from."""
    if request.n_surrogates == 0 or not members:
        return NO_CHANCE
    if request.n_surrogates is None:
        sample = effort.within_budget(members, budget_s, request.seed)
    else:
        sample = effort.whole(members, request.n_surrogates)
    found = levels(
        Study(sample.parts, options, request.timescale_s, request.seed), sample.n_surrogates, spread
    )
    return {
        "chance": {name: describe(level) for name, level in found.items()},
        "surrogates": {
            "n": sample.n_surrogates,
            "timescale_s": request.timescale_s,
            "seed": request.seed,
            "n_trains": sample.n_trains,
            "of_trains": max(own.frame.n_trains for own in members),
            "time_share": sample.time_share,
        },
    }


def pair_chance(
    members: list[Member], request: Request, options: MeasureOptions, spread: Spread
) -> dict[str, Any]:
    """Every pair's value and chance level, from all of the data."""
    members = with_same_trains(members)
    n_trains, n_surrogates = members[0].frame.n_trains, request.n_surrogates
    if n_surrogates is None:  # As many as a lone dependent pair needs to be discovered, if the budget allows.
        needed = round(n_trains * (n_trains - 1) / 2 / FALSE_DISCOVERY_RATE)
        affordable = int(effort.BUDGET_S / effort.cost_s(members))
        n_surrogates = max(effort.USUAL_SURROGATES, min(needed, affordable, _MOST_SURROGATES))
    study = Study(effort.whole(members, 0).parts, options, request.timescale_s, request.seed, pairs=True)
    result = {
        "labels": members[0].labels,
        "epochs": [own.epoch.header["epoch"] for own in members],
        "n_surrogates": n_surrogates,
    }
    if not n_surrogates:
        return result | {
            name: {"value": own.tolist()} for name, own in zip(STANDARD, study.own_matrices, strict=True)
        }
    for name, level in levels(study, n_surrogates, spread).items():
        result[name] = {key: np.asarray(matrix).tolist() for key, matrix in vars(level.pairs).items()}
    return result
