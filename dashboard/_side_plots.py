"""The Bokeh plots off the time axis."""

import numpy as np
from bokeh.models import BasicTicker, CustomJS, CustomJSHover, HoverTool, LinearColorMapper, Range1d
from bokeh.plotting import figure

from synchroscope.dashboard._theme import COLOURS, PAIRS, UNIT_COLOURS, dark_figure, named_range
from synchroscope.dashboard._time_plots import LEFT_PX, Sources


def side_plots(sources: Sources) -> dict[str, figure]:
    voltage = named_range("voltage")
    plots = [
        _channels(sources),
        _trace(sources, voltage),
        _waveforms(sources, voltage),
        _pairs(sources),
        _average(sources),
    ]
    for plot in plots:
        plot.min_border_top, plot.min_border_right = 6, 12
        plot.min_border_left = LEFT_PX if plot.name in ("channels", "trace") else 40
    return {str(plot.name): plot for plot in plots}


def _channels(sources: Sources) -> figure:
    plot = dark_figure("channels", x_range=named_range("channels"), y_range=named_range("channel_scale"))
    sources.label_axis(plot.yaxis[0], "channel_scale")
    plot.xaxis.ticker = BasicTicker(min_interval=1)
    bars = sources.of("channels", "x", "rate", "noise")
    plot.vbar(x="x", top="rate", width=0.8, source=bars, fill_color=COLOURS["isi_distance"], line_color=None)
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
    plot.vspan(x="x", source=sources.of("chosen", "x"), line_color=COLOURS["text"], line_width=1.5)
    plot.scatter(
        "x",
        0,
        source=sources.of("faults", "x"),
        marker="x",
        size=9,
        line_color=COLOURS["warning"],
        line_width=2.5,
    )
    plot.js_on_event(
        "tap", CustomJS(code="document.dispatchEvent(new CustomEvent('channel', {detail: cb_obj.x}))")
    )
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


def _pairs(sources: Sources) -> figure:
    plot = dark_figure("pairs", x_range=named_range("pair_columns"), y_range=named_range("pair_rows"))
    for axis in plot.axis:
        sources.label_axis(axis, "pair_ticks")
    source = sources.of("pairs")
    source.data = {"image": [np.full((1, 1), np.nan, np.float32)], "x": [0], "y": [0], "dw": [1], "dh": [1]}
    colours = LinearColorMapper(palette=PAIRS, low=0, high=1, nan_color=COLOURS["page"], name="pair_colours")
    plot.image(image="image", x="x", y="y", dw="dw", dh="dh", source=source).glyph.color_mapper = colours
    trains = CustomJSHover(code="return window.trainsAt(value)")
    tooltips = [("trains", "$y{name} and $x{name}"), ("value", "@image{0.000}")]
    plot.add_tools(HoverTool(tooltips=tooltips, formatters={"$x": trains, "$y": trains}))
    return plot


def _average(sources: Sources) -> figure:
    plot = dark_figure(
        "average",
        x_range=named_range("average_lag"),
        y_range=named_range("average"),
        x_axis_label="seconds from the event",
    )
    plot.axis.ticker = BasicTicker(desired_num_ticks=4)
    source, colour = sources.of("average", "x", "y", "low", "high"), COLOURS["spike_distance"]
    plot.vspan(x=[0], line_color=COLOURS["fired"], line_alpha=0.55)
    plot.hspan(
        y="y",
        source=sources.of("average_chance", "y"),
        line_color=COLOURS["text"],
        line_alpha=0.6,
        line_dash="dashed",
    )
    plot.varea("x", "low", "high", source=source, fill_color=colour, fill_alpha=0.25, name="average_error")
    plot.line("x", "y", source=source, line_color=colour, line_width=2, name="average_mean")
    return plot
