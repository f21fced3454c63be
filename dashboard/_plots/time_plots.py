"""The Bokeh plots on the time axis, for the live page and for a saved report."""

from typing import Any, Literal

import numpy as np
from bokeh.core.properties import value
from bokeh.models import CustomJSTicker, CustomJSTickFormatter, Range1d
from bokeh.plotting import figure

from synchroscope.dashboard._plots.figures import Sources, dark_figure, named_range
from synchroscope.dashboard._plots.theme import COLOURS, FONT, MEASURE_COLOURS
from synchroscope.measures._catalog import STANDARD, Measure

LEFT_PX, RIGHT_PX = 58, 10
CHOSEN = "chosen"
"""The live page's last plot, which shows a rule's value or one of the measures that can be switched off."""
MARGIN = 0.04
"""Above and below a profile's range, as a share of it."""

# Ticks fall on round rig times, within each stretch of the axis that shares one offset. Long ones are fewer.
_TICKS = """
const n_ticks = Math.max(...clock.data.offset.map((offset) => Math.abs(cb_data.end - offset))) > 1e5 ? 6 : 11
const rough = (cb_data.end - cb_data.start) / n_ticks, decade = 10 ** Math.floor(Math.log10(rough))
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
_ENDS_AND_MIDDLE = f"""
const middle = (cb_data.start + cb_data.end) / 2, half = (cb_data.end - middle) / {1 + 2 * MARGIN}
return [middle - half, middle, middle + half].map((tick) => +tick.toFixed(6))
"""
_SYMBOLS: dict[str, dict[str, Any]] = {
    "ttl": {"marker": "diamond", "color": COLOURS["ttl"]},
    "withheld": {"marker": "inverted_triangle", "fill_color": None, "line_color": COLOURS["dim"]},
    "sham": {"marker": "inverted_triangle", "fill_color": None, "line_color": COLOURS["fired"]},
    "fired": {"marker": "inverted_triangle", "color": COLOURS["fired"]},
    "doubtful": {"marker": "inverted_triangle", "color": COLOURS["dim"]},
    "undelivered": {"marker": "square_x", "fill_color": "#b3261e", "line_color": "#ffffff"},
}
_BANDS: dict[str, dict[str, Any]] = {
    "unheld": {"fill_color": COLOURS["page"], "hatch_pattern": "/", "hatch_color": COLOURS["line"]},
    "blanked": {"fill_color": COLOURS["blanked"], "fill_alpha": 0.75},
    "often_blanked": {"fill_color": COLOURS["blanked"], "fill_alpha": 0.2},
    "shared_noise": {"fill_color": COLOURS["shared_noise"], "fill_alpha": 0.3},
    "gaps": {"fill_color": COLOURS["warning"], "fill_alpha": 0.55},
    "missed": {"fill_color": COLOURS["trouble"], "fill_alpha": 0.55},
}


def time_plots(sources: Sources, has_chosen: bool) -> dict[str, figure]:
    """The lanes of marks, the raster and the profiles, from top to bottom."""
    time = named_range("time")
    plots = [_lanes(sources, time), _raster(sources, time)]
    plots += [profile_plot(sources, time, name, measure) for name, measure in STANDARD.items()]
    plots += [profile_plot(sources, time, CHOSEN, None)] if has_chosen else []
    show_times(plots[-1], sources)
    return {str(plot.name): plot for plot in plots}


def raster_range(n_trains: int) -> tuple[float, float]:
    """The first train on top."""
    return 1.005 * n_trains - 0.5, -0.005 * n_trains - 0.5


def show_times(plot: figure, sources: Sources) -> None:
    axis, args = plot.xaxis[0], {"clock": sources.of("clock", "x", "offset")}
    axis.visible = True
    axis.ticker = CustomJSTicker(args=args, major_code=_TICKS)
    axis.formatter = CustomJSTickFormatter(args=args, code=_RIG_TIME)


def profile_plot(sources: Sources, time: Range1d, name: str, measure: Measure | None) -> figure:
    """A measure's profile over its chance band, or with no measure any profile and a rule's level."""
    plot = _figure(name, time, named_range(name, -MARGIN, 1 + MARGIN))
    plot.yaxis.ticker = CustomJSTicker(major_code=_ENDS_AND_MIDDLE)
    plot.yaxis.formatter = CustomJSTickFormatter(code="return `${+tick.toPrecision(3)}`")
    pending = sources.of(f"{name}_pending", "x0", "x1")
    plot.vstrip(x0="x0", x1="x1", source=pending, fill_color="#242c39", line_color=None)
    colour = MEASURE_COLOURS[measure.name] if measure else COLOURS["fired"]
    if measure is not None and measure.weighting == "time":
        plot.line(
            "x", "y", source=sources.of(f"{name}_extremes", "x", "y"), line_color=colour, line_alpha=0.3
        )
    else:
        plot.image_rgba(**sources.image(f"{name}_dots", np.uint32(0)))
    if measure is None:
        level = sources.of(f"{name}_level", "x", "y")
        plot.line("x", "y", source=level, line_color=COLOURS["text"], line_dash="dashed")
    else:
        band = sources.of(f"{name}_chance", "x0", "x1", "low", "high")
        plot.quad(
            "x0",
            "x1",
            "high",
            "low",
            source=band,
            fill_color=COLOURS["chance"],
            fill_alpha=0.3,
            line_color=None,
        )
        mean = sources.of(f"{name}_chance_mean", "x", "y")
        plot.line("x", "y", source=mean, line_color=COLOURS["chance"], line_alpha=0.7)
        poisson = sources.of(f"{name}_poisson", "y")
        plot.hspan(y="y", source=poisson, line_color=COLOURS["text"], line_alpha=0.6, line_dash="dashed")
    plot.line(
        "x",
        "y",
        source=sources.of(name, "x", "y"),
        line_color=colour,
        line_width=2 if measure and measure.weighting == "spikes" else 1,
        name=f"{name}_line",
    )
    if measure is not None and measure.weighting == "time":
        plot.line("x", "y", source=sources.of(f"{name}_mean", "x", "y"), line_color=colour, line_width=2)
    _mark(plot, sources)
    return plot


def _figure(name: str, time: Range1d, heights: Range1d) -> figure:
    plot = dark_figure(name, x_range=time, y_range=heights)
    plot.min_border_left, plot.min_border_right = LEFT_PX, RIGHT_PX
    plot.min_border_top = plot.min_border_bottom = 5
    plot.xaxis.visible = False
    return plot


def _lanes(sources: Sources, time: Range1d) -> figure:
    """A lane for each rule's decisions, and one for TTL edges."""
    plot = _figure("lanes", time, named_range("lanes", 0.5, -0.5))
    plot.update(min_border_top=0, min_border_bottom=0, outline_line_color=None)
    plot.yaxis.visible = False
    plot.hspan(y="y", source=sources.of("lanes", "y"), line_color=COLOURS["line"])
    for name, style in _SYMBOLS.items():
        plot.scatter("x", "y", source=sources.of(name, "x", "y"), size=9, **style)
    words = plot.text("x", "y", text="text", source=sources.of("outcomes", "x", "y", "text"))
    words.glyph.update(x_offset=7, text_baseline="middle", background_fill_color=COLOURS["panel"])
    words.glyph.update(text_color=COLOURS["dim"], text_font=value(FONT), text_font_size="10px")
    return plot


