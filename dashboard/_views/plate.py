"""One tab's picture of a whole plate: the grid of wells, its key, and what needs attention."""

import math
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from bokeh.palettes import Viridis256

from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.feed import Feed, LiveFeed
from synchroscope.dashboard._data.plate import PlateHistory
from synchroscope.dashboard._data.trace import round_up
from synchroscope.dashboard._views import wording
from synchroscope.dashboard._views.captions import verdict
from synchroscope.dashboard._views.channels import CHANNEL_STATES
from synchroscope.dashboard._views.pairs import Background
from synchroscope.dashboard._views.protocol import PLATE_COLOURINGS, Parts, TabSettings
from synchroscope.dashboard._views.rules import plate_rule_rows
from synchroscope.dashboard._views.status_strip import Tile, strip
from synchroscope.dashboard._views.view import engine_parts
from synchroscope.dashboard._views.well_figures import Bursts, PlateFigures, PlateStretch, WellFigures
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.measures._events import WELL_EVENT_WIDTH_S
from synchroscope.stream._core.plate import layout
from synchroscope.stream._wire.messages import WellState

T = TypeVar("T")
_LASTING_SHARE = 0.05  # Of the time, for artifacts or shared noise to be a fault of the well.
_JUST_FIRED_S = 2.0
_LEAST_REST_S, _REST_A_SECOND = 1.0, 9.0  # Before figures are worked out again.
_SYNCHRONY = "spike_sync"  # In a well's details, unless another measure colours the plate.
_LEAST_EXCESS_TOP = 0.2  # Or a plate with hardly any synchrony would look as bright as any other.
_DARK_TEXT_FROM = 0.55  # Of the scale.


class Reading(NamedTuple):
    """What a well shows. It is coloured only if it has a `number`; otherwise `kind` says why it has none."""

    text: str
    kind: str = ""
    number: float = math.nan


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


class _Repeated(Generic[T]):
    """A job in the background, which rests for nine times as long as it works."""

    def __init__(self) -> None:
        self._background = Background[tuple[object, T]]()
        self._asked: object = None
        self._end_s, self._due_s = math.nan, 0.0

    def poll(self, question: object, end_s: float, make_job: Callable[[], Callable[[], T]]) -> T | None:
        """The latest answer to this question. It is sought again when the data has moved on."""
        is_stale = end_s != self._end_s and time.monotonic() >= self._due_s
        if self._background.is_idle and (question != self._asked or is_stale):
            self._asked, self._end_s, job = question, end_s, make_job()
            self._background.start(lambda: (question, self._timed(job)))
        latest = self._background.latest()
        return latest[1] if latest and latest[0] == question else None

    def _timed(self, job: Callable[[], T]) -> T:
        begun_s, answer = time.thread_time(), job()
        self._due_s = time.monotonic() + max(_LEAST_REST_S, _REST_A_SECOND * (time.thread_time() - begun_s))
        return answer


