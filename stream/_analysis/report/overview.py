"""A whole recording on one time axis: its decisions, its spikes and each measure."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.epochs import MeasureOptions
from synchroscope.measures._totals import ratio
from synchroscope.stream._analysis.averages import QUANTITIES, means_of, totals_in
from synchroscope.stream._analysis.epochs import StoredEpoch
from synchroscope.stream._analysis.report.style import COLOURS, OTHER_COLOURS, UNOBSERVED, short
from synchroscope.stream._core.settings import MeasureSettings
from synchroscope.stream._wire.messages import BlockHeader, ChanceHeader, DecisionHeader

_COLUMNS, _ROWS = 1500, 256
_FEWEST_BINS, _MOST_BINS = 50, 150  # Between these a bin lasts a second.
_MOST_LABELS = 16
_MODES = {"stimulate": "stimulated", "sham": "sham", "observe": "observed"}


class Overview:
    """Epochs keep their own clock, unless it goes back. Then they are laid end to end."""

    def __init__(self, figure: FigureBase, epochs: Sequence[StoredEpoch], with_decisions: bool) -> None:
        self._epochs = epochs
        self._offsets_s = {epoch.number: 0.0 for epoch in epochs}
        label = "Time (s)"
        if any(later.start_s < earlier.end_s for earlier, later in itertools.pairwise(epochs)):
            at_s = 0.0
            for number, group in itertools.groupby(epochs, lambda own: own.number):
                parts = list(group)  # Several, where the record has holes.
                self._offsets_s[number] = at_s - parts[0].start_s
                at_s += parts[-1].end_s - parts[0].start_s
            label = "Time, with the epochs end to end (s)"
        self._span_s = (
            epochs[0].start_s + self._offset_s(epochs[0]),
            epochs[-1].end_s + self._offset_s(epochs[-1]),
        )
        n_bins = min(max(round(self._span_s[1] - self._span_s[0]), _FEWEST_BINS), _MOST_BINS)
        self._bin_edges_s = np.linspace(*self._span_s, n_bins + 1)
        heights = [0.8] * with_decisions + [2.0] + [1.0] * len(STANDARD)
        axes = list(figure.subplots(len(heights), sharex=True, height_ratios=heights))
        self._top, self._raster = axes[0], axes[with_decisions]
        self.profiles: dict[str, Axes] = dict(zip(STANDARD, axes[-len(STANDARD) :], strict=True))
        axes[-1].set(xlabel=label, xlim=self._span_s)
        figure.align_ylabels(axes)

    def draw_spikes(self, order: Sequence[int] | None = None) -> None:
        """The darker, the more spikes. Rows are those of the epoch with the most trains, in `order`."""
        labels = max((epoch.header.train_labels for epoch in self._epochs), key=len)
        labels = [labels[train] for train in order] if order and len(order) == len(labels) else labels
        n_rows, edges_s = min(len(labels), _ROWS), np.linspace(*self._span_s, _COLUMNS + 1)
        counts, is_seen = np.zeros(n_rows * _COLUMNS), np.zeros((n_rows, _COLUMNS), np.bool_)
        for epoch in self._epochs:
            rows, own_s = (
                _places(epoch.header.train_labels, labels) * n_rows // len(labels),
                edges_s - self._offset_s(epoch),
            )
            for times_s, trains in epoch.blocks(epoch.all_trains, epoch.start_s, epoch.end_s):
                np.add.at(counts, rows[trains] * _COLUMNS + own_s[1:-1].searchsorted(times_s, "right"), 1)
            is_seen[
                np.ix_(rows, epoch.observed_s(np.column_stack([own_s[:-1], own_s[1:]])) > np.diff(own_s) / 2)
            ] = True
        image = np.ma.masked_array(
            counts.reshape(n_rows, _COLUMNS), ~is_seen & (counts == 0).reshape(is_seen.shape)
        )
        darkest = np.quantile(counts[counts > 0], 0.95) if counts.any() else 1.0
        extent = (*self._span_s, len(labels) - 0.5, -0.5)
        self._raster.set_facecolor(UNOBSERVED)
        self._raster.imshow(
            image, "gray_r", vmin=0, vmax=darkest, aspect="auto", extent=extent, interpolation="nearest"
        )
        places = range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS))
        self._raster.set_yticks(places, [short(labels[place], 10) for place in places])
        self._raster.set_ylabel("Train, leader first" if order else "Train")

    def draw_measures(self, settings: MeasureSettings) -> None:
        """Means in equal bins, for all trains and for the first few subsets."""
        edges_s = self._bin_edges_s
        bins_s = np.column_stack([edges_s[:-1], edges_s[1:]])
        names = [None, *(settings.subsets or ()), *(settings.between or ())]
        for name, colour in zip(names, ("black", *OTHER_COLOURS), strict=False):
            totals = np.zeros((len(QUANTITIES), 2, len(bins_s)))
            for epoch in self._epochs:
                if trains := epoch.train_set(name, settings):
                    totals += totals_in(
                        epoch, trains, bins_s - self._offset_s(epoch), MeasureOptions(**settings.options)
                    )
            for axes, means in zip(
                self.profiles.values(), means_of(totals, 1e-6 * np.diff(edges_s)), strict=False
            ):
                style: dict[str, Any] = (
                    {"linewidth": 0.6, "label": short(name)} if name else {"zorder": 3, "label": "all trains"}
                )
                axes.stairs(means, edges_s, baseline=None, color=colour, **style)
        for name, axes in self.profiles.items():
            axes.set_ylabel(STANDARD[name].title.replace("-", "-\n"))

    def draw_live_chance(self, headers: Iterable[ChanceHeader]) -> None:
        """The band of the `chance` topic, averaged in the same bins as the measures."""
        edges_s = self._bin_edges_s
        totals = np.zeros((len(STANDARD), len(edges_s) - 1, 2))
        for header in headers:
            if header.subset is None and header.epoch in self._offsets_s:
                span_s = np.array([header.start_s, header.end_s]) + self._offsets_s[header.epoch]
                overlaps_s = np.diff(edges_s.clip(*span_s))
                for own, name in zip(totals, STANDARD, strict=True):
                    if level := header.band(name):
                        own += np.outer(overlaps_s * level.chance_weight, [level.mean, 1.0])
        for axes, own in zip(self.profiles.values(), totals, strict=True):
            if own.any():
                axes.stairs(
                    ratio(*own.T), edges_s, baseline=None, color="#999999", linestyle="--", label="chance"
                )

    def draw_decisions(
        self,
        decisions: Sequence[DecisionHeader],
        fates: Sequence[str],
        blocks: Sequence[BlockHeader],
        colours: Mapping[str, str] = COLOURS,
    ) -> None:
        """A row of ticks for each fate, over the blocks of the schedule. Only a recomputed one is `fired`."""
        rows: dict[str, list[float]] = {}
        for own, fate in zip(decisions, fates, strict=True):
            rows.setdefault("would fire" if fate == "fired" else fate, []).append(
                own.decided_s + self._offsets_s.get(own.epoch, math.nan)
            )
        step_s = (self._span_s[1] - self._span_s[0]) / _COLUMNS
        for place, (kind, times_s) in enumerate(rows.items()):
            ticks_s = np.unique(np.rint(np.array(times_s) / step_s)) * step_s
            self._top.vlines(ticks_s, place - 0.35, place + 0.35, colours.get(kind, "black"), linewidth=0.7)
        self._top.set_yticks(
            range(len(rows)),
            [f"{short(kind.replace('_', ' '))} ({len(times_s):,})" for kind, times_s in rows.items()],
        )
        self._top.set_ylim(max(len(rows), 1) - 0.5, -0.5)
        starts_s = [block.time_s + self._offsets_s.get(block.epoch, math.nan) for block in blocks]
        for block, start_s, end_s in zip(blocks, starts_s, [*starts_s[1:], self._span_s[1]], strict=False):
            if block.name is not None:
                self._top.axvspan(start_s, end_s, color=COLOURS[_MODES[block.mode]], alpha=0.15, linewidth=0)
                if (room := int(110 * (end_s - start_s) / step_s / _COLUMNS)) >= 4:
                    above: dict[str, Any] = {
                        "transform": self._top.get_xaxis_transform(),
                        "ha": "center",
                        "va": "bottom",
                    }
                    self._top.text((start_s + end_s) / 2, 1.02, short(block.name, room), **above)

    def draw_legend(self) -> None:
        lines = {
            str(line.get_label()): line
            for axes in self.profiles.values()
            for line in (*axes.patches, *axes.lines)
        }
        first = next(iter(self.profiles.values()))
        first.legend(lines.values(), lines, ncols=5, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)

    def _offset_s(self, epoch: StoredEpoch) -> float:
        return self._offsets_s[epoch.number]


def _places(labels: list[str], rows: list[str]) -> Any:
    """Each train's row by its label, or by its number if the labels do not tell."""
    place = {label: i for i, label in enumerate(rows)}
    is_named = len(place) == len(rows) and all(label in place for label in labels)
    return np.array([place[label] for label in labels] if is_named else range(len(labels)))
