"""One tab's picture of a whole plate: the grid of wells, its key, and what needs attention."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from bokeh.palettes import Viridis256

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.feed import Feed, LiveFeed
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.plate import PlateHistory
from synchroscope.dashboard._data.trace import round_up
from synchroscope.dashboard._views import wording
from synchroscope.dashboard._views.background import GoOn, Repeated
from synchroscope.dashboard._views.captions import three_digits
from synchroscope.dashboard._views.chance import Finding, SurrogateTest
from synchroscope.dashboard._views.channels import CHANNEL_STATES
from synchroscope.dashboard._views.protocol import PLATE_COLOURINGS, Parts, TabSettings
from synchroscope.dashboard._views.rules import plate_rule_rows
from synchroscope.dashboard._views.status_strip import Tile, strip
from synchroscope.dashboard._views.view import engine_parts
from synchroscope.dashboard._views.well_figures import Bursts, PlateFigures, PlateStretch, WellFigures
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.measures._chance.verdict import Verdict, in_brief
from synchroscope.measures._events import WELL_EVENT_WIDTH_S
from synchroscope.stream._core.plate import layout
from synchroscope.stream._wire.messages import WellState

T = TypeVar("T")
_LASTING_SHARE = 0.05  # Of the time, for artifacts or shared noise to be a fault of the well.
_JUST_FIRED_S = 2.0
_TESTING_SHARE, _WELL_BUDGET_S = 0.25, 0.15  # Of a core, and for one test of a live well.
_LEAST_EXCESS_TOP = 0.2  # Or a plate with hardly any synchrony would look as bright as any other.
_DARK_TEXT_FROM = 0.55  # Of the scale.


class Reading(NamedTuple):
    """What a well shows. It is coloured only if it has a `number`; otherwise `kind` says why it has none."""

    text: str
    kind: str = ""
    number: float = math.nan


_NO_SYNCHRONY = {
    Verdict.CHANCE: Reading("chance", "word", 0.0),
    Verdict.SHARED_RATE: Reading("rate?", "unknown"),
    Verdict.NO_POWER: Reading("no power", "unknown"),
    Verdict.TOO_FEW_SPIKES: Reading("too few", "few"),
    Verdict.NOTHING_TO_COMPARE: Reading("no level", "unknown"),
}


class Cell(NamedTuple):
    name: str
    row: int
    column: int
    text: str
    classes: list[str]
    colour: str
    fault: str
    triggers: str
    details: list[str]


class WellTests:
    """Tests the wells one after another. Each has its latest finding, from before the others have theirs."""

    def __init__(self, test: SurrogateTest) -> None:
        self._test, self._repeated = test, Repeated[None](_TESTING_SHARE)
        self._question: object = None
        self.found: dict[str, Finding] = {}

    def poll(
        self, question: object, end_s: float, history: PageHistory, stretch: Callable[[], PlateStretch]
    ) -> None:
        if question != self._question:
            self._question, self.found = question, {}
        test, found = self._test.of(history), self.found

        def run(plate: PlateStretch, go_on: GoOn) -> None:
            for name, own in plate.stretches():
                go_on()
                found[name] = test.run(own, _WELL_BUDGET_S * test.is_live, go_on)

        self._repeated.poll(question, end_s, lambda: partial(run, stretch()))


class PlateView:
    def __init__(self, feed: Feed, test: SurrogateTest) -> None:
        self._feed, self._tests = feed, WellTests(test)
        self._figures, self._bursts = Repeated[PlateFigures](), Repeated[Bursts]()
        self._shown: PlateFigures | None = None

    def parts(self, settings: TabSettings) -> Parts:
        feed, history = self._feed, self._feed.history
        grid: dict[str, object] = {"cells": [], "faults": [], "triggers": []}
        tile = Tile("Wells", wording.UNKNOWN)
        if history.epochs and history.epochs[-1].facts.wells:
            grid, tile = self._grid(settings)
        return engine_parts(feed, history) | {
            "plate": grid,
            "strip": strip(feed, None, wells=tile),
            "rules": plate_rule_rows(history, isinstance(feed, LiveFeed)),
        }

    def _grid(self, settings: TabSettings) -> tuple[dict[str, object], Tile]:
        plate, history, choice = self._feed.plate, self._feed.history, settings.plate_colouring
        window_s, is_live = settings.plate_window_s or math.inf, isinstance(self._feed, LiveFeed)
        travel_s = max(0, history.end_s - history.start_s - window_s)
        end_s = history.end_s - (1 - settings.plate_scroll) * travel_s
        epoch = history.epoch_at(end_s)
        question = window_s, settings.plate_scroll, epoch.labels, is_live or self._is_loading

        def stretch() -> PlateStretch:
            return PlateStretch(plate, end_s - window_s, end_s)

        figures = self._figures.poll(question, end_s, lambda: _plainly(stretch().figures))
        bursts, tests = None, {}
        if choice == "bursts" and not self._is_loading:
            bursts = self._bursts.poll(question, end_s, lambda: _plainly(stretch().bursts))
        elif choice in STANDARD and not self._is_loading:
            self._tests.poll(question, end_s, history, stretch)
            tests = dict(self._tests.found)
        is_ready = figures is not None and (choice != "bursts" or bursts)
        figures = self._shown = figures or self._shown  # So that the wells do not blink at each choice.
        wells = figures.wells if figures else {}
        readings = {
            name: _reading(choice if is_ready else "", name, wells.get(name), bursts, tests.get(name))
            for name in epoch.facts.wells
        }
        highest = max((own.number for own in readings.values() if own.number > 0), default=0)
        top = max(round_up(highest), _LEAST_EXCESS_TOP * (choice in STANDARD))
        details = {name: _details(own, choice, tests.get(name)) for name, own in wells.items()}
        faults = {name: self._faults(name, epoch, wells.get(name)) for name in readings}
        places, shape = layout(readings)
        cells = [
            self._cell(
                name, places[name], readings[name], top, faults[name], wells.get(name), details.get(name, [])
            )
            for name in readings
        ]
        caption = "Computing…"
        if bursts:
            caption = _caption(bursts.span_s, f", at a width of {wording.duration(WELL_EVENT_WIDTH_S)}")
        elif choice in STANDARD and len(tests) < len(readings):
            caption = f"Testing… {len(tests)} of {len(readings)} wells"
        elif figures and is_ready:
            tested_s = [np.subtract(own.span_s, epoch.offset_s) for own in tests.values() if own.levels]
            caption = _caption((np.min(tested_s), np.max(tested_s)) if tested_s else figures.span_s)
        n_silent, n_faulty = sum(not own.n_active for own in wells.values()), sum(map(bool, faults.values()))
        tile = Tile(
            "Wells",
            f"{len(wells) - n_silent} of {len(wells)} active" if wells else wording.UNKNOWN,
            f"{n_silent} silent · {n_faulty} faulty",
            "warning" if n_faulty else "plain",
        )
        return {
            "cells": sorted(cells, key=lambda cell: (cell.row, cell.column)),
            "shape": shape,
            "top": f"{top:g}",
            "unit": PLATE_COLOURINGS[choice][1],
            "caption": caption,
            "faults": [(name, ", ".join(own)) for name, own in faults.items() if own],
            "triggers": [(f"{s:.1f} s", *rest) for s, *rest in (figures.triggers if figures else ())],
            "window_share": window_s / travel_s if travel_s and not is_live else 0,  # Of the slider.
        }, tile

    @property
    def _is_loading(self) -> bool:
        return not isinstance(self._feed, LiveFeed) and self._feed.is_loading

    def _faults(self, name: str, epoch: AxisEpoch, figures: WellFigures | None) -> list[str]:
        status = self._feed.history.status
        state, found = status.well_states.get(name, WellState()), []
        if state.tripped if isinstance(self._feed, LiveFeed) else figures and figures.has_tripped:
            found.append("tripped")
        channels = channels_of(self._feed.plate, name, epoch)
        states = [status.channel_states[own] for own in channels if own < len(status.channel_states)]
        for code, words in enumerate(CHANNEL_STATES):
            if words not in ("ok", "excluded") and code in states:
                found.append(wording.count(states.count(code), f"{words} channel"))
        if figures is not None:
            shares = {"artifacts": figures.artifact_share, "shared noise": figures.noise_share}
            found += [f"{what} {s:.0%} of the time" for what, s in shares.items() if s >= _LASTING_SHARE]
        return found

    def _cell(
        self,
        name: str,
        place: tuple[int, int],
        reading: Reading,
        top: float,
        faults: list[str],
        own: WellFigures | None,
        details: list[str],
    ) -> Cell:
        history, is_live = self._feed.history, isinstance(self._feed, LiveFeed)
        rules = history.status.well_states.get(name, WellState()).rules
        armed = [rule for rule, state in rules.items() if state.armed and is_live]
        share = reading.number / top
        has_just_fired = history.end_s - self._feed.plate.last_fired_s.get(name, -math.inf) < _JUST_FIRED_S
        flags = {"bright": share > _DARK_TEXT_FROM, "armed": armed, "fired": is_live and has_just_fired}
        return Cell(
            name,
            *place,
            reading.text,
            [reading.kind, *(flag for flag, holds in flags.items() if holds)],
            "" if math.isnan(share) else Viridis256[round(255 * share)],
            "tripped" if "tripped" in faults else "fault" * bool(faults),
            f"{own.n_triggers:,}" if own and own.n_triggers else "",
            details + [f"Armed: {', '.join(armed)}"] * bool(armed) + [f"Fault: {words}" for words in faults],
        )


def _plainly(job: Callable[[], T]) -> Callable[[GoOn], T]:
    return lambda _: job()


def channels_of(plate: PlateHistory, name: str, epoch: AxisEpoch) -> list[int]:
    """Those that the well measures at the epoch's end."""
    channels = epoch.facts.train_channels
    return [own for train in plate.trains_at(name, epoch.end_s).trains if channels for own in channels[train]]