class PlateView:
    def __init__(self, feed: Feed) -> None:
        self._feed = feed
        self._figures, self._bursts = _Repeated[PlateFigures](), _Repeated[Bursts]()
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
        end_s = history.end_s - (1 - settings.plate_scroll) * max(
            0, history.end_s - history.start_s - window_s
        )
        epoch = history.epoch_at(end_s)
        question = window_s, settings.plate_scroll, epoch.labels, is_live or self._is_loading

        def stretch() -> PlateStretch:
            return PlateStretch(plate, end_s - window_s, end_s)

        measure, bursts = choice if choice in STANDARD else _SYNCHRONY, None
        figures = self._figures.poll((question, measure), end_s, lambda: _asking(stretch(), measure))
        if choice == "bursts" and not self._is_loading:
            bursts = self._bursts.poll(question, end_s, lambda: stretch().bursts)
        figures = self._shown = figures or self._shown  # So that the wells do not blink at each choice.
        wells = figures.wells if figures else {}
        is_ready = figures is not None and figures.measure == measure and (choice != "bursts" or bursts)
        ready_in_s = history.chance_ready_in_s if is_live else None
        readings = {
            name: _reading(choice if is_ready else "", name, wells.get(name), bursts, ready_in_s)
            for name in epoch.facts.wells
        }
        highest = max((own.number for own in readings.values() if own.number > 0), default=0)
        top = max(round_up(highest), _LEAST_EXCESS_TOP * (choice in STANDARD))
        faults = {name: self._faults(name, epoch, wells.get(name)) for name in readings}
        places, shape = layout(readings)
        cells = [
            self._cell(name, places[name], readings[name], top, faults[name], figures) for name in readings
        ]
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
            "caption": _caption(choice, figures, bursts) if figures and is_ready else "Computing…",
            "faults": [(name, ", ".join(own)) for name, own in faults.items() if own],
            "triggers": [(f"{s:.1f} s", *rest) for s, *rest in (figures.triggers if figures else ())],
            "can_scroll": not is_live and window_s < history.end_s - history.start_s,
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
        figures: PlateFigures | None,
    ) -> Cell:
        history, is_live = self._feed.history, isinstance(self._feed, LiveFeed)
        rules = history.status.well_states.get(name, WellState()).rules
        armed = [rule for rule, state in rules.items() if state.armed and is_live]
        share, own = reading.number / top, figures.wells.get(name) if figures else None
        has_just_fired = history.end_s - self._feed.plate.last_fired_s.get(name, -math.inf) < _JUST_FIRED_S
        flags = {"bright": share > _DARK_TEXT_FROM, "armed": armed, "fired": is_live and has_just_fired}
        details = _details(own, figures.measure) if own and figures else []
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


def _asking(stretch: PlateStretch, measure: str) -> Callable[[], PlateFigures]:
    return lambda: stretch.figures(measure)


def channels_of(plate: PlateHistory, name: str, epoch: AxisEpoch) -> list[int]:
    """Those that the well measures at the epoch's end."""
    channels = epoch.facts.train_channels
    return [own for train in plate.trains_at(name, epoch.end_s).trains if channels for own in channels[train]]


def _reading(
    choice: str, name: str, own: WellFigures | None, bursts: Bursts | None, ready_in_s: float | None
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
    if (found := own.synchrony) is None:
        if own.has_windows:
            return Reading("too few", "few")
        return Reading(f"in {ready_in_s:.0f} s" if ready_in_s else "no level", "unknown")
    if not found.exceeds_chance(STANDARD[choice].direction):
        return Reading("chance", "word", 0.0)
    if own.noise_share:
        return Reading("noise?", "unknown")
    sign, excess = "+" if found.value > found.mean else "\N{MINUS SIGN}", abs(found.value - found.mean)
    return Reading(sign + wording.value(excess), "", excess)


def _rounded(number: float) -> str:
    return f"{number:.{0 if number >= 99.95 or not number else 1 if number >= 0.995 else 2}f}"


def _details(own: WellFigures, measure: str) -> list[str]:
    if not own.n_trains:
        return ["The data has no train of this well, or all are excluded"]
    title, direction, found = STANDARD[measure].title, STANDARD[measure].direction, own.synchrony
    rate = f", at {_rounded(own.rate_hz)} Hz" if math.isfinite(own.rate_hz) else ""
    lines = [
        f"{own.n_active} of {wording.count(own.n_trains, 'train')} active{rate}",
        f"{wording.count(own.n_spikes, 'spike')} in {wording.duration(own.observed_s)}",
    ]
    if not own.has_enough_spikes or (found is None and own.has_windows):
        lines.append(f"{title}: {TOO_FEW}")
    elif found is not None:
        is_synchronous = found.exceeds_chance(direction)
        words = verdict(found.value, found.mean, direction, is_synchronous)
        words = "may be shared noise" if is_synchronous and own.noise_share else words
        lines.append(f"{title} {wording.value(found.value)}, chance {wording.value(found.mean)}: {words}")
    return lines + [wording.count(own.n_triggers, "trigger")] * bool(own.n_triggers)


def _caption(choice: str, figures: PlateFigures, bursts: Bursts | None) -> str:
    if choice in STANDARD and not any(own.has_windows for own in figures.wells.values()):
        return "No chance level is known for this time"
    start_s, end_s = bursts.span_s if bursts else figures.compared_s if choice in STANDARD else figures.span_s
    rest = f", at a width of {wording.duration(WELL_EVENT_WIDTH_S)}" * bool(bursts)
    return f"From {start_s:.0f} s to {end_s:.0f} s{rest}"
