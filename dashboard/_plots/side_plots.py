"""The Bokeh plots off the time axis."""

import numpy as np
from bokeh.models import (
    BasicTicker,
    CustomJS,
    CustomJSHover,
    HoverTool,
    LinearColorMapper,
    NoOverlap,
    Range1d,
)
from bokeh.plotting import figure
from bokeh.transform import linear_cmap

from synchroscope.dashboard._plots.figures import Sources, dark_figure, named_range
from synchroscope.dashboard._plots.theme import (
    COLOURS,
    MATRIX_PALETTES,
    UNIT_COLOURS,
)
from synchroscope.dashboard._plots.time_plots import LEFT_PX

_CHOOSE_CHANNEL = "document.dispatchEvent(new CustomEvent('channel', {detail: %s}))"
_NEAREST_SITE = """
const {x, y} = sites.data, {x_range, y_range} = cb_obj.origin
const distance = (_, i) => Math.hypot((x[i] - cb_obj.x) / x_range.span, (y[i] - cb_obj.y) / y_range.span)
const distances = [...x].map(distance)
const nearest = sites.data.channel[distances.indexOf(Math.min(...distances))]
"""
_PAIR = """
<div style="max-width: min(360px, 35vw); overflow-wrap: anywhere">
$y{name} and $x{name}<br><b>@image{0.000}</b></div>
"""
_TRAINS_AT = "return names.data.text[Math.max(0, names.data.at.findLastIndex((at) => at - 0.5 <= value))]"


def side_plots(sources: Sources) -> dict[str, figure]:
    voltage = named_range("voltage")
    plots = [
        _channels(sources),
        _trace(sources, voltage),
        _waveforms(sources, voltage),
        pairs_plot(sources, "pairs"),
        _probe(sources),
        _average(sources),
    ]
    for plot in plots:
        plot.min_border_top, plot.min_border_right = 6, 12
        plot.min_border_left = 40 if plot.name in ("waveforms", "average") else LEFT_PX
    return {str(plot.name): plot for plot in plots}


def _channels(sources: Sources) -> figure:
    plot = dark_figure("channels", x_range=named_range("channels"), y_range=named_range("channel_scale"))
    sources.label_axis(plot.yaxis[0], "channel_scale")
    plot.xaxis.ticker = BasicTicker(min_interval=1)
    bars = sources.of("channels", "x", "rate", "noise")
    plot.vbar(x="x", top="rate", width=0.8, source=bars, fill_color=COLOURS["rate"], line_color=None)
    plot.vbar(
        x="x",
        top=0,
        bottom="noise",
        width=0.8,
        source=bars,
        fill_color=COLOURS["pending"],
        fill_alpha=0.6,
        line_color=None,
    )
    plot.vspan(x="x", source=sources.of("chosen_channel", "x"), line_color=COLOURS["text"], line_width=1.5)
    plot.scatter(
        "x",
        0,
        source=sources.of("faults", "x"),
        marker="x",
        size=9,
        line_color=COLOURS["warning"],
        line_width=2.5,
    )
    plot.js_on_event("tap", CustomJS(code=_CHOOSE_CHANNEL % "cb_obj.x"))
    return plot


def _trace(sources: Sources, voltage: Range1d) -> figure:
    plot = dark_figure(
        "trace", x_range=named_range("trace"), y_range=voltage, x_axis_label="seconds before now"
    )
    plot.yaxis.ticker = BasicTicker(desired_num_ticks=4)
    plot.line("x", "y", source=sources.of("trace", "x", "y"), line_color=COLOURS["dim"])
    for side in ("low", "high"):
        plot.line("x", side, source=sources.of("levels", "x", "low", "high"), line_color=COLOURS["warning"])
    plot.scatter(
        "x",
        "y",
        source=sources.of("detections", "x", "y"),
        size=5,
        fill_color=UNIT_COLOURS[0],
        line_color=None,
    )
    return plot


