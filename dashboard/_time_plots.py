"""The Bokeh plots on the time axis, for the live page and for a saved report."""

from typing import Any

import numpy as np
from bokeh.core.properties import value
from bokeh.models import ColumnDataSource, CustomJSTicker, CustomJSTickFormatter, FixedTicker, Range1d
from bokeh.plotting import figure

from synchroscope.dashboard._history import MEASURES, Epoch
from synchroscope.dashboard._layers import Columns
from synchroscope.dashboard._theme import COLOURS, FONT, dark_figure, named_range

LEFT_PX, RIGHT_PX = 58, 10
_MAX_STRIPED_TRAINS = 64
_MAX_LABEL_LENGTH = 8

# Ticks fall on round rig times, within each stretch of the axis that shares one offset.
_TICKS = """
const rough = (cb_data.end - cb_data.start) / 11, decade = 10 ** Math.floor(Math.log10(rough))
const step = decade * [1, 2, 5, 10].find((multiple) => multiple * decade >= rough)
const {x, offset} = clock.data, ticks = []
for (let i = 0; i < x.length && step > 0; i++) {
  const end = i + 1 < x.length ? Math.min(cb_data.end, x[i + 1] - step / 2) : cb_data.end
  const first = Math.ceil((Math.max(cb_data.start, x[i]) - offset[i]) / step)
  for (let k = first; k * step + offset[i] <= end && k < first + 20; k++) ticks.push(k * step + offset[i])
}
return ticks
"""
_RIG_TIME = """
const i = Math.max(0, clock.data.x.findLastIndex((start) => start <= tick + 1e-6))
return `${+(tick - clock.data.offset[i]).toFixed(4)} s`
"""


class Sources(dict[str, ColumnDataSource]):
    """Data sources by name, made empty on first use."""

    def of(self, name: str, *columns: str) -> ColumnDataSource:
        if name not in self:
            self[name] = ColumnDataSource({column: [] for column in columns}, name=f"source:{name}")
        return self[name]

    def label_axis(self, axis: Any, name: str) -> None:
        """Put ticks at a source's `at`, worded as its `text`."""
        args = {"labels": self.of(name, "at", "text")}
        axis.ticker = CustomJSTicker(args=args, major_code="return [...labels.data.at]")
        axis.formatter = CustomJSTickFormatter(
            args=args, code="return labels.data.text[labels.data.at.indexOf(tick)] ?? ''"
        )


def train_ticks(epoch: Epoch, trains: list[int], at_most: int) -> Columns:
    stride = next(s for s in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000) if len(trains) <= s * at_most)
    rows = list(range(0, len(trains), stride))
    labels = [epoch.label(trains[row]) for row in rows]
    cut = [text if len(text) <= _MAX_LABEL_LENGTH else f"{text[: _MAX_LABEL_LENGTH - 1]}…" for text in labels]
    return {"at": rows, "text": cut}


