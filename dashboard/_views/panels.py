"""One tab's panels off the time axis: channels, probe, trace, pair matrix and triggered average."""

import math
import time
from typing import NamedTuple

import numpy as np

from synchroscope.dashboard._data.epoch import AxisEpoch, topic_of
from synchroscope.dashboard._data.feed import MAX_TRACES, Feed, LiveFeed
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.marks import Mark, MarkName
from synchroscope.dashboard._data.pixel_columns import Columns, integrate, mean_of
from synchroscope.dashboard._data.runs import run_span_s
from synchroscope.dashboard._data.trace import blank_sources
from synchroscope.dashboard._views.background import Background
from synchroscope.dashboard._views.chance import Finding
from synchroscope.dashboard._views.channels import Channels, FiringRates, SpikeCounter
from synchroscope.dashboard._views.matrix_picture import picture
from synchroscope.dashboard._views.pairs import MATRICES, MatrixPoller, MatrixQuery, SharedPollers
from synchroscope.dashboard._views.protocol import Parts, TabSettings, as_parts

_AVERAGE_BUDGET_S = 0.04
_ALIGNMENTS = {
    Mark.FIRED: "{} stimulus",
    Mark.TTL: "TTL line {}",
    Mark.SHAM: "{} sham",
    Mark.WITHHELD: "{} withheld",
    Mark.UNDELIVERED: "{} failed",
    Mark.DOUBTFUL: "{} in doubt",
}
N_BINS = 81  # Odd, so that one bin is centred on the mark.
_SPOILING = (Mark.MISSED, Mark.MISSED_PROFILE)


class Panels:
    def __init__(self, feed: Feed, history: PageHistory, pollers: SharedPollers) -> None:
        self._feed, self._history = feed, history
        self._pollers = pollers
        self._poller: MatrixPoller | None = None
        self._rates = Background[FiringRates]()
        self._average: Average | None = None
        self._watched: int | None = None

    @property
    def rates(self) -> FiringRates | None:
        return self._rates.latest()

    def poisson(self, settings: TabSettings) -> dict[str, float]:
        """The heights of the Poisson lines that are switched on and apply."""
        return self.rates.poisson if self.rates and settings.shows_poisson else {}

    def measure_rates(self, subset: str, end_s: float) -> None:
        if self._rates.is_idle:
            history = self._history
            now_s = history.end_s if isinstance(self._feed, LiveFeed) else end_s
            self._rates.start(SpikeCounter(history, subset, end_s, now_s))

    def channels(self, settings: TabSettings, epoch: AxisEpoch) -> Parts:
        if (rates := self.rates) is None:
            return {}
        channels = Channels(self._history, epoch, rates, settings.channel)
        parts = channels.summary() | (channels.bars() if "channels" in settings.panels else {})
        return parts | (channels.probe(settings.pairs_px) if "probe" in settings.panels else {})

    def trace(self, settings: TabSettings, epoch: AxisEpoch) -> Parts:
        feed, n_channels = self._feed, epoch.facts.n_channels or 0
        if not isinstance(feed, LiveFeed):
            return {"trace": {"absent": "Only while live"}}
        is_new = settings.channel != self._watched
        if is_new or settings.channel >= n_channels:
            self.close()
            if settings.channel < n_channels and feed.watch(settings.channel):
                self._watched = settings.channel
        if self._watched is None:
            absent = (
                f"Other tabs watch {MAX_TRACES} channels already"
                if settings.channel < n_channels
                else "No such channel"
            )
            return as_parts(blank_sources()) | {
                "trace": {"absent": absent if n_channels else "This source sends spikes, not voltage"}
            }
        if settings.end_s is not None and not is_new:
            return {}
        sources, facts = feed.traces[self._watched].draw(settings.trace_px)
        absent = "Waiting for the trace…" if settings.end_s is None else "Go live to see this channel"
        absent = absent if feed.life == "live" else "No trace: no voltage is coming"
        return as_parts(sources) | {"trace": facts or {"absent": absent}}

    def pairs(
        self,
        settings: TabSettings,
        epoch: AxisEpoch,
        subset: str,
        trains: list[int],
        still_at_s: float | None,
    ) -> Parts:
        """The matrix has the raster's `trains`, in the same order."""
        quantity = MATRICES[settings.pairs_measure]
        query = MatrixQuery.of_view(quantity, subset, settings.window_s, still_at_s, epoch)
        self._poller = self._pollers.setdefault(query, MatrixPoller(self._history, query))
        answer = self._poller.poll()
        if isinstance(answer, str):
            return {"pairs": {"absent": answer}}
        if sorted(trains) != sorted(answer.trains):  # An epoch began while this frame was being made.
            return {}
        if (drawn := picture("pairs", answer, trains, quantity.direction, settings.pairs_px)) is None:
            return {"pairs": {"absent": "No pair has a final value yet"}}
        return as_parts(drawn.sources, drawn.ranges) | {
            "pairs": {
                "span_s": answer.span_s,
                "scale": drawn.scale,
                "direction": quantity.direction,
                "subsets": drawn.subsets,
            }
        }

    def average(self, settings: TabSettings, subset: str, whole: Finding | None) -> Parts:
        """Of the latest run only, since the one before may have been of other cells."""
        names, offered = self._history.marks.names, sorted(self._history.marks.names_in_run)
        if not offered:
            return {"average": {"choices": [], "absent": "No trigger or TTL event yet"}}
        name = settings.average_around
        if name is None or name not in offered:
            name = min(offered, key=lambda i: list(_ALIGNMENTS).index(names[i].kind))
        since_s = max(settings.average_since_s, run_span_s(self._history)[0])
        alignment = Alignment(name, settings.average_measure, subset, settings.average_half_s, since_s)
        if self._average is None or self._average.alignment != alignment:
            self._average = Average(self._history, alignment)
        self._average.catch_up(_AVERAGE_BUDGET_S)
        columns, level = self._average.columns(), whole.levels.get(alignment.measure) if whole else None
        chance = [round(level.mean, 3)] if level and np.isfinite(level.mean) else []
        poisson = [y for measure, y in self.poisson(settings).items() if measure == alignment.measure]
        heights = np.concatenate([columns["low"], columns["high"], chance, poisson])
        low, high = np.nanmin(heights, initial=1), np.nanmax(heights, initial=0)
        sources = {"average": columns, "average_chance": {"y": chance}, "average_poisson": {"y": poisson}}
        ranges = {
            "average_lag": (-alignment.half_s, alignment.half_s),
            "average": (np.floor(10 * low) / 10 - 0.01, np.ceil(10 * high) / 10 + 0.01),
        }
        return as_parts(sources, ranges) | {
            "average": {
                "choices": [_alignment_title(names[number]) for number in offered],
                "numbers": offered,
                "chosen": alignment.name,
                "measure": alignment.measure,
                "n_trials": self._average.n_trials,
                "last_s": self._average.last_s,
                "lines": ["grey line: chance"] * len(chance) + ["dashed: Poisson"] * len(poisson),
                "absent": "" if self._average.n_trials else "Waiting for a whole trial…",
            },
        }

    def leave(self, panel: str) -> None:
        """Stop working for a panel that is out of sight."""
        if panel == "pairs":
            self._poller = None
        elif panel == "trace":
            self.close()

    def close(self) -> None:
        if self._watched is not None and isinstance(self._feed, LiveFeed):
            self._feed.unwatch(self._watched)
            self._watched = None


