"""What all Bokeh plots share: named data sources and ranges, their look, and the page that holds them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from bokeh.document import Document
from bokeh.embed import components
from bokeh.models import ColumnDataSource, CustomJSTicker, CustomJSTickFormatter, Range1d
from bokeh.plotting import figure
from bokeh.resources import Resources
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from synchroscope.dashboard._plots.theme import COLOURS, FONT, MEASURE_COLOURS, SCALES
from synchroscope.measures._catalog import STANDARD

# Resolved, since an editable install is a tree of links, and Tornado follows none out of its folder.
STATIC = Path(__file__).parent.with_name("static").joinpath("page.js").resolve().parent


class Sources(dict[str, ColumnDataSource]):
    """Data sources by name, made empty on first use."""

    def of(self, name: str, *columns: str) -> ColumnDataSource:
        if name not in self:
            self[name] = ColumnDataSource({column: [] for column in columns}, name=f"source:{name}")
        return self[name]

    def image(self, name: str, pixel: np.generic) -> dict[str, Any]:
        """The arguments of an image glyph whose source starts with this one pixel."""
        source = self.of(name)
        source.data = {"image": [np.full((1, 1), pixel)], "x": [0], "y": [0], "dw": [1], "dh": [1]}
        return {"source": source} | {column: column for column in source.data}

    def label_axis(self, axis: Any, name: str) -> None:
        """Put ticks at a source's `at`, worded as its `text`."""
        args = {"labels": self.of(name, "at", "text")}
        axis.ticker = CustomJSTicker(args=args, major_code="return [...labels.data.at]")
        axis.formatter = CustomJSTickFormatter(
            args=args, code="return labels.data.text[labels.data.at.indexOf(tick)] ?? ''"
        )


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


def render(template: str, plots: Mapping[str, figure], resources: Resources, **values: object) -> str:
    """Everything in `values` is escaped."""
    document = Document()
    with document.models.freeze():  # Or Bokeh walks through all the plots again for each one that it adds.
        for plot in plots.values():
            document.add_root(plot)
    script, boxes = components(dict(plots))
    environment = Environment(loader=FileSystemLoader(STATIC), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(
        bokeh=resources.render_js(),
        script=script,
        plots=boxes,
        colours=COLOURS | MEASURE_COLOURS,
        scales={name: ",".join(stops) for name, stops in SCALES.items()},
        measures=STANDARD,
        **values,
    )
