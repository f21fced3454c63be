"""A whole analysis as one HTML file that works offline."""

import math
from collections.abc import Iterable
from contextlib import closing
from os import PathLike
from pathlib import Path

import numpy as np
from bokeh.models import BoxZoomTool, PanTool, Range1d, ResetTool, WheelZoomTool
from bokeh.plotting import figure
from bokeh.resources import Resources
from bokeh.transform import linear_cmap

from synchroscope.dashboard._history import MEASURES, History
from synchroscope.dashboard._html import render
from synchroscope.dashboard._layers import integrate, mean_of
from synchroscope.dashboard._table import POINTS, Spill
from synchroscope.dashboard._theme import COINCIDENCE, COLOURS, PIXELS
from synchroscope.dashboard._time_plots import Sources, raster_range, time_plots, train_sources
from synchroscope.dashboard._timeline import Shape, Timeline
from synchroscope.stream.client import Message, UserError

_IMAGE_PX, _RASTER_PX, _PROFILE_PX = 1000, 200, 80  # No finer than a screen, which would drop spikes.
_LINE_COLUMNS = 8000
_MAX_EXACT_SPIKES = 30_000


def save_report(
    path: str | PathLike[str], messages: Iterable[Message], title: str, reference: dict[str, float]
) -> None:
    """Write the raster and the three profiles of `messages` on one time axis.

    `reference` maps a measure's name to the height of its dashed line. The file's size and the memory
    used are bounded, however long the recording is.
    """
    sources = Sources()
    plots = time_plots(sources, MEASURES)
    with closing(Spill()) as spill:
        history = History(spill)
        for message in messages:
            history.add(message)
        if history.end_s <= history.start_s:
            raise UserError("there is nothing to plot: the recording covers no time")
        _draw(history, sources, plots)
        means = {name: _mean(history, name) for name in MEASURES}
    for name in MEASURES:
        sources[f"{name}_chance"].data = {"y": [reference.get(name, math.nan)]}
    for plot in plots.values():
        zoom, pan = WheelZoomTool(dimensions="width", maintain_focus=False), PanTool(dimensions="width")
        plot.add_tools(zoom, pan, BoxZoomTool(dimensions="width"), ResetTool())
        plot.toolbar.active_scroll, plot.toolbar.active_drag = zoom, pan
    page = render(
        "report.html",
        plots,
        Resources(mode="inline", components=["bokeh"], log_level="warn"),
        title=title,
        means=means,
        reference=reference,
        n_trains=max(epoch.n_trains for epoch in history.epochs),
        n_spikes=history.table("spikes").n_rows,
        duration_s=sum(epoch.end_s - epoch.start_s for epoch in history.epochs),
        n_epochs=len(history.epochs),
        limits_s={name: history.epochs[-1].limit_s(name) for name in ("max_silence_s", "max_tau_s")},
    )
    try:
        Path(path).write_text(page, encoding="utf-8")
    except OSError as error:
        raise UserError(f"cannot write {path} ({error.strerror}); choose another place") from None


def _mean(history: History, measure: str) -> float:
    edges_s = np.array([history.start_s, history.end_s + 1])
    blocks = history.table(measure).select(*edges_s)
    return float(mean_of(sum((integrate(rows, edges_s) for rows in blocks), np.zeros((2, 1))))[0])


def _whole(history: History, trains: list[int], n_columns: int) -> Timeline:
    window_s = (history.end_s - history.start_s) * n_columns / (n_columns - 2)
    timeline = Timeline(
        history, Shape("", trains, window_s, n_columns, _RASTER_PX, _PROFILE_PX), history.end_s
    )
    for _ in timeline.move_to(history.end_s):
        pass
    return timeline


def _draw(history: History, sources: Sources, plots: dict[str, figure]) -> None:
    widest = max(history.epochs, key=lambda epoch: epoch.n_trains)
    trains = widest.trains("")
    timelines = [_whole(history, trains, n) for n in (_IMAGE_PX, _LINE_COLUMNS)]
    coarse, fine = (timeline.sources() for timeline in timelines)
    is_exact = 0 < history.table("spike_sync").n_rows <= _MAX_EXACT_SPIKES
    for name, columns in (fine | train_sources(widest, trains, _RASTER_PX)).items():
        if name in PIXELS:
            if not is_exact:
                sources[name].data = coarse[name] | {"image": [PIXELS[name][coarse[name]["image"]]]}
        elif name in sources:
            sources[name].data = coarse[name] if name in ("gaps", "unheld") else columns
    if is_exact:
        _draw_each_spike(history, sources, plots)
    span_s = (history.start_s, history.end_s)
    for axis_range, (start, end) in (
        (plots["raster"].x_range, span_s),
        (plots["raster"].y_range, raster_range(len(trains))),
        (plots["spike_distance"].y_range, timelines[1].spike_distance_range()),
    ):
        assert isinstance(axis_range, Range1d)
        axis_range.update(start=start, end=end, bounds="auto")


def _draw_each_spike(history: History, sources: Sources, plots: dict[str, figure]) -> None:
    """Few spikes are kept one by one, so that zooming in shows their exact times."""
    rows = np.concatenate([np.empty(0, POINTS), *history.table("spike_sync").select(-math.inf, math.inf)])
    rows = rows[np.argsort(rows["value"])]
    source = sources.of("spikes")
    source.data = {
        "x": rows["time_s"].copy(),
        "value": rows["value"].copy(),
        "top": rows["train"] - np.float32(0.45),
        "bottom": rows["train"] + np.float32(0.45),
    }
    colour = linear_cmap("value", COINCIDENCE, 0, 1)
    plots["raster"].segment("x", "top", "x", "bottom", source=source, line_color=colour, line_width=1.5)
    plots["spike_sync"].scatter(
        "x", "value", source=source, size=3, fill_color=COLOURS["dots"], line_color=None, level="underlay"
    )