def _alignment_title(name: MarkName) -> str:
    """With its treatment early, since the menu is narrow."""
    is_said = name.treatment in ("", "sham")
    return _ALIGNMENTS[name.kind].format(name.source if is_said else f"{name.source} {name.treatment}")


class Alignment(NamedTuple):
    """`name` indexes the names of the history's marks. The average runs for `half_s` either side of one."""

    name: int
    measure: str
    subset: str
    half_s: float
    since_s: float


class Average:
    """A profile averaged around the marks of one trigger or TTL line.

    Each trial counts once, when all of it is final. Trials that touch a break in the data are left out.
    """

    def __init__(self, history: PageHistory, alignment: Alignment) -> None:
        self.alignment = alignment
        self.n_trials = 0
        self.last_s = math.nan
        """The rig's time of the trial that was counted last."""
        self._history = history
        self._lags_s = np.linspace(-alignment.half_s, alignment.half_s, N_BINS + 1)
        # Of the trials' values in each bin: count, sum, sum of squares.
        self._moments = np.zeros((3, N_BINS))
        self._done_s = alignment.since_s
        self._seen_s: set[float] = set()  # The trials after that, among which a delivery may yet add one.

    def catch_up(self, budget_s: float) -> None:
        """Add the trials that have become final, or as many as `budget_s` allows."""
        history, (name, measure, subset, half_s, _) = self._history, self.alignment
        topic = topic_of(measure, subset)
        final_s = history.epochs[-1].frontier_s(topic) - half_s
        marks = history.marks.gather(math.nextafter(self._done_s, math.inf), final_s)
        times_s = np.setdiff1d(marks["time_s"][marks["name"] == name], list(self._seen_s))
        deadline_s = time.monotonic() + budget_s
        for time_s in map(float, times_s):
            self._seen_s.add(time_s)
            edges_s = time_s + self._lags_s
            if self._is_whole(edges_s[0], edges_s[-1]):
                parts = (integrate(rows, edges_s) for rows in history.table(topic).select(*edges_s[[0, -1]]))
                trial = mean_of(sum(parts, np.zeros((2, N_BINS))))
                self._moments += np.nan_to_num([np.isfinite(trial), trial, trial**2])
                self.n_trials += 1
                self.last_s = time_s - history.epoch_at(time_s).offset_s
            if time.monotonic() > deadline_s:
                final_s = time_s
                break
        fixed_s = history.marks.may_change_from_s
        self._done_s = max((t for t in self._seen_s if t < fixed_s and t <= final_s), default=self._done_s)
        self._seen_s = {time_s for time_s in self._seen_s if time_s > self._done_s}

    def _is_whole(self, start_s: float, end_s: float) -> bool:
        epoch = self._history.epoch_at(start_s)
        is_held = max(epoch.start_s, self._history.start_s) <= start_s and end_s <= epoch.end_s
        return is_held and not any(
            np.isin(m["kind"], _SPOILING).any() for m in self._history.marks.select(start_s, end_s)
        )

    def columns(self) -> Columns:
        """The mean over trials, and one standard error either side; NaN where all were blanked or empty."""
        n, total, squares = np.where(self._moments[0] > 0, self._moments, np.nan)
        mean = total / n
        error = np.sqrt(np.maximum(squares / n - mean**2, 0) / np.maximum(n - 1, 1))
        lags_s = (self._lags_s[:-1] + self._lags_s[1:]) / 2
        return {
            "x": lags_s,
            "y": mean,
            "width": np.diff(self._lags_s),
            "low": mean - error,
            "high": mean + error,
        }