def _raster(sources: Sources, time: Range1d) -> figure:
    plot = _figure("raster", time, named_range("trains", *raster_range(1)))
    plot.yaxis.visible = False
    plot.tags = [sources.of("trains", "name", "short")]  # rows.js writes them beside the plot.
    plot.image_rgba(**sources.image("raster", np.uint32(0)))
    stripes = sources.of("stripes", "y0", "y1")
    plot.hstrip(y0="y0", y1="y1", source=stripes, fill_color=COLOURS["panel"], line_color=None)
    plot.extra_y_ranges = {"share": Range1d(start=0, end=1)}
    labels = plot.text("x", 0.01, text="text", source=sources.of("labels", "x", "text"), y_range_name="share")
    labels.level = "annotation"
    labels.glyph.update(x_offset=5, padding=2, background_fill_color=COLOURS["page"])
    labels.glyph.update(text_color=COLOURS["text"], text_font=value(FONT), text_font_size="11px")
    _mark(plot, sources)
    return plot


def _mark(plot: figure, sources: Sources) -> None:
    for name, style in _BANDS.items():
        plot.vstrip(x0="x0", x1="x1", source=sources.of(name, "x0", "x1"), line_color=None, **style)
    lines: dict[str, tuple[str, float, Literal["glyph", "image"]]] = {
        "epochs": (COLOURS["warning"], 1.0, "glyph"),
        "remarks": (COLOURS["text"], 0.7, "glyph"),
        "ttl_lines": (COLOURS["ttl"], 0.5, "image"),
        "fired_lines": (COLOURS["fired"], 0.55, "image"),  # Underneath, so as not to hide its volley.
    }
    for name, (colour, alpha, level) in lines.items():
        plot.vspan(x="x", source=sources.of(name, "x"), line_color=colour, line_alpha=alpha, level=level)