def _waveforms(sources: Sources, voltage: Range1d) -> figure:
    plot = dark_figure(
        "waveforms", x_range=named_range("waveforms"), y_range=voltage, x_axis_label="ms from the peak"
    )
    plot.axis.ticker = BasicTicker(desired_num_ticks=4)
    for slot, colour in enumerate(UNIT_COLOURS):
        plot.line("x", "y", source=sources.of(f"unit{slot}", "x", "y"), line_color=colour, line_alpha=0.45)
    return plot


def pairs_plot(sources: Sources, name: str) -> figure:
    """A pair matrix, with the subsets as bars along its upper and left edges."""
    plot = dark_figure(name, x_range=named_range(f"{name}_columns"), y_range=named_range(f"{name}_rows"))
    plot.outline_line_color = None
    for axis, apart_px in zip(plot.axis, (8, 0), strict=True):
        sources.label_axis(axis, f"{name}_ticks")
        axis.update(major_label_policy=NoOverlap(min_distance=apart_px), major_label_text_font_size="10px")
        axis.update(major_tick_line_color=None, major_tick_out=0)
    cells = plot.image(**sources.image(name, np.float32("nan")))
    cells.glyph.color_mapper = LinearColorMapper(
        palette=MATRIX_PALETTES[1], low=0, high=1, nan_color=COLOURS["page"], name=f"{name}_colours"
    )
    bars = sources.of(f"{name}_subsets", "from", "to", "outer", "inner", "colour")
    for edges in (("from", "to", "outer", "inner"), ("outer", "inner", "from", "to")):
        plot.quad(*edges, source=bars, fill_color="colour", line_color=None)
    trains = CustomJSHover(args={"names": sources.of(f"{name}_names", "at", "text")}, code=_TRAINS_AT)
    plot.add_tools(HoverTool(tooltips=_PAIR, formatters={"$x": trains, "$y": trains}, renderers=[cells]))
    return plot


def _probe(sources: Sources) -> figure:
    plot = dark_figure(
        "probe", x_range=named_range("probe_x"), y_range=named_range("probe_y"), y_axis_label="µm"
    )
    plot.axis.ticker = BasicTicker(desired_num_ticks=4)
    sites = sources.of("sites", "x", "y", "rate", "size", "channel")
    colour = linear_cmap("rate", MATRIX_PALETTES[1], 0, 1)
    plot.scatter("x", "y", source=sites, marker="square", size="size", fill_color=colour, line_color=None)
    faults, chosen = sources.of("faulty_sites", "x", "y"), sources.of("chosen_site", "x", "y")
    plot.scatter("x", "y", source=faults, marker="x", size=8, line_color=COLOURS["warning"], line_width=2)
    plot.scatter("x", "y", source=chosen, size=20, fill_color=None, line_color=COLOURS["text"])
    plot.js_on_event("tap", CustomJS(args={"sites": sites}, code=_NEAREST_SITE + _CHOOSE_CHANNEL % "nearest"))
    return plot


def _average(sources: Sources) -> figure:
    plot = dark_figure(
        "average",
        x_range=named_range("average_lag"),
        y_range=named_range("average"),
        x_axis_label="seconds from the event",
    )
    plot.axis.ticker = BasicTicker(desired_num_ticks=4)
    plot.vspan(x=[0], line_color=COLOURS["fired"], line_alpha=0.55)
    chance, poisson = (sources.of(f"average_{name}", "y") for name in ("chance", "poisson"))
    plot.hspan(y="y", source=chance, line_color=COLOURS["chance"], line_alpha=0.7)
    plot.hspan(y="y", source=poisson, line_color=COLOURS["text"], line_alpha=0.6, line_dash="dashed")
    source = sources.of("average", "x", "y", "width", "low", "high")
    plot.vbar(
        "x", "width", "high", "low", source=source, fill_alpha=0.25, line_color=None, name="average_error"
    )
    plot.line("x", "y", source=source, line_width=2, name="average_mean")
    return plot
