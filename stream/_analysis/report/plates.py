"""The figure of `analyze --by well --plot`: each file's plate, once for each quantity, on common scales."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PatchCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from synchroscope.measures._chance.enough import TOO_FEW
from synchroscope.stream._analysis.report.style import WIDTH_IN, short, styled
from synchroscope.stream._core.plate import layout, written_place

Row = Mapping[str, Any]

# Each with its title, and the least top of its scale, so that a plate at chance does not look colourful.
_QUANTITIES = {
    "rate_hz": ("Rate of an active train (Hz)", 1.0),
    "events_per_minute": ("Network bursts a minute", 1.0),
    "sttc": ("Spike time tiling coefficient", 0.1),
    "spike_sync_excess": ("SPIKE-Sync above chance", 0.1),
}
_MARKS = {TOO_FEW: "x", "no active train": "_", "not measured": "$?$"}
_GREY, _MARK = "#BBBBBB", "#D55E00"
_MOST_PIXELS = 30_000


def save_plate_figure(path: Path, rows: Sequence[Row]) -> None:
    """`rows` are those of the table. A name that ends in no format of a figure gets a page that holds it."""
    files = list(dict.fromkeys(row["file"] for row in rows))
    places, shape = layout(list(dict.fromkeys(row["part"] for row in rows)))
    shown = {key: own for key, own in _QUANTITIES.items() if any(map(math.isfinite, _values(rows, key)))}
    shown = shown or _QUANTITIES
    n_across = min(len(shown), 2 if len(files) == 1 else len(shown))
    n_down = math.ceil(len(shown) / n_across) if len(files) == 1 else len(files)
    height_in = n_down * (WIDTH_IN / max(2, n_across) * shape[0] / shape[1] + 0.3) + 0.9
    with styled():
        drawn = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
        every = drawn.subplots(n_down, n_across, squeeze=False).ravel()
        for unused in every[len(files) * len(shown) :]:
            unused.remove()
        panels = every[: len(files) * len(shown)].reshape(len(files), len(shown))
        for column, (key, (title, least)) in zip(panels.T, shown.items(), strict=True):
            known = [value for value in _values(rows, key) if math.isfinite(value)]
            scale = ScalarMappable(Normalize(min([0.0, *known]), max([least, *known])), "viridis")
            for axes, file in zip(column, files, strict=True):
                _draw(axes, [row for row in rows if row["file"] == file], key, scale, places, shape)
            bar = column[-1].inset_axes((0.05, -0.08, 0.9, 0.04))
            drawn.colorbar(scale, cax=bar, orientation="horizontal", label=title)
        for axes, name in zip(panels[:, 0], _short_names(files), strict=True):
            axes.annotate(
                short(name, 80), (0, 1), (0, 14), "axes fraction", "offset points", size=8
            ).set_in_layout(False)
            axes.set_title(" ", pad=16)  # It makes the room, and a long name then moves no panel.
        marks = [
            Line2D([], [], linestyle="", marker=marker, color=_MARK, label=state)
            for state, marker in _MARKS.items()
            if state in map(_state, rows)
        ]
        if marks:
            drawn.legend(handles=marks, loc="outside lower center", ncols=len(marks))
        if path.suffix.lower() in (".pdf", ".svg", ".png"):
            drawn.savefig(path, dpi=min(300, _MOST_PIXELS / height_in))
        else:
            drawn.savefig(text := io.StringIO(), format="svg")
            head = '<!doctype html><meta charset="utf-8"><title>Wells</title>'
            style = "<style>svg { width: 100%; height: auto }</style>"
            path.write_text(f"{head}{style}<svg{text.getvalue().partition('<svg')[2]}", encoding="utf-8")


def _short_names(files: list[str]) -> list[str]:
    names = [Path(file).name for file in files]
    return names if len({*names}) == len(names) else [file[-80:] for file in files]


def are_placed(places: Mapping[str, tuple[int, int]]) -> bool:
    """If not, each well must carry its name."""
    return all(written_place(name) == place for name, place in places.items())


def name_places(axes: Axes, shape: tuple[int, int], has_places: bool) -> None:
    rows, columns = (range(0, n * has_places, math.ceil(shape[1] / 12)) for n in shape)
    axes.set_xticks(columns, [str(i + 1) for i in columns])
    axes.set_yticks(rows, [chr(ord("A") + i) for i in rows])


def _values(rows: Sequence[Row], key: str) -> list[float]:
    return [math.nan if row.get(key) is None else row[key] for row in rows]


def _state(row: Row) -> str | None:
    if row.get("active_trains") is None:
        return "not measured"
    return "no active train" if not row["active_trains"] else TOO_FEW if row["too_few_spikes"] else None


def _draw(
    axes: Axes,
    rows: Sequence[Row],
    key: str,
    scale: ScalarMappable,
    places: dict[str, tuple[int, int]],
    shape: tuple[int, int],
) -> None:
    centres, values = [places[row["part"]][::-1] for row in rows], np.array(_values(rows, key))
    colours = np.where(np.isnan(values)[:, None], 1.0, scale.to_rgba(values))
    circles = [Circle(centre, 0.44) for centre in centres]
    axes.add_collection(PatchCollection(circles, facecolors=colours, edgecolors=_GREY, linewidths=0.4))
    has_places = are_placed(places)
    for row, (x, y) in zip(rows, centres, strict=True):
        if state := _state(row):
            axes.plot(x, y, marker=_MARKS[state], color=_MARK, markersize=min(5, 40 / shape[1]))
        if not has_places:
            axes.text(
                x, y - 0.25, short(row["part"], 8), ha="center", va="center", size=4, backgroundcolor="w"
            )
    axes.set(xlim=(-0.5, shape[1] - 0.5), ylim=(shape[0] - 0.5, -0.5), aspect="equal")
    name_places(axes, shape, has_places)
    axes.tick_params(length=0, labelsize=6, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
