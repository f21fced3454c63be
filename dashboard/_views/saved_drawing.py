"""The plots of a saved page, filled from a whole recording."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from bokeh.models import LinearColorMapper, NoOverlap, PanTool, Range1d, WheelZoomTool
from bokeh.plotting import figure

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory
from synchroscope.dashboard._data.pixel_columns import Columns, Grid
from synchroscope.dashboard._data.stretch import Stretch
from synchroscope.dashboard._plots.figures import Sources
from synchroscope.dashboard._plots.side_plots import pairs_plot
from synchroscope.dashboard._plots.theme import (
    MATRIX_PALETTES,
    MEASURE_COLOURS,
    PIXELS,
    UNIT_COLOURS,
)
from synchroscope.dashboard._plots.time_plots import profile_plot, raster_range, show_times, time_plots
from synchroscope.dashboard._views.annotations import lane_names, lane_range
from synchroscope.dashboard._views.chance import band
from synchroscope.dashboard._views.matrix_picture import picture
from synchroscope.dashboard._views.order import leaders_first, order_caption
from synchroscope.dashboard._views.pairs import MATRICES, MatrixQuery, MatrixRun
from synchroscope.dashboard._views.saved_detail import N_LEVELS, Detail
from synchroscope.dashboard._views.time_view import TimeView, ViewShape
from synchroscope.dashboard._views.train_names import train_sources
from synchroscope.dashboard._views.wording import count
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW, pairs_have_enough_spikes
from synchroscope.measures._chance.levels import Level

_VIEW_PX, _PROFILE_PX, _MATRIX_PX = 1000, 80, 256
_ROW_PX, _LEAST_RASTER_PX, _MOST_RASTER_PX = 11, 270, 440
_SHORTEST_VIEW_S = 0.002


class Drawing:
    """`epoch` is the longest of those with the most trains. It gives the labels, subsets and matrices.

    `saved` tells `static/zoom.js` how to read the sources whose names begin with "held".
    """

    def __init__(self, history: PageHistory, events: Mapping[str, Any] | None, max_subsets: int) -> None:
        self.epoch = max(history.epochs, key=lambda epoch: (epoch.n_trains, epoch.end_s - epoch.start_s))
        self.lanes = lane_names(history)
        self._trains, self.order_note = _by_lag(self.epoch, events)
        named_px = _ROW_PX * len(self._trains)  # It grows only if every row then has its name.
        self.raster_px = named_px if _LEAST_RASTER_PX < named_px <= _MOST_RASTER_PX else _LEAST_RASTER_PX
        self.notes: list[str] = []
        self._history = history
        self._sources = Sources()
        self._detail = Detail(history, list(self.epoch.subsets)[:max_subsets])
        self.saved: dict[str, Any] = {
            "start_s": history.start_s,
            "end_s": history.end_s,
            "tick_s": self._detail.tick_s,
            "n_levels": N_LEVELS,
            "pixels": {name: levels.tolist() for name, levels in PIXELS.items()},
            "grids": {},
            "profiles": [],
        }
        self.plots = time_plots(self._sources, has_chosen=False)
        for plot in self.plots.values():
            _add_zoom(plot)
        self._n_subsets = 0
        self._set_ranges({"time": (history.start_s, history.end_s), "lanes": lane_range(self.lanes)})
        shortest_s = min(max(_SHORTEST_VIEW_S, 1000 * self._detail.tick_s), history.end_s - history.start_s)
        self.plots["raster"].x_range.update(min_interval=shortest_s)
        self.raster_note = self._draw_raster()
        self._draw_marks()

    def profiles(self, subset: str) -> tuple[str, TimeView]:
        """Draw a subset's profiles. Returns the plots' prefix, and a view of all the time."""
        view, prefix = self._view(subset), self._add_subset_plots() if subset else ""
        for name, profile in view.profiles.items():
            plot = prefix + name
            sources = profile.sources(plot, view.frontier_s(name))
            drawn_anew = {plot + part for part in ("", "_extremes", "_mean", "_dots")}
            self._fill({own: columns for own, columns in sources.items() if own not in drawn_anew})
            self._hold(plot, *self._detail.profile(name, subset))
            self.saved["profiles"].append((plot, name))
            if STANDARD[name].weighting == "spikes":
                for part, style in (("extremes", {"line_alpha": 0.3}), ("mean", {"line_width": 2})):
                    source = self._sources.of(f"{plot}_{part}", "x", "y")
                    self.plots[plot].line("x", "y", source=source, line_color=MEASURE_COLOURS[name], **style)
        if bin_s := self._detail.bins_s[subset]:
            self.notes.append(
                f"to keep this file small, the profiles of {subset or 'all trains'} are held in bins of "
                f"{_length(bin_s)}; the faint line reaches the lowest and highest value in each"
            )
        return prefix, view

    def has_too_few_spikes(self, subset: str) -> bool:
        history = self._history
        return Stretch.of(history, subset, history.start_s, history.end_s).has_too_few_spikes()

    def note_on_pairs(self) -> str:
        """Two empty trains count as identical, so such pairs can be the brightest of a matrix."""
        epoch, n_pairs = self.epoch, math.comb(self.epoch.n_trains, 2)
        n_few = n_pairs
        for own in Stretch.of(self._history, "", epoch.start_s, math.nextafter(epoch.end_s, 0)).epochs:
            counts, observed_s = own.frame.counts(own.blocks), length_s(own.frame.averaged_s)
            n_few -= int(np.triu(pairs_have_enough_spikes(counts, observed_s), 1).sum())
        return f"{TOO_FEW} in {n_few:,} of {count(n_pairs, 'pair')}, whose colours mean nothing" * (n_few > 0)

    def fit(self, plot: str, y_range: tuple[float, float]) -> None:
        self._set_ranges({plot: y_range})

    def chance_band(self, plot: str, level: Level) -> None:
        self._fill(band(plot, (self._history.start_s, self._history.end_s), level))

    def poisson_line(self, plot: str, height: float) -> None:
        self._fill({f"{plot}_poisson": {"y": [height] * math.isfinite(height)}})

    def matrices(self) -> list[dict[str, Any]]:
        """Draw each measure's pair matrix. Returns what their captions need."""
        epoch, captions = self.epoch, []
        if epoch.n_trains < 2 or epoch.end_s <= epoch.start_s:
            return []
        for name, measure in STANDARD.items():
            # A window so long that it never slides.
            query = MatrixQuery(MATRICES[name], "", 10 * max(1, epoch.end_s - epoch.start_s), epoch.end_s)
            answer = MatrixRun(query, epoch, epoch.start_s).job(self._history, epoch.end_s, finish=True)()
            plot = f"{name}_pairs"
            if (drawn := picture(plot, answer, self._trains, measure.direction, _MATRIX_PX)) is None:
                continue
            self.plots[plot] = pairs_plot(self._sources, plot)
            self.plots[plot].xaxis.update(
                major_label_orientation="vertical", major_label_policy=NoOverlap(min_distance=0)
            )
            self._fill(drawn.sources)
            self._set_ranges(drawn.ranges)
            low, high = drawn.scale
            for colours in self.plots[plot].select(LinearColorMapper):
                colours.update(low=low, high=high, palette=MATRIX_PALETTES[measure.direction])
            dark, bright = (low, high) if measure.direction > 0 else (high, low)
            span = "from {:.12g} s to {:.12g} s".format(*np.round(answer.span_s, 2))
            subsets = list(zip(drawn.subsets, UNIT_COLOURS, strict=False))
            captions.append(
                {
                    "plot": plot,
                    "measure": name,
                    "dark": dark,
                    "bright": bright,
                    "span": span,
                    "subsets": subsets,
                }
            )
        return captions

    def _view(self, subset: str) -> TimeView:
        history, trains = self._history, self.epoch.trains(subset)
        window_s = (history.end_s - history.start_s) * _VIEW_PX / (_VIEW_PX - 2)
        shape = ViewShape(subset, trains, window_s, _VIEW_PX, 1, _PROFILE_PX, labels=self.epoch.labels)
        view = TimeView(history, shape, history.end_s)
        for _ in view.move_to(history.end_s):
            pass
        return view

    def _add_subset_plots(self) -> str:
        self._n_subsets += 1
        prefix, time = f"subset{self._n_subsets}_", self.plots["raster"].x_range
        assert isinstance(time, Range1d)
        for name, measure in STANDARD.items():
            plot = self.plots[prefix + name] = profile_plot(self._sources, time, prefix + name, measure)
            _add_zoom(plot)
        show_times(plot, self._sources)
        return prefix

    def _draw_raster(self) -> str:
        """Returns how exact it is, in words."""
        self._fill(train_sources(self.epoch, self._trains, self.raster_px))
        self._set_ranges({"trains": raster_range(len(self._trains))})
        columns, grid = self._detail.raster(self.epoch, self._trains)
        self._hold("raster", columns, grid)
        if grid is None:
            return "Each spike is at its own time."
        per_row = math.ceil(len(self._trains) * grid.n / len(columns["level"]))
        rows = f", with up to {per_row} trains in a line" * (per_row > 1)
        return f"Spikes are held in bins of {_length(grid.step_s)}{rows}."

    def _draw_marks(self) -> None:
        sources, merged_s = self._detail.marks(self.lanes)
        self._fill(sources)
        self.saved["marks"] = list(sources)
        if merged_s:
            self.notes.append(f"to keep this file small, marks within {_length(merged_s)} are drawn as one")

    def _hold(self, name: str, columns: Columns, grid: Grid | None) -> None:
        source = self._sources.of(f"held_{name}")
        source.data = columns
        self.plots["raster"].tags.append(source)
        self.saved["grids"][name] = grid

    def _fill(self, sources: Mapping[str, Columns]) -> None:
        for name, columns in sources.items():
            data = dict(columns)
            self._sources[name].data = data | ({"image": [data["image"]]} if "image" in data else {})

    def _set_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        named = {ends.name: ends for plot in self.plots.values() for ends in (plot.x_range, plot.y_range)}
        for name, (start, end) in ranges.items():
            named[f"range:{name}"].update(start=float(start), end=float(end), bounds="auto")


