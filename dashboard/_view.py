"""One tab's picture of the feed, as named parts that the page draws."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from synchroscope.dashboard._feed import Feed, LiveFeed
from synchroscope.dashboard._health import strip
from synchroscope.dashboard._history import MEASURES, PROFILES, Epoch
from synchroscope.dashboard._panels import Panels, Parts, SharedPairs, as_parts
from synchroscope.dashboard._requests import Settings
from synchroscope.dashboard._time_plots import raster_range, train_sources
from synchroscope.dashboard._timeline import Shape, Timeline

_TURN_S = 0.02
_PERIODS_S = {
    "readings": 0.25,
    "trace": 0.25,
    "strip": 0.25,
    "activity": 1.0,
    "channels": 1.0,
    "pairs": 0.5,
    "average": 0.5,
}


class View:
    def __init__(self, feed: Feed, pairs: SharedPairs) -> None:
        self._feed = feed
        self._settings = Settings()
        self._panels = Panels(feed, pairs)
        self._timeline: Timeline | None = None
        self._due_s = dict.fromkeys(_PERIODS_S, 0.0)

    def choose(self, settings: Settings) -> None:
        self._settings = settings
        # Dragging the slider must not start a matrix for every position on the way.
        self._due_s = dict.fromkeys(_PERIODS_S, 0.0) | {"pairs": self._due_s["pairs"]}

    @property
    def is_moving(self) -> bool:
        return isinstance(self._feed, LiveFeed) and self._settings.end_s is None

    def _is_due(self, part: str) -> bool:
        """The parts off the time axis change slowly, and are drawn less often."""
        now_s = time.monotonic()
        if is_due := now_s >= self._due_s[part]:
            self._due_s[part] = now_s + _PERIODS_S[part]
        return is_due

    async def parts(self) -> Parts:
        history, settings, panels = self._feed.history, self._settings, self._panels
        parts: Parts = {}
        if history.epochs:
            end_s = self._end_s(settings)
            epoch = history.epoch_at(end_s)
            subset = settings.subset if settings.subset in (epoch.facts.get("subsets") or ()) else ""
            parts |= await self._time_parts(settings, epoch, subset, end_s)
            if self._is_due("activity") or panels.activity is None:
                panels.measure_activity(subset, end_s)
            side: dict[str, Callable[[], Parts]] = {
                "trace": lambda: panels.trace(settings, epoch),
                "channels": lambda: panels.channels(settings, epoch),
                "pairs": lambda: panels.pairs(settings, subset, None if self.is_moving else end_s),
                "average": lambda: panels.average(settings, subset),
            }
            # While the plots move, these take turns, so that no frame is much slower than the rest.
            for name in sorted(side, key=self._due_s.__getitem__)[: 1 if self.is_moving else None]:
                if self._is_due(name):
                    parts |= side[name]()
        if self._is_due("strip"):
            parts["strip"] = strip(self._feed, panels.activity)
            parts["controls"] = self._controls()
        return parts

    def _end_s(self, settings: Settings) -> float:
        """A recording opens at its start, and no view scrolls off the data."""
        history = self._feed.history
        wanted_s = settings.end_s if settings.end_s is not None else math.inf if self.is_moving else -math.inf
        return min(history.end_s, max(wanted_s, history.start_s + settings.window_s))

    async def _time_parts(self, settings: Settings, epoch: Epoch, subset: str, end_s: float) -> Parts:
        history, trains = self._feed.history, epoch.trains(subset)
        shape = Shape(
            subset, trains, settings.window_s, settings.width_px, settings.raster_px, settings.profile_px
        )
        timeline = self._timeline
        if timeline is None or timeline.shape != shape or not timeline.can_move_to(end_s):
            timeline = self._timeline = Timeline(history, shape, end_s)
        await _patiently(timeline.move_to(end_s))
        chance = self._panels.activity.chance if self._panels.activity else {}
        sources = timeline.sources() | train_sources(epoch, trains, settings.raster_px)
        sources |= {f"{name}_chance": {"y": [chance[name]] if name in chance else []} for name in MEASURES}
        parts = as_parts(sources)
        parts["range:time"] = (timeline.grid.start_s, timeline.grid.end_s)
        parts["range:trains"] = raster_range(len(trains))
        parts["range:spike_distance"] = timeline.spike_distance_range()
        parts["position"] = {
            "first_s": history.start_s,
            "last_s": history.end_s,
            "end_s": end_s,
            "rig_end_s": end_s - epoch.offset_s,
            "frontiers_s": {name: timeline.frontier_s(name) - epoch.offset_s for name in MEASURES},
        }
        if self._is_due("readings"):
            parts["readings"] = {name: (timeline.current(name), chance.get(name)) for name in PROFILES}
        return parts

    def _controls(self) -> dict[str, Any]:
        feed = self._feed
        facts = feed.history.epochs[-1].facts if feed.history.epochs else {}
        controls = {"subsets": list(facts.get("subsets") or ()), "n_channels": facts.get("n_channels")}
        if isinstance(feed, LiveFeed):
            status = feed.history.status
            return controls | {"rules": status.get("rules") or [], "threshold": status.get("threshold")}
        tallies = [f"{name}: {n:,} {outcome}" for (name, outcome), n in sorted(feed.outcomes.items())]
        return controls | {"rules": [], "tallies": tallies}

    def close(self) -> None:
        self._panels.close()


async def _patiently(steps: Iterator[None]) -> None:
    """Work through `steps`, letting the feed and other tabs have their turns."""
    deadline_s = time.monotonic() + _TURN_S
    for _ in steps:
        if time.monotonic() > deadline_s:
            await asyncio.sleep(0)
            deadline_s = time.monotonic() + _TURN_S
