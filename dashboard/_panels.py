"""One tab's panels off the time axis: channels, trace, pair matrix and triggered average."""

from weakref import WeakValueDictionary

import numpy as np

from synchroscope.dashboard._activity import Activity, ActivityJob
from synchroscope.dashboard._average import Alignment, Average
from synchroscope.dashboard._background import Background
from synchroscope.dashboard._feed import MAX_TRACES, Feed, LiveFeed
from synchroscope.dashboard._health import CHANNEL_STATES
from synchroscope.dashboard._history import Epoch, Mark
from synchroscope.dashboard._layers import Columns
from synchroscope.dashboard._pairs import Pairs, Question, reduced
from synchroscope.dashboard._requests import Settings
from synchroscope.dashboard._time_plots import train_ticks
from synchroscope.dashboard._trace import blank_sources

Parts = dict[str, object]
SharedPairs = WeakValueDictionary[Question, Pairs]
_AVERAGE_BUDGET_S = 0.04
_ALIGNMENTS = {
    Mark.FIRED: "{} fired",
    Mark.TTL: "TTL line {}",
    Mark.SHAM: "{} sham",
    Mark.WITHHELD: "{} withheld",
}


def as_parts(sources: dict[str, Columns]) -> Parts:
    return {f"source:{name}": columns for name, columns in sources.items()}


class Panels:
    def __init__(self, feed: Feed, shared_pairs: SharedPairs) -> None:
        self._feed = feed
        self._shared_pairs = shared_pairs
        self._pairs: Pairs | None = None
        self._activity = Background[Activity]()
        self._average: Average | None = None
        self._watched: int | None = None

    @property
    def activity(self) -> Activity | None:
        return self._activity.latest()

    def measure_activity(self, subset: str, end_s: float) -> None:
        if self._activity.is_idle:
            history = self._feed.history
            now_s = history.end_s if isinstance(self._feed, LiveFeed) else end_s
            self._activity.start(ActivityJob(history, subset, end_s, now_s))

    def channels(self, settings: Settings, epoch: Epoch) -> Parts:
        if (activity := self.activity) is None:
            return {}
        status, n = self._feed.history.status, len(activity.channel_hz)
        noise, states = (np.array(status.get(key) or (), float) for key in ("noise_uv", "channel_states"))
        noise = noise if len(noise) == n else np.full(n, np.nan)
        states = states if len(states) == n else np.zeros(n)
        chosen = settings.channel
        summary = ""
        if chosen < n:
            summary = f"{activity.channel_hz[chosen]:.1f} Hz"
            summary += f" · noise {noise[chosen]:.3g} {_unit(epoch)}" if np.isfinite(noise[chosen]) else ""
            summary += f" · {CHANNEL_STATES[int(states[chosen])]}" if states[chosen] else ""
        # Mirrored, each on its own scale: rate upwards to 1, noise downwards to -1.
        top_hz, top_noise = (
            float(f"{1.1 * np.nanmax(v, initial=0):.2g}") or 1.0 for v in (activity.channel_hz, noise)
        )
        has_noise = bool(np.isfinite(noise).any())
        unit = _unit(epoch)
        sources: dict[str, Columns] = {
            "channels": {
                "x": np.arange(n),
                "rate": activity.channel_hz / top_hz,
                "noise": -noise / top_noise,
            },
            "faults": {"x": np.flatnonzero(states)},
            "chosen": {"x": [chosen] if epoch.facts.get("n_channels") else []},
            "channel_scale": {"at": [1, 0, -1], "text": [f"{top_hz:g} Hz", "0", f"{top_noise:g} {unit}"]},
        }
        return as_parts(sources) | {
            "range:channels": (-0.6, n - 0.4),
            "range:channel_scale": (-1.05 if has_noise else 0, 1.05),
            "channel": {"summary": summary, "unit": unit, "has_noise": has_noise},
        }

    def trace(self, settings: Settings, epoch: Epoch) -> Parts:
        feed, n_channels = self._feed, epoch.facts.get("n_channels") or 0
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

    def pairs(self, settings: Settings, subset: str, still_at_s: float | None) -> Parts:
        question = Question(settings.pairs_measure, subset, settings.window_s, still_at_s)
        self._pairs = self._shared_pairs.setdefault(question, Pairs(self._feed.history, question))
        answer = self._pairs.poll()
        if isinstance(answer, str):
            return {"pairs": {"absent": answer}}
        higher_is_synchronous = question.measure == "spike_sync"
        cells, per_cell = reduced(answer.matrix, settings.pairs_px, higher_is_synchronous)
        if not len(values := cells[np.isfinite(cells)]):
            return {"pairs": {"absent": "No pair has a final value yet"}}
        low, high = np.floor(50 * values.min()) / 50, np.floor(50 * values.max() + 1) / 50
        n, side = len(answer.trains), len(cells) * per_cell
        sources: dict[str, Columns] = {
            "pairs": {"image": cells, "x": [-0.5], "y": [-0.5], "dw": [side], "dh": [side]},
            "pair_ticks": train_ticks(answer.epoch, answer.trains, 5),
        }
        return as_parts(sources) | {
            "range:pair_columns": (-0.5, n - 0.5),
            "range:pair_rows": (n - 0.5, -0.5),
            "pair_names": {"per_cell": per_cell, "labels": [answer.epoch.label(t) for t in answer.trains]},
            "pairs": {
                "span_s": answer.span_s,
                "scale": (low, min(high, 1.0)),
                "rises": higher_is_synchronous,
            },
        }

    def average(self, settings: Settings, subset: str) -> Parts:
        if not (names := self._feed.history.names):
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
        columns = self._average.columns()
        chance = [self.activity.chance[alignment.measure]] if self.activity and self.activity.chance else []
        heights = np.concatenate([columns["low"], columns["high"], chance])
        return as_parts({"average": columns, "average_chance": {"y": chance}}) | {
            "range:average_lag": (-alignment.half_s, alignment.half_s),
            "range:average": (
                np.floor(10 * heights.min(initial=1)) / 10 - 0.01,
                np.ceil(10 * heights.max(initial=0)) / 10 + 0.01,
            ),
            "average": {
                "choices": [_ALIGNMENTS[kind].format(name) for kind, name in self._feed.history.names],
                "chosen": alignment.name,
                "measure": alignment.measure,
                "n_trials": self._average.n_trials,
                "absent": "" if self._average.n_trials else "Waiting for a whole trial…",
            },
        }

    def close(self) -> None:
        if self._watched is not None and isinstance(self._feed, LiveFeed):
            self._feed.unwatch(self._watched)
            self._watched = None


def _unit(epoch: Epoch) -> str:
    return "µV" if epoch.facts.get("uv_per_unit") else "a.u."