def _reading(
    choice: str, name: str, own: WellFigures | None, bursts: Bursts | None, found: Finding | None
) -> Reading:
    if own is None:
        return Reading("…", "unknown")
    if not own.n_trains:
        return Reading("no spikes", "silent")
    if not own.observed_s:
        return Reading("unseen", "unknown")
    if not own.n_active:
        return Reading("silent", "silent")
    counted = {"rate": own.rate_hz, "bursts": bursts.per_minute.get(name) if bursts else None}
    if (number := counted.get(choice)) is not None:
        return Reading(_rounded(number), "" if own.has_enough_spikes else "few", number)
    if choice not in STANDARD:
        return Reading("…", "unknown")
    if not own.has_enough_spikes:
        return Reading("too few", "few")
    if found is None:
        return Reading("…", "unknown")
    if (verdict := found.verdict(choice)) is not Verdict.SYNCHRONOUS:
        return _NO_SYNCHRONY[verdict]
    level = found.levels[choice]
    excess, sign = abs(level.value - level.mean), "+" if level.value > level.mean else "\N{MINUS SIGN}"
    return (
        Reading("noise?", "unknown") if own.noise_share else Reading(sign + wording.value(excess), "", excess)
    )


def _rounded(number: float) -> str:
    return f"{number:.{0 if number >= 99.95 or not number else 1 if number >= 0.995 else 2}f}"


def _details(own: WellFigures, choice: str, found: Finding | None) -> list[str]:
    if not own.n_trains:
        return ["The data has no train of this well, or all are excluded"]
    rate = f", at {_rounded(own.rate_hz)} Hz" if math.isfinite(own.rate_hz) else ""
    lines = [
        f"{own.n_active} of {wording.count(own.n_trains, 'train')} active{rate}",
        f"{wording.count(own.n_spikes, 'spike')} in {wording.duration(own.observed_s)}",
    ]
    if not own.has_enough_spikes:
        lines.append(f"Synchrony: {TOO_FEW}")
    elif found and (level := found.levels.get(choice)):
        verdict, measure = found.verdict(choice), STANDARD[choice]
        words = in_brief(verdict, level.value, level.mean, measure.direction)
        words = "may be shared noise" if verdict is Verdict.SYNCHRONOUS and own.noise_share else words
        lines.append(
            f"{measure.title} {three_digits(level.value)}, chance {three_digits(level.mean)}: {words}"
        )
    return lines + [wording.count(own.n_triggers, "trigger")] * bool(own.n_triggers)


def _caption(span_s: tuple[float, float], rest: str = "") -> str:
    return f"From {span_s[0]:.0f} s to {span_s[1]:.0f} s{rest}"
