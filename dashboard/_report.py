"""A whole analysis as one HTML file that works offline."""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from bokeh.models import BoxZoomTool, LinearColorMapper, PanTool, Range1d, ResetTool, WheelZoomTool
from bokeh.plotting import figure
from bokeh.resources import Resources
from bokeh.transform import linear_cmap

from synchroscope._intervals import length_s
from synchroscope.dashboard._data.epoch import AxisEpoch
from synchroscope.dashboard._data.history import PageHistory, Renumbering
from synchroscope.dashboard._data.marks import Mark
from synchroscope.dashboard._data.pixel_columns import Columns
from synchroscope.dashboard._data.row_store import Spill
from synchroscope.dashboard._plots.figures import Sources, render
from synchroscope.dashboard._plots.side_plots import pairs_plot
from synchroscope.dashboard._plots.theme import (
    COINCIDENCE,
    DOT_COLOURS,
    MATRIX_PALETTES,
    PIXELS,
    UNIT_COLOURS,
)
from synchroscope.dashboard._plots.time_plots import profile_plot, raster_range, show_times, time_plots
from synchroscope.dashboard._views.annotations import lane_names, lane_range, lane_sources, train_sources
from synchroscope.dashboard._views.captions import DIRECTIONS, ProfileCaption, verdict
from synchroscope.dashboard._views.chance import has_too_few_spikes, spike_counts
from synchroscope.dashboard._views.matrix_picture import picture
from synchroscope.dashboard._views.order import leaders_first, order_caption
from synchroscope.dashboard._views.pairs import MATRICES, MatrixQuery, MatrixRun
from synchroscope.dashboard._views.time_view import COLOURINGS, TimeView, ViewShape
from synchroscope.dashboard._views.wording import UNKNOWN, count, duration
from synchroscope.measures._catalog import STANDARD
from synchroscope.measures._chance.enough import TOO_FEW, pairs_have_enough_spikes
from synchroscope.stream.client import Message, UserError

_MAX_SUBSETS = 12
_MAX_MATRIX_TRAINS = 2048
_MOST_LEADERS = 32
_SIGNIFICANT_P = 0.05
# No finer than a screen, which would drop rows.
_IMAGE_PX, _RASTER_PX, _PROFILE_PX, _MATRIX_PX = 1000, 260, 80, 256
_LINE_COLUMNS, _SUBSET_COLUMNS = 8000, 1500
_MAX_EXACT_SPIKES = 30_000


def save_report(
    path: str | PathLike[str],
    messages: Iterable[Message],
    title: str,
    reference: dict[str, float],
    *,
    summary: Mapping[str, Any] | None = None,
) -> None:
    """Write the raster, the profiles of all trains and of each subset, and the pair matrices of `messages`.

    `reference` maps a measure's name to the height of its dashed line. `summary` is what `analyze` returned:
    the report then shows its values and notes, and its chance levels in place of those lines. The file's
    size and the memory used are bounded, however long the recording is.
    """
    summary = {**(summary or {}), "poisson": reference}
    with closing(Spill()) as spill:
        history = PageHistory(spill)
        for message in messages:
            history.add(message)
        notices = history.notices
        if history.end_s <= history.start_s:
            raise UserError("there is nothing to plot: the recording covers no time")
        drawing = _Drawing(history, summary.get("events"))
        notes = [note for note in summary.get("notes") or notices.texts if note != notices.shared_spikes]
        subsets = list(drawing.epoch.subsets)
        if len(subsets) > _MAX_SUBSETS:
            notes.append(f"only the first {_MAX_SUBSETS} of {len(subsets)} subsets are drawn")
        sections = [_section(drawing, "", summary)]
        for name in subsets[:_MAX_SUBSETS]:
            sections.append(_section(drawing, name, summary.get("subsets", {}).get(name, {})))
        if has_too_many := drawing.epoch.n_trains > _MAX_MATRIX_TRAINS:
            notes.append(f"pair matrices are drawn for up to {_MAX_MATRIX_TRAINS:,} trains")
        matrices = [] if has_too_many else drawing.matrices()
        note_on_pairs = drawing.note_on_pairs() if matrices else ""
        facts = list(_facts(history, summary))
    page = render(
        "report.html",
        drawing.plots,
        Resources(mode="inline", components=["bokeh"], log_level="warn"),
        title=title,
        facts=facts,
        notes=notes,
        shared_spikes=notices.shared_spikes,
        has_missed=history.marks.has_missed,
        lanes=drawing.lanes,
        order_note=drawing.order_note,
        sections=sections,
        matrices=matrices,
        note_on_pairs=note_on_pairs,
        directions=DIRECTIONS,
    )
    try:
        Path(path).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


