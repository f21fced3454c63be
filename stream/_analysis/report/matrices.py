"""The value of each pair of trains, as images."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from synchroscope.measures._catalog import STANDARD, Measure
from synchroscope.measures._chance.epochs import MeasureClock, MeasureOptions
from synchroscope.measures._checks import Floats
from synchroscope.stream._analysis.report.style import short
from synchroscope.stream._analysis.values import Member, epochs_left_out, with_same_trains

_MOST_LABELS = 12


def draw_pair_matrices(figure: FigureBase, members: list[Member], options: MeasureOptions) -> None:
    """Over the whole of those epochs that have the same trains. Brighter is more synchronous."""
    if note := epochs_left_out(members):
        figure.supxlabel(note.capitalize(), fontsize=7)
    members = with_same_trains(members)
    for axes, measure in zip(figure.subplots(1, len(STANDARD)), STANDARD.values(), strict=True):
        matrix = reduce(lambda a, b: a.plus(b), (_totals(measure, own, options) for own in members)).matrix()
        _draw(
            axes,
            matrix,
            members[0].labels,
            measure.title,
            cmap="viridis" if measure.direction > 0 else "viridis_r",
        )


def draw_order(figure: FigureBase, order: dict[str, Any]) -> None:
    """The order matrix, the latencies and the delays, with the trains from leader to follower."""
    *images, delays = figure.subplots(1, 3)
    places = np.ix_(order["leader_order"], order["leader_order"])
    matrices = np.array(order["order_matrix"])[places], 1000 * np.array(order["latency_matrix_s"])[places]
    for axes, matrix, title in zip(images, matrices, ("Net leads of the row", "Latency (ms)"), strict=True):
        reach = np.abs(np.nan_to_num(matrix)).max() or 1.0
        _draw(axes, matrix, order["leaders"], title, cmap="RdBu_r", vmin=-reach, vmax=reach)
    delays_ms = 1000 * np.array(order["delays_s"])[order["leader_order"]]
    delays.plot(delays_ms, range(len(delays_ms)), "k.", markersize=3)
    delays.set(title="Delay of each train", xlabel="ms", ylim=(len(delays_ms) - 0.5, -0.5), box_aspect=1)
    delays.set_yticks(*_ticks(order["leaders"]), fontsize=6)


def _totals(measure: Measure, member: Member, options: MeasureOptions) -> Any:
    view = MeasureClock(member.frame, measure)
    stream = measure.build(member.frame.n_trains, start_s=view.start_s, pairs=True, **vars(options))
    for block in member.epoch.blocks(member.trains, member.frame.start_s, member.frame.end_s):
        times_s, trains = view.spikes(*block)
        if len(times_s):
            stream.update(times_s, trains, times_s[-1])
    stream.finish(view.end_s)
    return stream._pair_totals()


def _draw(axes: Axes, matrix: Floats, labels: Sequence[str], title: str, **colours: Any) -> None:
    """The diagonal says nothing, and would take up the range of the colours."""
    np.fill_diagonal(matrix, math.nan)
    image = axes.imshow(np.ma.masked_invalid(matrix), interpolation="nearest", **colours)
    axes.set(title=title, facecolor="#DDDDDD")
    axes.set_xticks(*_ticks(labels), fontsize=6, rotation=90)
    axes.set_yticks(*_ticks(labels), fontsize=6)
    axes.spines[:].set_visible(True)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=6)


def _ticks(labels: Sequence[str]) -> tuple[range, list[str]]:
    places = range(0, len(labels), math.ceil(len(labels) / _MOST_LABELS))
    return places, [short(labels[place], 10) for place in places]
