"""One tab's panels off the time axis: channels, probe, trace, pair matrix and triggered average."""

import numpy as np

from synchroscope.dashboard._data.epoch import Epoch
from synchroscope.dashboard._data.feed import MAX_TRACES, Feed, LiveFeed
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.trace import blank_sources
from synchroscope.dashboard._views.average import Alignment, Average
from synchroscope.dashboard._views.background import Background
from synchroscope.dashboard._views.chance import pooled, windows_in
from synchroscope.dashboard._views.channels import Channels
from synchroscope.dashboard._views.matrix_picture import picture
from synchroscope.dashboard._views.pairs import MATRICES, Pairs, Question, SharedPairs
from synchroscope.dashboard._views.parts import Parts, as_parts
from synchroscope.dashboard._views.rates import Rates, RatesJob
from synchroscope.dashboard._views.requests import Settings

_AVERAGE_BUDGET_S = 0.04
_ALIGNMENTS = {
    Mark.FIRED: "{} fired",
    Mark.TTL: "TTL line {}",
    Mark.SHAM: "{} sham",
    Mark.WITHHELD: "{} withheld",
    Mark.UNDELIVERED: "{} failed or late",
}


class Panels:
    def __init__(self, feed: Feed, shared_pairs: SharedPairs) -> None:
        self._feed = feed
        self._shared_pairs = shared_pairs
        self._pairs: Pairs | None = None
        self._rates = Background[Rates]()
        self._average: Average | None = None
        self._watched: int | None = None

    @property
    def rates(self) -> Rates | None:
        return self._rates.latest()

    def poisson(self, settings: Settings) -> dict[str, float]:
        """The heights of the Poisson lines that are switched on and apply."""
        return self.rates.poisson if self.rates and settings.shows_poisson else {}

    def measure_rates(self, subset: str, end_s: float) -> None:
        if self._rates.is_idle:
            history = self._feed.history
            now_s = history.end_s if isinstance(self._feed, LiveFeed) else end_s
            self._rates.start(RatesJob(history, subset, end_s, now_s))

    def channels(self, settings: Settings, epoch: Epoch) -> Parts:
        if (rates := self.rates) is None:
            return {}
        channels = Channels(self._feed.history.status, epoch, rates, settings.channel)
        parts = channels.summary() | (channels.bars() if "channels" in settings.panels else {})
        return parts | (channels.probe(settings.pairs_px) if "probe" in settings.panels else {})

    def trace(self, settings: Settings, epoch: Epoch) -> Parts:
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
        return as_parts(sources) | {"trace": facts or {"absent": absent}}

    def pairs(
        self, settings: Settings, epoch: Epoch, subset: str, trains: list[int], still_at_s: float | None
    ) -> Parts:
        """The matrix has the raster's `trains`, in the same order."""
        quantity = MATRICES[settings.pairs_measure]
        question = Question.of_view(quantity, subset, settings.window_s, still_at_s, epoch)
        self._pairs = self._shared_pairs.setdefault(question, Pairs(self._feed.history, question))
        answer = self._pairs.poll()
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

    def average(self, settings: Settings, subset: str) -> Parts:
        if not (names := self._feed.history.marks.names):
            return {"average": {"choices": [], "absent": "No trigger or TTL event yet"}}
        name = settings.average_around
        if name is None or name >= len(names):
            name = min(range(len(names)), key=lambda i: list(_ALIGNMENTS).index(names[i][0]))
        alignment = Alignment(
            name, settings.average_measure, subset, settings.average_half_s, settings.average_since_s
        )
        if self._average is None or self._average.alignment != alignment:
            self._average = Average(self._feed.history, alignment)
        self._average.catch_up(_AVERAGE_BUDGET_S)
        columns, history = self._average.columns(), self._feed.history
        found = pooled(windows_in(history, alignment.measure, subset, alignment.since_s, history.end_s))
        chance = [round(found.mean, 3)] if found else []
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
                "choices": [_ALIGNMENTS[kind].format(name) for kind, name in names],
                "chosen": alignment.name,
                "measure": alignment.measure,
                "n_trials": self._average.n_trials,
                "lines": ["grey line: chance"] * len(chance) + ["dashed: Poisson"] * len(poisson),
                "absent": "" if self._average.n_trials else "Waiting for a whole trial…",
            },
        }

    def leave(self, panel: str) -> None:
        """Stop working for a panel that is out of sight."""
        if panel == "pairs":
            self._pairs = None
        elif panel == "trace":
            self.close()

    def close(self) -> None:
        if self._watched is not None and isinstance(self._feed, LiveFeed):
            self._feed.unwatch(self._watched)
            self._watched = None