def _facts(history: PageHistory, summary: Mapping[str, Any]) -> Iterator[str]:
    epochs = history.epochs
    yield count(history.most_trains, "train")
    yield count(history.table("spikes").n_rows, "spike")
    yield f"{history.duration_s:.6g} s" + (f" in {len(epochs)} epochs" if len(epochs) > 1 else "")
    if blanked_s := length_s(history.marks.spans(history.start_s, history.end_s, Mark.BLANKED)):
        yield f"{blanked_s:.3g} s blanked and left out"
    if summary.get("window_s"):
        yield "averages from {:g} s to {:g} s".format(*summary["window_s"])
    yield from epochs[-1].worded_options()


class _Drawing:
    """`epoch` is the longest of those with the most trains. It gives the labels, subsets and matrices."""

    def __init__(self, history: PageHistory, events: Mapping[str, Any] | None) -> None:
        self.epoch = max(history.epochs, key=lambda epoch: (epoch.n_trains, epoch.end_s - epoch.start_s))
        self.lanes = lane_names(history)
        self._trains, self.order_note = _by_lag(self.epoch, events)
        self._history = history
        self._sources = Sources()
        self.plots = time_plots(self._sources, has_chosen=False)
        for plot in self.plots.values():
            _add_zoom(plot)
        self._n_subsets = 0
        self._set_ranges({"time": (history.start_s, history.end_s), "lanes": lane_range(self.lanes)})

    def profiles(self, subset: str) -> tuple[str, TimeView]:
        """Draw a subset's profiles, or for all trains the raster too. Returns the plots' prefix."""
        coarse = self._view(subset, _IMAGE_PX)
        fine = self._view(subset, _SUBSET_COLUMNS if subset else _LINE_COLUMNS)
        prefix = self._add_subset_plots() if subset else ""
        for name, profile in fine.profiles.items():
            self._fill(profile.sources(prefix + name, fine.frontier_s(name)))
            images = coarse.profiles[name].sources(prefix + name, coarse.frontier_s(name))
            self._fill({source: columns for source, columns in images.items() if "image" in columns})
        if not subset:
            self._draw_raster(coarse, fine)
        return prefix, fine

    def has_too_few_spikes(self, subset: str) -> bool:
        return has_too_few_spikes(self._history, subset, self._history.start_s, self._history.end_s)

    def note_on_pairs(self) -> str:
        """Two empty trains count as identical, so such pairs can be the brightest of a matrix."""
        epoch, n_pairs = self.epoch, math.comb(self.epoch.n_trains, 2)
        last = deque(spike_counts(self._history, "", epoch.start_s, math.nextafter(epoch.end_s, 0)), 1)
        n_few = n_pairs - sum(int(np.triu(pairs_have_enough_spikes(*own), 1).sum()) for own in last)
        return f"{TOO_FEW} in {n_few:,} of {count(n_pairs, 'pair')}, whose colours mean nothing" * (n_few > 0)

    def fit(self, plot: str, y_range: tuple[float, float]) -> None:
        self._set_ranges({plot: y_range})

    def chance_band(self, plot: str, mean: float, low: float, high: float) -> None:
        x = [self._history.start_s, self._history.end_s]
        band = {"x0": x[:1], "x1": x[1:], "low": [low], "high": [high]}
        self._fill({f"{plot}_chance": band, f"{plot}_chance_mean": {"x": x, "y": [mean, mean]}})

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

    def _view(self, subset: str, n_columns: int) -> TimeView:
        history = self._history
        window_s = (history.end_s - history.start_s) * n_columns / (n_columns - 2)
        sizes_px = n_columns, _RASTER_PX, _PROFILE_PX
        trains = self.epoch.trains(subset) if subset else self._trains
        shape = ViewShape(subset, trains, window_s, *sizes_px, labels=self.epoch.labels)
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

    def _draw_raster(self, coarse: TimeView, fine: TimeView) -> None:
        """Bands are whole columns wide. Those that must show however short have the coarse columns."""
        trains, rough = coarse.shape.trains, coarse.overview()
        wide = {name: rough[name] for name in ("raster", "gaps", "unheld", "labels")}
        self._fill(fine.overview() | wide | train_sources(self.epoch, trains, _RASTER_PX))
        self._fill(lane_sources(self._history.marks, coarse.grid, self.lanes))
        self._set_ranges({"trains": raster_range(len(trains))})
        measure = COLOURINGS[0]
        if not 0 < self._history.table(measure).n_rows <= _MAX_EXACT_SPIKES:
            return
        # Few spikes are kept one by one in place of the images, so that zooming in shows their exact times.
        for image in ("raster", f"{measure}_dots"):
            self._sources.image(image, np.uint32(0))
        rows = np.sort(self._history.table(measure).gather(-math.inf, math.inf), order="value")
        rows = Renumbering(self._history, self.epoch.labels).apply(rows)
        heights = (
            np.append(np.argsort(trains), len(trains)).astype(np.float32).take(rows["train"], mode="clip")
        )
        source = self._sources.of("spikes")
        source.data = {
            "x": rows["time_s"].copy(),
            "value": rows["value"].copy(),
            "top": heights - np.float32(0.45),
            "bottom": heights + np.float32(0.45),
        }
        colour = linear_cmap("value", COINCIDENCE, 0, 1)
        self.plots["raster"].segment(
            "x", "top", "x", "bottom", source=source, line_color=colour, line_width=1.5
        )
        self.plots[measure].scatter(
            "x",
            "value",
            source=source,
            size=3,
            fill_color=DOT_COLOURS[measure][-1],
            line_color=None,
            level="underlay",
        )

    def _fill(self, sources: Mapping[str, Columns]) -> None:
        for name, columns in sources.items():
            data = dict(columns)
            if "image" in data:
                palette = data.pop("palette", None)
                data["image"] = [PIXELS[palette][data["image"]] if palette else data["image"]]
            self._sources[name].data = data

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