def _by_lag(epoch: AxisEpoch, events: Mapping[str, Any] | None) -> tuple[list[int], str]:
    """The trains in the order that `analyze --events` found, if it was asked to, and their caption."""
    if not events:
        return epoch.trains(""), ""
    number_of = {label: number for number, label in enumerate(epoch.labels)}
    leaders = [label for label in events["leaders"] or () if label in number_of]
    n_events, lags_s = events["count"], [events["lag_s"][label] for label in leaders]
    observed_s = 60 * n_events / events["per_minute"] if n_events else None
    caption = order_caption(
        n_events, events["median_duration_s"], observed_s, lags_s, events["order_p"], epoch.n_trains
    )
    return leaders_first(epoch.trains(""), [number_of[label] for label in leaders]), caption


def _length(length_s: float) -> str:
    return f"{1000 * length_s:.3g} ms" if length_s < 1 else f"{length_s:.4g} s"


def _add_zoom(plot: figure) -> None:
    zoom, pan = WheelZoomTool(dimensions="width", maintain_focus=False), PanTool(dimensions="width")
    plot.add_tools(zoom, pan)
    plot.toolbar.active_scroll, plot.toolbar.active_drag = zoom, pan
    plot.xaxis.major_label_policy = NoOverlap(min_distance=12)
