"""One tab's picture of the feed, as named parts that the page draws."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator

from synchroscope.dashboard._data.control import basis_of
from synchroscope.dashboard._data.epoch import AxisEpoch, topic_of
from synchroscope.dashboard._data.feed import Feed, LiveFeed, RecordedFeed
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._data.runs import run_span_s
from synchroscope.dashboard._plots.time_plots import CHOSEN, raster_range
from synchroscope.dashboard._views.annotations import (
    annotations,
    lane_names,
    lane_range,
    lane_sources,
)
from synchroscope.dashboard._views.captions import CurveChoice, choices, curves, reading
from synchroscope.dashboard._views.chance import Findings, TabChance, band
from synchroscope.dashboard._views.health import health_table
from synchroscope.dashboard._views.notes import note_rows
from synchroscope.dashboard._views.order import Leaders, TrainOrder
from synchroscope.dashboard._views.pairs import SharedPollers
from synchroscope.dashboard._views.panels import Panels
from synchroscope.dashboard._views.protocol import Parts, TabSettings, as_parts
from synchroscope.dashboard._views.rules import rule_rows
from synchroscope.dashboard._views.status_strip import strip
from synchroscope.dashboard._views.time_view import COLOURINGS, TimeView, ViewShape
from synchroscope.dashboard._views.train_names import train_sources
from synchroscope.dashboard._views.wording import ranges_of
from synchroscope.measures._catalog import STANDARD

_TURN_S = 0.02
_MARKS_SHARE = 0.05  # Of the time.
_PERIODS_S = {
    "readings": 0.5,
    "trace": 0.25,
    "strip": 0.25,
    "rates": 1.0,
    "leaders": 0.5,
    "channels": 1.0,
    "health": 1.0,
    "pairs": 0.5,
    "average": 0.5,
}


class TabView:
    def __init__(
        self, feed: Feed, history: PageHistory, pairs: SharedPollers, leaders: Leaders, chance: TabChance
    ) -> None:
        """`history` is the feed's own, or that of one well."""
        self._feed, self._history = feed, history
        self._settings = TabSettings()
        self._panels = Panels(feed, history, pairs)
        self._order = TrainOrder(leaders)
        self._chance, self._findings = chance, Findings(None, None, {})
        self._time_view: TimeView | None = None
        self._due_s = dict.fromkeys(_PERIODS_S, 0.0)
        self._marked: tuple[TimeView, int, list[str]] | None = None
        self._marks_due_s = 0.0

    def choose(self, settings: TabSettings) -> None:
        for panel in set(self._settings.panels) - set(settings.panels):
            self._panels.leave(panel)
        self._settings = settings
        # Dragging the slider must not start a matrix for every position on the way.
        self._due_s = dict.fromkeys(_PERIODS_S, 0.0) | {
            part: self._due_s[part] for part in ("pairs", "leaders")
        }

    @property
    def is_moving(self) -> bool:
        return isinstance(self._feed, LiveFeed) and self._settings.end_s is None

    @property
    def _is_loading(self) -> bool:
        return isinstance(self._feed, RecordedFeed) and self._feed.is_loading

    def _is_due(self, part: str) -> bool:
        """The parts off the time axis change slowly, and are drawn less often."""
        now_s = time.monotonic()
        if is_due := now_s >= self._due_s[part]:
            self._due_s[part] = now_s + _PERIODS_S[part]
        return is_due

    async def parts(self) -> Parts:
        feed, history, settings = self._feed, self._history, self._settings
        parts: Parts = {}
        epoch = None
        if history.epochs:
            end_s = self._end_s(settings)
            epoch = history.epoch_at(end_s)
            subset = settings.subset if settings.subset in epoch.subsets else ""
            parts |= await self._time_parts(settings, epoch, subset, end_s)
            parts |= self._side_parts(self._settings, epoch, subset, end_s)
        if self._is_due("strip"):
            parts["strip"] = strip(feed, self._panels.rates, history)
            parts["choices"] = choices(history, epoch) | {"order_note": self._order.note}
            parts["rules"] = rule_rows(history, isinstance(feed, LiveFeed))
            parts |= engine_parts(feed, history)
        return parts

    def _end_s(self, settings: TabSettings) -> float:
        """A recording opens at its start, and no view scrolls off the data."""
        history = self._history
        wanted_s = settings.end_s if settings.end_s is not None else math.inf if self.is_moving else -math.inf
        return min(history.end_s, max(wanted_s, history.start_s + settings.window_s))

    async def _time_parts(self, settings: TabSettings, epoch: AxisEpoch, subset: str, end_s: float) -> Parts:
        history, trains = self._history, self._order.trains(settings, epoch, subset)
        offered = curves(history, subset)
        chosen = offered.get(settings.curve) or next(iter(offered.values()), None)
        colouring = settings.colouring if history.has(topic_of(settings.colouring, subset)) else COLOURINGS[0]
        sizes_px = settings.width_px, settings.raster_px, settings.profile_px
        curve = chosen.curve if chosen else None
        shape = ViewShape(
            subset, trains, settings.window_s, *sizes_px, colouring, curve, settings.sync_filter, epoch.labels
        )
        view = self._time_view
        if view is None or view.shape != shape or not view.can_move_to(end_s):
            view = self._time_view = TimeView(history, shape, end_s)
        await patiently(view.move_to(end_s))
        poisson, lanes = self._panels.poisson(settings), lane_names(history)
        if is_read := self._is_due("readings"):
            span_s, is_loading = (view.grid.start_s, view.grid.end_s), self._is_loading
            self._findings = self._chance.poll(subset, span_s, self.is_moving, is_loading)
        sources = self._bands(view) | view.sources(is_annotated=False) | self._mark_sources(view, lanes)
        sources |= train_sources(epoch, trains, settings.raster_px)
        sources |= {f"{name}_poisson": {"y": [poisson[name]] if name in poisson else []} for name in STANDARD}
        for part in ("", "_dots", "_level", "_pending"):
            sources.setdefault(CHOSEN + part, {})  # With no columns, the page hides it.
        ranges = {
            name: profile.y_range(poisson.get(name, 0.0)) for name, profile in view.profiles.items()
        } | {
            "time": (view.grid.start_s, view.grid.end_s),
            "trains": raster_range(len(trains)),
            "lanes": lane_range(lanes),
        }
        parts = as_parts(sources, ranges) | {"lanes": lanes}
        parts["position"] = {
            "first_s": history.start_s,
            "last_s": history.end_s,
            "is_complete": isinstance(self._feed, RecordedFeed) and not self._feed.is_loading,
            "end_s": end_s,
            "rig_end_s": end_s - epoch.offset_s,
            "frontiers_s": {name: view.frontier_s(name) - epoch.offset_s for name in STANDARD},
        }
        return parts | (self._captions(view, offered, chosen, poisson) if is_read else {})

    def _bands(self, view: TimeView) -> dict[str, Columns]:
        found, history, sources = self._findings.in_view, self._history, dict[str, Columns]()
        start_s = max(view.grid.start_s, history.start_s, self._findings.since_s)
        for name in STANDARD:
            level = found.levels.get(name) if found and not found.too_few_spikes else None
            if found:  # Or the axis would jump at each step of scrolling.
                view.profiles[name].chance = level.high if level and level.high > 0 else 0.0
            sources |= band(name, (start_s, min(view.grid.end_s, history.end_s)), level)
        return sources

    def _mark_sources(self, view: TimeView, lanes: list[str]) -> dict[str, Columns]:
        """Hours of a clamp's marks take long to draw. While the picture stands, they are drawn seldom."""
        history, picture = self._history, (view, view.grid.first, lanes)
        if picture == self._marked and time.monotonic() < self._marks_due_s:
            return {}
        begun_s = time.thread_time()
        sources = annotations(history, view.grid, view.shape.subset)
        sources |= lane_sources(history.marks, view.grid, lanes)
        self._marked = picture
        self._marks_due_s = time.monotonic() + (time.thread_time() - begun_s) / _MARKS_SHARE
        return sources

    def _captions(
        self,
        view: TimeView,
        offered: dict[str, CurveChoice],
        chosen: CurveChoice | None,
        poisson: dict[str, float],
    ) -> Parts:
        history = self._history
        return {
            "readings": {
                name: (*reading(history, view, self._findings, name), poisson.get(name)) for name in STANDARD
            },
            "curve": {"offered": [(key, choice.title) for key, choice in offered.items()]}
            | (chosen.caption(view) if chosen else {}),
        }

    def _side_parts(self, settings: TabSettings, epoch: AxisEpoch, subset: str, end_s: float) -> Parts:
        panels, still_at_s = self._panels, None if self.is_moving else end_s
        trains = self._order.trains(settings, epoch, subset)
        if self._is_due("rates") or panels.rates is None:
            panels.measure_rates(subset, end_s)
        if self._is_due("leaders") and not self._is_loading:
            self._order.find_leaders(end_s, self.is_moving)
        makers: dict[str, Callable[[], Parts]] = {
            "trace": lambda: panels.trace(settings, epoch),
            "channels": lambda: panels.channels(settings, epoch),
            "health": lambda: health_table(
                self._history.health.at(end_s, epoch, run_span_s(self._history, end_s)[0]),
                "health" in settings.panels,
            ),
            "pairs": lambda: panels.pairs(settings, epoch, subset, trains, still_at_s),
            "average": lambda: panels.average(settings, subset, self._findings.whole),
        }
        shown = [name for name in makers if name in (*settings.panels, "channels", "health")]
        parts: Parts = {}
        # While the plots move, these take turns, so that no frame is much slower than the rest.
        for name in sorted(shown, key=self._due_s.__getitem__)[: 1 if self.is_moving else None]:
            if self._is_due(name):
                parts |= makers[name]()
        return parts

    def close(self) -> None:
        self._panels.close()


def engine_parts(feed: Feed, history: PageHistory) -> Parts:
    notes = note_rows(feed.history, history)
    if not isinstance(feed, LiveFeed):
        return {"has_missed": history.marks.has_missed, "note_list": notes}
    status, calibration = history.status, feed.calibration.state
    units = (f"unit:{name}" for name in status.excluded_units or ())
    return {
        "note_list": notes,
        "run": status.run,
        "basis": hash(repr(basis_of(feed.history.status, history.well))),
        "engine": {
            "threshold": status.threshold,
            "threshold_unit": status.threshold_unit,
            "schedule": status.schedule,
        },
        "excluded": ", ".join(filter(None, (ranges_of(status.excluded), *units))),
        "calibration": calibration if calibration and calibration["well"] == history.well else None,
    }


async def patiently(steps: Iterator[None]) -> None:
    """Work through `steps`, letting the feed and other tabs have their turns."""
    deadline_s = time.monotonic() + _TURN_S
    for _ in steps:
        if time.monotonic() > deadline_s:
            await asyncio.sleep(0)
            deadline_s = time.monotonic() + _TURN_S
