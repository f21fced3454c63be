"""Colours and names. The hues are Okabe and Ito's, which stay apart for colour-blind readers."""

from typing import Any, NamedTuple

import numpy as np
from bokeh.models import Range1d
from bokeh.palettes import Viridis256, interp_palette
from bokeh.plotting import figure
from numpy.typing import NDArray

from synchroscope.dashboard._layers import DOT_LEVELS, FIRST_LEVEL, LAST_LEVEL

FONT = "'Segoe UI', 'Helvetica Neue', Arial, sans-serif"
COLOURS = {
    "page": "#0b0e13",
    "panel": "#131820",
    "line": "#28303d",
    "text": "#e3e8ef",
    "dim": "#98a4b5",
    "isi_distance": "#56b4e9",
    "spike_distance": "#2fc39a",
    "spike_sync": "#f0e442",
    "causal_spike_distance": "#b9a6e8",
    "fired": "#ff7f3f",
    "ttl": "#e08fbd",
    "warning": "#e69f00",
    "trouble": "#ff5a4f",
    "pending": "#8b919a",
    "dots": "#8f8a45",
}
UNIT_COLOURS = ("#56b4e9", "#e69f00", "#2fc39a", "#e08fbd", "#f0e442", "#ff7f3f")
COINCIDENCE = interp_palette(
    ("#33598f", "#3f7cb4", "#3fb0b0", "#a5dc68", "#fff04d"), LAST_LEVEL - FIRST_LEVEL + 1
)
PAIRS = Viridis256


class Wording(NamedTuple):
    title: str
    hint: str


WORDING = {
    "isi_distance": Wording("ISI-distance", "↓ lower: more alike in rate"),
    "spike_distance": Wording("SPIKE-distance", "↓ lower: more synchronous"),
    "spike_sync": Wording("SPIKE-Synchronization", "↑ higher: more synchronous"),
    "causal_spike_distance": Wording("Causal SPIKE-distance", "↓ lower: more synchronous"),
}


def _packed(colours: list[str]) -> NDArray[np.uint32]:
    return np.frombuffer(b"".join(bytes.fromhex(colour[1:].ljust(8, "f")) for colour in colours), np.uint32)


PIXELS = {
    "raster": _packed(["#00000000", COLOURS["pending"], *COINCIDENCE]),
    "dots": _packed(["#00000000", *interp_palette(("#4d4d2c", COLOURS["dots"]), DOT_LEVELS)]),
}
"""For each image source, the RGBA pixel of each level."""


def named_range(name: str, start: float = 0, end: float = 1) -> Range1d:
    """A range that the page finds by its name."""
    return Range1d(start=start, end=end, name=f"range:{name}")


def dark_figure(name: str, **options: Any) -> figure:
    """A plot that fills its box. Fixed borders keep its layout the same whatever the tick labels are."""
    plot = figure(name=name, sizing_mode="stretch_both", tools="", toolbar_location=None, **options)
    plot.background_fill_color = plot.border_fill_color = COLOURS["panel"]
    plot.outline_line_color = COLOURS["line"]
    plot.lod_threshold = None
    plot.grid.visible = False
    plot.axis.axis_line_color = plot.axis.minor_tick_line_color = None
    plot.axis.major_tick_line_color = COLOURS["line"]
    plot.axis.major_tick_in, plot.axis.major_tick_out = 0, 4
    plot.axis.major_label_standoff = plot.axis.axis_label_standoff = 3
    plot.axis.major_label_text_color = plot.axis.axis_label_text_color = COLOURS["dim"]
    plot.axis.major_label_text_font = plot.axis.axis_label_text_font = FONT
    plot.axis.major_label_text_font_size = plot.axis.axis_label_text_font_size = "11px"
    plot.axis.axis_label_text_font_style = "normal"
    return plot