def _add_zoom(plot: figure) -> None:
    zoom, pan = WheelZoomTool(dimensions="width", maintain_focus=False), PanTool(dimensions="width")
    plot.add_tools(zoom, pan, BoxZoomTool(dimensions="width"), ResetTool())
    plot.toolbar.active_scroll, plot.toolbar.active_drag = zoom, pan


class _ReportSection(NamedTuple):
    """Its plots are named `prefix` and a measure's name."""

    title: str
    prefix: str
    readings: dict[str, ProfileCaption]
    order: str


def _section(drawing: _Drawing, subset: str, summary: Mapping[str, Any]) -> _ReportSection:
    """`summary` is the part of `analyze`'s result for these trains, or as much of it as is known."""
    prefix, view = drawing.profiles(subset)
    readings, is_few = {}, summary.get("too_few_spikes")
    if is_few is None:
        is_few = drawing.has_too_few_spikes(subset)
    for name, measure in STANDARD.items():
        value = _number(summary.get(name, view.mean(name)))
        poisson = _number((summary.get("poisson") or {}).get(name))
        chance = (summary.get("chance") or {}).get(name) or {}
        mean, p = _number(chance.get("mean")), _number(chance.get("p"))
        marked = mean if math.isfinite(mean + p) else poisson
        drawing.fit(prefix + name, view.profiles[name].y_range(marked if math.isfinite(marked) else 0.0))
        if math.isfinite(mean + p):
            drawing.chance_band(prefix + name, mean, chance["low"], chance["high"])
            words = verdict(value, mean, measure.direction, p <= _SIGNIFICANT_P)
            lines = [(f"{words}, p = {p:.2g}", p <= _SIGNIFICANT_P)]
            lines += [(f"Poisson trains give {poisson:.3f}", False)] * math.isfinite(poisson)
            readings[name] = ProfileCaption(_worded(value), f"chance {mean:.3f}", lines)
        else:
            drawing.poisson_line(prefix + name, poisson)
            lines = [(f"╌ Poisson {poisson:.3f}", False)] * math.isfinite(poisson)
            readings[name] = ProfileCaption(_worded(value), "mean", lines)
        if is_few:
            readings[name] = readings[name]._replace(verdicts=[(TOO_FEW, False)])
    sides, trains = drawing.epoch.sides(subset), count(len(drawing.epoch.trains(subset)), "train")
    title = f"{subset}: between {' and '.join(sides)}" if sides else f"{subset}: {trains}"
    return _ReportSection(title, prefix, readings, _order(summary["order"]) if summary.get("order") else "")


def _order(order: Mapping[str, Any]) -> str:
    chance = order["chance"] or {}
    mean, p = _number(chance.get("mean")), _number(chance.get("p"))
    tested = f" (chance {mean:.3f}, p = {p:.2g})" if math.isfinite(mean + p) else ""
    if order.get("too_few_spikes"):
        tested = f" ({TOO_FEW}, so this may be noise)"
    if "lead" in order:
        lead, lag_ms = _worded(_number(order["lead"])), 1000 * _number(order["latency_s"])
        return (
            f"Lead of the first side {lead}{tested}. The second follows by {_worded(lag_ms)} ms on average."
        )
    delays_ms = (1000 * _number(order["delays_s"][train]) for train in order["leader_order"])
    trains = [f"{label} ({ms:.1f})" for label, ms in zip(order["leaders"], delays_ms, strict=True)]
    shown = ", ".join(trains[:_MOST_LEADERS]) + ", …" * (len(trains) > _MOST_LEADERS)
    value = _worded(_number(order["sorted_synfire_indicator"]))
    scale = (
        f", among single spikes within about {duration(own_s)}" if (own_s := order.get("timescale_s")) else ""
    )
    return f"Synfire Indicator {value}{tested} in the best order{scale}, with delays in ms: {shown}"


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def _worded(value: float) -> str:
    return f"{value:.3f}" if math.isfinite(value) else UNKNOWN