def train_sources(epoch: Epoch, trains: list[int], raster_px: int) -> dict[str, Columns]:
    """The raster's row labels, and the blank stripes that set few rows apart."""
    n = len(trains)
    borders = np.arange(n + 1 if n <= min(_MAX_STRIPED_TRAINS, raster_px // 10) else 0) - 0.5
    return {
        "trains": train_ticks(epoch, trains, max(2, raster_px // 18)),
        "stripes": {"y0": borders - 0.12, "y1": borders + 0.12},
    }


def raster_range(n_trains: int) -> tuple[float, float]:
    """The first train on top, under a margin for the marks."""
    return 1.01 * n_trains - 0.5, -0.5 - 0.07 * n_trains


def time_plots(sources: Sources, profiles: tuple[str, ...]) -> dict[str, figure]:
    """The raster and the profiles, from top to bottom."""
    time = named_range("time")
    plots = {"raster": _raster(sources, time)} | {name: _profile(sources, time, name) for name in profiles}
    for plot in plots.values():
        _mark(plot, sources)
        plot.min_border_left, plot.min_border_right = LEFT_PX, RIGHT_PX
        plot.min_border_top = plot.min_border_bottom = 4
        plot.xaxis.visible = False
    axis, args = plots[profiles[-1]].xaxis[0], {"clock": sources.of("clock", "x", "offset")}
    axis.visible = True
    axis.ticker = CustomJSTicker(args=args, major_code=_TICKS)
    axis.formatter = CustomJSTickFormatter(args=args, code=_RIG_TIME)
    return plots


def _image(plot: figure, sources: Sources, name: str) -> None:
    source = sources.of(name)
    source.data = {"image": [np.zeros((1, 1), np.uint32)], "x": [0], "y": [0], "dw": [1], "dh": [1]}
    plot.image_rgba(image="image", x="x", y="y", dw="dw", dh="dh", source=source)


def _raster(sources: Sources, time: Range1d) -> figure:
    plot = dark_figure("raster", x_range=time, y_range=named_range("trains", *raster_range(1)))
    sources.label_axis(plot.yaxis[0], "trains")
    _image(plot, sources, "raster")
    stripes = sources.of("stripes", "y0", "y1")
    plot.hstrip(y0="y0", y1="y1", source=stripes, fill_color=COLOURS["panel"], line_color=None)
    plot.extra_y_ranges = {"share": Range1d(start=0, end=1)}
    symbols = {
        "ttl": ("diamond", COLOURS["ttl"], COLOURS["ttl"]),
        "withheld": ("inverted_triangle", None, COLOURS["dim"]),
        "sham": ("inverted_triangle", None, COLOURS["fired"]),
        "fired": ("inverted_triangle", COLOURS["fired"], COLOURS["fired"]),
    }
    for name, (marker, fill, line) in symbols.items():
        plot.scatter(
            "x", 0.972, source=sources.of(name, "x"), y_range_name="share", marker=marker, size=10,
            fill_color=fill, line_color=line,
        )  # fmt: skip
    labels = plot.text("x", 0.01, text="text", source=sources.of("labels", "x", "text"), y_range_name="share")
    labels.level = "annotation"
    labels.glyph.update(x_offset=5, padding=2, background_fill_color=COLOURS["page"])
    labels.glyph.update(text_color=COLOURS["text"], text_font=value(FONT), text_font_size="11px")
    return plot


def _profile(sources: Sources, time: Range1d, name: str) -> figure:
    plot = dark_figure(name, x_range=time, y_range=named_range(name, -0.04, 1.04))
    plot.yaxis.ticker = FixedTicker(ticks=[0, 0.5, 1])
    if name in MEASURES:
        pending = sources.of(f"{name}_pending", "x0", "x1")
        plot.vstrip(x0="x0", x1="x1", source=pending, fill_color="#242c39", line_color=None)
    if name == "spike_sync":
        _image(plot, sources, "dots")
    if name in MEASURES:
        chance = sources.of(f"{name}_chance", "y")
        plot.hspan(y="y", source=chance, line_color=COLOURS["text"], line_alpha=0.6, line_dash="dashed")
    width = 2 if name == "spike_sync" else 1
    plot.line("x", "y", source=sources.of(name, "x", "y"), line_color=COLOURS[name], line_width=width)
    return plot


def _mark(plot: figure, sources: Sources) -> None:
    unheld = plot.vstrip(x0="x0", x1="x1", source=sources.of("unheld", "x0", "x1"), line_color=None)
    unheld.glyph.update(fill_color=COLOURS["page"], hatch_pattern="/", hatch_color=COLOURS["line"])
    for name, colour in (("gaps", COLOURS["warning"]), ("missed", COLOURS["trouble"])):
        plot.vstrip(
            x0="x0",
            x1="x1",
            source=sources.of(name, "x0", "x1"),
            fill_color=colour,
            fill_alpha=0.55,
            line_color=None,
        )
    lines = {
        "epochs": (COLOURS["warning"], 1.0),
        "ttl_lines": (COLOURS["ttl"], 0.5),
        "fired_lines": (COLOURS["fired"], 0.55),
    }
    for name, (colour, alpha) in lines.items():
        marks = plot.vspan(x="x", source=sources.of(name, "x"), line_color=colour, line_alpha=alpha)
        if name != "epochs":
            marks.level = "image"  # A trigger's line must not hide its volley.
