"""The result of an analysis, as plain data."""

import math
from collections.abc import Callable
from typing import Any

from synchroscope._intervals import length_s, union
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._chance.levels import Spread
from synchroscope.stream._analysis import effort
from synchroscope.stream._analysis.chance import pair_chance, reporting, set_chance
from synchroscope.stream._analysis.leaders import describe_leaders
from synchroscope.stream._analysis.notes import notes_on_decisions
from synchroscope.stream._analysis.outcome import Outcome
from synchroscope.stream._analysis.passes import Data
from synchroscope.stream._analysis.record import describe_decisions
from synchroscope.stream._analysis.request import Request
from synchroscope.stream._analysis.values import epochs_left_out, members_of, values
from synchroscope.stream._analysis.windows import Windows
from synchroscope.stream._core.errors import UserError
from synchroscope.stream._wire.format import Message

_ONE_BY_DEFINITION = "so SPIKE-Synchronization is 1 by definition"
_ROUNDING_S = 1e-6


def summarize(
    data: Data,
    outcome: Outcome,
    request: Request,
    spread: Spread,
    report: Callable[[float], None],
    on_message: Callable[[Message], None] | None,
) -> dict[str, Any]:
    settings = data.config.measures
    options = MeasureOptions(**settings.options)
    decisions = describe_decisions(outcome.decisions, data.recording, data.only_epoch, data.is_as_run)
    windows = Windows(request, outcome.rises, decisions["decisions"])
    facts = outcome.describe()
    notes = _notes_on_time(data.name, outcome, windows)
    names = [None, *(settings.subsets or ()), *(settings.between or ())]
    sets = [members_of(name, outcome.epochs, windows, settings) for name in names]
    results, n_studies = [], len(sets) + request.pairs

    def spread_for(step: int) -> Spread:
        return reporting(spread, lambda done: report((step + done) / n_studies))

    for step, (name, members, budget_s) in enumerate(zip(names, sets, effort.budgets_s(sets), strict=True)):
        result = values(name, members, windows, options)
        if members and math.isnan(result["spike_sync"]):
            result["spike_sync"] = 1.0
            notes += _notes_on_no_spikes(name, facts["n_spikes"])
        result |= set_chance(members, request, options, budget_s, spread_for(step))
        result |= describe_leaders(members, request, options, settings.order, None if name else on_message)
        results.append(result)
    pairs = (
        pair_chance(sets[0], request, options, spread_for(len(sets))) if request.pairs and sets[0] else None
    )
    if request.pairs or settings.order or request.sync_filter is not None:
        notes += filter(None, [epochs_left_out(sets[0])])
    return {
        "file": data.name,
        "read": data.description,
        **facts,
        **results[0],
        **settings.options,
        "window_s": request.window_s,
        "around": request.around,
        "subsets": dict(zip(names[1:], results[1:], strict=True)),
        "between": {name: list(sides) for name, sides in (settings.between or {}).items()},
        "pairs": pairs,
        **decisions,
        "warnings": list(outcome.warnings.values()),
        "notes": list(dict.fromkeys([*outcome.notes, *notes, *notes_on_decisions(decisions)])),
    }


def _notes_on_time(name: str, outcome: Outcome, windows: Windows) -> list[str]:
    """Refuses windows that hold no data."""
    epochs = outcome.epochs
    frames = [epoch.frame(epoch.all_trains, windows.of(epoch)) for epoch in epochs]
    covered_s = sum(length_s(frame.windows_s) for frame in frames)
    averaged_s = sum(length_s(frame.averaged_s) for frame in frames)
    if not windows.is_whole and not averaged_s > 0:
        state = "only blanked time" if covered_s else "no data"
        raise UserError(
            f"{name} runs from {epochs[0].start_s:g} s to {epochs[-1].end_s:g} s "
            f"and has {state} in the window; move --window"
        )
    notes = []
    if covered_s < 0.999 * length_s(union(windows.bounds_s)) < math.inf:
        notes.append(f"only {covered_s:g} s of the window{'s' * windows.are_listed} hold data")
    if any(len(epoch.blanked_s) for epoch in epochs) and averaged_s < covered_s - _ROUNDING_S:
        notes.append(
            f"{covered_s - averaged_s:.3g} s were blanked; that time was not observed, and is left out of "
            "the averages and the chance level"
        )
    return notes


def _notes_on_no_spikes(name: str | None, n_spikes: int) -> list[str]:
    if name is not None:
        return [f"subset {name!r} has no spikes to compare, {_ONE_BY_DEFINITION}"] if n_spikes else []
    if n_spikes:
        return [f"there are no spikes to compare in the window, {_ONE_BY_DEFINITION}"]
    return ["there are no spikes, so the values mean nothing: empty trains count as identical"]
